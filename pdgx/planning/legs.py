"""Legs: the regions of a phantom, each with its route and its part of the tolerance."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pdgx.job import Job
from pdgx.planning.banks import choose_banks
from pdgx.planning.course import Course, chart_course
from pdgx.planning.ladder import Budget
from pdgx.planning.nudges import even_out
from pdgx.planning.regions import divide
from pdgx.planning.route import Purpose, Route, plan_route, revisit_route
from pdgx.planning.scouts import representatives

_USUAL_PROBES = 300
"""Voxels that interpolation replays per slice."""
_FOR_DERIVATIVES = 0.1
"""The part of the tolerance that routes get under differentiation: faint pathways can have large derivatives."""
_COSTLY_SECONDS, _T2_RATIO = 1e-3, 4.0
_POOL = 0.5
"""The part of the tolerance that faint regions share, in proportion to the signal of those before them."""


@dataclass(frozen=True, eq=False)
class Leg:
    """One region of a phantom."""

    name: tuple[int, ...]
    index: np.ndarray
    """Its voxels."""
    mass: float
    """The sum of their weights in the signal's energy."""
    route: Route


def regions_of(job: Job, course: Course, purpose: Purpose) -> list[tuple[tuple[int, ...], np.ndarray, float]]:
    """The name, voxels and weight of each region, nearest to the slices first."""
    mass = job.values.mass()
    # A voxel without density adds no signal, but it has a derivative.
    present = np.arange(len(mass)) if "weight" in purpose.varied else np.flatnonzero(mass)
    if not len(present):
        return []
    regions = divide(course.stacks, course.geometry, job.values.position[:, present])
    return [(name, present[index], float(mass[present[index]].sum())) for name, index in regions.items()]


def chart_job(job: Job, *, reusable: bool = False, quiet: bool = False) -> Course:
    """The course of a job, with the banks that pay. A bank holds fixed numbers, so derivatives go without."""
    with job.clock.stage("spans"):
        course = chart_course(job.sequence, job.options, job.geometry, job.values, quiet=quiet)
    if job.purpose(course).differentiable or not course.windows.samples:
        return course
    with job.clock.stage("rf"):
        replayed = len(job.values)
        if job.options.interpolate:
            replayed = min(replayed, _USUAL_PROBES * max([len(stack.centres) for stack in course.stacks], default=1))
        return replace(course, banks=choose_banks(course, job.host, job.values, replayed, margin=reusable))


def plan_legs(
    job: Job, course: Course, purpose: Purpose, kept: Mapping[tuple[int, ...], Route] | None = None
) -> Iterator[Leg]:
    """Plan one region after another, or revisit its `kept` route. Those far from the slices may be planned coarsely."""
    with job.clock.stage("spans"):
        regions = regions_of(job, course, purpose) if course.windows.samples else []
    energy, tolerance = 0.0, course.options.tolerance * (_FOR_DERIVATIVES if purpose.differentiable else 1)
    values = even_out(job.values) if "weight" in purpose.varied else job.values
    for name, index, mass in regions:
        stake = len(index) if "weight" in purpose.varied else mass
        budget = Budget(tolerance, _POOL * tolerance * math.sqrt(energy / len(regions) / stake) if stake else 0.0)
        with job.clock.stage("prepass"):
            voxels = values[representatives(values, index, course.reach)]
            if purpose.reusable:  # in the next phantom, any of this one's tissues may lie here
                everywhere = representatives(values, np.arange(len(values)), course.reach)
                count = max(len(everywhere), len(voxels))
                position = voxels.position[:, np.arange(count) % len(voxels)]
                voxels = replace(values[np.resize(everywhere, count)], position=position)
            route = None if kept is None else kept.get(name)
            if route is not None:
                route = revisit_route(route, course, job.host, voxels, budget, purpose, job.clock)
            route = route or plan_route(course, job.host, voxels, budget, purpose, job.clock)
        energy += stake * route.norm**2
        leg = Leg(name, index, mass, route)
        yield from _by_t2(job, course, leg, budget) if purpose == Purpose() else [leg]


def _by_t2(job: Job, course: Course, leg: Leg, budget: Budget) -> list[Leg]:
    """Where a route is costly, the voxels of long T2 that made it so keep it, and the rest get one of their own."""
    route, r2 = leg.route, job.values.r2[leg.index]
    short = r2 > _T2_RATIO * max(r2.min(), 1 / max(course.duration, 1e-6))
    if route.seconds_per_voxel < _COSTLY_SECONDS or short.sum() < max(len(short) / 2, 100):
        return [leg]
    index = leg.index[short]
    mass = float(np.sum(np.abs(job.values.weight[:, index]) ** 2))
    with job.clock.stage("prepass"):
        voxels = job.values[representatives(job.values, index, course.reach)]
        own = plan_route(
            course, job.host, voxels, Budget(0.7 * budget.relative, 0.7 * budget.absolute), Purpose(), job.clock
        )
    if own.seconds_per_voxel > route.seconds_per_voxel / 2:
        return [leg]
    # The voxels that stay are charged with all of the first route's error, and with the signal that the others lack.
    rest = max(leg.mass - mass, 1e-9 * leg.mass)
    norm, gain = math.sqrt(max(leg.mass * route.norm**2 - mass * own.norm**2, 0) / rest), math.sqrt(leg.mass / rest)
    kept = replace(route, norm=norm, scale=norm, error=gain * route.error, allowed=0.7 * gain * route.allowed)
    return [Leg(leg.name, leg.index[~short], rest, kept), *_by_t2(job, course, Leg(leg.name, index, mass, own), budget)]
