"""Magnetisation as the sum of a graph's states, refined until it stops changing.

A simulation keeps the states that reach a readout. Magnetisation needs the others too, so it gets a graph of its own.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pdgx.analysis._engine import divide_regions, trials_for
from pdgx.compute.backend import Backend
from pdgx.compute.simd import WIDTH
from pdgx.compute.threads import serial_blas
from pdgx.errors import warn
from pdgx.graph.model import RELAXED, Graph
from pdgx.graph.prepass import Limits, affordable_states
from pdgx.indexing import distinct, expand, starts_of
from pdgx.options import REMEDIES, user_limits
from pdgx.planning import budget
from pdgx.planning.job import Job
from pdgx.planning.preparation import prepare_sequence
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.refinement import FIRST_CAP, MOST_LEVELS
from pdgx.planning.trial import Trials
from pdgx.rf.exchange import free_pools
from pdgx.signal.batches import MOST_SOLVED, Batch
from pdgx.signal.replayer import Replayer
from pdgx.signal.rows import TermSums
from pdgx.signal.terms import TIME, Terms, Waves
from pdgx.timeline.drifts import turns_between
from pdgx.voxels.frequencies import FrequencyNodes
from pdgx.voxels.model import Voxels
from pdgx.voxels.nodes import Nodes
from pdgx.voxels.pools import pools_of

_MOST_NODES = 8192
_SETTLED, _FAINT = 0.5, 1e-3
"""Shares of the tolerance: the change at which a graph is fine enough, and the threshold under a user's cap."""
_CHUNK_BYTES = 2**25

Reading = tuple[np.ndarray, int, float]
"""(times, places, 3) magnetisation, the most states of one kind, and the estimated error."""


def read_voxels(job: Job) -> Reading:
    """The mean over each voxel at each of the job's samples."""
    indices, parts = zip(*job.parts(), strict=True)
    values, states, errors = zip(*(_checked(part, _means) for part in parts), strict=True)
    return np.concatenate(values, axis=1)[:, np.argsort(np.concatenate(indices))], max(states), max(errors)


def read_line(job: Job, line: Voxels, averaged: np.ndarray) -> Reading:
    """The magnetisation at points within the job's only voxel, from that voxel's graph.

    It is a mean along the voxel's edges that are marked in `averaged` and that no pulse selects along.
    """

    def along_the_line(job: Job, prepared: PreparedSequence) -> Reading:
        trials, edges = trials_for(job, prepared, job.host_voxels), averaged & (prepared.cycles == 0)
        graph, values, error = _refine_graph(trials, lambda graph: _add_states(job, trials, graph, None, edges, line))
        return values, graph.widest, error

    return _checked(job, along_the_line)


def _checked(job: Job, read: Callable[[Job, PreparedSequence], Reading]) -> Reading:
    """Read, and warn of a missed tolerance. A run under the user's limits is measured against one without them."""
    options = job.options
    limits = user_limits(options)
    with serial_blas:
        values, states, error = read(job, prepare_sequence(job))
        if limits:
            model = "profile" if options.rf_model == "taps" else options.rf_model
            free = replace(job, options=options.model_copy(update=dict.fromkeys(limits) | {"rf_model": model}))
            truth, _, rest = read(free, prepare_sequence(free, quiet=True))
            error = math.hypot(_distance(values, truth), rest)
    if error > options.tolerance:
        advice = " or ".join([*(REMEDIES[name] for name in limits or ["max_memory"]), "raise tolerance"])
        warn(f"the magnetisation may be off by {error:.1e}, above the tolerance of {options.tolerance:g}; {advice}.")
    return values, states, error


def _means(job: Job, prepared: PreparedSequence) -> Reading:
    values, states, error = np.zeros((prepared.windows.samples, len(job.host_voxels), 3)), 0, 0.0
    for index in divide_regions(job, prepared):
        values[:, index], widest, change = _region_means(job, prepared, job.host_voxels[index])
        states, error = max(states, widest), max(error, change)
    return values, states, error


