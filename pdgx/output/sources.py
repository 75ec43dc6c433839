"""What unfolding knows of the object: where signal can come from, with which sensitivities and at which frequency.

Each source has a grid of its own, finer than the scan resolves, since the coils' maps act on the object before k-space
is cut off. Nothing here depends on how much signal a voxel gives.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pdgx.arrays import to_numpy
from pdgx.output.acquisition import Acquisition
from pdgx.output.encoding import Axis
from pdgx.output.grid import Grid
from pdgx.output.grouping import cluster, combine, members
from pdgx.output.sense import Encoding
from pdgx.output.transform import Transform
from pdgx.phantom.model import Phantom

_COIL_BANDWIDTH = 10.0
"""Cycles per field of view by which a coil's map spreads the object's spectrum."""
_MAP_POINTS = 80
"""Smooth maps are found at up to this many points across the field of view, and interpolated between."""
_FINER = 2.0
"""How much finer the grid is where displaced species overlap, and only their outlines tell them apart."""
_FEW_PIXELS = 2**15
"""It is made finer only as far as it stays within this many pixels."""
_RIM = 3.0
"""The grid reaches this many voxels beyond the phantom, or pixels if those are larger."""
_FLAT = 0.7
"""Signal is expected at its full size within this many voxels, or points of the maps, from the nearest voxel's centre.

A sharper outline slows the iteration, so only overlapping species do without this.
"""
_FALL = 0.8
"""The expected size then falls to 1/e over so many more."""
_FLOOR = 0.01
"""It falls no lower than this, so that blur and motion that the model lacks have somewhere to go."""
_LEAST_MOVE = 1 / 250
"""Species that off-resonance blurs by under this share of the field of view, or moves by twice that, count as one."""
_LEAST_BLUR = 1 / 2500
"""A species has one frequency if its root-mean-square blur is less than this share of the field of view."""
_MOST_SPECIES = 6
"""Frequencies belong to different species only if they leave a gap of their whole range over this number."""
_PHASE_ERROR = 3e-3
"""The share of the off-resonance phasor that its terms may leave out."""
_MOST_TERMS = 12
"""Enough for about ten cycles of phase across a species. Each term costs a Fourier transform."""
_KNOTS = 128
"""The times and the frequencies from which the terms are found."""
_CHUNK = 2**16
_NEIGHBOURS = 8
"""The voxels from which a map's slope is fitted."""
_LONGEST_STEP = 3.0
"""A slope is followed for at most this many voxels beyond the phantom."""


