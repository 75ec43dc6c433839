"""How much of a state is left in the sum over a whole phantom.

A state far from the centre of k-space cancels between neighbouring voxels, so one voxel's signal overstates it. That
decides which of the countless pathways count where the gradients' moments turn from shot to shot.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.backend import Backend
from pdgx.graph.growth import CORE, RADIUS, REACHED, SWEEP_COLUMNS
from pdgx.indexing import expand, ranges, starts_of
from pdgx.signal.rows import TermSums
from pdgx.signal.terms import B_VALUES, SCALE, TAU
from pdgx.timeline.windows import Windows
from pdgx.voxels.model import Voxels
from pdgx.voxels.shape import VoxelShape

_SHELLS, _DIRECTIONS, _CLASSES = 20, 96, 4
"""The power is measured on shells in k-space, for each of a few ranges of T2: a single tissue is rougher than the
whole."""
_FURTHEST = 6.0
"""Cycles across the voxel's shortest edge. Beyond, the power falls as that of any object with sharp borders."""
_COARSE, _FINE = 6, 128
"""Samples of a path at which the power is taken: for all terms, and for those that pass near the centre."""
_CORE = 10.0
"""The radius within which a phantom has most of its power, over that of the first shell."""
_VOXELS, _TERMS = 1024, 2**12
"""At a time."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """The phantom's power spectrum along some edges of its voxels, averaged over directions."""

    edges: np.ndarray
    """(3,) bool."""
    axes: np.ndarray
    """(3, edges) their unit vectors."""
    log_radius: np.ndarray
    log_power: np.ndarray
    windows: Windows

    def gain(self, window: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The root of the mean power along each window, for a state that enters it at k."""
        path, k = self.windows.path[window], k @ self.axes
        power, nearest = self._along(path, k, _COARSE)
        length = np.linalg.norm(self.windows.path_end.moment @ self.axes, axis=1)[path]
        near = np.flatnonzero(nearest < 2 * length / _COARSE)
        for first in range(0, len(near), _TERMS):
            some = near[first : first + _TERMS]
            power[some] = self._along(path[some], k[some], _FINE)[0]
        return np.sqrt(power)

    def sweeps(self, steps: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Where some steps, with their (steps, 4) `shift`, read k-space, in the columns of `pdgx.graph.growth`."""
        windows, table = self.windows, np.zeros((len(steps), SWEEP_COLUMNS))
        table[:, REACHED : REACHED + 3], table[:, CORE] = (
            np.cumsum(shift[:, :3], axis=0) - shift[:, :3],
            _CORE * np.exp(self.log_radius[0]),
        )
        low, high = np.searchsorted(windows.step, steps), np.searchsorted(windows.step, steps, side="right")
        read, own = high > low, ranges(low, high - low)
        within = [0 * windows.path_end.moment, windows.path_mean.moment, windows.path_end.moment]
        points = (windows.lead.moment[own, None] + np.stack(within, axis=1)[windows.path[own]]).reshape(-1, 3)
        first, step = 3 * starts_of((high - low)[read])[:-1], expand(3 * (high - low)[read])[0]
        away = points - points[first][step]
        chord = away[np.lexsort((-np.sum(away**2, axis=1), step))[first]]
        along = np.sum(away * chord[step], axis=1) / (np.sum(chord**2, axis=1)[step] + 1e-30)
        aside = np.linalg.norm(away - along.clip(0, 1)[:, None] * chord[step], axis=1)
        table[:, RADIUS] = -np.inf
        table[read, :REACHED] = np.column_stack([points[first], chord, 2 * np.maximum.reduceat(aside, first)])
        return table

    def _along(self, path: np.ndarray, k: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        used, path = np.unique(path, return_inverse=True)
        places = (np.arange(count) + 0.5) / count * self.windows.path_length[used, None]
        moments = self.windows.paths[(self.windows.path_start[used, None] + places.astype(np.int64)).ravel()].moment
        moments = moments.reshape(*places.shape, 3) @ self.axes
        moments, k = moments.astype(np.float32), k.astype(np.float32)
        squares = sum((moments[:, :, axis][path] + k[:, axis, None]) ** 2 for axis in range(k.shape[1]))
        power = np.exp(np.interp(np.log(squares + 1e-12) / 2, self.log_radius, self.log_power))
        return power.mean(axis=1), np.sqrt(np.min(squares, axis=1))


def measure_envelope(host: Backend, voxels: Voxels, shape: VoxelShape, edges: np.ndarray, windows: Windows) -> Envelope:
    """The envelope of host voxels along the marked `edges`, scaled so that free induction has a mean gain of one."""
    random, axes = np.random.default_rng(0), shape.axes[:, edges]
    extent = np.ptp(axes.T @ voxels.position, axis=1).max() + shape.size.max()
    radius = np.geomspace(0.2 / extent, _FURTHEST / max(shape.size[edges].min(), extent / 1000), _SHELLS + 1)
    directions = random.normal(size=(_SHELLS * _DIRECTIONS, edges.sum()))
    lengths = np.repeat(radius[:-1], _DIRECTIONS) * (radius[1] / radius[0]) ** random.random(len(directions))
    table = np.zeros((len(lengths), B_VALUES + len(voxels.diffusion)))
    table[:, :TAU] = directions @ axes.T * (lengths / np.linalg.norm(directions, axis=1))[:, None]
    table[:, SCALE] = np.prod(
        [shape.response(i, table[:, :TAU] @ shape.edges[:, i]) for i in np.flatnonzero(edges).tolist()], axis=0
    )
    sums = TermSums(np.arange(len(table) + 1), np.zeros(len(table), np.int64), table)
    kind = np.digitize(voxels.r2, np.quantile(voxels.r2, (np.arange(_CLASSES - 1) + 0.5) / _CLASSES), right=True)
    maps = (np.sqrt(voxels.mass())[:, None] * (kind[:, None] == np.arange(_CLASSES))).astype(host.complex)

    def transform(first: int) -> np.ndarray:
        some = np.arange(first, min(first + _VOXELS, len(voxels)))
        return host.sum_terms(host, sums, np.ones((1, len(some))), voxels[some]) @ maps[some]

    spectra = np.sum(list(host.map(transform, range(0, len(voxels), _VOXELS))), axis=0)
    power = np.abs(spectra.reshape(_SHELLS, _DIRECTIONS, -1)) ** 2 / (np.sum(np.abs(maps) ** 2, axis=0) + 1e-30)
    power = np.maximum.accumulate(power.mean(axis=1).max(axis=1)[::-1])[::-1] + 1e-30
    centres = np.log(radius[1:] * radius[:-1]) / 2
    log_power = np.log(np.append(power, power[-1] * 1e3 ** -(edges.sum() + 1.0)))
    envelope = Envelope(edges, axes, np.append(centres, centres[-1] + np.log(1e3)), log_power, windows)
    some = np.arange(len(windows))[:: max(len(windows) // _TERMS, 1)]
    free, centred = (
        envelope.gain(some, k) for k in (windows.lead.moment[some], -windows.path_mean.moment[windows.path[some]])
    )
    usual = max(np.mean(free**2), np.mean(centred**2) / 3)  # after a crusher, the echo is another pathway
    return replace(envelope, log_power=log_power - np.log(usual))
