"""The Fourier transform of maps on a lattice, at all the k that a scan reads.

It is one matrix product for each axis. Where k takes few values along an axis, as in Cartesian scans, the transform is
taken at just those. Otherwise it is taken on a grid twice as fine as the lattice needs, and interpolated from there
with the "exponential of semicircle" kernel (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, C479, 2019).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.indexing import alike, classes, distinct, ranges, starts_of
from pdgx.signal.rows import Periods, Rows
from pdgx.timeline.windows import Windows
from pdgx.voxels.lattice import Lattice

_OVERSAMPLING, _SHAPE = 2, 2.3
"""Of the grid, and the kernel's steepness for each point of its width that goes with it."""
_BORDER = 0.0137
"""Where k wraps around, in cycles per lattice point. No round k lies there."""
_WORTH_LISTING = 1.8
"""The values of k are listed if they are at most this many times the points of the grid."""
_MOST_SUMS = 2**18
"""Sums of two lists of k that are worked out to see whether they are few."""
SPARE = 16
"""Finite values after the table, since a kernel reads whole vectors."""
_SLABS = 4
"""Of a transform, in the size that the back end likes for a temporary array."""


@dataclass(frozen=True, eq=False)
class Axis:
    """Where the transform is taken along one axis of the lattice, in cycles per lattice point."""

    points: np.ndarray
    count: int
    """Of the lattice."""
    width: int = 1
    """Points that are interpolated; one if `points` lists every k."""
    wraps: bool = True
    subdivisions: int = 1
    """Of the distance between two points, at which the kernel is tabulated; a power of two."""

    def _kernel(self, distance: np.ndarray) -> np.ndarray:
        inside = np.maximum(1 - (2 * distance / self.width) ** 2, 0)
        return np.exp(_SHAPE * self.width * (np.sqrt(inside) - 1))

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """(subdivisions, width)."""
        if self.width == 1:
            return np.ones((1, 1))
        place = (np.arange(self.subdivisions) + 0.5) / self.subdivisions + self.width / 2 - 1
        return self._kernel(place[:, None] - np.arange(self.width))

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """(points, count) the transform, which also undoes the kernel's."""
        index = np.arange(self.count) - self.count // 2
        matrix = np.exp(2j * np.pi * np.outer(self.points, index))
        if self.width == 1:
            return matrix
        nodes, shares = np.polynomial.legendre.leggauss(4 * self.width)
        nodes, shares = nodes * self.width / 2, shares * self.width / 2
        return matrix / (
            np.cos(2 * np.pi * np.outer(index / (_OVERSAMPLING * self.count), nodes)) @ (shares * self._kernel(nodes))
        )

    def locate(self, cycles: np.ndarray) -> np.ndarray:
        """(…, 2) the first point and the row of `weights` for each k."""
        cycles = _wrapped(cycles) if self.wraps else cycles
        if self.width == 1:
            first = np.searchsorted((self.points[1:] + self.points[:-1]) / 2, cycles)
            return np.stack([first, 0 * first], axis=-1).astype(np.int32)
        place = (cycles - self.points[0]) * (_OVERSAMPLING * self.count) - self.width / 2 + 1
        fine, found = (place * self.subdivisions).astype(np.int64), np.empty((*place.shape, 2), np.int32)
        found[..., 0], found[..., 1] = fine >> (self.subdivisions.bit_length() - 1), fine & (self.subdivisions - 1)
        return found


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    return cycles - np.floor(cycles + _BORDER)


def find_periods(lattice: Lattice, k: np.ndarray, accuracies: np.ndarray, accuracy: float) -> Periods:
    """For states at (states, 3) `k` that can each bear an error of its own, in a transform that has `accuracy`."""
    cycles, turn = k @ lattice.edges, np.pi * np.array(lattice.counts)
    step = 2.0 ** np.floor(np.log2(2 * accuracies[:, None] / turn))
    return Periods(lattice.edges, 2.0 ** np.ceil(np.log2(turn / accuracy)), np.rint(cycles / step) * step - cycles)


