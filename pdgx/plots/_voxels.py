"""One layer of a phantom's voxels as a picture."""

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.phantom.model import Phantom

_MOST_PIXELS = 512


class Layer:
    """The voxels nearest to the origin across the phantom's thinnest axis, on a grid along its other two."""

    def __init__(self, phantom: Phantom) -> None:
        local = to_numpy(phantom.positions) @ np.linalg.inv(phantom.orientation).T
        across = 2 if np.ptp(local, axis=0).min() > 1e-7 else 2 - int(np.argmax(np.ptp(local, axis=0)[::-1] <= 1e-7))
        pitch = np.array([_pitch(local[:, axis], len(phantom), phantom.voxel_size[axis]) for axis in range(3)])
        depth = local[:, across]
        self._chosen = np.abs(depth - depth[np.abs(depth).argmin()]) < pitch[across] / 2
        local, pitch = np.delete(local[self._chosen], across, axis=1), np.delete(pitch, across)
        self._pixel = tuple(np.rint((local - local.min(axis=0)) / pitch).astype(int).T)
        self._weight = np.abs(to_numpy(phantom.pd))[self._chosen] + 1e-30
        self.aspect = float(pitch[1] / pitch[0])

    def total(self, values: np.ndarray) -> np.ndarray:
        """[x, y] the sum over the voxels in each pixel; NaN where there are none."""
        shape = tuple(index.max() + 1 for index in self._pixel)
        picture = np.full(shape, np.nan)
        picture[self._pixel] = 0.0
        np.add.at(picture, self._pixel, values[self._chosen])
        return picture

    def mean(self, values: np.ndarray) -> np.ndarray:
        """[x, y] the mean in each pixel, weighted by density."""
        weight = np.zeros(len(values))
        weight[self._chosen] = self._weight
        return self.total(np.where(np.isfinite(values), values, np.nan) * weight) / self.total(weight)


def _pitch(coordinates: np.ndarray, voxels: int, size: float) -> float:
    """The spacing of a grid that the coordinates lie on; for scattered ones, one that leaves few pixels empty."""
    steps = np.diff(np.unique(np.round(coordinates, 6)))
    if not len(steps):
        return size or 1e-3
    extent = float(steps.sum())
    if steps.min() < extent / _MOST_PIXELS:
        return extent / min(max(voxels**0.4, 8), _MOST_PIXELS)
    return extent / round(extent / float(np.median(steps[steps < 1.5 * steps.min()])))
