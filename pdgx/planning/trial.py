"""Trials: graphs built for the probes, replayed on them, and spot-checked."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdgx.clock import Clock
from pdgx.compute.backend import Backend
from pdgx.compute.simd import WIDTH
from pdgx.graph.model import Graph
from pdgx.graph.prepass import Limits, build_graph
from pdgx.graph.pruning import latent_signal
from pdgx.planning import cost
from pdgx.planning.budget import Budget
from pdgx.planning.excerpts import Excerpt
from pdgx.planning.merging import merge_grid
from pdgx.planning.prepared import PreparedSequence
from pdgx.rf.coefficients import Coefficients
from pdgx.rf.operator import RfOperator
from pdgx.rf.transitions import with_fresh_spins
from pdgx.signal.batches import MOST_SOLVED, Batches
from pdgx.signal.modes import by_mode
from pdgx.signal.replayer import Replay, Replayer
from pdgx.signal.spot_check import Observation, observe
from pdgx.voxels.frequencies import FrequencyNodes
from pdgx.voxels.model import Voxels
from pdgx.voxels.nodes import Nodes

_TRIALS = 10
"""About as many as planning a region takes."""
_FAINTEST_PROBE = 1e-4
"""Where each voxel counts alike, one below this share of the strongest counts as one that strong."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One choice of graph and nodes, and the signal that the probes give with it."""

    graph: Graph
    nodes: Nodes
    frequencies: FrequencyNodes
    observation: Observation

    def distance(self, other: "Outcome") -> float:
        """The norm of the difference between two signals."""
        return self.observation.distance(other.observation)