def choose_axes(lattice: Lattice, states: np.ndarray, windows: Windows, accuracy: float) -> tuple[Axis, ...]:
    """The axes on which states at (states, 3) cycles are read in all `windows`, to about a relative `accuracy`."""
    axes = []
    for edge, count, own in zip(lattice.edges.T, lattice.counts, states.T, strict=True):
        parts, grid = (
            [own, windows.lead.moment @ edge, windows.path_values(edge)],
            _OVERSAMPLING * count,
        )
        width = math.ceil(1 - math.log10(accuracy) - 1e-9)
        low, high = sum(each.min() for each in parts), sum(each.max() for each in parts)
        wraps = high - low >= 1
        low, high = (-_BORDER, 1 - _BORDER) if wraps else (low, high)
        points = low + (np.arange(math.ceil((high - low) * grid) + width + 2) - width // 2 - 1) / grid
        listed = _sums(parts, accuracy / (math.pi * count), _WORTH_LISTING * len(points))
        subdivisions = min(2 ** math.ceil(-math.log2(accuracy)), 2**20)
        axes.append(Axis(points, count, width, wraps, subdivisions) if listed is None else Axis(listed, count))
    return tuple(axes)


def _sums(parts: list[np.ndarray], slack: float, most: float) -> np.ndarray | None:
    """The distinct sums of one value from each part, modulo one and sorted; None if they are more than `most`."""

    def few(values: np.ndarray) -> np.ndarray | None:
        values = np.sort(_wrapped(values))
        values = values[np.diff(np.floor(values * (8 / slack)), prepend=-np.inf) > 0]
        return None if len(values) > 16 * most else values[alike(values[:, None], slack / 2)[0]]

    sums: np.ndarray | None = np.zeros(1)
    for part in map(few, parts):
        if part is None or sums is None or len(part) * len(sums) > _MOST_SUMS:
            return None
        sums = few(np.add.outer(sums, part).ravel())
    return sums if sums is not None and len(sums) <= most else None


@dataclass(frozen=True, eq=False)
class Lookup:
    """Where the samples of a batch's tracks lie in a spectrum."""

    lines: np.ndarray
    """(tracks, 3) where each track's samples start in `places`, for each axis."""
    strides: np.ndarray
    """(tracks, 3) one, or zero where k stands still along the axis."""
    places: np.ndarray
    """(places, 2) as `Axis.locate` gives them."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The transforms of some maps: one map for each coil and each of the voxels that the readout sums over."""

    edges: np.ndarray
    axes: tuple[Axis, ...]
    table: Array
    """(points of all axes and some spare ones, coils, maps)."""
    weights: tuple[Array, ...]
    """Each axis's, on the device."""

    def look_up(self, rows: Rows) -> Lookup:
        """Find the samples of all tracks."""
        path, length = rows.wave_path[rows.track_wave], rows.wave_length[rows.track_wave]
        lines, strides, places, used = [], [], [], 0
        paths, wave_path = distinct(rows.wave_path)
        samples, starts = ranges(rows.wave_path[paths], rows.wave_length[paths]), starts_of(rows.wave_length[paths])
        own = wave_path[rows.track_wave]
        for axis, edge, start in zip(self.axes, self.edges.T, rows.track_cycles.T, strict=True):
            along = (rows.paths.moment @ edge)[samples]
            moves = (np.maximum.reduceat(np.abs(along), starts[:-1]) > 1e-10)[own]
            first, line = classes(np.where(moves, path, -1), np.rint(start * 1e10))
            counts = np.where(moves, length, 1)[first]
            cycles = along[ranges(starts[own[first]], counts)] + np.repeat(start[first], counts)
            places.append(axis.locate(cycles))
            lines.append(used + starts_of(counts)[line])
            strides.append(moves.astype(np.int64))
            used += len(cycles)
        return Lookup(np.column_stack(lines), np.column_stack(strides), np.concatenate(places))


def transform_flops(axes: tuple[Axis, ...]) -> float:
    """For one map."""
    shape, flops = [axis.count for axis in axes], 0.0
    for index in (0, 2, 1):
        flops += 8.0 * math.prod(shape) * len(axes[index].points) * (axes[index].count > 1)
        shape[index] = len(axes[index].points)
    return flops


def transform_points(axes: tuple[Axis, ...]) -> tuple[int, int]:
    """The rows, and the points in each, that one map takes while it is transformed."""
    counts, points = [axis.count for axis in axes], [len(axis.points) for axis in axes]
    return max(counts[0], points[0]), max(math.prod(counts[1:]), math.prod(points[1:]))


def transform(
    backend: Backend, lattice: Lattice, axes: tuple[Axis, ...], maps: Callable[[np.ndarray], Array]
) -> Spectrum:
    """The spectrum of the (voxels, coils, maps) values that `maps` gives for any of the lattice's voxels.

    It is worked out in its own table, a slab at a time, so that little more memory is needed than it keeps.
    """
    xp, (count, *plane), points = backend.xp, lattice.counts, [len(axis.points) for axis in axes]
    shape, (rows, length), cells = maps(lattice.cell[:0]).shape[1:], transform_points(axes), math.prod(plane)
    columns, matrices = math.prod(shape), [backend.array(axis.matrix, backend.complex) for axis in axes]
    given, kept = cells * columns, points[1] * points[2] * columns
    table, room = (
        backend.zeros(rows + -(-SPARE // kept), length * columns),
        backend.chunk_bytes // _SLABS // backend.itemsize,
    )
    size, across = max(room // (length * columns), 1), max(room // rows, 1)

    def fill(first: int) -> None:
        last = min(first + size, count)
        own = lattice.in_cells(first * cells, last * cells)
        counts = np.bincount(lattice.cell[own] - first * cells, minlength=(last - first) * cells)
        values = xp.reshape(maps(own), (-1, columns))
        values = backend.sum_segments(values, counts[counts > 0]) if counts.max() > 1 else values
        values = backend.take(xp.concat([backend.zeros(1, columns), values]), np.cumsum(counts > 0) * (counts > 0))
        table[first:last, :given] = xp.reshape(values, (last - first, given))

    def along_first(first: int) -> None:
        part = slice(first, min(first + across, given))
        table[: points[0], part] = matrices[0] @ table[:count, part]

    def along_others(first: int) -> None:
        part = slice(first, min(first + size, points[0]))
        values = matrices[2] @ xp.reshape(table[part, :given], (-1, plane[1], columns))
        values = matrices[1] @ xp.reshape(values, (-1, plane[0], points[2] * columns)) if plane[0] > 1 else values
        table[part, :kept] = xp.reshape(values, (-1, kept))

    for work, end, step in (
        (fill, count, size),
        (along_first, given * (count > 1), across),
        (along_others, points[0], size),
    ):
        list(backend.map(work, range(0, end, step)))
    weights = tuple(backend.array(axis.weights, backend.real) for axis in axes)
    return Spectrum(
        lattice.edges, axes, xp.reshape(table[: points[0] + -(-SPARE // kept), :kept], (-1, *shape)), weights
    )


def join_spectra(backend: Backend, spectra: list[Spectrum]) -> Spectrum:
    """One spectrum with the maps of several that have the same axes."""
    if len(spectra) == 1:
        return spectra[0]
    tables = [each.table for each in spectra]
    points, starts = min(x.shape[0] for x in tables), starts_of(np.array([x.shape[2] for x in tables])).tolist()
    table = backend.zeros(points, tables[0].shape[1], starts[-1])
    for number, each in enumerate(tables):
        table[:, :, starts[number] : starts[number + 1]] = each[:points, ...]
    return replace(spectra[0], table=table)
