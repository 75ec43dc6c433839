"""A replay that records gradients: in the voxels, the pulses, and the free spans."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdgx.adjoints.timing import SpanChanges, with_slopes
from pdgx.arrays import Array, to_numpy
from pdgx.backends.torch_adjoints import blank_replay, timed_replay
from pdgx.graph.model import Graph, Playback
from pdgx.signal.batches import Batch
from pdgx.signal.replayer import Replay, Replayer
from pdgx.voxels.model import Voxels

_STEP = 1e-5
"""In cycles across the voxel: that of the difference which gives the slopes of the nodes' weights."""


class RecordedReplay(Replay):
    """With `changes`, its amplitudes come in their blocks."""

    def __init__(self, replayer: Replayer, voxels: Voxels, graph: Graph, changes: SpanChanges | None) -> None:
        super().__init__(replayer, voxels, graph)
        self._changes, self._steps, self._blank = changes, slice(0, 0), False

    def finish_blank(self, batch: Batch) -> Array:
        """`advance` through the last batch, for a caller that needs only the derivatives of its amplitudes."""
        self._blank = True
        return self.advance(batch)

    def _playbacks(self, batch: Batch, mixture: Array) -> list[Playback]:
        """A batch keeps its playbacks for the next pass, so it must not see the tensors."""
        self._steps = slice(self._steps.stop, self._steps.stop + len(batch.steps))
        steps = replace(batch.steps, phase=self._replayer.operator.pulse_table.phase[self._steps])
        playbacks = [replace(x, steps=steps, mixture=mixture) for x in super()._playbacks(batch, to_numpy(mixture))]
        slopes = [self._slopes(batch, axis) for axis in (self._changes.resolved if self._changes else ())]
        if not slopes:
            return playbacks
        return [
            with_slopes(x, [each[:, part] for each in slopes]) for x, part in zip(playbacks, self._parts, strict=True)
        ]

    def _slopes(self, batch: Batch, axis: int) -> np.ndarray:
        """(waves, nodes) the derivatives of the weights in one axis of k."""
        nodes = self._replayer.nodes
        cycles = nodes.geometry.edges[axis] * nodes.resolved
        step = _STEP / np.abs(cycles).max()
        below, above = (nodes.weights(batch.waves.cycles + side * step * cycles) for side in (-1, 1))
        return (above - below) / (2 * step)

    def _replay(self, *arguments: Any) -> tuple[Array, Array]:
        if self._changes is None:
            return blank_replay(self._replayer.backend, *arguments) if self._blank else super()._replay(*arguments)
        return timed_replay(self._replayer.backend, *arguments, self._changes[self._steps])
