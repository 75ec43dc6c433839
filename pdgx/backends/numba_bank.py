"""`pdgx.rf.bank.look_up`, and the transitions from a bank, for the CPU."""

import math
from typing import Any

import numpy as np

from pdgx.backends.numba_bloch import NUMBERS, QUATERNION, empty_table, rotation, write
from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, aligned, inlined, load, padded, store
from pdgx.rf.bank import Bank
from pdgx.rf.bloch import Spins
from pdgx.rf.grid import SpinGrid, grid_of


def look_up(backend: Backend, bank: Bank, spins: Spins) -> np.ndarray:
    """(3, 4, lanes) affine maps."""
    count = len(spins.frequency)
    numbers = np.empty((QUATERNION, count + -count % WIDTH))
    _launch(bank, grid_of(spins), numbers, np.empty((0, 0, 0, 0), backend.complex))
    return numbers[:, :count].reshape(3, 4, -1)


def transitions(bank: Bank, grid: SpinGrid, dtype: Any) -> np.ndarray:
    """See `pdgx.rf.grid.transitions`."""
    table = empty_table(grid, dtype)
    _launch(bank, grid, np.empty((0, 0)), table)
    return table[..., : grid.shape[2]]


def _launch(bank: Bank, grid: SpinGrid, numbers: np.ndarray, table: np.ndarray) -> None:
    size = np.abs(grid.scale)
    turn, place = (grid.scale + (size == 0)) / (size + (size == 0)), (size - bank.scale[0]) / np.diff(bank.scale[:2])
    _look_up(
        (bank.detuning, bank.quaternions, bank.relaxation),
        padded(np.stack([grid.frequency + bank.gradient @ grid.centre, place, turn.real, turn.imag], axis=1)),
        bank.gradient @ grid.offset,
        padded([grid.r1 - bank.rates[0], grid.r2 - bank.rates[1]]),
        aligned(48, float),
        aligned(NUMBERS * WIDTH, float),
        numbers,
        table,
    )


@inlined
def _slerp(a: Any, b: Any, share: float) -> Any:
    chord = (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2 + (a[3] - b[3]) ** 2
    rest = 1 - share
    if chord < 4e-4:  # the series of sin(share·angle) / sin(angle) is then exact to 1e-12
        square = chord * (1 + chord / 12) / 6
        p = rest * (1 + (1 - rest * rest) * square * (1 + (0.7 - 0.3 * rest * rest) * square))
        q = share * (1 + (1 - share * share) * square * (1 + (0.7 - 0.3 * share * share) * square))
    else:
        angle = 2 * math.asin(math.sqrt(chord) / 2)
        p, q = math.sin(rest * angle) / math.sin(angle), math.sin(share * angle) / math.sin(angle)
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2], p * a[3] + q * b[3]


@inlined
def _quaternion(table: np.ndarray, row: int) -> Any:
    at = np.uint64(row)
    return table[at, 0], table[at, 1], table[at, 2], table[at, 3]


@kernel
def _look_up(
    bank: tuple[np.ndarray, ...],
    lanes: np.ndarray,
    offsets: np.ndarray,
    rates: np.ndarray,
    terms: np.ndarray,
    solved: np.ndarray,
    numbers: np.ndarray,
    table: np.ndarray,
) -> None:
    grid, quaternions, relaxation = bank
    count, columns, row = lanes.shape[2], len(quaternions) // len(grid), 0
    for variant in range(len(lanes)):
        for first in range(0, count, WIDTH):
            for point in range(offsets.shape[1]):
                for own in range(WIDTH):
                    lane = np.uint64(first + own)
                    detuning, place = lanes[variant, 0, lane] + offsets[variant, point], lanes[variant, 1, lane]
                    if not grid[row] <= detuning < grid[row + 1]:
                        row, span = 0, len(grid) - 1
                        while span > 1:
                            row += (span // 2) * (grid[np.uint64(row + span // 2)] <= detuning)
                            span -= span // 2
                    column = min(max(int(place), 0), columns - 2)
                    along, across = (detuning - grid[row]) / (grid[row + 1] - grid[row]), place - column
                    near, far = row * columns + column, (row + 1) * columns + column
                    joined = _slerp(
                        _slerp(_quaternion(quaternions, near), _quaternion(quaternions, near + 1), across),
                        _slerp(_quaternion(quaternions, far), _quaternion(quaternions, far + 1), across),
                        along,
                    )
                    for part in range(4):
                        solved[np.uint64((QUATERNION + part) * WIDTH + own)] = joined[part]
                    for at in range(0, relaxation.shape[1], WIDTH):
                        low, high = _joined(relaxation, near, at, across), _joined(relaxation, far, at, across)
                        store(terms, at, low + (high - low) * along)
                    r1, r2 = rates[0, lane], rates[1, lane]
                    for i in range(QUATERNION):
                        added = terms[i] + r1 * terms[12 + i] + r2 * (terms[24 + i] + r2 * terms[36 + i])
                        solved[np.uint64(i * WIDTH + own)] = added
                at = (4 * variant + 2) * count + first
                _add_rotation(solved, load(lanes, at), load(lanes, at + count))
                write(solved, numbers, table, variant, point, first)


@inlined
def _joined(relaxation: np.ndarray, row: int, at: int, share: float) -> Any:
    return load(relaxation, 48 * row + at) * (1 - share) + load(relaxation, 48 * (row + 1) + at) * share


@inlined
def _add_rotation(solved: np.ndarray, cosine: Any, sine: Any) -> None:
    """Add the quaternion's matrix to the maps, and turn them by the phase of B1: rows first, then columns."""
    at = QUATERNION * WIDTH
    rows = rotation(
        load(solved, at), load(solved, at + WIDTH), load(solved, at + 2 * WIDTH), load(solved, at + 3 * WIDTH)
    )
    for row in range(3):
        for column in range(3):
            at = (4 * row + column) * WIDTH
            store(solved, at, load(solved, at) + rows[row][column])
    for i, j in ((0, 4), (1, 5), (2, 6), (3, 7), (0, 1), (4, 5), (8, 9)):
        x, y = load(solved, i * WIDTH), load(solved, j * WIDTH)
        store(solved, i * WIDTH, cosine * x - sine * y)
        store(solved, j * WIDTH, sine * x + cosine * y)
