"""The pipeline: prepare the sequence, then plan, replay and read out each region, then the receiver."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.compute.threads import serial_blas
from pdgx.engine.division import divide_region
from pdgx.engine.estimate import ErrorEstimate
from pdgx.engine.reader import Reader
from pdgx.engine.receiver import add_noise, demodulate
from pdgx.output.result import Result, make_result
from pdgx.planning import budget
from pdgx.planning.irregular import Spins
from pdgx.planning.job import Job
from pdgx.planning.keeping import Planned
from pdgx.planning.plan import RegionPlan
from pdgx.planning.planner import Region, plan_regions, prepare_job, use_of
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.regions import RegionKey
from pdgx.timeline.turning import with_phase

_CANCELLING, _LOWEST_TOLERANCE = 0.9, 1e-11
"""Voxels cancel if less than this share of their signals is left in the sum; and how far the tolerance is then
lowered."""
_MORE_SPINS = 1.4
"""From one count of spins along an edge to the next."""
_BLOCK = 2**20
"""Samples whose norm is taken at a time."""


@dataclass(frozen=True, eq=False)
class Part:
    """What one region adds."""

    signal: Array
    """(samples, coils), or (samples, voxels) where each voxel's own is wanted; None if it adds nothing."""
    index: np.ndarray
    """The voxels, in the order of those columns."""
    replayed: int = 0
    error: float = 0.0
    """From interpolation and the skeleton, per unit of weight."""
    sizes: Mapping[str, float] | None = None


Regions = Callable[[Callable[[Region], Any]], Iterator[tuple[Region, Any]]]
"""Plans the regions, and gives each with what the function makes of it."""
Runner = Callable[[Job, PreparedSequence, Regions], Iterator[tuple[Region, Part]]]
"""Gives every region with its part, in an order that repeats."""


def run_region(job: Job, prepared: PreparedSequence, region: Region) -> Part:
    """Replay and read out one region on this machine."""
    if not region.plan.emits:
        return Part(None, region.index)
    reader = Reader(job.detached(), prepared, region.plan, job.varied)
    division = divide_region(reader, region.index)
    job.clock.advance(region.progress / 2)
    index = np.concatenate([piece.index for piece in division.pieces])
    signal = reader.read(division.pieces, region.progress / 2)
    if job.backend.plain is not job.backend:
        from pdgx.engine.derivatives import differentiate  # it loads Torch

        signal = differentiate(job, reader, division.pieces, signal)
    return Part(signal, index, division.replayed, division.error, reader.sizes(division))


def run_here(job: Job, prepared: PreparedSequence, regions: Regions) -> Iterator[tuple[Region, Part]]:
    """Each region on this machine, as soon as it is planned."""
    return regions(lambda region: run_region(job, prepared, region))


def run(job: Job, runner: Runner = run_here, planned: Planned | None = None) -> Result:
    """Simulate a job, with what a plan has kept if that is given."""
    signal, estimate = magnetisation_sum(job, runner, planned)
    report = estimate.report(job)
    with job.backend.scope(), job.clock.stage("readout"):
        signal = add_noise(job, demodulate(job, signal))
    return make_result(
        signal, job.sequence, report.model_copy(update={"seconds": job.clock.wall_seconds()}), job.phantom
    )


def magnetisation_sum(
    job: Job, runner: Runner = run_here, planned: Planned | None = None
) -> tuple[Array, ErrorEstimate]:
    """The transverse magnetisation at each sample, right-handed and not demodulated, and its estimated error."""
    with serial_blas, job.backend.scope(), job.clock.bar("simulating"):
        indices, parts = zip(*job.parts(), strict=True)
        signal, estimate = _sum_of_part(parts[0], runner, planned)
        for part in parts[1:]:
            more, its = _sum_of_part(part, runner, None)
            signal = job.backend.xp.concat([signal, more], axis=1) if job.each_voxel else signal + more
            estimate.absorb(its, None if job.each_voxel else _norm(signal))
        if job.each_voxel and len(parts) > 1:
            signal = job.backend.take(signal, np.argsort(np.concatenate(indices)), axis=1)
    return signal, estimate


