"""`pdgx.adjoints.bloch.relax` for the CPU: 16 lanes at a time, there and back, in the working precision."""

import math
from typing import Any

import numpy as np

from pdgx.adjoints.bloch import PRECESSION, RELAXATION, STEP_COLUMNS, from_rows
from pdgx.adjoints.model import Cotangents
from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, aligned, cast, exp, inlined, load, padded, phasor, sqrt, store
from pdgx.rf.bloch import Spins, TimeSteps

_COSINE, _FACTOR, _MAP = range(12 * WIDTH, 15 * WIDTH, WIDTH)
"""A step's part of the tape holds the map before it, and then these two numbers of its rotation."""
_CHUNK = 256 * WIDTH
"""Lanes that a thread takes at a time."""
_OF_THE_STEPS = frozenset(["field", "precession", "relaxation"])


def relax(backend: Backend, steps: TimeSteps, spins: Spins, bar: np.ndarray, wanted: frozenset) -> Cotangents:
    """The cotangents of all fields of `spins`, and of `steps` if any of those is wanted."""
    pulse = [np.require(each, requirements=["C", "W"]) for each in (steps.field, steps.precession, steps.relaxation)]
    lanes = np.stack([*spins.position, spins.frequency, spins.scale.real, spins.scale.imag, spins.r1, spins.r2])
    count, real = len(steps.field), backend.real

    def some(first: int) -> tuple[np.ndarray, np.ndarray]:
        own, given = padded(lanes[:, first : first + _CHUNK]), padded(bar[..., first : first + _CHUNK], real)
        found = aligned(count * STEP_COLUMNS * WIDTH, float), np.zeros(own.shape, real)
        work = aligned((count + 1) * _MAP, real), aligned(_MAP, real)
        _relax(*pulse, own, given, bool(wanted & _OF_THE_STEPS), *work, *found)
        return found[0].reshape(count, -1, WIDTH).sum(axis=2), found[1]

    per_step, per_lane = zip(*backend.map(some, range(0, lanes.shape[1], _CHUNK)), strict=True)
    return from_rows(backend, np.sum(per_step, axis=0), np.hstack(per_lane, dtype=float)[:, : lanes.shape[1]])


@inlined
def add(array: np.ndarray, offset: int, value: Any) -> None:
    """Add a vector in the precision of `array`."""
    store(array, offset, load(array, offset) + value)


@inlined
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(r: Any, table: np.ndarray, row: int, first: int) -> Any:
    return r[0] * table[row, first] + r[1] * table[row, first + 1] + r[2] * table[row, first + 2]


@inlined
def _column(maps: np.ndarray, at: int) -> Any:
    return load(maps, at), load(maps, at + 4 * WIDTH), load(maps, at + 8 * WIDTH)


@inlined
def _turned(w: Any, axis: Any, m: Any) -> Any:
    """A vector turned by the unit quaternion (w, axis)."""
    t = _cross(axis, m)
    u = _cross(axis, t)
    return m[0] + (w * t[0] + u[0]) * 2.0, m[1] + (w * t[1] + u[1]) * 2.0, m[2] + (w * t[2] + u[2]) * 2.0


