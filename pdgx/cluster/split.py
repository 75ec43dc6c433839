"""One simulation on many workers: the client plans and interpolates, and each task reads a share of the voxels."""

import contextlib
import functools
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.backends.automatic import device_name
from pdgx.backends.select import select_backend
from pdgx.clock import Clock
from pdgx.compute.threads import serial_blas
from pdgx.engine.division import divide_region
from pdgx.engine.pieces import Division, Piece
from pdgx.engine.reader import Reader
from pdgx.engine.run import Part, Planned, Regions, run
from pdgx.errors import PdgxError, collected_warnings, warn
from pdgx.options import Options
from pdgx.output.result import Result
from pdgx.planning.job import Job
from pdgx.planning.plan import RegionPlan
from pdgx.planning.planner import Region
from pdgx.planning.prepared import PreparedSequence
from pdgx.sequence.model import Sequence
from pdgx.voxels.model import Voxels

if TYPE_CHECKING:
    from pdgx.cluster.cluster import Cluster

_SKELETON_SHARE = 32
"""Voxels of a skeleton in one task."""


@dataclass(frozen=True, eq=False)
class _Setting:
    """A job without its voxels, and without what belongs to one process."""

    sequence: Sequence
    options: Options
    dtype: str
    prepared: PreparedSequence
    each_voxel: bool


@dataclass(frozen=True, eq=False)
class _Reply:
    """What a worker made of a share."""

    signal: np.ndarray
    seconds: dict[str, float]
    ran_on: tuple[str, str]
    """The back end and the device."""
    warnings: list[str]


def run_share(setting: _Setting, plan: RegionPlan, piece: Piece, voxels: Voxels) -> _Reply:
    """The voxels of a piece, on a worker and with the back end that it chooses."""
    options, clock, index = setting.options, Clock(), np.arange(len(voxels))
    backend = select_backend(options.backend, options.device, setting.dtype)
    with collected_warnings() as warnings, serial_blas, backend.scope():
        shape, placed = setting.prepared.geometry, voxels.on(backend)
        job = Job(setting.sequence, options, backend, backend, shape, placed, voxels, True, clock, setting.each_voxel)
        reader = Reader(job, setting.prepared, plan)
        signal = reader.read(reader.plain_pieces(index) if piece.basis is None else [replace(piece, index=index)])
    return _Reply(to_numpy(signal), clock.seconds, (backend.name, device_name(backend.name, backend.device)), warnings)


class Splitter:
    """A runner for the engine. The client plans the next region while the workers have the ones before it."""

    def __init__(self, cluster: "Cluster") -> None:
        self._cluster = cluster
        self.shares = 0
        self.ran_on: tuple[str, str] | None = None
        self.warnings: dict[str, None] = {}

    def __call__(self, job: Job, prepared: PreparedSequence, regions: Regions) -> Iterator[tuple[Region, Part]]:
        idle: list[Region] = []
        busy: Counter[str] = Counter()
        self.shares, start, counted = 0, time.perf_counter(), sum(job.clock.seconds.values())
        with contextlib.closing(
            self._cluster.map(run_share, self._tasks(job, prepared, regions, idle), ordered=True)
        ) as stream:
            for (region, part), replies in itertools.groupby(stream, key=lambda each: each[0][:2]):
                signals: list[np.ndarray] = []
                for (_, _, share), reply in replies:
                    if isinstance(reply, PdgxError):
                        raise reply
                    self.shares, self.ran_on = self.shares + 1, self.ran_on or reply.ran_on
                    self.warnings |= dict.fromkeys(reply.warnings)
                    busy.update(reply.seconds)
                    job.clock.advance(share * region.progress)
                    # Sums are taken in double precision, so that their order hardly matters.
                    signals = (
                        [*signals, reply.signal] if job.each_voxel else [sum(signals, reply.signal.astype(complex))]
                    )
                yield region, replace(part, signal=np.hstack(signals).astype(job.backend.complex))
        for region in idle:
            yield region, Part(None, region.index)
        # The time that the client waited counts for the stages in which the workers spent it.
        waited = max(time.perf_counter() - start - (sum(job.clock.seconds.values()) - counted), 0.0)
        for stage, seconds in (+busy).items():
            job.clock.seconds[stage] += waited * seconds / busy.total()

    def _tasks(
        self, job: Job, prepared: PreparedSequence, regions: Regions, idle: list[Region]
    ) -> Iterator[tuple[tuple[Region, Part, float], tuple[Any, ...]]]:
        """A task for each share. Regions that give no signal go to `idle` instead."""
        light = replace(prepared, differentiable_pulses=prepared.present_pulses, envelope=None)
        setting = self._cluster.send(_Setting(job.sequence, job.options, job.backend.dtype, light, job.each_voxel))

        def divide(region: Region) -> tuple[Division, dict[str, float]] | None:
            reader = Reader(job, prepared, region.plan)
            return (
                (division := divide_region(reader, region.index), reader.sizes(division)) if region.plan.emits else None
            )

        for region, found in regions(divide):
            if found is None:
                idle.append(region)
                continue
            division, sizes = found
            shares = _shares(division, _share_size(job))
            part = Part(None, np.concatenate([x.index for x in shares]), division.replayed, division.error, sizes)
            plan = self._cluster.send(replace(region.plan, kept=None))
            for piece in shares:
                sent = replace(piece, index=piece.index[:0], amplitudes=None)
                yield (region, part, 1 / len(shares)), (setting, plan, sent, job.host_voxels[piece.index])


def _share_size(job: Job) -> float:
    """The most voxels in a share. The workers have no say, so that every cluster adds up the same partial signals.

    With the square root, a larger phantom gives both more tasks and less overhead in each.
    """
    return 16 * math.sqrt(len(job.host_voxels))


def _shares(division: Division, size: float) -> list[Piece]:
    """The pieces, cut or joined to the size of a task. An interpolated share replays only the basis again."""
    plain = [piece.index for piece in division.pieces if piece.basis is None]
    shares = []
    for piece in [x for x in division.pieces if x.basis] + ([Piece(np.concatenate(plain))] if plain else []):
        if (skeleton := piece.skeleton) is not None:
            firsts = range(0, len(skeleton.voxels), _SKELETON_SHARE)
            shares += [replace(piece, skeleton=skeleton[first : first + _SKELETON_SHARE]) for first in firsts]
            continue
        for part in np.array_split(np.arange(len(piece.index)), math.ceil(len(piece.index) / size)):
            shares.append(Piece(piece.index[part], piece.interpolant and piece.interpolant[part]))
    return shares


def runner_for(client: Any) -> Splitter:
    """The runner for `remote` jobs on the workers of a client. Only this imports Dask."""
    from pdgx.cluster.cluster import Cluster

    return Splitter(Cluster(client))


def engine_for(client: Any) -> Callable[..., Result]:
    """`pdgx.engine.run.run`, or its like on the workers of a client."""
    return run if client is None else functools.partial(_run_split, runner_for(client))


def _run_split(splitter: Splitter, job: Job, planned: Planned | None = None) -> Result:
    result = run(job, splitter, planned)
    for message in splitter.warnings:
        warn(message)
    report = result.report
    ran = dict(zip(("backend", "device"), splitter.ran_on or (), strict=False))
    update = {"options": report.options.model_copy(update=ran), "sizes": report.sizes | {"shares": splitter.shares}}
    return replace(result, report=report.model_copy(update=update))
