"""Maps on a grid, and reading them between its cells."""

from dataclasses import dataclass

import numpy as np

from pdgx.arrays import Array
from pdgx.phantom.fields import like, take_voxels
from pdgx.phantom.grid import SLACK, Grid


@dataclass(frozen=True, eq=False)
class Volumes:
    """Maps that share a grid, kept in their file's number type until one is needed."""

    stored: np.ndarray
    """(maps, x, y, z)."""
    grid: Grid
    name: str
    slope: float = 1.0
    intercept: float = 0.0

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: int) -> np.ndarray:
        if (self.slope, self.intercept) == (1, 0):
            return self.stored[index]
        with np.errstate(all="ignore"):
            values = self.stored[index] * np.float32(self.slope)
            values += self.intercept
        return values


def as_double(values: np.ndarray) -> np.ndarray:
    """In double precision, real or complex."""
    with np.errstate(invalid="ignore", over="ignore"):  # a signalling NaN stays a NaN, for the checks that follow
        return np.asarray(values, complex if np.iscomplexobj(values) else float)


def inside(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which of the (points, 3) fractional indices lie in a cell of the grid, its outer faces included."""
    middle = (np.array(shape) - 1) / 2
    return (np.abs(indices - middle) <= middle + 0.5 + SLACK).all(axis=1)


def _on_grid(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Affines are stored in single precision: a point that close to a centre must not draw on the next cell."""
    nearest = np.rint(indices)
    return np.clip(np.where(np.abs(indices - nearest) < 1e-4, nearest, indices), 0, np.array(shape) - 1)


def interpolate(volume: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Trilinear values at (points, 3) fractional indices, constant beyond the outer centres.

    Cells that are not finite are left out of the mean; a point with only such cells round it gets NaN.
    """
    from scipy.ndimage import map_coordinates

    indices = _on_grid(indices, volume.shape).T
    if volume.dtype.char in "egG" or not volume.dtype.isnative:
        volume = as_double(volume)

    def read(values: np.ndarray) -> np.ndarray:
        return map_coordinates(values, indices, complex if np.iscomplexobj(values) else float, order=1, mode="nearest")

    known = np.isfinite(volume)
    if known.all():
        return read(volume)
    with np.errstate(invalid="ignore"):
        return read(np.where(known, volume, 0)) / read(known.view(np.uint8))


def interpolate_foreign(maps: Array, shape: tuple[int, ...], indices: np.ndarray) -> Array:
    """`interpolate` for finite maps of another library, with their gradients: (maps, cells) to (maps, points)."""
    indices = _on_grid(indices, shape)
    low = np.floor(indices).astype(np.intp)
    total = 0
    for corner in np.ndindex(2, 2, 2):
        weights = np.where(corner, indices - low, 1 - (indices - low)).prod(axis=1)
        cells = np.ravel_multi_index(tuple((low + corner).T), shape, mode="clip")
        total = total + take_voxels(maps, cells, -1) * like(weights, maps)
    return total
