"""The adjoints of the Bloch solve, `pdgx.rf.bloch`.

Turning the map [A | c] a little further by ω just after a step changes the loss by ω·τ, where the torque τ is the sum
over the columns of column × cotangent. So the way back needs the map at each step, and carries only its cotangent.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pdgx.adjoints.model import Cotangents
from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.rf.bloch import Spins, TimeSteps, rotation_rows
from pdgx.rf.grid import SpinGrid
from pdgx.rf.transitions import FROM_AFFINE, TRANSITIONS

PRECESSION, RELAXATION, STEP_COLUMNS = 4, 11, 12
"""Where the parts of a kernel's sums over lanes start, for each time step, after those of the field."""
TAPE_BYTES = 12 * 8
"""Of one lane's map at one step."""


def from_rows(backend: Backend, steps: Array, lanes: Array) -> Cotangents:
    """From (steps, STEP_COLUMNS) sums, and (8, lanes) rows: position, frequency, the scale's two parts, R1 and R2."""
    xp = backend.xp
    field, scale = xp.astype(steps[:, :PRECESSION], xp.complex128), xp.astype(lanes[4:6, :], xp.complex128)
    return {
        "field": field[:, ::2] + 1j * field[:, 1::2],
        "precession": steps[:, PRECESSION:RELAXATION],
        "relaxation": steps[:, RELAXATION],
        "position": lanes[:3, :],
        "frequency": lanes[3, :],
        "scale": scale[0, :] + 1j * scale[1, :],
        "r1": lanes[6, :],
        "r2": lanes[7, :],
    }


def transitions(
    relax: Callable[..., Cotangents],
    backend: Backend,
    steps: TimeSteps,
    grid: SpinGrid,
    relaxation: bool,
    bar: Array,
    wanted: frozenset,
) -> Cotangents:
    """For the cotangent `bar` of `pdgx.rf.grid.transitions`: those of `steps` and `grid`, by an adjoint of `relax`."""
    xp, back = backend.xp, backend.array(FROM_AFFINE.reshape(TRANSITIONS, 12).conj().T, backend.complex)
    maps = xp.real(back @ xp.reshape(xp.permute_dims(bar, (1, 0, 2, 3)), (TRANSITIONS, -1)))
    steps = steps if relaxation else replace(steps, relaxation=np.zeros(steps.field.shape[0]))
    found = relax(backend, steps, grid.spins(backend), xp.astype(xp.reshape(maps, (3, 4, -1)), xp.float64), wanted)
    position = xp.permute_dims(xp.reshape(found.pop("position"), (3, *grid.shape)), (1, 0, 2, 3))
    found |= {"centre": xp.sum(position, axis=2), "offset": xp.sum(position, axis=3)}
    for name, axes in (("frequency", 1), ("scale", 1), ("r1", (0, 1)), ("r2", (0, 1))):
        found[name] = xp.sum(xp.reshape(found[name], grid.shape), axis=axes)
    return found if relaxation else found | {"relaxation": 0 * found["relaxation"]}


