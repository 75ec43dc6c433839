"""The quantities in which the amplitudes of states are smooth, and the groups of voxels within which they are."""

from dataclasses import dataclass, replace

import numpy as np

from pdgx.indexing import distinct, members
from pdgx.voxels.fields import Field, fields_of
from pdgx.voxels.model import Voxels

_SPECIES_GAP = 80.0
"""Hz between two frequencies with no voxel in between, from which on they count as different species."""
_LAYER_GAP, _SLAB = 0.3, 1.5
"""In cycles of a pulse's reach: the gap that separates layers of voxels, and the thickness of one group."""


@dataclass(frozen=True, eq=False)
class Features:
    """A map between voxels and rows of numbers: the position, then the fields that the replay depends on."""

    axes: np.ndarray
    """(3, 3) orthonormal rows, the first along the slice direction."""
    floors: dict[Field, float]

    def of(self, voxels: Voxels) -> np.ndarray:
        """(features, voxels)."""
        return np.vstack([self.axes @ voxels.position, *(field.rows(voxels, x) for field, x in self.floors.items())])

    def voxels(self, rows: np.ndarray, like: Voxels) -> Voxels:
        """The voxels `like`, with these features."""
        voxels, first = replace(like, position=self.axes.T @ rows[:3]), 3
        for field, floor in self.floors.items():
            count = len(field.rows(like, floor))
            voxels, first = field.filled(voxels, rows[first : first + count], floor), first + count
        return voxels


def features_for(voxels: Voxels, reach: np.ndarray, slowest_rate: float) -> Features:
    """The features of voxels under pulses with a (3, directions) `reach`."""
    axes = np.linalg.qr(np.hstack([reach, np.eye(3)]))[0].T
    return Features(axes, {field: field.floor(voxels, slowest_rate) for field in fields_of(voxels) if field.replayed})


def smooth_groups(voxels: Voxels, reach: np.ndarray) -> list[np.ndarray]:
    """The voxels of each species in each layer or thin slab."""
    labels = [_runs(voxels.frequency, _SPECIES_GAP, np.inf)]
    labels += [_runs(cycles, _LAYER_GAP, _SLAB) for cycles in reach.T @ voxels.position]
    return members(distinct(*labels)[1]) if any(each.any() for each in labels) else [np.arange(len(voxels))]


def _runs(values: np.ndarray, gap: float, longest: float) -> np.ndarray:
    """Labels that change at every gap, and along a run at least every `longest`."""
    if np.ptp(values) <= gap:
        return np.zeros(len(values), np.int64)
    ordered = np.sort(values)
    starts = ordered[np.diff(ordered, prepend=-np.inf) > gap]
    run = np.searchsorted(starts, values, side="right") - 1
    return run * 2**20 + ((values - starts[run]) / longest).astype(np.int64)
