"""Planning one region: finding the graph and nodes with which its voxels meet the tolerance."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdgx.clock import Clock
from pdgx.compute.backend import Backend
from pdgx.compute.simd import WIDTH
from pdgx.options import user_limits
from pdgx.planning import budget as shares
from pdgx.planning import cost
from pdgx.planning.budget import Budget
from pdgx.planning.node_fit import with_fewer_nodes
from pdgx.planning.perturbation import perturb_probes
from pdgx.planning.plan import Kept, PlanUse, RegionPlan
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.probes import choose_probes
from pdgx.planning.pruning import prune
from pdgx.planning.pulses import choose_operator, tip_of
from pdgx.planning.refinement import (
    Converged,
    capped_graph,
    check_on_more_probes,
    refine_frequencies,
    refine_graph,
    refine_nodes,
    refine_pulses,
    settled_at_once,
    too_weak_for_its_pulses,
)
from pdgx.planning.trial import Outcome, Trials
from pdgx.planning.whole_scan import close
from pdgx.voxels.fitted_nodes import FittedNodes
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import GOLDEN, draw_by_weight

_COARSEST_TERM = 0.03
"""No term is read with a larger relative error."""
_WEAKER = 0.2
"""A kept plan serves signals down to this share of its own."""
_GENTLE = 0.3
"""Up to this tip, about 25°, the first graph and the first nodes usually both do."""
_OUTGROWN = 3.0
"""Other pulses need a new plan if the kept pruning errs by this many times what is allowed."""


Thinning = Callable[[Outcome, float], Outcome]
"""Gives an outcome on fewer nodes within a target of the given one, or else that one."""


def first_trials(prepared: PreparedSequence, host: Backend, voxels: Voxels, use: PlanUse, clock: Clock) -> Trials:
    """On probes drawn from `voxels`, and on the shortest excerpt."""
    probes, weights = _probes(prepared, host, voxels, use)
    with clock.stage("rf"):
        operator = choose_operator(prepared, host, probes, voxels.position)
    return Trials(
        prepared, prepared.excerpt(_first_level(prepared, use)), host, operator, probes, weights, clock, use.each_voxel
    )


def _first_level(prepared: PreparedSequence, use: PlanUse) -> int:
    return 0 if use.loops and not prepared.model.has_taps else prepared.WHOLE


def plan_region(
    first: Trials, voxels: Voxels, replayed: int, budget: Budget, use: PlanUse, like: RegionPlan | None = None
) -> RegionPlan | None:
    """Try every choice on the probes of `voxels`, on ever longer excerpts until one serves the whole sequence.

    About `replayed` voxels will run the plan. The search for nodes starts just below those of a plan that this one is
    probably `like`. Gives None if the voxels move so differently that no probes can stand for them all.
    """
    prepared, trials, best = first.prepared, first, None
    for level in itertools.count(_first_level(prepared, use)):
        if level > _first_level(prepared, use):
            given = first.backend, first.operator, first.probes, first.shares, first.clock, use.each_voxel
            trials = Trials(prepared, prepared.excerpt(level), *given)
        trials, full, chosen = _converge(trials, voxels, budget, use, like)
        if prepared.moving and len(voxels) > len(first.probes) // (1 + use.needs_b1_margin):
            if (missed := _missed_by_others(trials, full, chosen, voxels, budget)) is None:
                return None
            full = full.refined(full.outcome, missed)
        kept = Kept(level, full, chosen.graph) if use.reusable else None
        plan = _finish(trials, full, chosen, budget, kept, functools.partial(_thin, trials, voxels, replayed, use))
        if plan.serves and not (best and plan.limited_by):
            return plan
        # A longer excerpt has room for fewer states in each step, so it need not be the better one.
        best = plan if best is None or plan.errs_less_than(best) else best
        if plan.serves:
            return replace(best, limited_by=best.limited_by | plan.limited_by)
    raise AssertionError("the whole sequence has no loops to fail")


def _thin(trials: Trials, voxels: Voxels, replayed: int, use: PlanUse, outcome: Outcome, target: float) -> Outcome:
    """Fitted nodes, where they pay. They know only the profiles of these voxels, and of these gradients."""
    saved = (cost.SAVED_BY_A_FIT * replayed - cost.SPENT_ON_A_FIT) * trials.seconds(outcome)
    if use.reusable or not use.loops or "timing" in use.varied or isinstance(outcome.nodes, FittedNodes):
        return outcome
    if len(outcome.nodes) < cost.WORTH_FITTING or saved < cost.NODE_FIT or not outcome.observation.energy.any():
        return outcome
    # A loop's support is mostly replayed on the first steps only, and many terms cancel more than a fit knows.
    graph, terms = outcome.graph, np.diff(outcome.graph.emitters[1]).mean()
    if (graph.layers < len(graph.schedule) and replayed <= cost.USUAL_SUPPORT) or terms > cost.MANY_TERMS:
        return outcome
    others = _probes(trials.prepared, trials.backend, voxels[np.arange(len(voxels))[::-2]], use)
    return with_fewer_nodes(trials, trials.with_probes(*others), outcome, target)


def recheck_region(
    plan: RegionPlan,
    prepared: PreparedSequence,
    host: Backend,
    voxels: Voxels,
    replayed: int,
    budget: Budget,
    use: PlanUse,
    clock: Clock,
) -> RegionPlan | None:
    """A kept plan for other voxels within its range, pruned anew if their probes need what was dropped.

    The pulses may have changed too. Gives None if the plan is too coarse for the new signal.
    """
    assert plan.kept is not None
    excerpt, full, probes = prepared.excerpt(plan.kept.level), plan.kept.full, _probes(prepared, host, voxels, use)
    changed = plan.operator.pulse_table is not prepared.pulse_table
    operator = choose_operator(prepared, host, probes[0], voxels.position) if changed else plan.operator
    trials = Trials(prepared, excerpt, host, operator, *probes, clock, use.each_voxel)
    full = replace(full, outcome=trials.rerun(full.outcome))
    if changed:
        # While the states that were pruned stay weak, so do their children, which the whole graph lacks.
        pruned = trials.rerun(full.outcome, plan.kept.pruned)
        if pruned.distance(full.outcome) > _OUTGROWN * trials.allowed(budget, full.outcome):
            return None
        trials, finer = refine_pulses(trials, replace(full, outcome=pruned), budget)
        finer = refine_nodes(trials, finer, budget)
        if finer.outcome is not pruned:
            full = replace(finer, outcome=trials.rerun(finer.outcome, full.outcome.graph))
    if not user_limits(prepared.options):
        trials, full = check_on_more_probes(trials, full, voxels, budget)
    allowed = trials.allowed(budget, full.outcome)
    if allowed < _WEAKER * plan.allowed or (allowed < 2 * full.error and not plan.limited_by):
        return None
    chosen = trials.rerun(full.outcome, plan.kept.pruned)
    if chosen.distance(full.outcome) > shares.STILL_PRUNED * _pruning(trials) * allowed:
        chosen = prune(trials, full.outcome, _pruning(trials) * allowed)
    thin = functools.partial(_thin, trials, voxels, replayed, replace(use, reusable=not use.differentiable))
    checked = _finish(trials, full, chosen, budget, None, thin)
    return replace(checked, merge_grid=plan.merge_grid, fits=plan.fits) if checked.serves else None


def _missed_by_others(trials: Trials, full: Converged, chosen: Outcome, voxels: Voxels, budget: Budget) -> float | None:
    """What other voxels than the probes miss beyond the pruning, against a graph of their own; None if it is too
    much."""
    drawn = voxels[draw_by_weight(voxels.mass() + 1e-300, WIDTH, GOLDEN / 2)]
    others = trials.with_probes(drawn, np.full(WIDTH, 1 / WIDTH))
    allowed, ample = trials.allowed(budget, full.outcome), None if trials.prepared.pulse_table.drift else full.ample
    own = refine_graph(others, Budget(budget.relative, allowed), ample)
    missed = others.rerun(own.outcome, chosen.graph).distance(own.outcome)
    if missed > max(
        shares.OTHER_PATHS * max(allowed, others.allowed(budget, own.outcome)), 2 * (own.error + full.error)
    ):
        return None
    return math.sqrt(max(missed**2 - chosen.distance(full.outcome) ** 2, 0.0))


def _pruning(trials: Trials) -> float:
    share = shares.LONG_PRUNING if len(trials.prepared.steps) >= shares.LONG_STEPS else shares.PRUNING
    return share * trials.prepared.pruning


def _probes(prepared: PreparedSequence, host: Backend, voxels: Voxels, use: PlanUse) -> tuple[Voxels, np.ndarray]:
    probes, weights = choose_probes(prepared, host, voxels, margin=use.needs_b1_margin)
    return perturb_probes(probes, use.varied, prepared.slowest_rate) if use.differentiable else probes, weights


def _converge(
    trials: Trials, voxels: Voxels, budget: Budget, use: PlanUse, like: RegionPlan | None
) -> tuple[Trials, Converged, Outcome]:
    """The finest outcome on an excerpt, and the pruned one that is chosen."""
    prepared, options = trials.prepared, trials.prepared.options
    limits = set(user_limits(options)) if prepared.envelope is None else set()
    if prepared.model.has_taps and options.max_states:
        full = Converged(capped_graph(trials, budget, 1.0), 0.0, 1.0)
    else:
        trials, full = _refine(trials, budget, like, prunes=not use.reusable)
        if not limits:
            trials, full = check_on_more_probes(trials, full, voxels, budget)
    allowed, truth = trials.allowed(budget, full.outcome), full
    if prepared.model.has_taps and (limits or full.limited_by):
        # The limits may keep the taps from converging, so the same pulses are applied pointwise as a yardstick.
        pointwise = replace(prepared, options=options.model_copy(update={"rf_model": "profile"}))
        operator = choose_operator(pointwise, trials.backend, trials.probes, voxels.position)
        arguments = (trials.backend, operator, trials.probes, trials.shares, trials.clock)
        truth = _refine(Trials(pointwise, trials.excerpt, *arguments), budget, None, prunes=False)[1]
    # Where a cap has spoiled the tolerance, there is no use in pruning far finer than the error that is there.
    spoiled = math.hypot(truth.error, full.outcome.distance(truth.outcome))
    left = math.sqrt(max((shares.LOOPS * allowed) ** 2 - spoiled**2, (shares.LEAST_PRUNING * allowed) ** 2))
    target = _pruning(trials) * spoiled if spoiled > allowed else min(_pruning(trials) * allowed, left)
    chosen = prune(trials, full.outcome, _pruning(trials) * allowed if limits else target)
    if options.max_states and chosen.graph.widest > options.max_states:
        full = replace(full, outcome=trials.rerun(chosen, capped_graph(trials, budget, full.fineness).graph))
        chosen = prune(trials, full.outcome, _pruning(trials) * allowed)
    if truth is not full:
        error = math.hypot(truth.error, full.outcome.distance(truth.outcome))
        full = replace(full, error=error, limited_by=full.limited_by | truth.limited_by | limits)
    return trials, full, chosen


def _refine(trials: Trials, budget: Budget, like: RegionPlan | None, *, prunes: bool) -> tuple[Trials, Converged]:
    prepared, counts, table = trials.prepared, trials.prepared.first_nodes.counts, trials.prepared.pulse_table
    tip = max((tip_of(table, each, trials.probes) for each in range(len(table.signatures))), default=0.0)
    plain = len(counts) == 1 and like is None and not (prepared.moving or prepared.envelope or trials.excerpt.early)
    if plain and tip < _GENTLE and len(trials.steps) < shares.LONG_STEPS and (full := settled_at_once(trials, budget)):
        # A trial of finer pulses must be compared with a run on the same nodes.
        same = (
            replace(full, outcome=trials.rerun(full.outcome)) if too_weak_for_its_pulses(trials, full, budget) else full
        )
        return refine_pulses(trials, same, budget)
    full = refine_graph(trials, budget, like.ample if like and not table.drift else None)
    states, sharpens = len(full.outcome.graph.transverse), len(full.outcome.nodes) > 2 and tip >= 1
    if prunes and (states > cost.LARGE_TRIAL[sharpens] or trials.excerpt.early or trials.prepared.moving):
        lighter = prune(
            trials, full.outcome, shares.FIRST_PRUNING * max(trials.allowed(budget, full.outcome), full.error)
        )
        full = full.refined(lighter, lighter.distance(full.outcome))
    trials, full = refine_pulses(trials, full, budget)
    nodes = full.outcome.nodes
    usual = nodes if like is None else like.nodes.whole if isinstance(like.nodes, FittedNodes) else like.nodes
    if trials.excerpt.early and like is not None and like.serves:  # finer ones will be tried on the whole scan
        return trials, replace(full, outcome=trials.run(full.outcome.graph, usual, full.outcome.frequencies))
    if len(usual) > 2 * len(nodes):
        counts = tuple(max(own, 2 * round(other / 2.8)) for own, other in zip(nodes.counts, usual.counts, strict=True))
        full = replace(
            full, outcome=trials.run(full.outcome.graph, replace(nodes, counts=counts), full.outcome.frequencies)
        )
    return trials, refine_nodes(trials, full, budget)


def _finish(
    trials: Trials, full: Converged, chosen: Outcome, budget: Budget, kept: Kept | None, thin: Thinning
) -> RegionPlan:
    """The plan, with frequency nodes where intervals do not repeat."""
    if not trials.prepared.followed[3]:
        return _close(trials, full, chosen, budget, kept, thin)
    allowed, nodes = trials.allowed(budget, full.outcome), trials.prepared.first_nodes
    plan = None if trials.each_alike else _close(trials, full, chosen, budget, kept, thin)
    if plan is not None and isinstance(plan.nodes, FittedNodes):
        nodes = plan.nodes.within(shares.ROUGH_NODES * allowed)
    rough = prune(trials, trials.run(chosen.graph, nodes, chosen.frequencies), shares.ROUGH * allowed)
    cheap, change = refine_frequencies(trials, rough, allowed, corrects=plan is not None)
    if plan is None:  # a voxel's signal is wanted in one piece
        full = full.refined(trials.run(full.outcome.graph, full.outcome.nodes, cheap.frequencies), change)
        return _close(trials, full, prune(trials, full.outcome, _pruning(trials) * allowed), budget, kept, thin)
    # Edges that cancel one another without their delays may not with them, so the yardstick has them all.
    finer = Converged(trials.run(full.outcome.graph, nodes.finer(), cheap.frequencies), change, full.fineness)
    own = Budget(budget.relative, shares.SPLIT * allowed)
    if cheap.distance(finer.outcome) > _pruning(trials) * allowed:
        finer = refine_nodes(trials, finer, own)
        cheap = prune(trials, finer.outcome, _pruning(trials) * own.absolute)
    correction = _close(trials, finer, cheap, own, None, thin)
    return replace(plan, correction=replace(correction, scale=0.0), serves=plan.serves and correction.serves)


def _close(
    trials: Trials, full: Converged, chosen: Outcome, budget: Budget, kept: Kept | None, thin: Thinning
) -> RegionPlan:
    """Close the chosen graph's loops, thin its nodes, and add up its errors."""
    closed = close(trials, full, chosen, budget)
    reference, graph, energy = closed.reference, closed.outcome.graph, closed.energy
    allowed, norm = trials.allowed(budget, reference), reference.observation.norm
    share = shares.FITTED_IF_MOVING if trials.prepared.moving else shares.FITTED_NODES
    chosen = thin(closed.outcome, share * allowed) if closed.holds else closed.outcome
    error = math.hypot(closed.error, chosen.distance(closed.outcome) if closed.holds else 0.0)
    emitting = float(graph.uses @ np.diff(graph.emitters[1]))
    accuracy = shares.READOUT * allowed / np.sqrt(emitting * energy + 1e-60)
    return RegionPlan(
        operator=trials.operator,
        graph=graph,
        nodes=chosen.nodes,
        frequencies=chosen.frequencies,
        strength=np.sqrt(energy / (closed.unit_energy + 1e-300)),
        accuracy=np.clip(accuracy, shares.READOUT * budget.relative, _COARSEST_TERM),
        peak=full.outcome.graph.peak,
        norm=norm,
        scale=trials.allowed(Budget(budget.relative), reference) / budget.relative,
        allowed=allowed,
        error=math.hypot(full.error, error, shares.PULSES * budget.relative * norm),
        limited_by=full.limited_by,
        merge_grid=trials.merge_grid(full.fineness),
        kept=kept,
        fits=kept.fits if kept else None,
        ample=full.ample,
        serves=closed.holds,
    )
