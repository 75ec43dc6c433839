"""The planner: it divides a phantom into regions, and gives each its plan and its part of the tolerance."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pdgx.compute.simd import WIDTH
from pdgx.planning import budget as shares
from pdgx.planning import cost
from pdgx.planning.banks import choose_banks
from pdgx.planning.budget import Budget
from pdgx.planning.irregular import Spins, allow_for_irregular
from pdgx.planning.job import Job
from pdgx.planning.perturbation import even_out
from pdgx.planning.plan import PlanUse, RegionPlan
from pdgx.planning.preparation import prepare_sequence
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.probes import error_weights, halves, representatives, short_t2
from pdgx.planning.refinement import first_outcome
from pdgx.planning.region_plan import first_trials, plan_region, recheck_region
from pdgx.planning.regions import RegionKey, divide
from pdgx.planning.trial import Trials

_PLANNING = 0.35
"""The part of a region's time that the progress bar counts for planning."""

Done = TypeVar("Done")


@dataclass(frozen=True, eq=False)
class Region:
    """Voxels that share a plan."""

    key: RegionKey
    index: np.ndarray
    mass: float
    """The sum of their weights in the signal's energy."""
    plan: RegionPlan
    progress: float = 0.0
    """The share of the whole work that running it stands for."""


def use_of(job: Job) -> PlanUse:
    """What the plans of a job must serve."""
    return PlanUse(reusable=job.kept, varied=job.varied, each_voxel=job.each_voxel)


def prepare_job(job: Job, *, quiet: bool = False) -> tuple[PreparedSequence, Spins | None]:
    """A job's sequence with the banks that pay, and the spins that its voxels should be divided into, if any.

    A bank holds fixed numbers, so derivatives go without.
    """
    with job.clock.stage("spans"):
        prepared = prepare_sequence(job, quiet=quiet)
    with job.clock.stage("prepass"):
        prepared, spins = allow_for_irregular(job, prepared, sums=not job.each_voxel)
    if job.varied:
        # Pruning drops old pathways and those far out in τ, whose derivatives are largest. A small run can keep more.
        prepared = replace(prepared, pruning=min(_share_for_derivatives(job, prepared) / shares.DERIVATIVES[1], 1.0))
    if job.varied or spins or not prepared.windows.samples:
        return prepared, spins
    with job.clock.stage("rf"):
        replayed = len(job.host_voxels)
        if job.options.interpolate:
            replayed = min(
                replayed, cost.USUAL_SUPPORT * max([len(stack.centres) for stack in prepared.stacks], default=1)
            )
        return replace(
            prepared, banks=choose_banks(prepared, job.host, job.host_voxels, replayed, margin=job.kept)
        ), None


