"""Index arithmetic on the host for ragged and nearly equal data."""

import numpy as np

_PASSES = 8
"""Rows that are still not told apart after so many cuts at gaps drift from one to the next."""


def starts_of(counts: np.ndarray) -> np.ndarray:
    """(segments + 1,) where each segment starts in a flat array, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each element of a flat array of segments: its segment, and its place within it."""
    segment = np.repeat(np.arange(len(counts)), counts)
    return segment, np.arange(len(segment)) - starts_of(counts)[segment]


def ranges(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The runs first[i], ..., first[i] + counts[i] - 1, one after another."""
    starts = starts_of(counts)
    return np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)


def members(groups: np.ndarray) -> list[np.ndarray]:
    """The indices of each group's members, for the groups that have any, in order."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(groups) else []


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row, in sorted order of the columns, and each row's place in that list."""
    order = np.lexsort(columns[::-1])
    new = np.zeros(len(order), bool)
    new[:1] = True
    for column in columns:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    labels = np.empty(len(order), np.int64)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def classes(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct`, for whole numbers and in no particular order. It sorts one 64-bit hash instead of each column."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key = (key ^ column.astype(np.int64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    return distinct(key)


def alike(rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct`, for rows that count as equal when no element is over `tolerance` from the first row's.

    Rows are sorted by a projection and cut at gaps, so rounding noise cannot split a group as a grid would. Only
    rows that leave no gaps go on a grid.
    """
    count, width = rows.shape
    weights = np.cos(2.399963 * np.arange(1, width + 1) ** 2) / max(width, 1)
    leader = np.arange(count)
    open_rows = leader.copy()
    for _ in range(_PASSES):
        if not len(open_rows):
            break
        projection = np.sum(rows[open_rows] * weights, axis=1)
        order = np.argsort(projection, kind="stable")
        open_rows = open_rows[order]
        new = np.diff(projection[order], prepend=-np.inf) > tolerance
        leader[open_rows] = np.minimum.reduceat(open_rows, np.flatnonzero(new))[np.cumsum(new) - 1]
        open_rows = open_rows[np.abs(rows[open_rows] - rows[leader[open_rows]]).max(axis=1, initial=0) > tolerance]
    if len(open_rows := np.sort(open_rows)):
        first, cell = distinct(*(np.rint(rows[open_rows] / tolerance) if tolerance else rows[open_rows]).T)
        leader[open_rows] = open_rows[first][cell]
    return np.unique(leader, return_inverse=True)