def _sum_of_part(job: Job, runner: Runner, planned: Planned | None) -> tuple[Array, ErrorEstimate]:
    """The same for voxels that share a motion."""
    tolerance, backend = job.options.tolerance, job.backend
    prepared, spins = (planned[0], None) if planned else prepare_job(job)
    if spins is not None:
        signal, estimate = _with_spins(job, spins, runner)
    else:
        signal, estimate = _add_up(job, prepared, runner, planned[1] if planned else None)
    if spins is None and estimate.error > tolerance and estimate.coherence < _CANCELLING and not estimate.limited_by:
        # The voxels' signals cancel, so each must be more exact than their sum.
        job = job.tightened(max(tolerance * estimate.coherence, _LOWEST_TOLERANCE))
        signal, estimate = _add_up(job, prepare_job(job, quiet=True)[0], runner, None)
    if prepared.common_phase is not None:
        signal = with_phase(backend, signal, prepared.common_phase(job.sequence.readouts.sample_times()))
    return signal, estimate


def _add_up(
    job: Job, prepared: PreparedSequence, runner: Runner, kept: dict[RegionKey, RegionPlan] | None
) -> tuple[Array, ErrorEstimate]:
    """The sum over the regions in their fixed order, or their columns side by side."""
    backend, estimate, samples = job.backend, ErrorEstimate(job, prepared), prepared.windows.samples
    signals: list[Array] = []
    indices: list[np.ndarray] = []
    with job.clock.side_by_side():
        for region, part in runner(job, prepared, lambda then: plan_regions(job, prepared, use_of(job), then, kept)):
            estimate.add(region, part.replayed, part.error, part.sizes or {})
            if part.signal is not None and signals and not job.each_voxel:
                signals[0] += part.signal
            elif part.signal is not None:
                signals, indices = [*signals, part.signal], [*indices, part.index]
    if job.each_voxel:
        column = np.full(len(job.host_voxels), sum(map(len, indices)))
        column[np.concatenate([column[:0], *indices])] = np.arange(sum(map(len, indices)))
        in_order = len(signals) == 1 and np.array_equal(indices[0], np.arange(len(column)))
        signal = (
            signals[0]
            if in_order
            else backend.take(backend.xp.concat([*signals, backend.zeros(samples, 1)], axis=1), column, axis=1)
        )
    else:
        signal = signals[0] if signals else backend.zeros(samples, len(job.host_voxels.weight))
        estimate.norm = _norm(signal)
    for tensor in job.parameters:  # one that the signal does not depend on still gets its gradient of zero
        signal = signal + 0 * backend.array(backend.xp.sum(tensor), backend.complex)
    return signal, estimate


def _norm(signal: Array) -> float:
    values = to_numpy(signal)
    return math.sqrt(sum(float(np.linalg.norm(values[i : i + _BLOCK])) ** 2 for i in range(0, len(values), _BLOCK)))


def _with_spins(job: Job, spins: Spins, runner: Runner) -> tuple[Array, ErrorEstimate]:
    """Divide the voxels into ever more spins, until the signal stops changing or more cannot be afforded."""
    tolerance, counts, coarse = job.options.tolerance, spins.counts, None
    while True:
        divided = job.subdivided(counts, gauss=True)
        divided = replace(divided, options=job.options.model_copy(update={"tolerance": budget.EACH_SPIN * tolerance}))
        signal, estimate = _add_up(divided, prepare_job(divided, quiet=True)[0], runner, None)
        if job.each_voxel:
            signal = job.backend.xp.sum(
                job.backend.xp.reshape(signal, (signal.shape[0], len(job.host_voxels), -1)), axis=2
            )
        fine, axis = to_numpy(signal), 0 if job.each_voxel else None
        change = (
            math.inf
            if coarse is None
            else float(np.max(np.linalg.norm(fine - coarse, axis=axis) / (np.linalg.norm(fine, axis=axis) + 1e-300)))
        )
        counts, coarse = np.ceil(_MORE_SPINS * counts).astype(int), fine
        unaffordable = math.isfinite(change) and np.prod(counts[counts > 0]) > _MORE_SPINS**3 * spins.most
        if change <= budget.SPINS * tolerance or unaffordable:
            estimate.further = math.hypot(change, spins.error)
            estimate.limited_by |= {"patience"} if change > tolerance else set()
            return signal, estimate
