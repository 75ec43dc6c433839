"""The spins that a pulse is solved for, and the way from them to its transitions."""

from dataclasses import dataclass

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.rf.bank import Bank
from pdgx.rf.bloch import Spins, TimeSteps, solve
from pdgx.rf.transitions import FROM_AFFINE, TRANSITIONS


@dataclass(frozen=True, eq=False)
class SpinGrid:
    """A spin for each variant of a pulse, point about a voxel's centre, and voxel. `Spins` has the units."""

    centre: Array
    """(variants, 3, voxels)."""
    offset: Array
    """(variants, 3, points), which adds to the centre."""
    frequency: Array
    """(variants, voxels)."""
    scale: Array
    """(variants, voxels)."""
    r1: Array
    """(voxels,)."""
    r2: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """The variants, points and voxels."""
        return self.offset.shape[0], self.offset.shape[2], self.r1.shape[0]

    def spins(self, backend: Backend) -> Spins:
        """One lane for each, in the order of `shape`."""
        xp = backend.xp

        def spread(array: Array) -> Array:
            return xp.reshape(xp.broadcast_to(array, self.shape), (-1,))

        place = xp.stack([spread(self.centre[:, axis, None, :] + self.offset[:, axis, :, None]) for axis in range(3)])
        return Spins(place, *map(spread, (self.frequency[:, None, :], self.scale[:, None, :], self.r1, self.r2)))


def grid_of(spins: Spins) -> SpinGrid:
    """Host spins as the voxels of one variant at one point."""
    return SpinGrid(
        spins.position[None], np.zeros((1, 3, 1)), spins.frequency[None], spins.scale[None], spins.r1, spins.r2
    )


def transitions(backend: Backend, pulse: TimeSteps | Bank, grid: SpinGrid, relaxation: bool, single: bool) -> Array:
    """(variants, TRANSITIONS, points, voxels) in the working precision.

    With `single`, a back end whose working precision is single may also solve in it.
    """
    spins = grid.spins(backend)
    affine = (
        backend.look_up(backend, pulse, spins) if isinstance(pulse, Bank) else solve(backend, pulse, spins, relaxation)
    )
    return from_affine(backend, affine, grid.shape)[:, 0, ...]


def from_affine(backend: Backend, affine: Array, shape: tuple[int, int, int]) -> Array:
    """(variants, maps, TRANSITIONS, points, voxels) from (maps, 3, 4, lanes) on a grid of some `shape`."""
    xp, (variants, points, voxels) = backend.xp, shape
    affine = xp.reshape(xp.astype(affine, backend.complex), (-1, 12, variants, points * voxels))
    block = backend.array(FROM_AFFINE.reshape(TRANSITIONS, 12), backend.complex) @ xp.permute_dims(affine, (2, 0, 1, 3))
    return xp.reshape(block, (variants, -1, TRANSITIONS, points, voxels))