@dataclass(frozen=True, eq=False)
class Source:
    """Signal of about one frequency. Vectors lie along the grid's axes."""

    grid: Grid
    centre: np.ndarray
    """(3,) of the grid, in m from that of the image."""
    maps: np.ndarray
    """(coils, x, y, z) the sensitivities, scaled to the size that the signal is expected to have."""
    moves: np.ndarray
    """(3,) in m/Hz, how far off-resonance has moved the maps: the slope of time against k."""
    hertz: np.ndarray
    """(knots,) frequencies whose phasors make up the terms."""
    mixtures: np.ndarray
    """(terms, knots) the share of each in each term."""
    factors: np.ndarray
    """(terms, x, y, z) the share of each term in each pixel."""
    middle: float
    """The time in s from which those phasors count."""
    edges: np.ndarray
    """(3, 3) the edges of box voxels in m, as columns; zero for any other object."""
    overlapping: bool = False
    """Whether off-resonance moves it far into another source, from which little but its outline tells it."""

    def encoding(
        self, scan: Acquisition, axes: tuple[Axis, ...], readouts: np.ndarray, phasor: np.ndarray | float = 1.0
    ) -> Encoding:
        """From the source's image to some readouts with these axes, whose samples have a further `phasor`."""
        transform = Transform(scan, replace(self.grid, axes=axes), readouts)
        k = scan.kspace[transform.samples] @ self.grid.directions * _encoded(self.grid)
        # A voxel has one sensitivity throughout, so its shape acts on each coil's samples.
        phasor = phasor * np.exp(-2j * np.pi * (k @ self.centre)) * np.prod(np.sinc(k @ self.edges), axis=1)
        times = scan.precession[transform.samples] - k @ self.moves - self.middle
        times, place = np.unique(times.round(7), return_inverse=True)
        parts = np.array_split(times, 1 + len(times) * len(self.hertz) // _CHUNK)
        terms = np.hstack([self.mixtures @ np.exp(-2j * np.pi * np.outer(self.hertz, part)) for part in parts])
        return Encoding(transform, self.maps, self.factors, terms[:, place] * phasor)


def sampled_fov(grid: Grid) -> np.ndarray:
    """(3,) the field of view with any oversampling of the phase axes, in m."""
    return np.maximum(grid.fov, [1 / axis.step if axis.kind == "phase" else 0.0 for axis in grid.axes])


def _encoded(grid: Grid) -> np.ndarray:
    return np.array([axis.kind != "none" for axis in grid.axes])


def _width(grid: Grid) -> float:
    """The largest encoded field of view, which is taken as the scale on which the coils' maps change."""
    return float(max(grid.fov[_encoded(grid)], default=1.0))


def _fine_pixel(grid: Grid) -> np.ndarray:
    reach = np.array([max(-axis.low, axis.high) for axis in grid.axes]) + ~_encoded(grid)
    # At most twice as fine as the scan, which bounds the cost of coarse volumes.
    return np.where(_encoded(grid), 0.5 / (reach + np.minimum(reach, _COIL_BANDWIDTH / _width(grid))), grid.fov)


def _unit(maps: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(maps, axis=0)
    return maps / np.where(size > 0, size, np.inf)


def _points(grid: Grid) -> np.ndarray:
    """(pixels, 3) in m from the centre."""
    return np.stack(np.meshgrid(*map(grid.positions, range(3)), indexing="ij"), axis=-1).reshape(-1, 3)


def _resampled(maps: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """(columns, x, y, z) maps on another grid of the same centre: cubic between pixels, and constant beyond."""
    for at, size in enumerate(old.matrix):
        place = (new.positions(at) / old.pixel[at] + size // 2).clip(0, size - 1)
        away = np.abs(place[:, None] - np.arange(-1, size + 2))
        # Keys' cubic kernel, which leaves zeros that lie two pixels outside a mask.
        kernel = np.where(away < 1, 1 - away**2 * (2.5 - 1.5 * away), 0.5 * (1 - away) * (2 - away.clip(1, 2)) ** 2)
        matrix = kernel @ np.eye(size)[np.arange(-1, size + 2).clip(0, size - 1)]
        maps = np.moveaxis(np.tensordot(matrix.astype(maps.dtype), maps, (1, at + 1)), 0, at + 1)
    return maps


def map_source(maps: np.ndarray, own: Grid, grid: Grid) -> Source:
    """Anything within what `grid` samples, under (coils, x, y, z) maps that lie on the grid `own`."""
    # The pixels along a phase axis fill its period exactly. Beyond an oversampled read axis there may be more object.
    pixel, fov = _fine_pixel(grid), sampled_fov(grid)
    for at in grid.places("read"):
        fov[at] = max(fov[at], min(fov[at] + 4 * _RIM * pixel[at], 1 / grid.axes[at].step))
    fine = Grid(grid.axes, fov, tuple(np.ceil(fov / pixel - 1e-6).astype(int).tolist()))
    maps = _unit(_resampled(_unit(maps).astype("c8"), own, fine))
    on_resonance = np.zeros(1), np.ones((1, 1)), np.ones((1, *fine.matrix))
    return Source(fine, np.zeros(3), maps, np.zeros(3), *on_resonance, 0.0, np.zeros((3, 3)))


def _interpolated(known: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(points, columns) from (known, columns) values: that of the nearest known point, continued along its slope."""
    tree = KDTree(known)
    distance, nearest = tree.query(points)
    result = values[nearest]
    for part in np.array_split(np.arange(len(points)), 1 + len(points) // _CHUNK):
        voxels, place = np.unique(nearest[part], return_inverse=True)
        spacing, around = tree.query(known[voxels], range(1, min(_NEIGHBOURS + 1, tree.n) + 1))
        reach = np.where(spacing[:, -1:] > 0, spacing[:, -1:], 1.0)
        offsets = (known[around] - known[voxels, None]) / reach[..., None]
        changes, transposed = values[around] - values[voxels, None], offsets.swapaxes(1, 2)
        # The ridge gives no slope across a single layer.
        slopes = np.linalg.inv(transposed @ offsets + 1e-4 * np.eye(3)) @ transposed @ changes / reach[..., None]
        share = _LONGEST_STEP * reach[place] / np.maximum(distance[part, None], _LONGEST_STEP * reach[place])
        result[part] += np.einsum("pa,pac->pc", (points[part] - known[nearest[part]]) * share, slopes[place])
    return result


def _merged(
    positions: np.ndarray, values: np.ndarray, shares: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean position and the mean (voxels, columns) values of the voxels in each cell of a grid."""
    group = combine(*np.floor(positions / cell + 0.26).astype(int).T)
    mean = csr_array((shares / np.bincount(group, shares)[group], (group, np.arange(len(group)))))
    return mean @ positions, mean @ values


def _terms(hertz: np.ndarray, times: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `hertz`, `mixtures` and `factors` of a source, for the frequencies of its voxels and of its pixels.

    They are the leading singular vectors of exp(−i2π·frequency·time) (Fessler et al., IEEE TSP 53:3393, 2005).
    """
    knots = np.quantile(hertz, (np.arange(_KNOTS) + 0.5) / _KNOTS)
    times = np.linspace(times.min(), times.max(), _KNOTS)
    left, sizes, right = np.linalg.svd(np.exp(-2j * np.pi * np.outer(times, knots)))
    rest = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1]) / _KNOTS
    count = min(_MOST_TERMS, np.count_nonzero(rest > _PHASE_ERROR))
    table = np.linspace(hertz.min(), hertz.max() + 1e-9, 8 * _KNOTS)
    shares = left[:, :count].conj().T @ np.exp(-2j * np.pi * np.outer(times, table)) / math.sqrt(_KNOTS)
    factors = np.array([np.interp(pixels, table, share) for share in shares], "c8")
    return knots, (right[:count].conj() / sizes[:count, None]) * math.sqrt(_KNOTS), factors


class Slab(NamedTuple):
    """What a pulse excites. Without selection, all three are zero."""

    normal: np.ndarray
    position: float
    thickness: float

    def profile(self, points: np.ndarray, height: float = 0.0) -> np.ndarray:
        """(points,) a generous profile for boxes of some height, which holds the pulse's flanks and displaced fat."""
        away = np.abs(points @ self.normal - self.position) - height / 2
        return (2 - 2 * away / (self.thickness or np.inf)).clip(0, 1) ** 2


class _Voxels(NamedTuple):
    """Those that can give signal."""

    positions: np.ndarray
    """(voxels, 3) along the grid's axes from its centre, in m; zero along those that are not encoded."""
    shares: np.ndarray
    """(voxels,) of the slice profile."""
    hertz: np.ndarray
    """(voxels,) the whole off-resonance."""
    shift: np.ndarray
    """(voxels,) the chemical shift within it."""
    coils: np.ndarray
    """(voxels, coils)."""


def _excited(phantom: Phantom, larmor: float, grid: Grid, centre: np.ndarray, slab: Slab) -> _Voxels:
    positions = to_numpy(phantom.positions)
    height = np.abs(slab.normal @ phantom.orientation) @ phantom.voxel_size * (phantom.voxel_shape != "point")
    shares = slab.profile(positions, height) * (to_numpy(phantom.pd) != 0)
    positions = (positions - centre) @ grid.directions * _encoded(grid)
    # What lies over half a field of view beyond the edge would fold in twice.
    chosen = np.flatnonzero(shares * np.all(np.abs(positions) <= sampled_fov(grid), axis=1))
    shift = to_numpy(phantom.chemical_shift)[chosen] * 1e-6 * larmor
    coils = np.ones((len(chosen), 1)) if phantom.coils is None else to_numpy(phantom.coils)[:, chosen].T
    return _Voxels(positions[chosen], shares[chosen], to_numpy(phantom.b0)[chosen] + shift, shift, coils)


def _covering(grid: Grid, extent: np.ndarray, pixel: np.ndarray) -> Grid:
    """A grid of these pixels that reaches half the extent to either side along the encoded axes."""
    matrix = np.where(_encoded(grid), 2 * np.ceil(extent / pixel / 2) + 1, 1).astype(int)
    return Grid(grid.axes, matrix * pixel, tuple(matrix.tolist()))


def _outline(places: np.ndarray, grid: Grid, scale: np.ndarray, flat: float) -> np.ndarray:
    """(x, y, z) the size that signal is expected to have, by the distance from (places, 3) in units of `scale`."""
    tree = KDTree(places / scale, balanced_tree=False)
    distance = tree.query(_points(grid) / scale, distance_upper_bound=_RIM)[0].reshape(grid.matrix)
    return np.maximum(np.exp(-(((distance - flat).clip(0) / _FALL) ** 2)), _FLOOR)


def phantom_sources(
    phantom: Phantom, larmor: float, scan: Acquisition, grid: Grid, centre: np.ndarray, slab: Slab
) -> list[Source]:
    """One source for each species of a phantom, such as water and fat, in an image about `centre`.

    `scan` has the samples of the full scan, and `grid` its axes.
    """
    voxels = _excited(phantom, larmor, grid, centre, slab)
    if not len(voxels.hertz):
        return [map_source(np.ones((voxels.coils.shape[1], 1, 1, 1)), replace(grid, matrix=(1, 1, 1)), grid)]
    encoded, pixel, width = _encoded(grid), _fine_pixel(grid), _width(grid)
    edges = grid.directions.T @ phantom.orientation * phantom.voxel_size * (phantom.voxel_shape != "point")
    cell, size = np.maximum(pixel, width / _MAP_POINTS), np.abs(edges).max(axis=1)
    coils = _merged(voxels.positions, voxels.coils, voxels.shares, cell)

    # Where time grows evenly with k, off-resonance moves a voxel. What is left of the time blurs it.
    k = scan.kspace @ grid.directions * encoded
    moves = np.linalg.lstsq(k - k.mean(axis=0), scan.precession - scan.precession.mean(), rcond=1e-3)[0]
    times = scan.precession - k @ moves
    middle, blur = float(times.mean()), np.ptp(times) / (np.ptp(k, axis=0).max() or 1.0)
    harm = blur + np.linalg.norm(moves) / 2
    gap = max(np.ptp(voxels.hertz) / _MOST_SPECIES, _LEAST_MOVE * width / (harm or 1e-300))
    species = members(combine(cluster(voxels.shift, gap), cluster(voxels.hertz, gap)))
    spacing, flat = cell, _FLAT
    if overlapping := len(species) > 1 and bool(np.any(np.ptp(voxels.hertz) * np.abs(moves) > 2 * cell)):
        pixels = np.prod(np.ptp(voxels.positions, axis=0) / pixel + 1)
        pixel = pixel / np.clip((_FEW_PIXELS / pixels) ** (1 / encoded.sum()), 1, _FINER) ** encoded
        spacing, flat = pixel, 0.0

    sources = []
    for own in species:
        hertz, shares = voxels.hertz[own], voxels.shares[own]
        moved = voxels.positions[own] + np.outer(hertz, moves)
        offset = (moved.min(axis=0) + moved.max(axis=0)) / 2
        fine = _covering(grid, np.ptp(moved, axis=0) + 2 * _RIM * np.maximum(pixel, size), pixel)
        coarse = _covering(grid, fine.fov, cell)
        places, frequencies = _merged(moved - offset, hertz[:, None], shares, cell)
        local = _interpolated(places, frequencies, _points(coarse))
        origins = _points(coarse) + offset - local * moves
        maps = _unit(_interpolated(*coils, origins).T.astype("c8"))
        if abs(slab.normal @ grid.directions) @ encoded > 0.5:
            maps *= np.maximum(slab.profile(origins @ grid.directions.T + centre), _FLOOR)
        maps = _resampled(maps.reshape(-1, *coarse.matrix), coarse, fine)
        places = _merged(moved - offset, hertz[:, None], shares, spacing)[0] if overlapping else places
        maps *= _outline(places, fine, np.maximum(spacing, size), flat)
        terms = np.array([hertz.mean()]), np.ones((1, 1)), np.ones((1, *fine.matrix))
        if hertz.std() * blur > _LEAST_BLUR * width:
            terms = _terms(hertz, times - middle, _resampled(local.reshape(1, *coarse.matrix), coarse, fine)[0])
        boxes = edges * (phantom.voxel_shape == "box")
        sources.append(Source(fine, offset, maps, moves, *terms, middle, boxes, overlapping))
    return sources
