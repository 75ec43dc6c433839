"""`pdgx.rf.bank.look_up`, and the transitions from a bank, for the CPU."""

import math
import weakref
from typing import Any

import numpy as np

from pdgx.backends.numba_bloch import QUATERNION, empty_table, rotation, write
from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, aligned, cast, inlined, load, padded, store
from pdgx.rf.bank import Bank
from pdgx.rf.bloch import Spins
from pdgx.rf.grid import SpinGrid, grid_of

_TERMS = 48
"""Of the relaxation in a bin."""
_SHORT_CHORD = 4e-4
"""Below this square of the chord, the series of sin(share·angle) / sin(angle) is exact to 1e-12."""
_FLAT: weakref.WeakKeyDictionary[Bank, dict[Any, np.ndarray]] = weakref.WeakKeyDictionary()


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


def _flat_relaxation(bank: Bank, real: Any) -> np.ndarray:
    """In the working precision, which so small a part can bear, and with room to read a whole vector at its end."""
    kept = _FLAT.setdefault(bank, {})
    if real not in kept:
        kept[real] = np.concatenate([bank.relaxation.ravel(), np.zeros(WIDTH * bool(bank.relaxation.size))], dtype=real)
    return kept[real]


def _launch(bank: Bank, grid: SpinGrid, numbers: np.ndarray, table: np.ndarray) -> None:
    size, real = np.abs(grid.scale), table.real.dtype
    turn, place = (grid.scale + (size == 0)) / (size + (size == 0)), (size - bank.scale[0]) / np.diff(bank.scale[:2])
    _look_up(
        (bank.detuning, bank.quaternions, _flat_relaxation(bank, real)),
        padded(np.stack([grid.frequency + bank.gradient @ grid.centre, place, turn.real, turn.imag], axis=1)),
        bank.gradient @ grid.offset,
        padded([grid.r1 - bank.rates[0], grid.r2 - bank.rates[1]]),
        (np.zeros(WIDTH, np.uint64), *(aligned(WIDTH * WIDTH, kind) for kind in (real, float, float, float, float))),
        numbers,
        table,
    )


@kernel
def _look_up(
    bank: tuple[np.ndarray, ...],
    lanes: np.ndarray,
    offsets: np.ndarray,
    rates: np.ndarray,
    work: tuple[np.ndarray, ...],
    numbers: np.ndarray,
    table: np.ndarray,
) -> None:
    grid, quaternions, relaxation = bank
    rows, terms, detuning, shares, ends, solved = work
    count, columns = lanes.shape[2], len(quaternions) // len(grid)
    for variant in range(len(lanes)):
        for first in range(0, count, WIDTH):
            at = 4 * variant * count + first
            for point in range(offsets.shape[1]):
                store(detuning, 0, load(lanes, at) + offsets[variant, point])
                _search(grid, detuning, rows)
                for own in range(WIDTH):
                    row, lane = rows[own], np.uint64(first + own)
                    place, low, high = lanes[variant, 1, lane], grid[row], grid[row + np.uint64(1)]
                    column = min(max(int(place), 0), columns - 2)
                    along, across = (detuning[own] - low) / (high - low), place - column
                    near, r1, r2 = np.int64(row) * columns + column, rates[0, lane], rates[1, lane]
                    far, added = near + columns, cast(0.0, terms)
                    for corner in range(4 * bool(len(relaxation))):
                        start = _TERMS * ((far if corner & 2 else near) + (corner & 1))
                        value = load(relaxation, start + 24) + load(relaxation, start + 36) * r2
                        value = load(relaxation, start) + load(relaxation, start + 12) * r1 + value * r2
                        added += value * ((along if corner & 2 else 1 - along) * (across if corner & 1 else 1 - across))
                    store(terms, own * WIDTH, added)
                    for part in range(4):
                        for corner in range(4):
                            cell = np.uint64((far if corner & 2 else near) + (corner & 1))
                            ends[(4 * corner + part) * WIDTH + own] = quaternions[cell, part]
                    shares[own], shares[WIDTH + own] = across, along
                for corner in range(0, 4, 2):
                    _slerp(ends, corner, corner + 1, shares, 0)
                _slerp(ends, 0, 2, shares, WIDTH)
                for element in range(QUATERNION):
                    for own in range(WIDTH):
                        solved[element * WIDTH + own] = terms[own * WIDTH + element]
                _add_rotation(solved, ends, load(lanes, at + 2 * count), load(lanes, at + 3 * count))
                write(solved, numbers, table, variant, point, first)


@inlined
def _search(grid: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
    """The bins of 16 values. They are bisected side by side, so that no look waits for the one before."""
    span = len(grid) - 1
    for own in range(WIDTH):
        rows[own] = 0
    while span > 1:
        half = np.uint64(span // 2)
        for own in range(WIDTH):
            rows[own] += half * np.uint64(grid[rows[own] + half] <= values[own])
        span -= span // 2


@inlined
def _slerp(ends: np.ndarray, start: int, end: int, shares: np.ndarray, which: int) -> None:
    """Move the 16 quaternions at one corner some shares of the way to those at another."""
    start, end, chord, weights = 4 * WIDTH * start, 4 * WIDTH * end, cast(0.0, ends), 2 * WIDTH
    for at in range(0, 4 * WIDTH, WIDTH):
        difference = load(ends, start + at) - load(ends, end + at)
        chord += difference * difference
    share, square = load(shares, which), chord * (1 + chord * (1 / 12)) * (1 / 6)
    for side in range(2):
        own = share if side else 1 - share
        series = 1 + (1 - own * own) * square * (1 + (0.7 - 0.3 * own * own) * square)
        store(shares, weights + side * WIDTH, own * series)
    store(shares, weights + 2 * WIDTH, chord)
    for lane in range(WIDTH):
        if shares[weights + 2 * WIDTH + lane] >= _SHORT_CHORD:
            angle, part = 2 * math.asin(math.sqrt(shares[weights + 2 * WIDTH + lane]) / 2), shares[which + lane]
            shares[weights + lane] = math.sin((1 - part) * angle) / math.sin(angle)
            shares[weights + WIDTH + lane] = math.sin(part * angle) / math.sin(angle)
    for at in range(0, 4 * WIDTH, WIDTH):
        near, far = load(ends, start + at), load(ends, end + at)
        store(ends, start + at, near * load(shares, weights) + far * load(shares, weights + WIDTH))


@inlined
def _add_rotation(solved: np.ndarray, ends: np.ndarray, cosine: Any, sine: Any) -> None:
    """Add the quaternion's matrix to the maps, and turn them by the phase of B1: rows first, then columns."""
    rows = rotation(load(ends, 0), load(ends, WIDTH), load(ends, 2 * WIDTH), load(ends, 3 * WIDTH))
    for row in range(3):
        for column in range(3):
            at = (4 * row + column) * WIDTH
            store(solved, at, load(solved, at) + rows[row][column])
    for i, j in ((0, 4), (1, 5), (2, 6), (3, 7), (0, 1), (4, 5), (8, 9)):
        x, y = load(solved, i * WIDTH), load(solved, j * WIDTH)
        store(solved, i * WIDTH, cosine * x - sine * y)
        store(solved, j * WIDTH, sine * x + cosine * y)