def relax(backend: Backend, steps: TimeSteps, spins: Spins, bar: Array, wanted: frozenset) -> Cotangents:
    """For the (3, 4, lanes) cotangent `bar`: those of all fields of `steps` and `spins`."""
    xp, count = backend.xp, spins.frequency.shape[0]
    size = max(backend.chunk_bytes // (TAPE_BYTES * steps.field.shape[0]), 1)
    parts = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    found = [
        _relax(backend, steps, Spins(*(x[..., part] for x in vars(spins).values())), bar[..., part]) for part in parts
    ]
    return from_rows(backend, sum(each[0] for each in found), xp.concat([each[1] for each in found], axis=1))


def _cross(a: Any, b: Any) -> list[Array]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def _relax(backend: Backend, steps: TimeSteps, spins: Spins, bar: Array) -> tuple[Array, Array]:
    xp, precession, time = backend.xp, backend.array(steps.precession), backend.array(steps.relaxation)[:, None]
    field = steps.field * backend.array(np.array([1, 2 * math.pi + 0j]))
    b0, b1 = spins.scale * field[:, :1], spins.scale * field[:, 1:]
    a0 = [xp.real(b0), xp.imag(b0), precession[:, :3] @ spins.position + precession[:, 3:4] * spins.frequency]
    a1 = [xp.real(b1), xp.imag(b1), (precession[:, 4:] * (2 * math.pi)) @ spins.position]
    turn = [a + c for a, c in zip(a0, _cross(a1, a0), strict=True)]
    square = sum(each * each for each in turn) + 1e-24
    w, factor = xp.cos(math.pi * xp.sqrt(square)), xp.sin(math.pi * xp.sqrt(square)) / xp.sqrt(square)
    axis = [factor * each for each in turn]
    rotation = xp.stack([xp.stack(row) for row in rotation_rows(w, *axis)])[:, :, None, ...]
    decay = xp.exp(-time * xp.stack([spins.r2, spins.r2, spins.r1])[:, None, None, :])
    rest = backend.array(np.outer(np.eye(3)[2], np.eye(4)[3])[:, :, None])

    maps, torques, losses = [backend.array(np.eye(3, 4)[:, :, None]) + xp.zeros_like(bar)], [], []
    for step in range(time.shape[0]):
        maps.append(xp.sum(rotation[..., step, :] * ((maps[-1] - rest) * decay[..., step, :] + rest), axis=1))
    for step in reversed(range(time.shape[0])):
        torques.append(xp.sum(xp.stack(_cross(xp.unstack(maps.pop()), xp.unstack(bar))), axis=1))
        bar = xp.sum(rotation[..., step, :] * bar[:, None, ...], axis=0) * decay[..., step, :]
        losses.append(-xp.sum(bar * (maps[-1] - rest), axis=1))
    torque, (loss_x, loss_y, loss_z) = (xp.unstack(xp.stack(each[::-1], axis=1)) for each in (torques, losses))

    along = sum(a * b for a, b in zip(torque, turn, strict=True))
    radial = 2 * along * (math.pi * factor**2 + w * (math.pi * w - factor) / square)
    turn_bar = [
        2 * factor * (w * t + c) + radial * v for t, c, v in zip(torque, _cross(torque, axis), turn, strict=True)
    ]
    (x0, y0, z0), (x1, y1, z1) = (
        [a + c for a, c in zip(turn_bar, _cross(turn_bar, a1), strict=True)],
        _cross(a0, turn_bar),
    )
    sr, si, fr, fi, z1 = xp.real(spins.scale), xp.imag(spins.scale), xp.real(field), xp.imag(field), 2 * math.pi * z1
    position = xp.unstack(spins.position)
    per_step = [
        sr * x0 + si * y0,
        sr * y0 - si * x0,
        2 * math.pi * (sr * x1 + si * y1),
        2 * math.pi * (sr * y1 - si * x1),
    ]
    per_step += [*(z0 * each for each in (*position, spins.frequency)), *(z1 * each for each in position)]
    per_step.append(loss_z * spins.r1 + (loss_x + loss_y) * spins.r2)
    per_lane = [z0 * precession[:, i : i + 1] + z1 * precession[:, i + 4 : i + 5] for i in range(3)]
    per_lane += [z0 * precession[:, 3:4], fr[:, :1] * x0 + fi[:, :1] * y0 + fr[:, 1:] * x1 + fi[:, 1:] * y1]
    per_lane += [
        fr[:, :1] * y0 - fi[:, :1] * x0 + fr[:, 1:] * y1 - fi[:, 1:] * x1,
        time * loss_z,
        time * (loss_x + loss_y),
    ]
    return xp.stack([xp.sum(x, axis=1) for x in per_step], axis=1), xp.stack([xp.sum(x, axis=0) for x in per_lane])
