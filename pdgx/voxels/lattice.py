"""Recognising voxels that lie on a regular grid along their own axes."""

import functools
from dataclasses import dataclass

import numpy as np

_MOST_POINTS = 1024
"""Along one axis. A finer grid that few voxels fill is no grid."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """A voxel lies at origin + axes @ (spacing · (index - counts // 2))."""

    axes: np.ndarray
    origin: np.ndarray
    spacing: np.ndarray
    """(3,) in m; zero along an axis with one point."""
    counts: tuple[int, ...]
    cell: np.ndarray
    """(voxels,) each one's index in the flattened grid."""

    @property
    def edges(self) -> np.ndarray:
        """(3, 3); k @ edges is the number of cycles from one point to the next along each axis."""
        return self.axes * self.spacing

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.cell, kind="stable")
        return order, self.cell[order]

    def in_cells(self, first: int, last: int) -> np.ndarray:
        """The voxels in a run of cells, in their order."""
        order, cells = self._sorted
        return order[slice(*np.searchsorted(cells, [first, last]))]

    def flattened(self, flat: np.ndarray) -> "Lattice":
        """With one point along the (3,) `flat` axes, on which all voxels are taken to lie."""
        index, counts = np.unravel_index(self.cell, self.counts), tuple(np.where(flat, 1, self.counts).tolist())
        cell = np.ravel_multi_index(tuple(each * (not own) for each, own in zip(index, flat, strict=True)), counts)
        return Lattice(self.axes, self.origin, self.spacing * ~flat, counts, cell)

    def reordered(self, order: np.ndarray) -> "Lattice":
        """With its axes in another order."""
        index, counts = np.unravel_index(self.cell, self.counts), tuple(self.counts[each] for each in order)
        cell = np.ravel_multi_index(tuple(index[each] for each in order), counts)
        return Lattice(self.axes[:, order], self.origin, self.spacing[order], counts, cell)

    def origin_for(self, position: np.ndarray) -> np.ndarray:
        """The origin, moved into the layer of a (3,) position along the axes that have one point."""
        return self.origin + self.axes @ (np.linalg.solve(self.axes, position - self.origin) * (self.spacing == 0))


def find_lattice(position: np.ndarray, axes: np.ndarray, slack: float) -> Lattice | None:
    """The grid on which all of (3, voxels) `position` lie to within `slack` in m, if there is one."""
    spacing, centre, counts, cell = np.zeros(3), np.zeros(3), [], np.zeros(position.shape[1], np.int64)
    for axis, along in enumerate(np.linalg.solve(axes, position)):
        low, extent, steps = along.min(), np.ptp(along), 0
        if extent > slack:
            gaps = np.diff(np.sort(along))
            if not (gaps > 2 * slack).any() or (steps := round(extent / gaps[gaps > 2 * slack].min())) >= _MOST_POINTS:
                return None
            spacing[axis] = extent / steps
            index = np.rint((along - low) / spacing[axis])
            if np.abs(along - low - index * spacing[axis]).max() > slack:
                return None
            cell = cell * (steps + 1) + index.astype(np.int64)
        counts.append(steps + 1)
        centre[axis] = low + (steps + 1) // 2 * spacing[axis]
    return Lattice(axes, axes @ centre, spacing, tuple(counts), cell)
