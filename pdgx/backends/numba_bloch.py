"""`pdgx.rf.bloch.rotate` and `relax`, and the transitions of a solve, for the CPU: 16 voxels at a time.

The map so far is held as R·[E·I + D | c]. R is the rotation alone, as a quaternion, and E the decay by T2 alone. The
rest, D and c, is small, so even in single precision a train of pulses gathers no false relaxation.
"""

import math
from typing import Any

import numpy as np

from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, aligned, cast, exp, inlined, load, padded, spinor, store, store_complex
from pdgx.rf.bloch import Spins, TimeSteps
from pdgx.rf.grid import SpinGrid, grid_of
from pdgx.rf.transitions import MP, MZ, PP, PZ, SP, SZ, TRANSITIONS, ZP, ZZ

QUATERNION, NUMBERS = 12, 16
"""A solved lane is [A | c] row by row, then the quaternion."""
_X0, _Y0, _Z0, _X1, _Y1, _Z1, _TWIST, _E2, _GAP, _SOURCE, _RECOVERY, _STAGED = range(0, 12 * WIDTH, WIDTH)
"""What all points of a voxel share in a time step: the field's two moments and the z of their cross product; then e2,
e1 - e2, that times E, and 1 - e1."""


def rotate(backend: Backend, steps: TimeSteps, spins: Spins) -> np.ndarray:
    """(4, lanes) quaternions."""
    return _numbers(steps, spins, False)[QUATERNION:]


def relax(backend: Backend, steps: TimeSteps, spins: Spins) -> np.ndarray:
    """(3, 4, lanes) affine maps."""
    return _numbers(steps, spins, True)[:QUATERNION].reshape(3, 4, -1)


def transitions(steps: TimeSteps, grid: SpinGrid, relaxation: bool, single: bool) -> np.ndarray:
    """See `pdgx.rf.grid.transitions`; in the precision of the solve."""
    table = empty_table(grid, np.complex64 if single else np.complex128)
    _launch(steps, grid, relaxation, np.empty((0, 0)), table)
    return table[..., : grid.shape[2]]


def empty_table(grid: SpinGrid, dtype: Any) -> np.ndarray:
    """For the transitions of a whole number of vectors of voxels."""
    variants, points, voxels = grid.shape
    return aligned((variants, TRANSITIONS, points, voxels + -voxels % WIDTH), dtype, np.empty)


def _numbers(steps: TimeSteps, spins: Spins, relaxation: bool) -> np.ndarray:
    count = len(spins.frequency)
    numbers = np.empty((NUMBERS, count + -count % WIDTH))
    _launch(steps, grid_of(spins), relaxation, numbers, np.empty((0, 0, 0, 0), complex))
    return numbers[:, :count]


def _launch(steps: TimeSteps, grid: SpinGrid, relaxation: bool, numbers: np.ndarray, table: np.ndarray) -> None:
    own = (each[:, None] for each in (grid.frequency, grid.scale.real, grid.scale.imag))
    pulse = (steps.field, steps.precession, steps.relaxation * relaxation, grid.offset)
    _solve(
        *(np.require(each, requirements=["C", "W"]) for each in pulse),
        padded(np.concatenate([grid.centre, *own], axis=1)),
        padded([grid.r1, grid.r2]),
        aligned(len(steps.field) * _STAGED, table.real.dtype),
        aligned(NUMBERS * WIDTH, table.real.dtype),
        numbers,
        table,
    )


@inlined
def rotation(w: Any, x: Any, y: Any, z: Any) -> Any:
    """The rows of a quaternion's matrix. It need not be a unit one."""
    twice = 2.0 / (w * w + x * x + y * y + z * z)
    x2, y2, z2 = x * twice, y * twice, z * twice
    xx, yy, zz, xy, xz, yz, wx, wy, wz = x * x2, y * y2, z * z2, x * y2, x * z2, y * z2, w * x2, w * y2, w * z2
    return (1.0 - (yy + zz), xy - wz, xz + wy), (xy + wz, 1.0 - (xx + zz), yz - wx), (xz - wy, yz + wx, 1.0 - (xx + yy))


