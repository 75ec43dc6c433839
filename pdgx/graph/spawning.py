"""The bookkeeping of one pulse: which parents share a key, and which children they spawn."""

import math

import numpy as np

from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import inlined
from pdgx.graph.model import RELAXED, SOURCE
from pdgx.rf.transitions import MP, MZ, PP, PZ, SP, SZ, TRANSITIONS, ZP, ZZ

WIDTHS = (1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4)
"""Of the coarser merge grids, in cycles across the voxel and in units of T2'."""
NOISE = (1e-7, 1e-7, 1e-7, 1e-12)
"""Offsets in cycles/m and s that are only the rounding error of our own sums."""
_AXIS_KEYS = (0x1E3779B97F4A7C15, 0x3F58476D1CE4E5B9, 0x14D049BB133111EB, 0x56E8FEB86659FD93)
"""Odd and without pattern, so that no two cells within reach give one sum."""


@inlined
def _mix(key: int, value: int) -> int:
    """One round of a 64-bit hash, strong enough that equal hashes are taken for equal keys."""
    mixed = (np.uint64(key) ^ np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(mixed ^ (mixed >> np.uint64(32)))  # type: ignore[return-value]


@inlined
def _weighted(key: int, value: int, axis: int) -> int:
    """A key with one more of its numbers. It is linear in them, so that a mirror image has its negative."""
    return np.int64(np.uint64(key) + np.uint64(value) * np.uint64(_AXIS_KEYS[axis]))  # type: ignore[return-value]


@inlined
def _find(table: np.ndarray, key: int, fresh: int) -> int:
    """The value under `key` in an open-addressed table of (key, value + 1); `fresh` is entered if there is none."""
    slot = key & (len(table) - 1)
    while table[slot, 1] != 0 and table[slot, 0] != key:
        slot = (slot + 1) & (len(table) - 1)
    if table[slot, 1] == 0:
        table[slot, 0], table[slot, 1] = key, fresh + 1
    return table[slot, 1] - 1


@inlined
def _table_size(entries: int) -> int:
    size = 8
    while 2 * size < 3 * entries:
        size *= 2
    return size


@inlined
def _cell(bins: np.ndarray, parent: int, coarser: np.ndarray, level: int) -> tuple[int, int]:
    """The key that a cell shares with its mirror image, and which of the two it is; the origin's sign is 0.

    `bins` are the coordinates on the finest grid, and `coarser` the factors from that to each level's.
    """
    sign, key = 0, 0
    for axis in range(3, -1, -1):
        cell = int(np.rint(bins[parent, axis] * coarser[level, axis]))
        sign = sign if sign else (cell > 0) - (cell < 0)
        key = _weighted(key, cell, axis)
    return _mix(key * sign, level << 58), sign


@inlined
def _peek(table: np.ndarray, key: int) -> int:
    """The value under `key`, or -1."""
    slot = key & (len(table) - 1)
    while table[slot, 1] != 0 and table[slot, 0] != key:
        slot = (slot + 1) & (len(table) - 1)
    return table[slot, 1] - 1


@kernel
def merge(
    arrival: np.ndarray, magnitude: np.ndarray, lattice: np.ndarray, grids: np.ndarray, slack: float, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put parents into bins by their quantised coordinate; a coordinate and its mirror image share a bin.

    Whole orders of `lattice` are taken out first. All parents merge on `grids[0]`. A weak one may also join a
    stronger one on a coarser grid with the same axes, if its magnitude times that grid's width is within `slack`.
    Each bin takes the coordinate of its strongest member, and bin 0 is the origin.

    Gives (bin, sign, order) per parent, and each bin's coordinate and strongest magnitude, and fills `offset`.
    """
    count, levels = len(arrival), len(grids) if slack > 0 else 1
    place, centres, strongest = np.zeros((count, 3), np.int64), np.zeros((count + 1, 4)), np.zeros(count + 1)
    table, bins = np.zeros((_table_size(count * levels), 2), np.int64), 1
    coarsest, scaled, coarser = np.zeros(count, np.int64), np.zeros((count, 4)), np.zeros((levels, 4))
    for level in range(levels):
        for axis in range(4):
            own = finest = 1e-300
            for other in range(4):
                own, finest = own + abs(grids[level, other, axis]), finest + abs(grids[0, other, axis])
            coarser[level, axis] = own / finest
    spacing = lattice[0] ** 2 + lattice[1] ** 2 + lattice[2] ** 2
    for parent in range(count):
        order = 0
        if spacing > 0:
            along = arrival[parent, 0] * lattice[0] + arrival[parent, 1] * lattice[1] + arrival[parent, 2] * lattice[2]
            # The nudge keeps rounding noise from splitting states that lie midway between two orders.
            order = int(np.rint(along / spacing + math.copysign(0.0137, arrival[parent, 3] + 1e-12 * along / spacing)))
        for axis in range(4):
            offset[parent, axis] = arrival[parent, axis] - (order * lattice[axis] if axis < 3 else 0.0)
        for axis in range(4):
            for other in range(4):
                scaled[parent, axis] += offset[parent, other] * grids[0, other, axis]
        place[parent, 2] = order
        for level in range(1, levels):
            coarsest[parent] += magnitude[parent] * WIDTHS[level - 1] <= slack
    for turn in range(levels):
        for parent in range(count):
            if coarsest[parent] != turn:
                continue
            found, sign = -1, 0
            for level in range(turn + 1):
                key, sign = _cell(scaled, parent, coarser, level)
                entry = (
                    _peek(table, key) if sign else 0
                )  # twice the bin, plus one if the bin is the cell's mirror image
                if entry >= 0:
                    found, sign = entry >> 1, sign * (1 - 2 * (entry & 1))
                    break
            if found < 0:
                found, sign, bins = bins, _cell(scaled, parent, coarser, 0)[1], bins + 1
                for level in range(levels):
                    key, side = _cell(scaled, parent, coarser, level)
                    _find(table, key, 2 * found + (side != sign))
            place[parent, 0], place[parent, 1] = found, sign
            if found and magnitude[parent] >= strongest[found]:
                strongest[found] = magnitude[parent]
                for axis in range(4):
                    centres[found, axis] = sign * offset[parent, axis]
    for parent in range(count):
        for axis in range(4):
            rest = offset[parent, axis] - place[parent, 1] * centres[place[parent, 0], axis]
            offset[parent, axis] = rest if abs(rest) > NOISE[axis] else 0.0
    return place, centres, strongest[:bins]


@kernel
def spawn(
    place: np.ndarray,
    transverse: np.ndarray,
    pool: np.ndarray,
    magnitude: np.ndarray,
    couplings: np.ndarray,
    gain: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Partition each parent and its mirror image over the taps and pools, leaving out edges weaker than `floor`.

    Gives (bin, sign, order, transverse, pool) per child, and the children's `edge_start`, `parent` and `code`.
    """
    most = RELAXED + 1
    for parent in range(len(place)):
        transitions = (PP, PZ) if transverse[parent] else (SP, SZ) if parent == SOURCE else (ZP, ZZ)
        for tap in range(len(couplings)):
            for kind in range(2 * (couplings[tap, 2] == pool[parent])):
                direct = tap * TRANSITIONS + transitions[kind]
                most += gain[direct] * magnitude[parent] > floor
                most += gain[direct + transverse[parent]] * magnitude[parent] > floor  # MP and MZ follow PP and PZ
    children, edges = np.empty((most, 5), np.int64), np.empty((most, 3), np.int32)
    table, start = np.zeros((_table_size(most), 2), np.int64), np.zeros(most + 2, np.int64)
    for column in range(5):
        children[SOURCE, column] = children[RELAXED, column] = 0
    count, made = RELAXED + 1, 0
    for parent in range(len(place)):
        for mirrored in range(2):
            if transverse[parent]:
                transitions = (MP, MZ) if mirrored else (PP, PZ)
            else:
                transitions = (SP, SZ) if parent == SOURCE else (ZP, ZZ)
            found, sign = place[parent, 0], place[parent, 1] * (1 - 2 * mirrored)
            for tap in range(len(couplings)):
                if couplings[tap, 2] != pool[parent]:
                    continue
                order, fed = place[parent, 2] * (1 - 2 * mirrored) + couplings[tap, 0], couplings[tap, 1]
                # Of a conjugate pair of longitudinal states only one is kept; order zero is its own pair.
                kept_half = sign > 0 or (sign == 0 and (order > 0 or (order == 0 and not mirrored)))
                for kind in range(1 + kept_half):
                    row = tap * TRANSITIONS + transitions[kind]
                    if gain[row] * magnitude[parent] <= floor:
                        continue
                    child = RELAXED
                    if kind == 0 or sign != 0 or order != 0 or fed != 0:
                        key = _mix(_weighted(_weighted(8 * found + 2 * sign + kind + 3, fed, 0), order, 1), 0)
                        child = _find(table, key, count)
                    if child == count:
                        children[child, 0], children[child, 1], children[child, 2] = found, sign, order
                        children[child, 3], children[child, 4] = 1 - kind, fed
                        count += 1
                    edges[made, 0], edges[made, 1], edges[made, 2] = child, parent, 2 * row + mirrored
                    start[child + 2] += 1
                    made += 1
    for child in range(count):
        start[child + 2] += start[child + 1]
    parents, codes = np.empty(made, np.int32), np.empty(made, np.int32)
    for edge in range(made):
        slot = start[edges[edge, 0] + 1]
        start[edges[edge, 0] + 1] += 1
        parents[slot], codes[slot] = edges[edge, 1], edges[edge, 2]
    return children[:count], start[: count + 1], parents, codes
