"""From voxels to amplitudes: the one way in which simulations, trials and analyses run a graph."""

import functools
from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np

from pdgx.arrays import Array
from pdgx.clock import Clock
from pdgx.compute.backend import Backend
from pdgx.compute.simd import WIDTH
from pdgx.graph.model import Emissions, Graph, Playback
from pdgx.rf.coefficients import Coefficients
from pdgx.rf.operator import RfOperator, Solvable
from pdgx.signal.batches import MOST_SOLVED, Batch
from pdgx.voxels.frequencies import FrequencyNodes
from pdgx.voxels.model import Voxels
from pdgx.voxels.nodes import Nodes

_WORTH_A_THREAD = 3e7
"""Edges times lanes: about six milliseconds. Starting threads, and their turns at the interpreter, cost a few."""
_FEWEST_NODES = 4
"""Of a tile, where the nodes are shared out among threads."""
_PROFILE_NODES = 10
"""Of a tile whose nodes are each read on their own, which costs as the square of their number."""


@dataclass(frozen=True, eq=False)
class Replayer:
    """An RF operator on a back end, with the nodes at which states are carried."""

    operator: RfOperator
    pulses: list[Solvable]
    """What `operator.prepare` gives for the back end."""
    nodes: Nodes
    frequencies: FrequencyNodes
    backend: Backend
    clock: Clock

    @functools.cached_property
    def mixture(self) -> Array:
        """See `RfOperator.mixture`."""
        return self.operator.mixture(self.backend)

    def start(self, voxels: Voxels, graph: Graph) -> "Replay":
        """The voxels at time zero."""
        return Replay(self, voxels, graph)

    def lane_bytes(self, graph: Graph) -> int:
        """What one node of one voxel holds while it is replayed: its coefficients and its states."""
        counts = self.operator.solved_rows
        rows = counts.sum() if self.operator.keeps_table else 2 * MOST_SOLVED * counts.max()
        edges = 0 if self.backend.fused else 4 * graph.layer_edges.max()
        return int(rows + edges + 2 * graph.slots * len(self.frequencies)) * self.backend.itemsize


@dataclass(eq=False)
class _Tile:
    """Some nodes of some voxels, with their states at each frequency node."""

    part: int
    voxels: Voxels
    coefficients: Coefficients
    states: list[Array]


class Replay:
    """Voxels on their way through the sequence. `advance` takes the batches in order."""

    def __init__(self, replayer: Replayer, voxels: Voxels, graph: Graph, most_nodes: int = 2**30) -> None:
        self._replayer, backend, count = replayer, replayer.backend, len(replayer.nodes)
        lanes = max(backend.chunk_bytes // replayer.lane_bytes(graph), WIDTH)
        blocks = -(-len(voxels) // WIDTH)
        work = float(graph.uses @ graph.layer_edges) * count * len(replayer.frequencies) * blocks * WIDTH
        workers = backend.workers if work > _WORTH_A_THREAD else 1
        across = min(max(-(-blocks // max(lanes // (WIDTH * count), 1)), workers), blocks)
        along = max(-(-count * WIDTH // lanes), min(workers if across % workers else 1, count // _FEWEST_NODES))
        size, step = -(-blocks // across) * WIDTH, min(2 * -(-count // (2 * along)), most_nodes)
        self._parts = [slice(first, first + step) for first in range(0, count, step)]
        self._tiles = []
        for first in range(0, len(voxels), size):
            some = (
                voxels
                if size >= len(voxels)
                else voxels.take(backend, np.arange(first, min(first + size, len(voxels))))
            )
            for number, part in enumerate(self._parts):
                table = Coefficients(replayer.operator, backend, replayer.pulses, some, replayer.nodes.offsets[part])
                self._tiles.append(_Tile(number, some, table, []))

    def rewind(self) -> None:
        """Back to time zero, keeping the coefficients that have been worked out."""
        for tile in self._tiles:
            tile.states = []

    def advance(self, batch: Batch) -> Array:
        """The (emissions · delays, voxels) amplitudes of the next batch."""
        replayer, backend = self._replayer, self._replayer.backend
        playbacks = self._playbacks(batch, backend.take(replayer.mixture, batch.steps.variant + 1))
        lanes = len(replayer.nodes) * len(replayer.frequencies) * max(len(self._tiles[0].voxels), WIDTH)
        threaded = (batch.graph.layer_edges[batch.layer].sum() + 8 * len(batch.layer)) * lanes > _WORTH_A_THREAD
        with replayer.clock.side_by_side():
            found = list(
                (backend.map if threaded else map)(lambda tile: self._run(tile, playbacks[tile.part]), self._tiles)
            )
        count = len(self._parts)
        sums = [self._join(found[first : first + count]) for first in range(0, len(found), count)]
        return sums[0] if len(sums) == 1 else backend.xp.concat(sums, axis=1)

    def _join(self, parts: list[Array]) -> Array:
        return functools.reduce(add, parts)

    def _playbacks(self, batch: Batch, mixture: Array) -> list[Playback]:
        return batch.playbacks(self._replayer.operator, mixture, self._replayer.nodes, self._parts)

    def _replay(self, *arguments: Any) -> tuple[Array, Array]:
        return self._replayer.backend.replay(self._replayer.backend, *arguments)

    def _run(self, tile: _Tile, playback: Playback) -> Array:
        backend, clock, frequencies = self._replayer.backend, self._replayer.clock, self._replayer.frequencies
        xp, voxels, residual = backend.xp, tile.voxels, playback.steps.residual
        with clock.stage("rf"):
            table, row_start = tile.coefficients.of(playback.steps.variant)
        drift = backend.array(residual) @ xp.concat([voxels.position, voxels.frequency[None, :]])
        tile.states = tile.states or [backend.zeros(1, len(playback.offsets), len(voxels)) + 1] * len(frequencies)
        found = []
        for node, offset in enumerate(frequencies.offsets):
            with clock.stage("replay"):
                own = drift + backend.array(residual[:, 3:] * offset) if offset else drift
                amplitudes, tile.states[node] = self._replay(playback, table, row_start, own, voxels, tile.states[node])
            found.append(amplitudes)
        if len(found) == 1:
            return found[0]
        delayed = backend.array(frequencies.weights, backend.complex) @ xp.stack(found, axis=1)
        return xp.reshape(delayed, (-1, len(voxels)))


class ProfileReplay(Replay):
    """For one vector of voxels on the host. It gives the states at each node and not their sum, as a list of
    (emissions, some nodes, delays · voxels)."""

    def __init__(self, replayer: Replayer, voxels: Voxels, graph: Graph) -> None:
        super().__init__(replayer, voxels, graph, _PROFILE_NODES)

    def _playbacks(self, batch: Batch, mixture: Array) -> list[Playback]:
        def by_node(whole: Playback) -> Playback:
            old, count = whole.emissions, len(whole.offsets)
            rows = np.tile(np.arange(count), len(old))
            return replace(
                whole, emissions=Emissions(old.step.repeat(count), old.slot.repeat(count), rows, np.eye(count))
            )

        return list(map(by_node, super()._playbacks(batch, mixture)))

    def _run(self, tile: _Tile, playback: Playback) -> Array:
        columns = len(self._replayer.frequencies.delays) * len(tile.voxels)
        return super()._run(tile, playback).reshape(-1, len(playback.offsets), columns)

    def _join(self, parts: list[Array]) -> Array:
        return parts