@inlined
def write(solved: np.ndarray, numbers: np.ndarray, table: np.ndarray, variant: int, point: int, lane: int) -> None:
    """Put 16 solved lanes into the rows of `numbers`, and their transitions into the table if it has any room."""
    for row in range(len(numbers)):
        store(numbers, row * numbers.shape[1] + lane, load(solved, row * WIDTH))
    if len(table):
        stride = table.shape[2] * table.shape[3]
        at = variant * TRANSITIONS * stride + point * table.shape[3] + lane
        xx, xy, yx, yy = load(solved, 0), load(solved, WIDTH), load(solved, 4 * WIDTH), load(solved, 5 * WIDTH)
        store_complex(table, at + PP * stride, (xx + yy) * 0.5, (yx - xy) * 0.5)
        store_complex(table, at + MP * stride, (xx - yy) * 0.5, (yx + xy) * 0.5)
        store_complex(table, at + ZP * stride, load(solved, 2 * WIDTH) * 0.5, load(solved, 6 * WIDTH) * 0.5)
        store_complex(table, at + SP * stride, load(solved, 3 * WIDTH) * 0.5, load(solved, 7 * WIDTH) * 0.5)
        store_complex(table, at + PZ * stride, load(solved, 8 * WIDTH), 0.0 - load(solved, 9 * WIDTH))
        store_complex(table, at + MZ * stride, load(solved, 8 * WIDTH), load(solved, 9 * WIDTH))
        store_complex(table, at + ZZ * stride, load(solved, 10 * WIDTH), 0.0)
        store_complex(table, at + SZ * stride, load(solved, 11 * WIDTH), 0.0)


@kernel
def _solve(
    field: np.ndarray,
    precession: np.ndarray,
    times: np.ndarray,
    offsets: np.ndarray,
    lanes: np.ndarray,
    rates: np.ndarray,
    staged: np.ndarray,
    solved: np.ndarray,
    numbers: np.ndarray,
    table: np.ndarray,
) -> None:
    count = lanes.shape[2]
    for lane in range(0, count, WIDTH):
        e1 = e2 = decay = cast(1.0, rates)
        time = 0.0
        for step in range(len(field)):
            if times[step] != time:
                time = times[step]
                e1, e2 = exp(load(rates, lane) * -time), exp(load(rates, count + lane) * -time)
            at = step * _STAGED
            store(staged, at + _E2, e2)
            store(staged, at + _GAP, e1 - e2)
            store(staged, at + _SOURCE, (e1 - e2) * decay)
            store(staged, at + _RECOVERY, 1.0 - e1)
            decay = decay * e2
        for variant in range(len(lanes)):
            first = variant * lanes.shape[1] * count + lane
            for step in range(len(field)):
                px, py, pz = load(lanes, first), load(lanes, first + count), load(lanes, first + 2 * count)
                real, imaginary = load(lanes, first + 4 * count), load(lanes, first + 5 * count)
                b0, b1, at = field[step, 0], field[step, 1] * (2 * math.pi), step * _STAGED
                x0, y0 = real * b0.real - imaginary * b0.imag, real * b0.imag + imaginary * b0.real
                x1, y1 = real * b1.real - imaginary * b1.imag, real * b1.imag + imaginary * b1.real
                z0 = px * precession[step, 0] + py * precession[step, 1] + pz * precession[step, 2]
                z1 = px * precession[step, 4] + py * precession[step, 5] + pz * precession[step, 6]
                store(staged, at + _X0, x0)
                store(staged, at + _Y0, y0)
                store(staged, at + _Z0, z0 + load(lanes, first + 3 * count) * precession[step, 3])
                store(staged, at + _X1, x1)
                store(staged, at + _Y1, y1)
                store(staged, at + _Z1, z1 * (2 * math.pi))
                store(staged, at + _TWIST, x1 * y0 - y1 * x0)
            for point in range(offsets.shape[2]):
                offset = offsets[variant, 0, point], offsets[variant, 1, point], offsets[variant, 2, point]
                _through_the_pulse(precession, times, offset, staged, decay, solved)
                write(solved, numbers, table, variant, point, lane)