class Trials:
    """Runs the probes of one region on the host, through an excerpt of the sequence.

    With `each_alike`, the first run sets the shares so that every probe's signal counts the same.
    """

    def __init__(
        self,
        prepared: PreparedSequence,
        excerpt: Excerpt,
        backend: Backend,
        operator: RfOperator,
        probes: Voxels,
        shares: np.ndarray,
        clock: Clock,
        each_alike: bool = False,
    ) -> None:
        self.prepared, self.excerpt, self.backend, self.operator = prepared, excerpt, backend, operator
        self.probes, self.shares, self.clock, self.each_alike = probes, shares, clock, each_alike
        self.steps, self._levelled = prepared.steps[excerpt.steps], not each_alike
        with clock.stage("rf"):
            self._pulses = operator.prepare(backend)
        self._first = Coefficients(
            operator, backend, self._pulses, probes[np.arange(len(probes))[:WIDTH]], prepared.first_nodes.offsets
        )
        self.tried: dict[Limits, tuple[Outcome, bool]] = {}
        """What has been built and run ahead of the refinement."""
        self._replay: tuple[tuple[object, ...], Replay] | None = None
        self._batches: tuple[FrequencyNodes, Batches] | None = None

    def with_probes(self, probes: Voxels, shares: np.ndarray) -> "Trials":
        """The same trials on other voxels."""
        return Trials(
            self.prepared, self.excerpt, self.backend, self.operator, probes, shares, self.clock, self.each_alike
        )

    def with_operator(self, operator: RfOperator) -> "Trials":
        """The same trials with pulses that are solved otherwise."""
        other = Trials(self.prepared, self.excerpt, self.backend, operator, self.probes, self.shares, self.clock)
        other.each_alike = self.each_alike
        return other

    def merge_grid(self, fineness: float) -> np.ndarray:
        """(grids, 4, 4).

        Coarse merging would make amplitudes vary from voxel to voxel, which a large sum cannot use.
        """
        prepared = self.prepared
        grid = merge_grid(prepared.first_nodes, self.probes, prepared.duration, prepared.options.tolerance, fineness)
        return grid if prepared.envelope is None else grid[:1]

    def build(self, limits: Limits) -> tuple[Graph, bool]:
        """A graph, and whether the cap kept states out."""
        nodes, grid = self.prepared.first_nodes, self.merge_grid(limits.fineness)
        envelope = self.prepared.envelope
        sweeps = None if envelope is None else envelope.sweeps(self.excerpt.steps, self.steps.shift)
        return build_graph(
            self.steps, self.operator, self._first, self.probes, self.shares, nodes, grid, limits, self.clock, sweeps
        )

    def run(self, graph: Graph, nodes: Nodes, frequencies: FrequencyNodes) -> Outcome:
        """Replay the probes and read them out: on the excerpt, or on the whole sequence if the graph has loops."""
        self.level(graph)
        if self._replay is None or self._replay[0] != (nodes, frequencies):
            self._replay = (nodes, frequencies), self.replayer(nodes, frequencies).start(self.probes, graph)
        batches, replay, states = self.batches(graph, frequencies), self._replay[1], len(graph.transverse)
        signal = np.zeros((batches.samples, -(-len(self.probes) // WIDTH) * WIDTH), self.backend.complex)
        seen = Observation(signal, np.zeros(states), np.zeros(states))
        replay.rewind()
        for batch in self.clock.paced(batches, _TRIALS):
            for mode in by_mode(self.backend, replay.advance(batch), batch, self.probes):
                observe(batch, *mode, self.shares, seen)
        return Outcome(graph, nodes, frequencies, replace(seen, signal=signal[:, : len(self.probes)]))

    def level(self, graph: Graph) -> None:
        """Where probes count alike, set their shares once, from a run on the first nodes."""
        if not self._levelled:
            self._levelled = True
            signal = self.run(graph, self.prepared.first_nodes, FrequencyNodes()).observation.signal
            energy = np.sum(np.abs(signal) ** 2, axis=0, dtype=float) / np.maximum(self.shares, 1e-300)
            inverse = 1 / np.maximum(energy, _FAINTEST_PROBE**2 * energy.max() + 1e-60)
            self.shares = inverse / inverse.sum()

    def batches(self, graph: Graph, frequencies: FrequencyNodes) -> Batches:
        """Whose terms are the spot check's."""
        if self._batches is None or self._batches[0] != frequencies or self._batches[1].graph is not graph:
            whole, elements = len(graph.schedule) > len(self.steps), len(self.probes.diffusion)
            steps, spots = self.prepared.steps if whole else self.steps, self.prepared.spots(self.excerpt, whole)
            self._batches = frequencies, Batches(graph, steps, spots, self.operator, frequencies.delays, elements)
        return self._batches[1]

    def replayer(self, nodes: Nodes, frequencies: FrequencyNodes) -> Replayer:
        """Of these trials' pulses."""
        return Replayer(self.operator, self._pulses, nodes, frequencies, self.backend, self.clock)

    def rerun(self, outcome: Outcome, graph: Graph | None = None) -> Outcome:
        """The choices of an outcome on these probes, perhaps with another graph."""
        return self.run(graph or outcome.graph, outcome.nodes, outcome.frequencies)

    def allowed(self, budget: Budget, outcome: Outcome) -> float:
        """The norm of the error that a budget allows for a signal like this one."""
        graph, seen = outcome.graph, outcome.observation
        peak_norm, terms_norm = (
            graph.peak * math.sqrt(self.prepared.windows.samples),
            math.sqrt(seen.exposure @ graph.magnitude**2),
        )
        return budget.allowed(seen.norm, peak_norm, terms_norm, self.backend.real)

    def seconds(self, outcome: Outcome) -> float:
        """What the replay of one voxel costs."""
        return cost.replay_seconds(outcome.graph, self.operator, len(outcome.nodes), len(outcome.frequencies))

    def latent_signal(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """The signal energy that hangs on each state and on each edge of a graph without loops."""
        shares, powers, starts, rows = self.prepared.first_nodes.shares, [], [], 0
        size = len(self.steps) if self.operator.keeps_table and not self.operator.amplitudes else MOST_SOLVED
        for first in range(0, len(self.steps), size):
            table, row_start = self._first.mixed(self.steps.variant[first : first + size])
            power = shares @ (table.real**2 + table.imag**2)
            powers.append(power if self.probes.renewal is None else with_fresh_spins(power))
            starts.append(rows + row_start)
            rows += len(table)
        probes = self.probes[np.arange(len(self.probes))[:WIDTH]]
        return latent_signal(
            outcome.graph,
            self.steps,
            outcome.observation.energy,
            np.concatenate(powers),
            np.concatenate(starts),
            probes,
        )