def _region_means(job: Job, prepared: PreparedSequence, voxels: Voxels) -> Reading:
    trials, nodes = trials_for(job, prepared, voxels), prepared.first_nodes

    def probed(graph: Graph, nodes: Nodes) -> np.ndarray:
        return _add_states(job, trials, graph, nodes, ~nodes.resolved, trials.probes)

    graph, coarse, error = _refine_graph(trials, lambda graph: probed(graph, prepared.first_nodes))
    while nodes.counts:
        finer = nodes.finer()
        fine = probed(graph, finer)
        change = _distance(fine, coarse)
        nodes, coarse = finer, fine
        if change <= budget.GRAPH * job.options.tolerance or len(nodes) > _MOST_NODES:
            error = math.hypot(error, change)
            break
    return _add_states(job, trials, graph, nodes, ~nodes.resolved, voxels), graph.widest, error


def _refine_graph(trials: Trials, read: Callable[[Graph], np.ndarray]) -> tuple[Graph, np.ndarray, float]:
    """Lower the threshold until what is read stops changing. Gives the graph, the reading and its last change."""
    options = trials.prepared.options
    affordable = affordable_states(trials.operator, trials.steps, options.max_memory)
    if options.max_states:
        graph = trials.build(Limits(0.0, _FAINT * options.tolerance, min(options.max_states, affordable)))[0]
        return graph, read(graph), 0.0
    coarse, limits = None, Limits(0.0, budget.GRAPH * options.tolerance, min(FIRST_CAP, affordable))
    for _ in range(MOST_LEVELS):
        graph, capped = trials.build(limits)
        fine = read(graph)
        if capped and limits.states == affordable:  # nothing finer fits, so the error is judged from a coarser graph
            halved = trials.build(replace(limits, states=max(graph.widest // 2, 1)))[0]
            return graph, fine, 2 * _distance(fine, read(halved))
        change = math.inf if coarse is None else _distance(fine, coarse)
        if change <= _SETTLED * options.tolerance:
            break
        coarse, limits = fine, limits.finer(ceiling=affordable)
    return graph, fine, change


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.linalg.norm(first - second, axis=-1).max())


def _add_states(
    job: Job, trials: Trials, graph: Graph, nodes: Nodes | None, averaged: np.ndarray, voxels: Voxels
) -> np.ndarray:
    """(times, voxels, 3): the mean over any `nodes`, and in closed form along the `averaged` edges."""
    prepared, backend = trials.prepared, job.backend
    nodes = nodes or Nodes(prepared.geometry, np.zeros(3, bool), ())
    replayer = Replayer(trials.operator, trials.operator.prepare(backend), nodes, FrequencyNodes(), backend, job.clock)
    lane = len(nodes) * replayer.lane_bytes(graph) + 64 * graph.slots * min(len(prepared.windows), MOST_SOLVED)
    size, last = WIDTH * int(np.clip(_CHUNK_BYTES // (WIDTH * lane), 1, 64)), int(prepared.windows.step[-1]) + 1
    runs = [
        _Run(job, prepared, graph, nodes, averaged, first, min(first + MOST_SOLVED, last))
        for first in range(0, last, MOST_SOLVED)
    ]

    def add(first: int) -> np.ndarray:
        chunk = voxels[np.arange(len(voxels))[first : first + size]]
        replay = replayer.start(chunk, graph)
        return np.concatenate([run.magnetisation(backend, replay.advance(run.batch), chunk) for run in runs])

    return np.concatenate(list(backend.map(add, range(0, len(voxels), size))), axis=1)


class _Run:
    """Every state of some steps, at each of their windows: a row of transverse terms, and one of longitudinal ones."""

    def __init__(
        self,
        job: Job,
        prepared: PreparedSequence,
        graph: Graph,
        nodes: Nodes,
        averaged: np.ndarray,
        first: int,
        last: int,
    ) -> None:
        windows, geometry = prepared.windows, prepared.geometry
        own = np.arange(*np.searchsorted(windows.step, [first, last]))
        window, slot = expand(np.diff(graph.state_start)[windows.step[own]] - RELAXED)
        step = windows.step[own[window]]
        state, lead = graph.state_start[step] + RELAXED + slot, windows.lead[own[window]]
        self._transverse, self._relaxed = graph.transverse[state], windows.relaxed[own]
        self._origins, self._pool = prepared.spans.centre[windows.step[own]], graph.pool[state]
        self._times = prepared.spans.origin[windows.step[own]] + windows.lead.duration[own]
        self._drift = prepared.pulse_table.drift
        cycles = prepared.common_phase(self._times) if prepared.common_phase else 0 * self._times
        resets = np.zeros(0) if job.resets is None else job.resets
        kept = np.searchsorted(resets, self._times) == np.searchsorted(resets, self._origins)
        self._turn = (np.exp(2j * np.pi * cycles) * kept)[:, None]
        self._k, self._lead, self._window = graph.coordinate[state, :3], lead, window
        self._coordinate = graph.coordinate[state] + self._transverse[:, None] * lead.shift
        cycles, self._response = self._coordinate[:, :3] @ geometry.edges, np.ones(len(state))
        for axis in np.flatnonzero(averaged).tolist():
            self._response *= geometry.response(axis, cycles[:, axis])
        leader, wave = distinct(0 * state, *np.round(cycles.T[nodes.resolved], 9))
        chosen, self._emission = distinct(state, wave)
        waves = Waves(step[chosen] - first, state[chosen], wave[chosen], cycles[leader])
        none = Terms(state[:0], state[:0], state[:0], np.zeros((0, 0)))
        self.batch = Batch(
            graph,
            prepared.views,
            graph.schedule[first:last],
            prepared.steps[first:last],
            none,
            waves,
            slice(0),
            slice(0),
        )

    def magnetisation(self, backend: Backend, amplitudes: np.ndarray, voxels: Voxels) -> np.ndarray:
        """(windows, voxels, 3)."""
        time, b_values = (
            self._relaxed[self._window],
            self._lead.b_values(self._k, len(voxels.diffusion), self._transverse),
        )
        table = np.column_stack([self._coordinate, time, np.abs(self._coordinate[:, 3]), self._response, b_values])
        if not len(self._times):
            return np.zeros((0, len(voxels), 3))
        maps: list[Any] = [None, None]
        found, recovered = [], -np.expm1(-np.outer(self._relaxed, voxels.r1))
        if voxels.lineshapes:  # the water's share of each pool's states, in place of their decay
            maps = [each[:, 0] for each in free_pools(backend, voxels.r1, voxels.r2, pools_of(voxels), self._relaxed)]
            table[:, TIME], recovered = 0.0, maps[1][:, -1]
        for kind, rate, share in zip((self._transverse, ~self._transverse), (voxels.r2, voxels.r1), maps, strict=True):
            starts, own = (
                starts_of(np.bincount(self._window[kind], minlength=len(self._relaxed))),
                amplitudes[self._emission[kind]],
            )
            if share is not None:
                own *= share[self._window[kind], self._pool[kind]]
            found.append(
                backend.sum_terms(
                    backend, TermSums(starts, np.arange(len(own)), table[kind]), own, replace(voxels, r2=rate)
                )
            )
        turn = self._turn * (
            turns_between(self._drift, backend, self._origins, self._times, voxels) if self._drift else 1
        )
        across, along = found[0] * turn, np.where(turn == 0, 1.0, found[1].real + recovered)
        # A receiver of phase zero gives the conjugate of i times the engine's right-handed Mxy.
        return np.stack([-across.imag, -across.real, along], axis=-1)
