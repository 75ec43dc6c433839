"""From the samples of one frame to its pixels: pixel size · Σ weight · sample · exp(i2π·k·x).

A pixel then holds the signal that comes from it, whatever the trajectory. Cartesian axes are summed at the true k,
so half steps, reversed lines and ramp sampling need no case of their own.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pdgx.output.acquisition import Acquisition
from pdgx.output.grid import Grid
from pdgx.output.grouping import cluster, combine, members

_SAME_K = 1e4
"""Samples lie at one place if they agree to one part in this many of a step."""


def waves(grid: Grid, place: int, k: np.ndarray) -> np.ndarray:
    """(k, pixels) exp(i2π·k·x) along one axis."""
    return np.exp(2j * np.pi * np.outer(k, grid.positions(place)))


def along_axes(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply one (new, old) matrix along each of the leading axes."""
    for axis, matrix in enumerate(matrices):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        values = (matrix @ values.reshape(math.prod(before), -1, math.prod(after))).reshape(*before, -1, *after)
    return values


def widths(k: np.ndarray) -> np.ndarray:
    """The stretch of a line that each sample stands for, shared between samples at one place."""
    place = cluster(k, 1e-3 * np.ptp(k) / len(k))
    copies = np.bincount(place)
    if len(copies) < 2:
        return np.zeros(len(k))
    return (np.gradient(np.bincount(place, k) / copies) / copies)[place]


