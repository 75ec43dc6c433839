"""A few of a voxel's nodes, with weights that are fitted to the profiles which a scan's states really have.

Gauss nodes serve any profile up to some sharpness. But the states that meet one wave along the nodes have profiles of
one narrow family, so their values at all nodes follow from those at a few, by regression.
"""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from pdgx.voxels.nodes import Nodes


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedNodes(Nodes):
    """The first `counts[0]` of some nodes in the `order` of their use."""

    whole: Nodes = field(repr=False)
    order: np.ndarray
    waves: np.ndarray
    """(families, 3) in cycles across the voxel's edges. Any other wave goes with the nearest."""
    factors: np.ndarray
    """(families, order, whole nodes) the Cholesky factors of the profiles' Gram matrices, pivoted in that order."""
    errors: np.ndarray
    """(order,) the norm of what the signal lacks with each node and those before it."""

    def __len__(self) -> int:
        return min(self.counts[0], len(self.order))

    def within(self, error: float) -> "FittedNodes":
        """The fewest nodes that leave such an error in the profiles that were fitted, or else all that are ordered."""
        return replace(self, counts=(1 + int(np.sum(self.errors[:-1] > error)),))

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """(nodes, 3) from the voxel's centre, m."""
        return self.whole.offsets[self.order[: len(self)]]

    @functools.cached_property
    def _regression(self) -> np.ndarray:
        """(families, nodes, whole nodes) from a profile's values at the former to those at the latter."""
        factors = self.factors[:, : len(self)]
        return np.linalg.solve(np.triu(factors[:, :, self.order[: len(self)]]), factors)

    def weights(self, cycles: np.ndarray) -> np.ndarray:
        """(waves, nodes) for waves with (waves, 3) cycles across the voxel's edges."""
        family, whole = nearest_wave(self.waves, cycles), self.whole.weights(cycles)
        weights = np.empty((len(cycles), len(self)), complex)
        for each in np.unique(family):
            weights[family == each] = whole[family == each] @ self._regression[each].T
        return weights


def nearest_wave(waves: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """For each row of `cycles`, the nearest row of `waves`."""
    return np.argmin(np.sum(waves**2, axis=1) - 2 * cycles @ waves.T, axis=1)


def fit_nodes(whole: Nodes, waves: np.ndarray, grams: np.ndarray, enough: float, most: int) -> FittedNodes:
    """Order up to `most` nodes, each time the one that adds most, until the error is `enough`.

    `grams` is (families, nodes, nodes): Xᴴ·X for the (profiles, nodes) X of each of the `waves`.
    """
    weights, factors = whole.weights(waves), np.zeros((len(waves), most, len(whole)), complex)
    lacking, unknown = np.einsum("fab,fb->fa", grams, weights), np.einsum("faa->fa", grams).real.copy()
    order: list[int] = []
    energies = [float(np.vdot(weights, lacking).real)]
    while not order or (len(order) < most and energies[-1] > enough**2):
        gain, done = np.sum(np.abs(lacking) ** 2 / unknown, axis=0), factors[:, : len(order)]
        gain[order] = -1.0
        node = int(np.argmax(np.round(gain / (gain.max() + 1e-300), 6)))  # noise must not decide between equals
        root = np.sqrt(unknown[:, node, None])
        row = factors[:, len(order)] = (grams[:, node] - (done[:, None, :, node].conj() @ done)[:, 0]) / root
        lacking -= row.conj() * (lacking[:, node, None] / root)
        unknown = np.maximum(unknown - np.abs(row) ** 2, 1e-300)
        unknown[:, node] = np.inf
        order.append(node)
        energies.append(energies[-1] - gain[node])
    fitted = {"order": np.array(order), "factors": factors[:, : len(order)], "errors": np.sqrt(np.abs(energies[1:]))}
    return FittedNodes(whole.geometry, whole.resolved, (len(order),), whole=whole, waves=waves, **fitted)