def plan_regions(
    job: Job,
    prepared: PreparedSequence,
    use: PlanUse,
    then: Callable[[Region], Done],
    kept: dict[RegionKey, RegionPlan] | None = None,
) -> Iterator[tuple[Region, Done]]:
    """Plan each region, or recheck its `kept` plan, and `then` do something with it on the same thread.

    Regions come in an order that repeats. Those far from the slices may be planned coarsely. New plans for a use
    that is `reusable` are put into `kept`.
    """
    values = even_out(job.host_voxels) if "weight" in use.varied or use.each_voxel else job.host_voxels
    with job.clock.stage("spans"):
        present = np.flatnonzero(values.weight.any(axis=0))
        found = divide(prepared.stacks, prepared.geometry, values.position[:, present]) if len(present) else {}
        indices = {key: present[index] for key, index in found.items() if prepared.windows.samples}
    tolerance = prepared.options.tolerance * min(
        _share_for_derivatives(job, prepared) if use.differentiable else 1, shares.EACH_VOXEL if use.each_voxel else 1
    )
    effort = {key: math.sqrt(len(index)) / 4**key.distance for key, index in indices.items()}

    def plan(pool: float, key: RegionKey, like: RegionPlan | None) -> tuple[list[Region], float]:
        """The parts of a region that may err by `pool` whatever its signal, and that signal's energy."""
        return plan_part(Budget(tolerance, pool), key, like, indices[key], effort[key] / sum(effort.values()))

    def plan_part(
        whole: Budget, key: RegionKey, like: RegionPlan | None, index: np.ndarray, progress: float
    ) -> tuple[list[Region], float]:
        """The same for some voxels, whose budget is for all of their weight."""
        with job.clock.stage("prepass"):
            weights = np.ones(len(index)) if use.each_voxel else error_weights(prepared, values, index)
            stake = mass = float(weights @ weights)
            if values is not job.host_voxels and not use.each_voxel:
                mass = float(np.sum(error_weights(prepared, job.host_voxels, index) ** 2))
            budget = Budget(whole.relative, whole.absolute / math.sqrt(stake) if stake and not use.each_voxel else 0.0)
            voxels = representatives(prepared, job.host, values, index, weights)
            if use.reusable:  # in the next phantom, any of this one's tissues may lie here
                everywhere = representatives(prepared, job.host, values, np.arange(len(values)), np.sqrt(values.mass()))
                order = np.arange(max(len(everywhere), len(voxels)))
                voxels = replace(everywhere[order % len(everywhere)], position=voxels.position[:, order % len(voxels)])
            own, parts, replayed = None if kept is None else kept.get(key), None, _replayed(job, prepared, index)
            own = own and recheck_region(own, prepared, job.host, voxels, replayed, budget, use, job.clock)
            if own is None:
                trials = first_trials(prepared, job.host, voxels, use, job.clock)
                short = short_t2(values.r2[index], prepared.slowest_rate)
                may_split = kept is None and (like is None or replayed > cost.USUAL_SUPPORT)
                if may_split and (allowed := _allowed_if_split(trials, short, replayed, budget, use)):
                    relative = whole.relative * (1.0 if use.each_voxel else shares.SPLIT)
                    parts, whole = [~short, short], Budget(relative, allowed * math.sqrt(stake))
                elif (own := plan_region(trials, voxels, replayed, budget, use, like)) is None:
                    parts = halves(prepared, job.host, values[index])
        if own is None:
            share = Budget(whole.relative, whole.absolute * shares.SPLIT)
            with job.clock.side_by_side():
                a, b = job.host.map(lambda part: plan_part(share, key, None, index[part], progress / 2), parts or ())
            return a[0] + b[0], a[1] + b[1]
        if kept is not None and own.kept is not None:
            kept[key] = own
        regions = [Region(key, index, mass, own, (1 - _PLANNING) * progress)]
        regions += [replace(regions[0], plan=own.correction, progress=0.0)] if own.correction else []
        job.clock.advance(_PLANNING * progress)
        return regions, stake * own.norm**2

    def finish(planned: Callable[[], tuple[list[Region], float]]) -> tuple[list[tuple[Region, Done]], float]:
        regions, energy = planned()
        light = sum(len(region.index) for region in regions) < cost.SMALL_REGION and not use.differentiable
        with job.clock.side_by_side():
            return list(zip(regions, (job.host.map if light else map)(then, regions), strict=True)), energy

    if not indices:
        return
    # The first region is planned alone, for the size of the signal. Those equally far from the slices then go side by
    # side.
    first, *rest = indices
    planned = plan(0.0, first, None)
    waves = [list(keys) for _, keys in itertools.groupby([first, *rest], lambda key: key.distance)]
    energy, known = 0.0, planned[1]
    for wave in waves:
        pool = shares.FAINT_REGIONS * tolerance * math.sqrt(max(energy, known) / len(indices))
        like = planned[0][0].plan if wave is waves[0] else None
        tasks = [(lambda: planned) if key == first else functools.partial(plan, pool, key, like) for key in wave]
        small = len(planned[0][0].plan.graph.parent) < cost.SMALL_GRAPH and not use.differentiable
        for done, more in (job.host.map if small else map)(finish, tasks):
            energy += more
            yield from done


def _share_for_derivatives(job: Job, prepared: PreparedSequence) -> float:
    if prepared.followed[3] or prepared.envelope is not None:  # these converge too slowly to be held any tighter
        return 1.0
    least, most = shares.DERIVATIVES
    work = max(len(job.host_voxels), WIDTH) * len(prepared.spans) / cost.CHEAP_DERIVATIVES
    share = max(
        work**2, (len(job.host_voxels) / cost.FEWEST_VOXELS) ** 2, min(shares.FINE_ENOUGH / job.options.tolerance, most)
    )
    return float(np.clip(share, least, 1.0 if job.options.interpolate else most))


def _replayed(job: Job, prepared: PreparedSequence, index: np.ndarray) -> int:
    """About how many of some voxels will be replayed."""
    interpolates = job.options.interpolate and not prepared.moving and not job.followed.any()
    return min(len(index), cost.USUAL_SUPPORT) if interpolates else len(index)


def _allowed_if_split(trials: Trials, short: np.ndarray, replayed: int, budget: Budget, use: PlanUse) -> float:
    """The error that a region is allowed if its voxels of `short` T2 had better be planned apart, and else zero.

    It is those of long T2 that need many states and nodes, and they are usually few. A second plan costs as much as
    the support of an interpolation, so it pays only where all voxels are replayed or many terms are read.
    """
    if not use.loops or trials.prepared.model.has_taps or short.mean() < 0.5 or len(short) <= cost.USUAL_SUPPORT:
        return 0.0
    if trials.prepared.moving and trials.prepared.options.interpolate:
        return 0.0  # the motion asks for the nodes and the terms then, and both parts would need them
    first, steps = first_outcome(trials, budget), len(trials.prepared.steps)
    allowed, energy = trials.allowed(budget, first), np.sort(first.observation.energy)
    terms = np.sum(np.cumsum(energy) > (shares.PRUNING * allowed) ** 2) * steps / len(trials.steps)
    if replayed > cost.USUAL_SUPPORT:
        seconds = replayed * trials.seconds(first) * steps / len(trials.steps)
    else:
        seconds = len(short) * terms * cost.MIXED_TERM * (terms > cost.MANY_TERMS * steps)
    return allowed if seconds > cost.WORTH_A_SPLIT else 0.0