@inlined
def _through_the_pulse(
    precession: np.ndarray, times: np.ndarray, offset: Any, staged: np.ndarray, decay: Any, solved: np.ndarray
) -> None:
    (ox, oy, oz), a, b = offset, cast(1.0, solved), cast(0.0, solved)
    c = d = b
    for at in range(0, QUATERNION * WIDTH, WIDTH):
        store(solved, at, b)
    for number in range(len(times)):
        step, at = np.uint64(number), number * _STAGED
        if times[step] != 0:
            # Relaxation singles out z, which is the direction u before the rotation so far.
            ux, uy, uz = (b * d - a * c) * 2.0, (c * d + a * b) * 2.0, 1.0 - (b * b + c * c) * 2.0
            source = load(staged, at + _SOURCE)
            _relax(staged, at, ux, uy, uz, source * ux, solved, 0)
            _relax(staged, at, ux, uy, uz, source * uy, solved, WIDTH)
            _relax(staged, at, ux, uy, uz, source * uz, solved, 2 * WIDTH)
            _relax(staged, at, ux, uy, uz, load(staged, at + _RECOVERY), solved, 3 * WIDTH)
        z0 = load(staged, at + _Z0) + (ox * precession[step, 0] + oy * precession[step, 1] + oz * precession[step, 2])
        z1 = (ox * precession[step, 4] + oy * precession[step, 5] + oz * precession[step, 6]) * (2 * math.pi)
        lever, x0, y0 = load(staged, at + _Z1) + z1, load(staged, at + _X0), load(staged, at + _Y0)
        x, y = x0 + load(staged, at + _Y1) * z0 - lever * y0, y0 + lever * x0 - load(staged, at + _X1) * z0
        z = z0 + load(staged, at + _TWIST)
        w, factor = spinor(x * x + y * y + z * z)
        x, y, z = factor * x, factor * y, factor * z
        a, b, c, d = (
            w * a - x * b - y * c - z * d,
            w * b + x * a + y * d - z * c,
            w * c - x * d + y * a + z * b,
            w * d + x * c - y * b + z * a,
        )
    for row, part in enumerate((a, b, c, d)):
        store(solved, (QUATERNION + row) * WIDTH, part)
    for at in range(0, QUATERNION * WIDTH, 5 * WIDTH):
        store(solved, at, load(solved, at) + decay)
    rows = rotation(a, b, c, d)
    for at in range(0, 4 * WIDTH, WIDTH):
        mx, my, mz = load(solved, at), load(solved, at + 4 * WIDTH), load(solved, at + 8 * WIDTH)
        for row in range(3):
            store(solved, at + 4 * row * WIDTH, rows[row][0] * mx + rows[row][1] * my + rows[row][2] * mz)


@inlined
def _relax(staged: np.ndarray, at: int, ux: Any, uy: Any, uz: Any, gain: Any, solved: np.ndarray, column: int) -> None:
    """One column of [D | c] decays by e2 across u and by e1 along it, and gains some of u."""
    mx, my, mz = load(solved, column), load(solved, column + 4 * WIDTH), load(solved, column + 8 * WIDTH)
    along, e2 = (ux * mx + uy * my + uz * mz) * load(staged, at + _GAP) + gain, load(staged, at + _E2)
    store(solved, column, mx * e2 + along * ux)
    store(solved, column + 4 * WIDTH, my * e2 + along * uy)
    store(solved, column + 8 * WIDTH, mz * e2 + along * uz)
