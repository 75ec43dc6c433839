"""Convergence by refinement: more states, then more nodes and finer pulses, until the probes' signal stops changing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.simd import WIDTH
from pdgx.errors import PdgxError
from pdgx.graph.prepass import Limits, affordable_states
from pdgx.planning import budget as shares
from pdgx.planning import cost
from pdgx.planning.budget import Budget
from pdgx.planning.probes import with_extra_probes
from pdgx.planning.pulses import tip_of
from pdgx.planning.trial import Outcome, Trials
from pdgx.voxels.frequencies import FrequencyNodes
from pdgx.voxels.model import Voxels

FIRST_CAP, MOST_LEVELS = 256, 8
"""The states of each kind in the first graph, and the most graphs that are tried."""
_MOST_NODES, _MOST_TIME_STEPS, _MOST_ORDER = 2048, 2**16, 256
"""Beyond these, refinement stops and the error is reported."""
_YARDSTICK_STATES, _YARDSTICK = 1024, 4
"""A user's cap is judged by a graph with at least so many states, and so many times the cap."""
_WANTED, _LARGEST_DROP = 0.1, 100
"""The next threshold aims at this share of the allowed error for one state, but falls by no more than this factor."""
_CAPPED_ORDER = 0.8
"""The error of a capped graph falls at best as this power of the cap."""
_COUNTLESS = 1.5, 2.5
"""Where moments turn, the pathways beyond a cap add up to so many times the last change, as measured against spins:
if the changes fall fast, and if they do not fall at all."""
_THREE_LEVELS = 12
"""The first cap is at least this far below the last, so that three graphs show how fast they converge."""
_FAR_OFF = 10
"""A change of this many times its target skips a count of nodes."""
_SHARPENED, _BARELY = 8, 0.75
"""A profile that needs this many times the first nodes is sharper still in some voxels that are no probes, so it gets
the finer nodes if its change is above this share of the target."""
_FIRST_ORDER, _FIRST_PERIOD = 4, 32.0
"""Of the frequency nodes; the period in units of the intervals' scatter."""
_FAINT_THRESHOLD = 0.02
"""Under a user's cap, the threshold is this share of the budget, so that the cap alone decides."""
_EXTRA_PROBES, _EXTRA_IF_MOVING = 7 * WIDTH, 2 * WIDTH
"""Fewer join if only their motion sets voxels apart, since further ones then check the graph."""
_INTERFERENCE = 0.02
"""Merged states interfere differently across the probes if their phases differ by this much of the strongest state."""


@dataclass(frozen=True, eq=False)
class Converged:
    """The finest outcome, what is left of its error, and the options that held it back."""

    outcome: Outcome
    error: float
    fineness: float
    limited_by: frozenset[str] = frozenset()
    ample: tuple[Limits, float] | None = None
    """Limits that gave this graph with room to spare, and their error as a share of what was allowed."""

    def refined(self, outcome: Outcome, change: float) -> "Converged":
        """With another outcome, and a further error."""
        return replace(self, outcome=outcome, error=math.hypot(self.error, change))


def _caps(trials: Trials) -> tuple[int, int, float]:
    """The most states of a kind in a step, those that fit into memory, and the states of a costly graph."""
    prepared, options = trials.prepared, trials.prepared.options
    costly = cost.COSTLY_STATES * cost.patience(options.tolerance)
    affordable = ceiling = affordable_states(trials.operator, trials.steps, options.max_memory)
    if prepared.envelope is not None:
        ceiling = min(affordable, options.max_states or max(int(costly / (2 * len(trials.steps))), 2 * WIDTH))
    elif options.max_states:
        ceiling = min(affordable, max(_YARDSTICK * options.max_states, _YARDSTICK_STATES))
    return ceiling, affordable, costly