@kernel
def _relax(
    field: np.ndarray,
    precession: np.ndarray,
    times: np.ndarray,
    lanes: np.ndarray,
    bar: np.ndarray,
    in_steps: bool,
    tape: np.ndarray,
    carried: np.ndarray,
    per_step: np.ndarray,
    per_lane: np.ndarray,
) -> None:
    count, steps, zero = lanes.shape[1], len(field), cast(0.0, tape)
    for lane in range(0, count, WIDTH):
        r = (load(lanes, lane), load(lanes, count + lane), load(lanes, 2 * count + lane))
        frequency = load(lanes, 3 * count + lane)
        sr, si = cast(load(lanes, 4 * count + lane), tape), cast(load(lanes, 5 * count + lane), tape)
        r1, r2 = cast(load(lanes, 6 * count + lane), tape), cast(load(lanes, 7 * count + lane), tape)
        for element in range(12):
            store(tape, element * WIDTH, 1.0 if element % 5 == 0 else 0.0)
            store(carried, element * WIDTH, load(bar, element * count + lane))
        e1 = e2 = cast(1.0, tape)
        time = 0.0
        for visit in range(2 * steps):
            step = min(visit, 2 * steps - 1 - visit)
            if times[step] != time:
                time = times[step]
                e1, e2 = exp(r1 * -time), exp(r2 * -time)
            b0, b1 = field[step, 0], field[step, 1] * (2 * math.pi)
            # Far from the centre the gradient and the carrier cancel, so they are added in double precision.
            z0 = cast(_dot(r, precession, step, 0) + frequency * precession[step, 3], tape)
            z1 = cast(_dot(r, precession, step, 4), tape) * (2 * math.pi)
            a0 = (sr * b0.real - si * b0.imag, sr * b0.imag + si * b0.real, z0)
            a1 = (sr * b1.real - si * b1.imag, sr * b1.imag + si * b1.real, z1)
            c = _cross(a1, a0)
            x, y, z = a0[0] + c[0], a0[1] + c[1], a0[2] + c[2]
            square, before = x * x + y * y + z * z + 1e-24, step * _MAP
            if visit < steps:
                w, sine = phasor(sqrt(square) * 0.5, tape)
                store(tape, before + _COSINE, w)
                store(tape, before + _FACTOR, sine / sqrt(square))
            w, factor = load(tape, before + _COSINE), load(tape, before + _FACTOR)
            axis = (factor * x, factor * y, factor * z)
            if visit < steps:
                for at in range(before, before + 4 * WIDTH, WIDTH):
                    m, rest = _column(tape, at), 1.0 * (at == before + 3 * WIDTH)
                    m = _turned(w, axis, (m[0] * e2, m[1] * e2, (m[2] - rest) * e1 + rest))
                    for row in range(3):
                        store(tape, at + _MAP + 4 * WIDTH * row, m[row])
                continue

            tx = ty = tz = transverse = longitudinal = zero
            for at in range(0, 4 * WIDTH, WIDTH):
                g, m = _column(carried, at), _column(tape, before + at)
                c = _cross(_column(tape, before + _MAP + at), g)
                tx, ty, tz = tx + c[0], ty + c[1], tz + c[2]
                g = _turned(0.0 - w, axis, g)
                g = (g[0] * e2, g[1] * e2, g[2] * e1)
                transverse -= g[0] * m[0] + g[1] * m[1]
                longitudinal -= g[2] * (m[2] - 1.0 * (at == 3 * WIDTH))
                for row in range(3):
                    store(carried, at + 4 * WIDTH * row, g[row])
            radial = (
                (tx * x + ty * y + tz * z) * (factor * factor * math.pi + w * (w * math.pi - factor) / square) * 2.0
            )
            c, twice = _cross((tx, ty, tz), axis), factor * 2.0
            g = (
                twice * (w * tx + c[0]) + radial * x,
                twice * (w * ty + c[1]) + radial * y,
                twice * (w * tz + c[2]) + radial * z,
            )
            c, (x1, y1, z1) = _cross(g, a1), _cross(a0, g)
            x0, y0, z0, z1 = g[0] + c[0], g[1] + c[1], g[2] + c[2], z1 * (2 * math.pi)
            if in_steps:
                sums = step * STEP_COLUMNS * WIDTH
                add(per_step, sums, sr * x0 + si * y0)
                add(per_step, sums + WIDTH, sr * y0 - si * x0)
                add(per_step, sums + 2 * WIDTH, (sr * x1 + si * y1) * (2 * math.pi))
                add(per_step, sums + 3 * WIDTH, (sr * y1 - si * x1) * (2 * math.pi))
                for row in range(3):
                    add(per_step, sums + (PRECESSION + row) * WIDTH, r[row] * z0)
                    add(per_step, sums + (PRECESSION + 4 + row) * WIDTH, r[row] * z1)
                add(per_step, sums + (PRECESSION + 3) * WIDTH, frequency * z0)
                add(per_step, sums + RELAXATION * WIDTH, longitudinal * r1 + transverse * r2)
            for row in range(3):
                add(per_lane, row * count + lane, z0 * precession[step, row] + z1 * precession[step, 4 + row])
            add(per_lane, 3 * count + lane, z0 * precession[step, 3])
            add(per_lane, 4 * count + lane, x0 * b0.real + y0 * b0.imag + x1 * b1.real + y1 * b1.imag)
            add(per_lane, 5 * count + lane, y0 * b0.real - x0 * b0.imag + y1 * b1.real - x1 * b1.imag)
            add(per_lane, 6 * count + lane, longitudinal * time)
            add(per_lane, 7 * count + lane, transverse * time)
