"""Pieces: groups of voxels, each with its way to get amplitudes and to sum over them.

| Piece                  | Replayed     | Read         |
|------------------------|--------------|--------------|
| plain                  | every voxel  | every voxel  |
| with an interpolant    | its basis    | every voxel  |
| with a skeleton        | its basis    | the skeleton |
"""

from dataclasses import dataclass, replace

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.signal.rows import Periods
from pdgx.signal.spectrum import Axis
from pdgx.voxels.lattice import Lattice
from pdgx.voxels.model import Voxels


def kernel_between(backend: Backend, first: np.ndarray, second: np.ndarray) -> Array:
    """(first, second) the inverse multiquadric 1 / √(1 + distance²) between two sets of (features, points).

    When it is flat it interpolates as a polynomial does, and when it is narrow it still reaches every point.
    """
    left = np.vstack([-2 * first, 1 + np.sum(first**2, axis=0), np.ones(first.shape[1])])
    right = np.vstack([second, np.ones(second.shape[1]), np.sum(second**2, axis=0)])
    return 1 / backend.xp.sqrt(backend.array(left.T) @ backend.array(right))


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Each voxel's amplitudes as a mixture of those of a few `basis` voxels, by a kernel over its features."""

    basis: Voxels
    support: np.ndarray
    """(features, support voxels)."""
    weights: np.ndarray
    """(2 · basis, support voxels): for the real parts of the mixture, then for the imaginary ones."""
    points: np.ndarray
    """(features, voxels)."""
    turn: np.ndarray | None = None
    """(voxels,) a phasor on all of a voxel's amplitudes."""

    def __getitem__(self, index: np.ndarray | slice) -> "Interpolant":
        return replace(self, points=self.points[:, index], turn=None if self.turn is None else self.turn[index])

    def mixture(self, backend: Backend) -> Array:
        """(basis, voxels). The kernel is nearly flat, so its sums cancel deeply and need double precision."""
        xp, rank = backend.xp, len(self.basis)
        weights, kernel = backend.array(self.weights), kernel_between(backend, self.support, self.points)
        parts = xp.astype(weights @ kernel, backend.real)
        mixture = parts[:rank, :] + 1j * parts[rank:, :]
        return mixture if self.turn is None else mixture * backend.array(self.turn, backend.complex)


@dataclass(frozen=True, eq=False)
class Transform:
    """A lattice of voxels, and where the transforms of maps on it are taken."""

    lattice: Lattice
    axes: tuple[Axis, ...]
    periods: Periods


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A few voxels whose signals, each spread over the lattice by its own map, add up to those of all."""

    voxels: Voxels
    """At the lattice's origin, with weights of one."""
    basis: Voxels
    mixture: np.ndarray
    """(basis, skeleton) their amplitudes."""
    maps: np.ndarray
    """(skeleton, voxels)."""
    transform: Transform

    def __getitem__(self, part: slice) -> "Skeleton":
        voxels = self.voxels[np.arange(len(self.voxels))[part]]
        return replace(self, voxels=voxels, mixture=self.mixture[:, part], maps=self.maps[part])


@dataclass(frozen=True, eq=False)
class Piece:
    """Some voxels of a job."""

    index: np.ndarray
    interpolant: Interpolant | None = None
    skeleton: Skeleton | None = None
    amplitudes: np.ndarray | None = None
    """(emissions, basis) in the whole scan, if the fit has replayed them all on the back end that reads."""

    @property
    def basis(self) -> Voxels | None:
        """The voxels that are replayed in place of all."""
        return None if (source := self.skeleton or self.interpolant) is None else source.basis

    def of_basis(self, index: np.ndarray) -> "Piece":
        """The part of the signal that comes through some voxels of the basis."""
        if (skeleton := self.skeleton) is not None:
            return replace(
                self, skeleton=replace(skeleton, basis=skeleton.basis[index], mixture=skeleton.mixture[index])
            )
        whole = self.interpolant
        assert whole is not None
        weights = whole.weights[np.append(index, len(whole.basis) + index)]
        return replace(self, interpolant=replace(whole, basis=whole.basis[index], weights=weights))


@dataclass(frozen=True, eq=False)
class Division:
    """Voxels as pieces, for which `replayed` voxels are replayed. `error` is per unit of their weight."""

    pieces: list[Piece]
    replayed: int = 0
    error: float = 0.0
