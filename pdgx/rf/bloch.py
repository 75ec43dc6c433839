"""The batched Bloch solve: dM/dt = 2π·(Re b, Im b, G·r + Δf) × M, with or without relaxation.

A pulse is cut into a few dozen time steps, each a fourth-order Magnus rotation built from the exact zeroth and first
moments of the waveform. A first and a last step undo free precession, so the result is referenced to the centre.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdgx.arrays import Array
from pdgx.backends.base import Backend
from pdgx.rf.signature import Signature
from pdgx.sequence.moments import integrate


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """A pulse ready to solve. Angles are in cycles; first moments are about the step's middle, over its length."""

    field: Array
    """(steps, 2) complex, on the device: the zeroth and first moment of b."""
    precession: np.ndarray
    """(steps, 7): the zeroth moment of G, the time, and the first moment of G."""
    relaxation: np.ndarray
    """(steps,) time of relaxation ahead of each rotation."""


@dataclass(frozen=True, eq=False)
class Spins:
    """The lanes of a solve, in double precision on the device; the lane is the last axis of each field."""

    position: Array
    """(3, lanes), m."""
    frequency: Array
    """Off-resonance from the pulse's carrier, Hz."""
    scale: Array
    """Complex factor on the waveform."""
    r1: Array
    r2: Array


def discretise(backend: Backend, signature: Signature, count: int) -> TimeSteps:
    """Cut a pulse into about `count` steps that end on edges of its cells, or divide them."""
    xp, edges = backend.xp, signature.edges
    cells = len(edges) - 1
    if count >= cells:
        parts = np.maximum(np.ceil(np.diff(edges) * count / max(signature.duration, 1e-30) - 1e-6), 1).astype(int)
        times = np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)
    else:
        times = edges[np.unique(np.append(np.arange(0, cells, cells // count), cells))]
    knots = np.union1d(times, edges)
    middle, width = (times[1:] + times[:-1]) / 2, np.diff(times)
    piece_middle = (knots[1:] + knots[:-1]) / 2
    step = np.clip(np.searchsorted(times, piece_middle) - 1, 0, len(width) - 1)
    cell = np.clip(np.searchsorted(edges, piece_middle) - 1, 0, cells - 1)
    lever = (piece_middle - middle[step]) / np.maximum(width[step], 1e-30)
    weights = np.diff(knots)[:, None] * np.column_stack([np.ones(len(lever)), lever])
    samples = backend.take(backend.array(signature.samples, xp.complex128), cell)
    counts = np.concatenate([[0], np.bincount(step, minlength=len(width)), [0]])
    field = backend.sum_segments(samples[:, None] * backend.array(weights), counts)

    moments = integrate(signature.gradients, np.concatenate([times, middle, [0.0]]))
    ends, middles = moments[: len(times)] - moments[-1], moments[len(times) : -1] - moments[-1]
    precession = np.zeros((len(width) + 2, 7))
    precession[1:-1] = np.column_stack([np.diff(ends, axis=0), width, (ends[1:] + ends[:-1] - 2 * middles) / 3])
    precession[0, :4], precession[-1, :4] = (*ends[0], times[0]), (*-ends[-1], -times[-1])
    relaxation = np.append(0.0, (np.append(0.0, width) + np.append(width, 0.0)) / 2)
    return TimeSteps(field, precession, np.round(relaxation, 15))


def rotate(backend: Backend, steps: TimeSteps, spins: Spins) -> Array:
    """(4, lanes) unit quaternions (w, x, y, z), the SU(2) form of the pulse without relaxation."""
    xp = backend.xp

    def advance(total: Array, first: int, last: int) -> Array:
        for step in range(first, last):
            w, x, y, z = _spinor(backend, steps, spins, step)
            a, b, c, d = (total[i, :] for i in range(4))
            total = xp.stack(
                [
                    w * a - x * b - y * c - z * d,
                    w * b + x * a + y * d - z * c,
                    w * c - x * d + y * a + z * b,
                    w * d + x * c - y * b + z * a,
                ]
            )
        return total

    identity = backend.array(np.array([[1.0], [0.0], [0.0], [0.0]])) + xp.zeros_like(spins.frequency)
    return backend.in_stretches(advance, identity, len(steps.relaxation))


def relax(backend: Backend, steps: TimeSteps, spins: Spins) -> Array:
    """(3, 4, lanes) affine maps [A | c], with M → A·M + c, for the pulse with relaxation."""
    xp = backend.xp
    recovery = backend.array(np.array([[0.0], [0.0], [0.0], [1.0]]))

    def advance(total: Array, first: int, last: int) -> Array:
        for step in range(first, last):
            time = float(steps.relaxation[step])
            e1, e2 = xp.exp(-time * spins.r1), xp.exp(-time * spins.r2)
            mx, my, mz = total[0, ...] * e2, total[1, ...] * e2, total[2, ...] * e1 + recovery * (1 - e1)
            rows = rotation_rows(*_spinor(backend, steps, spins, step))
            total = xp.stack([row[0] * mx + row[1] * my + row[2] * mz for row in rows])
        return total

    identity = backend.array(np.eye(3, 4)[:, :, None]) + xp.zeros_like(spins.frequency)
    return backend.in_stretches(advance, identity, len(steps.relaxation))


def rotation_rows(w: Array, x: Array, y: Array, z: Array) -> list[list[Array]]:
    """The SO(3) matrix of a unit quaternion, row by row."""
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]


def solve(backend: Backend, steps: TimeSteps, spins: Spins, relaxation: bool) -> Array:
    """(3, 4, lanes) centre-referenced affine maps, with or without relaxation."""
    if relaxation:
        return backend.relax(backend, steps, spins)
    return affine_of(backend, backend.rotate(backend, steps, spins))


def affine_of(backend: Backend, quaternions: Array) -> Array:
    """(3, 4, lanes) affine maps of (4, lanes) unit quaternions."""
    xp = backend.xp
    rows = rotation_rows(*(quaternions[i, :] for i in range(4)))
    return xp.stack([xp.stack([*row, xp.zeros_like(row[0])]) for row in rows])


def _spinor(backend: Backend, steps: TimeSteps, spins: Spins, step: int) -> tuple[Array, Array, Array, Array]:
    """One step's quaternion: a turn by a0 + 2π·a1 × a0 cycles, where a0 and a1 are the field's moments."""
    xp = backend.xp
    kx, ky, kz, time, jx, jy, jz = steps.precession[step].tolist()
    px, py, pz = (spins.position[axis, :] for axis in range(3))
    b0, b1 = spins.scale * steps.field[step, 0], spins.scale * steps.field[step, 1] * (2 * math.pi)
    z0 = kx * px + ky * py + kz * pz + time * spins.frequency
    z1 = (2 * math.pi) * (jx * px + jy * py + jz * pz)
    x0, y0, x1, y1 = xp.real(b0), xp.imag(b0), xp.real(b1), xp.imag(b1)
    x, y, z = x0 + y1 * z0 - z1 * y0, y0 + z1 * x0 - x1 * z0, z0 + x1 * y0 - y1 * x0
    cycles = xp.sqrt(x * x + y * y + z * z + 1e-24)
    factor = xp.sin(math.pi * cycles) / cycles
    return xp.cos(math.pi * cycles), factor * x, factor * y, factor * z
