"""Regular grids of voxels, and how phantoms lie on them."""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.errors import PdgxError
from pdgx.phantom.fields import as_numbers, warn_of_lost_gradient
from pdgx.phantom.limits import check_grid, check_voxels
from pdgx.phantom.model import Phantom

Cells: TypeAlias = tuple[np.ndarray, ...]
"""The three index vectors of some cells of a grid."""

SLACK = 1e-3
"""How far from a cell's centre, in voxels, a position still counts as on it."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell (i, j, k) has its centre at origin + steps @ (i, j, k), in m."""

    shape: tuple[int, ...]
    steps: np.ndarray
    origin: np.ndarray

    @classmethod
    def from_affine(cls, shape: tuple[int, ...], affine: Any, place: str, unit: float = 1.0) -> Self:
        """From a (4, 4) or (3, 4) matrix whose lengths are multiples of `unit` m."""
        check_grid(shape, place)
        matrix = as_numbers(affine, f"{place}: affine").astype(float)
        warn_of_lost_gradient(affine, f"{place}: affine")
        if matrix.shape not in ((3, 4), (4, 4)) or not (np.abs(matrix) < 1e12).all():
            raise PdgxError(f"{place}: the affine must be a finite 4 x 4 or 3 x 4 matrix from index to position.")
        if len(matrix) == 4 and not np.allclose(matrix[3], (0, 0, 0, 1)):
            raise PdgxError(f"{place}: the affine's last row is {matrix[3].tolist()}, not (0, 0, 0, 1); transpose it?")
        steps = matrix[:3, :3] * unit
        lengths = np.linalg.norm(steps, axis=0)
        if lengths.min() < 1e-12 or abs(np.linalg.det(steps / lengths)) < 1e-6:
            raise PdgxError(f"{place}: the affine gives voxels no volume; each of its three axes needs a length.")
        return cls(tuple(shape), steps, matrix[:3, 3] * unit)

    @classmethod
    def centred(cls, shape: tuple[int, ...], voxel_size: np.ndarray, place: str) -> Self:
        """Along x, y and z, with cell N//2 at the origin."""
        return cls.from_affine(
            shape, np.column_stack([np.diag(voxel_size), -(np.array(shape) // 2) * voxel_size]), place
        )

    def centres(self, cells: Cells) -> np.ndarray:
        """(cells, 3) in m."""
        return np.stack(cells, axis=1) @ self.steps.T + self.origin

    def indices(self, positions: np.ndarray) -> np.ndarray:
        """(points, 3) fractional indices of positions in m."""
        return (positions - self.origin) @ np.linalg.inv(self.steps).T

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same cells in the same places."""
        corners = tuple(np.indices((2, 2, 2)).reshape(3, -1) * np.array(self.shape)[:, None])
        return self.shape == other.shape and np.abs(other.indices(self.centres(corners)).T - corners).max() < SLACK

    def geometry(self) -> dict[str, Any]:
        """A phantom's `voxel_size` and `orientation`. A voxel is its own mirror image, so flips are dropped."""
        size = np.linalg.norm(self.steps, axis=0)
        axes = self.steps / size
        axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(3)])
        return {"voxel_size": size, "orientation": np.where(np.abs(axes) < 1e-7, 0.0, axes)}


def occupied_cells(mask: np.ndarray, place: str) -> Cells:
    """The cells of a (x, y, z) mask that become voxels: at least one, and within the limit."""
    count = int(np.count_nonzero(mask))
    if count == 0:
        raise PdgxError(f"{place}: the density is zero everywhere; a phantom needs at least one voxel.")
    check_voxels(count, place)
    return np.nonzero(mask)


def grid_of(phantom: Phantom, advice: str) -> tuple[Grid, Cells]:
    """The smallest grid that holds a phantom, and each voxel's cell. Points without a size take their spacing."""
    along = to_numpy(phantom.positions).astype(float) @ np.linalg.inv(phantom.orientation).T
    size, low = phantom.voxel_size.copy(), along.min(axis=0)
    for axis in np.flatnonzero(size == 0):
        levels = np.unique(along[:, axis])
        gaps = np.diff(levels)
        gaps = gaps[gaps > 1e-7]
        size[axis] = np.ptp(levels) / np.rint(gaps / gaps.min()).sum() if gaps.size else 1e-3
    indices = (along - low) / size
    nearest = np.rint(indices)
    if np.abs(indices - nearest).max() > SLACK:
        raise PdgxError(f"{phantom.label}: its voxels do not lie on one grid of their own size; {advice}.")
    shape = tuple(int(last) + 1 for last in nearest.max(axis=0))
    check_grid(shape, phantom.label)
    return Grid(shape, phantom.orientation * size, phantom.orientation @ low), tuple(nearest.astype(np.intp).T)
