"""A route: the graph, nodes and readout with which the voxels of one region meet the tolerance."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from pdgx.backends.base import Backend
from pdgx.clock import Clock
from pdgx.graph.model import Emissions, Graph
from pdgx.planning import pulses
from pdgx.planning.course import Course
from pdgx.planning.ladder import Budget, capped_graph, converge
from pdgx.planning.scouts import choose_scouts
from pdgx.planning.thinning import thin
from pdgx.planning.trial import Outcome, Trials
from pdgx.rf.mixer import Mixer
from pdgx.signal.batches import Batch, Losses, make_batches
from pdgx.signal.nodes import Nodes
from pdgx.signal.terms import Terms
from pdgx.signal.voxels import Voxels


@dataclass(frozen=True, eq=False)
class Route:
    """All that a replay and a readout need. Norms are of the signal of one voxel of unit weight."""

    mixer: Mixer
    graph: Graph
    terms: Terms
    nodes: Nodes
    batches: list[Batch]
    exposure: np.ndarray
    """(emissions,) the signal energy of an emission of one."""
    peak: float
    """The strongest transverse state."""
    norm: float
    scale: float
    """The norm, or the floor against which the error of a vanishing signal counts."""
    allowed: float
    error: float
    limited_by: frozenset[str]
    """The options that may have kept the error above what is allowed."""
    merge_grid: np.ndarray
    unthinned: Outcome | None
    """Kept by plans that must check other phantoms."""

    @functools.cached_property
    def emissions(self) -> Emissions:
        """What the replay gives back."""
        return self.terms.emissions(self.nodes)

    @property
    def sizes(self) -> dict[str, float]:
        """What the tolerance led to."""
        taps = [len(each.shifts) for each in self.mixer.taps if each is not None]
        bins = np.linalg.norm(self.merge_grid, axis=0)
        sizes = {
            "states": self.graph.widest,
            "edges": len(self.graph.parent),
            "terms": len(self.terms),
            "nodes": len(self.nodes),
            "pulse_steps": max(self.mixer.time_steps, default=0),
            "taps": max(taps, default=1),
        }
        finest = {"merge_k": bins[:3].max(), "merge_tau": bins[3]}
        return {name: float(size) for name, size in sizes.items()} | {
            name: float(1 / x) for name, x in finest.items() if x
        }


@dataclass(frozen=True)
class Purpose:
    """What a route must serve besides the voxels it is planned for."""

    reusable: bool = False
    differentiable: bool = False


def plan_route(course: Course, host: Backend, voxels: Voxels, budget: Budget, purpose: Purpose, clock: Clock) -> Route:
    """Try every choice on scouts drawn from `voxels`."""
    options = course.options
    scouts, shares = choose_scouts(voxels, course.reach, course.duration, margin=purpose != Purpose())
    if purpose.differentiable:  # a derivative needs the states apart, even where the value itself is zero
        scouts = replace(scouts, diffusion=np.maximum(scouts.diffusion, 1e-13), r2dash=np.maximum(scouts.r2dash, 1e-2))
    trials = _trials(course, host, scouts, shares, voxels, clock)
    user_limits = [name for name in ("max_states", "tap_energy", "slice_padding") if getattr(options, name) is not None]

    if options.rf_model == "taps" and options.max_states:
        full, fineness, error = capped_graph(trials, budget, options.max_states, None, 1.0), 1.0, 0.0
        limited_by: frozenset[str] = frozenset()
    else:
        converged = converge(trials, budget)
        full, fineness, error, limited_by = converged.outcome, converged.fineness, converged.error, converged.limited_by
    allowed = budget.allowed(full, trials)
    chosen, truth = thin(trials, full, allowed), full
    if options.rf_model == "taps" and user_limits:
        # The limits may keep the taps from converging, so the same pulses are applied pointwise as a yardstick.
        pointwise = replace(course, options=options.model_copy(update={"rf_model": "profile"}))
        converged = converge(_trials(pointwise, host, scouts, shares, voxels, clock), budget)
        truth, error, limited_by = converged.outcome, converged.error, limited_by | set(user_limits)
    elif options.max_states and chosen.graph.widest > options.max_states:
        chosen = thin(trials, capped_graph(trials, budget, options.max_states, full, fineness), allowed)
        limited_by |= {"max_states"}
    error = math.hypot(error, chosen.distance(truth), pulses.SHARE * options.tolerance * truth.seen.norm)

    terms, energy = chosen.terms, chosen.seen.energy
    diffusion = (float(voxels.diffusion.min()), float(voxels.diffusion.max()))
    losses = Losses(bool(scouts.r2dash.any() or voxels.r2dash.any()), diffusion, int(purpose.differentiable))
    # Each term gets an equal part of a twentieth of the allowed error.
    accuracy = np.clip(0.05 * allowed / np.sqrt(len(terms) * energy + 1e-60), 0.02 * budget.relative, 0.03)
    return Route(
        mixer=trials.mixer,
        graph=chosen.graph,
        terms=terms,
        nodes=chosen.nodes,
        batches=make_batches(chosen.graph, terms, course.views, losses, accuracy) if len(terms) else [],
        exposure=np.bincount(terms.emission, chosen.seen.exposure, len(terms.emission_state)),
        peak=full.graph.peak,
        norm=truth.seen.norm,
        scale=Budget(budget.relative).allowed(full, trials) / budget.relative,
        allowed=allowed,
        error=error,
        limited_by=limited_by,
        merge_grid=trials.merge_grid(fineness),
        unthinned=full if purpose.reusable else None,
    )


def _trials(course: Course, host: Backend, scouts: Voxels, shares: np.ndarray, voxels: Voxels, clock: Clock) -> Trials:
    with clock.stage("rf"):
        mixer = pulses.choose_mixer(course, host, scouts, voxels.position)
    return Trials(course, host, mixer, scouts, shares, clock)