def _first_limits(trials: Trials, budget: Budget) -> Limits:
    thresholds = budget.thresholds(shares.THRESHOLD, trials.prepared.windows.samples)
    return Limits(*thresholds, min(FIRST_CAP, max(_caps(trials)[0] // _THREE_LEVELS, 1)), focus=trials.prepared.focus)


def first_outcome(trials: Trials, budget: Budget) -> Outcome:
    """Of the graph from which `refine_graph` will start."""
    limits = _first_limits(trials, budget)
    return trials.tried.setdefault(limits, tried(trials, limits))[0]


def settled_at_once(trials: Trials, budget: Budget) -> Converged | None:
    """The second graph, if with more nodes too it changes the first outcome no more than those alone may.

    One trial then stands for two. Its signal is that of the finer nodes, and the nodes are the first.
    """
    limits, coarse = _first_limits(trials, budget), first_outcome(trials, budget)
    between, finer = _next_limits(trials, budget, limits, coarse, _caps(trials)[0])
    graph, capped = trials.build(finer)
    fine = None if capped else trials.run(graph, coarse.nodes.finer(), coarse.frequencies)
    if fine is None or not (share := fine.distance(coarse) / trials.allowed(budget, fine)) <= shares.NODES:
        trials.tried[finer] = trials.run(graph, coarse.nodes, coarse.frequencies), capped
        return None
    return Converged(replace(fine, nodes=coarse.nodes), fine.distance(coarse), finer.fineness, ample=(between, share))


def _next_limits(trials: Trials, budget: Budget, limits: Limits, last: Outcome, ceiling: int) -> tuple[Limits, Limits]:
    """The limits after those of the `last` outcome; and before them, the same with a threshold that lies between."""
    faint = math.sqrt(trials.prepared.windows.samples) * max(last.graph.peak, 1e-30)
    wanted = _WANTED * trials.allowed(budget, last) / faint
    relative = max(min(limits.finer().relative, wanted), limits.relative / _LARGEST_DROP)
    return limits.finer(math.sqrt(relative * limits.relative), ceiling), limits.finer(relative, ceiling)


def refine_graph(trials: Trials, budget: Budget, ample: tuple[Limits, float] | None = None) -> Converged:
    """A graph whose signal is well within the allowed error, unless a cap forbids.

    Limits that were `ample` for another slice of the same stack serve at once, if their cap does not bind here.
    """
    if ample is not None:
        outcome, capped = tried(trials, ample[0])
        if not capped:
            return Converged(outcome, ample[1] * trials.allowed(budget, outcome), ample[0].fineness, ample=ample)
        del outcome
    prepared, (ceiling, affordable, costly), limits = trials.prepared, _caps(trials), _first_limits(trials, budget)
    fine, change = tried(trials, limits)[0], 0.0
    for _ in range(1, MOST_LEVELS):
        (between, limits), coarse = _next_limits(trials, budget, limits, fine, ceiling), fine.observation
        del fine  # two graphs need not be held at once
        fine, capped = tried(trials, limits)
        change, before, allowed = fine.observation.distance(coarse), change, trials.allowed(budget, fine)
        # A graph that is still capped may converge slowly. One that no longer is has left most of the change behind.
        error = change * (float(np.clip(2 * change / (before + 1e-300), 0.3, 1.0)) if capped else 0.5)
        if error <= (shares.CAPPED_GRAPH if capped else shares.GRAPH) * allowed:
            break
        hopeless = len(fine.graph.transverse) > costly and error > allowed * (ceiling / limits.states) ** _CAPPED_ORDER
        # On a lattice the states are countable, and the error falls at once when all fit, so the last size is tried.
        last_is_next = limits.finer(ceiling=ceiling).states == ceiling and not prepared.model.has_taps
        if capped and (limits.states == ceiling or (hopeless and not last_is_next)):
            break
    if capped and prepared.envelope is not None:  # pathways add in energy, and each level is taken to add this less
        ratio = min(change / (before + 1e-300), 0.99)
        error *= float(np.clip(ratio / math.sqrt(1 - ratio**2), *_COUNTLESS))
    limited = {"max_states" if ceiling < affordable else "max_memory"} if capped else set()
    ample = None if capped or error > shares.GRAPH * allowed else (between, error / allowed)
    return Converged(fine, error, limits.fineness, frozenset(limited), ample)


def tried(trials: Trials, limits: Limits) -> tuple[Outcome, bool]:
    """The outcome of a new graph on the first nodes, and whether the cap kept states out."""
    if limits in trials.tried:
        return trials.tried.pop(limits)
    graph, capped = trials.build(limits)
    outcome = trials.run(graph, trials.prepared.first_nodes, FrequencyNodes())
    if not math.isfinite(outcome.observation.norm):
        raise PdgxError("the simulation overflowed; check the units of the phantom's b0, b1, times and diffusion.")
    return outcome, capped


def capped_graph(trials: Trials, budget: Budget, fineness: float) -> Outcome:
    """The outcome with the user's cap on the states."""
    options = trials.prepared.options
    states = min(options.max_states or 2**30, affordable_states(trials.operator, trials.steps, options.max_memory))
    return tried(
        trials, Limits(*budget.thresholds(_FAINT_THRESHOLD, trials.prepared.windows.samples), states, fineness)
    )[0]


def refine_nodes(trials: Trials, full: Converged, budget: Budget) -> Converged:
    """Add nodes along each axis in turn until more change little."""
    outcome, prepared = full.outcome, trials.prepared
    changes, rows = np.zeros(len(outcome.nodes.counts)), min(int(trials.operator.row_count.sum()), 2**11)
    for axis, first in enumerate(prepared.first_nodes.counts[: len(changes)]):
        while True:
            target = shares.NODES * trials.allowed(budget, outcome) / math.sqrt(len(changes))
            next_up = outcome.nodes.finer(axis)
            nodes = next_up.finer(axis) if changes[axis] > _FAR_OFF * target else next_up
            size = (
                2 * trials.backend.itemsize * len(nodes) * max(len(trials.probes), WIDTH) * (rows + outcome.graph.slots)
            )
            if changes[axis] and (nodes.counts[axis] > _MOST_NODES or size > prepared.options.max_memory):
                break
            finer = trials.run(outcome.graph, nodes, outcome.frequencies)
            if target < finer.distance(outcome) < _FAR_OFF * target and nodes is not next_up:
                outcome = trials.run(outcome.graph, next_up, outcome.frequencies)
            changes[axis] = finer.distance(outcome)
            if changes[axis] <= target:
                sharpened = nodes.counts[axis] > _SHARPENED * first and len(trials.probes) == WIDTH
                outcome = finer if sharpened and changes[axis] > _BARELY * target else outcome
                break
            outcome = finer
    full = full.refined(outcome, change := float(np.linalg.norm(changes)))
    return (
        replace(full, limited_by=full.limited_by | {"max_memory"}) if change > trials.allowed(budget, outcome) else full
    )


def refine_frequencies(trials: Trials, rough: Outcome, target: float, *, corrects: bool) -> tuple[Outcome, float]:
    """Add frequency nodes for longer and for closer delays until more change little. Also gives that change.

    They add a small correction, so a `rough` graph and nodes will do to try them.
    """
    period = _FIRST_PERIOD * float(np.sqrt(np.mean(trials.steps.residual[:, 3] ** 2))) + 1e-9
    graph, nodes, changes = rough.graph, rough.nodes, [math.inf] * 2
    outcome = trials.run(graph, nodes, FrequencyNodes(_FIRST_ORDER, period, corrects))
    while max(changes) > shares.FREQUENCY_NODES * target and outcome.frequencies.order < _MOST_ORDER:
        wider = changes[1] >= changes[0]
        finer = trials.run(graph, nodes, outcome.frequencies.finer(wider))
        changes[wider] = finer.distance(outcome)
        outcome = finer if changes[wider] > shares.FREQUENCY_NODES * target else outcome
    return outcome, math.hypot(*changes)


def too_weak_for_its_pulses(trials: Trials, full: Converged, budget: Budget) -> bool:
    """Time steps are first judged against the flip angles. Gives whether the signal is far weaker than those."""
    prepared, outcome = trials.prepared, full.outcome
    tips = [tip_of(prepared.pulse_table, each, trials.probes) for each in range(len(trials.operator.time_steps))]
    energy, allowed = (
        np.sum(np.abs(outcome.observation.signal) ** 2, axis=1, dtype=float),
        trials.allowed(budget, outcome),
    )
    lit = energy.sum() ** 2 / (len(energy) * np.sum(energy**2) + 1e-300)  # the share of the samples that hold signal
    spent = (
        shares.PULSES * prepared.options.tolerance * max(tips, default=0.0) * math.sqrt(lit * prepared.windows.samples)
    )
    return not prepared.model.instant and allowed < min(spent, 2 * shares.PULSES * outcome.observation.norm)


def refine_pulses(trials: Trials, full: Converged, budget: Budget) -> tuple[Trials, Converged]:
    """Judge the time steps against the signal, where that is too weak for the first choice."""
    if not too_weak_for_its_pulses(trials, full, budget):
        return trials, full
    outcome, change = full.outcome, 0.0
    while max(trials.operator.time_steps) < _MOST_TIME_STEPS:
        halved = tuple(2 * each for each in trials.operator.time_steps)
        finer = trials.with_operator(replace(trials.operator, time_steps=halved, banks={}, single=frozenset()))
        refined = finer.rerun(outcome)
        if (change := refined.distance(outcome)) <= shares.NODES * finer.allowed(budget, refined):
            break
        trials, outcome = finer, refined
    return trials, full.refined(outcome, change)


def check_on_more_probes(trials: Trials, full: Converged, voxels: Voxels, budget: Budget) -> tuple[Trials, Converged]:
    """Where a few voxels can dominate the error: trials on more probes, and the outcome with the nodes that those
    need."""
    outcome, probes = full.outcome, trials.probes
    if len(voxels) <= WIDTH // 2 or len(probes) < WIDTH or outcome.observation.norm < budget.absolute:
        return trials, full
    (merged, drifts), few = _interferes(trials, outcome), len(voxels) <= _EXTRA_PROBES or trials.each_alike
    rough = merged or drifts or few
    seconds = cost.MORE_PROBES_IF_ROUGH if rough else cost.MORE_PROBES
    count = min(len(voxels), _EXTRA_PROBES, int(seconds / trials.seconds(outcome)))
    if trials.prepared.moving and not (merged or few):
        count = min(count, _EXTRA_IF_MOVING)
    if count < min(WIDTH, len(voxels)) or not (rough or _lopsided(outcome)):
        return trials, full
    more = trials.with_probes(*with_extra_probes(probes, trials.shares, voxels, count))
    return more, refine_nodes(more, replace(full, outcome=more.rerun(outcome)), budget)


def _interferes(trials: Trials, outcome: Outcome) -> tuple[bool, bool]:
    """Whether merged states interfere differently from voxel to voxel, as in the bands of bSSFP; and whether the
    steps' residuals make all states do so."""
    graph, spread = outcome.graph, np.append(np.ptp(trials.probes.position, axis=1), np.ptp(trials.probes.frequency))
    merged = np.any((np.abs(graph.merge_residual) @ spread) * graph.magnitude > _INTERFERENCE * graph.peak)
    return bool(merged), bool(np.any(np.abs(trials.steps.residual) @ spread > _INTERFERENCE))


def _lopsided(outcome: Outcome) -> bool:
    """Whether fewer than three probes give most of the signal."""
    energy = np.sum(np.abs(outcome.observation.signal) ** 2, axis=0, dtype=float)
    return bool(energy.sum() ** 2 < 3 * np.sum(energy**2))