class Transform:
    """The linear map from some readouts to an image, and its adjoint. Missing lines count as zero.

    It has two stages. The samples of each node, which is one step of every phase axis, are summed along the other,
    inner axes; then the nodes are summed along the phase axes. `known` keeps density weights between frames.
    """

    def __init__(
        self, acquisition: Acquisition, grid: Grid, readouts: np.ndarray, known: dict[bytes, np.ndarray] | None = None
    ) -> None:
        self.grid, self._known = grid, {} if known is None else known
        self.phases, self.inner = grid.places("phase"), grid.places("read", "free")
        self.samples = acquisition.samples_of(readouts)
        self.k = acquisition.kspace[self.samples] @ grid.directions[:, self.inner]
        """(samples, inner axes) in cycles/m."""
        middles, axes = acquisition.kspace_at(0.5)[readouts] @ grid.directions, grid.axes
        steps = [np.rint((middles[:, at] - axes[at].low) / axes[at].step).astype(int) for at in self.phases]
        node = combine(np.zeros(len(readouts), int), *steps)
        self.nodes = members(np.repeat(node, acquisition.count[readouts]))
        """The samples of each node."""
        leaders = np.unique(node, return_index=True)[1]
        sampled = [np.unique(step[leaders], return_inverse=True) for step in steps]
        self.lines = [axes[at].low + lines * axes[at].step for at, (lines, _) in zip(self.phases, sampled, strict=True)]
        """For each phase axis, the k of the lines that any node has."""
        self.where = tuple(where for _, where in sampled)
        """For each phase axis, each node's place among those lines."""
        self._inner_shape = tuple(grid.matrix[at] for at in self.inner)

    def alike_nodes(self) -> Iterator[tuple[list[int], np.ndarray]]:
        """Nodes with the same samples along the inner axes: their numbers, and their (nodes, samples) samples."""
        rounded = np.rint(self.k * self.grid.fov[self.inner] * _SAME_K + 0.3)
        patterns: dict[tuple[int, bytes], list[int]] = {}
        for index, samples in enumerate(self.nodes):
            patterns.setdefault((len(samples), (rounded[samples] + 0.0).tobytes()), []).append(index)
        for indices in patterns.values():
            yield indices, np.array([self.nodes[index] for index in indices])

    def _line_patterns(self) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        """The `alike_nodes` of parallel lines, with their one matrix."""
        (place,) = self.inner
        for indices, samples in self.alike_nodes():
            along = self.k[samples[0], 0]
            yield indices, samples, (widths(along) * self.grid.pixel[place])[:, None] * waves(self.grid, place, along)

    @property
    def gap(self) -> float:
        """The usual distance between samples off the grid, in cycles per field of view."""
        return self.grid.axes[self.inner[0]].step * float(self.grid.fov[self.inner].max())

    def _planes(self, kind: int, columns: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Any]]:
        """For each node off the grid: its samples, their points and weights, and a FINUFFT plan of a type."""
        from pdgx.output import nufft
        from pdgx.output.density import density_weights

        plan = nufft.plan(kind, self._inner_shape, columns, eps=1e-7, isign=1 if kind == 1 else -1)
        for samples in self.nodes:
            points = self.k[samples] * self.grid.fov[self.inner]
            key = np.rint(points * 100 + 0.3).tobytes()
            if key not in self._known:
                self._known[key] = density_weights(points, self.gap)
            plan.setpts(*np.ascontiguousarray((2 * np.pi * points / self._inner_shape).T))
            yield samples, points, self._known[key], plan

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        """(nodes, columns, inner pixels...) from (samples, columns)."""
        summed = np.empty((len(self.nodes), values.shape[1], *self._inner_shape), complex)
        if self.grid.places("free"):
            from pdgx.output.density import weigh

            for index, (samples, points, weights, plan) in enumerate(self._planes(1, values.shape[1])):
                summed[index] = plan.execute(weigh(values[samples].T, points, weights, self.gap))
            return summed / math.prod(self._inner_shape)
        if self.inner:
            for indices, samples, matrix in self._line_patterns():
                summed[indices] = np.tensordot(values[samples], matrix, (1, 0))
            return summed
        return np.array([values[samples].mean(axis=0) for samples in self.nodes], complex)

    def _from_nodes(self, summed: np.ndarray) -> np.ndarray:
        """The adjoint of `to_nodes`."""
        values = np.empty((len(self.samples), summed.shape[1]), complex)
        if self.grid.places("free"):
            from pdgx.output.density import weigh

            for index, (samples, points, weights, plan) in enumerate(self._planes(2, summed.shape[1])):
                sampled = plan.execute(np.ascontiguousarray(summed[index], complex))
                values[samples] = weigh(sampled, points, weights, self.gap, adjoint=True).T
            return values / math.prod(self._inner_shape)
        if self.inner:
            for indices, samples, matrix in self._line_patterns():
                values[samples] = np.swapaxes(summed[indices] @ matrix.conj().T, 1, 2)
        else:
            for index, samples in enumerate(self.nodes):
                values[samples] = summed[index] / len(samples)
        return values

    def on_lines(self, summed: np.ndarray) -> np.ndarray:
        """(lines..., rest) from (nodes, rest), with zeros where there is no node."""
        stacked = np.zeros((*map(len, self.lines), *summed.shape[1:]), summed.dtype)
        stacked[self.where] = summed if self.phases else summed[0]
        return stacked

    def _phase_matrices(self) -> list[np.ndarray]:
        """(lines, pixels) for each phase axis."""
        grid, axes = self.grid, zip(self.phases, self.lines, strict=True)
        return [grid.axes[at].step * grid.pixel[at] * waves(grid, at, lines) for at, lines in axes]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The (columns, x, y, z) image of (samples, columns) values."""
        image = along_axes([matrix.T for matrix in self._phase_matrices()], self.on_lines(self.to_nodes(values)))
        return image.transpose(np.argsort([*self.phases, -1, *self.inner])).reshape(-1, *self.grid.matrix)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """(samples, columns) from (columns, x, y, z)."""
        image = image.squeeze(tuple(1 + at for at in self.grid.places("none")))
        image = image.transpose(np.argsort(np.argsort([*self.phases, -1, *self.inner])))
        lines = along_axes([matrix.conj() for matrix in self._phase_matrices()], image)
        return self._from_nodes(lines[self.where] if self.phases else lines[None])
