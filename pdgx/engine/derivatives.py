"""The way back through a region.

The way there is a plain run, which records nothing. On the way back each piece is replayed again with a record, and
each batch and chunk of it is read in turn. Interpolants and skeletons are constants. Only derivatives count here, so a
readout may give any values, as long as nothing but sums and constant factors follow it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import add
from typing import cast

import numpy as np
import torch

from pdgx.adjoints.timing import SpanChanges
from pdgx.arrays import Array
from pdgx.backends.torch_adjoints import Recording
from pdgx.backends.torch_checkpoint import deferred
from pdgx.compute.simd import WIDTH
from pdgx.engine.pieces import Piece, Skeleton
from pdgx.engine.reader import Reader
from pdgx.engine.recorded_replay import RecordedReplay
from pdgx.engine.slopes import Slopes, components_of
from pdgx.engine.timing import TimedReader
from pdgx.indexing import expand
from pdgx.planning.job import OF_THE_SEQUENCE, Job
from pdgx.signal.rows import Periods
from pdgx.signal.spectrum import Spectrum, transform
from pdgx.voxels.model import Voxels

_LANES_PER_SLOPE, _LANES_PER_ADJOINT = 2, 5
"""What one lane costs in double precision, and there and back, in plain lanes."""
_HELD_SHARE = 0.5
"""Of what a plain round may hold: for the record of one replay, and for the transforms that read it."""
_ONLY_REPLAYED = frozenset(["pulses", "changing", "b1", "initial", "r1"])
"""The readout depends on none of these, so its adjoint does not need the amplitudes."""


def differentiate(job: Job, reader: Reader, pieces: list[Piece], signal: Array) -> Array:
    """The `signal` that a plain reader gave for some pieces, with its derivatives in what a job records."""
    back, index = _WayBack(job, reader), np.concatenate([piece.index for piece in pieces])
    voxels, signal = job.voxels.take(job.backend, index), job.backend.array(signal)
    return deferred(functools.partial(back.through, pieces), signal, voxels, reads=back.reads)


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Voxels that are read in one call."""

    voxels: Voxels
    mixture: Array = None
    """(basis, voxels); None where the voxels themselves are replayed."""
    changes: tuple[Array, ...] = ()
    """(voxels,) the change of each component."""
    periods: Periods | None = None
    spectrum: Spectrum | None = None
    slope: int | None = None
    """For a skeleton: the component whose derivatives it reads in place of the amplitudes."""
    decays: bool = False
    """For a skeleton: whether it reads the derivative of the T2 decay since the pulse."""


class _WayBack:
    """What all pieces of a region share."""

    def __init__(self, job: Job, reader: Reader) -> None:
        self._backend = cast(Recording, job.backend)
        self._reader, self._each_voxel, prepared, plan = reader, job.each_voxel, reader.prepared, reader.plan
        operator = replace(plan.operator, pulse_table=prepared.differentiable_pulses)
        self._replayer = replace(
            reader.replayer, operator=operator, pulses=operator.prepare(job.backend), backend=job.backend
        )
        self._components = components_of(job.host_voxels, reader.varied)
        self._spans: SpanChanges | None = None
        self._timed: TimedReader | None = None
        if (changes := prepared.changes) is not None:
            cycles = plan.nodes.geometry.edges * plan.nodes.resolved
            resolved = tuple(axis for axis in changes.axes if axis < len(cycles) and cycles[axis].any())
            self._spans = SpanChanges(changes.free, changes.relaxation, changes.axes, resolved)
            self._timed = TimedReader(reader, self._backend, changes, resolved, centred=bool(job.movement.turning))
        self._read = changes and (changes.lead, changes.relaxed)
        self.reads = (self._replayer.pulses, operator.pulse_table.tensors, self._spans, self._read)

    def _zeros(self, samples: int, voxels: Voxels) -> Array:
        columns = len(voxels) if self._each_voxel else voxels.weight.shape[0]
        return self._backend.zeros(1, 1).expand(samples, columns)

    def _together(self, signals: list[Array]) -> Array:
        return torch.cat(signals, dim=1) if self._each_voxel else functools.reduce(add, signals)

    def through(self, pieces: list[Piece], voxels: Voxels) -> Array:
        """The signal of some pieces, whose `voxels` follow one another."""
        found, first, samples = [], 0, self._reader.prepared.windows.samples
        for piece in pieces:
            for index, parts in self._parts(piece):
                own = voxels.take(self._backend, first + index)
                signals = (functools.partial(self._run, part) for part in parts)
                found.append(sum(deferred(each, self._zeros(samples, own), own, reads=self.reads) for each in signals))
                found = found if self._each_voxel else [self._together(found)]
            first += len(piece.index)
        return self._together(found)

    def _parts(self, piece: Piece) -> Iterator[tuple[np.ndarray, list[Piece]]]:
        """Some voxels of a piece at a time, with pieces whose records fit into memory and whose signals add up."""
        reader, itemsize, plan, copies = self._reader, self._backend.itemsize, self._reader.plan, len(self._components)
        blocks = self._spans.blocks if self._spans else 1
        states = len(reader.batches) * plan.graph.slots * len(plan.frequencies) * itemsize
        lane, amplitudes = self._replayer.lane_bytes(plan.graph), reader.batches.terms * itemsize
        recorded = len(plan.nodes) * (2 * lane + blocks * states) + 2 * blocks * amplitudes
        slopes = len(plan.nodes) * lane * 2 * (1 + copies) + (1 + copies) * amplitudes if copies else 0
        room, everything = _HELD_SHARE * reader.memory, np.arange(len(piece.index))
        rank = math.inf if piece.basis is None else len(piece.basis)
        if (
            rank * _LANES_PER_SLOPE * (1 + copies) * bool(copies) >= _LANES_PER_ADJOINT * len(everything)
            or not piece.basis
        ):
            yield from (
                (everything[part], [Piece(everything[part])])
                for part in reader.chunks(len(everything), room / recorded)
            )
            return
        size = max(int(room / (slopes + recorded * (not copies or bool(reader.varied & OF_THE_SEQUENCE)))), WIDTH)
        size = -(-len(piece.basis) // -(-len(piece.basis) // size))
        for part in reader.parts(replace(piece, index=everything), _HELD_SHARE / (2 * (2 + copies))):
            columns = (np.arange(len(piece.basis))[first : first + size] for first in range(0, len(piece.basis), size))
            yield part.index, [part.of_basis(each) for each in columns]

    def _run(self, piece: Piece, voxels: Voxels) -> Array:
        reader, backend, plan, basis = self._reader, self._backend, self._reader.plan, piece.basis
        slopes = Slopes(reader, basis, self._components) if basis and self._components else None
        replay, chunks, found, done = None, self._chunks(piece, voxels), [], 0
        if slopes is None or reader.varied & OF_THE_SEQUENCE:
            replayer = replace(self._replayer)  # with a mixture of its own, since each record is used up
            replay = RecordedReplay(replayer, basis.on(backend) if basis else voxels, plan.graph, self._spans)
        for number, batch in enumerate(reader.batches):
            amplitudes, derivatives = (
                (backend.array(x, backend.complex) for x in slopes.advance(batch)) if slopes else (None, ())
            )
            if replay:
                blank = reader.varied <= _ONLY_REPLAYED and number == len(reader.batches) - 1
                amplitudes = replay.finish_blank(batch) if blank else replay.advance(batch)
            done = batch.samples.stop
            found.append(self._zeros(done - batch.samples.start, voxels))
            if len(batch.terms):
                read = functools.partial(self._read_batch, number)
                found[-1] = deferred(read, found[-1], amplitudes, derivatives, chunks, reads=self._read)
        return torch.cat([*found, self._zeros(reader.prepared.windows.samples - done, voxels)])

    def _chunks(self, piece: Piece, voxels: Voxels) -> list[_Chunk]:
        backend, chunks = self._backend, []
        if piece.skeleton is not None:
            return self._skeleton_chunks(piece.skeleton, voxels)
        if piece.interpolant is None:
            return [_Chunk(voxels)]
        copies = len(self._components) + (self._spans.blocks if self._spans else 1)
        most = backend.chunk_bytes / (backend.itemsize * max(self._reader.batches.most_terms, 1) * copies)
        for part in self._reader.chunks(len(voxels), most):
            own = voxels.take(backend, np.arange(len(voxels))[part])
            changes = tuple(each.change(backend, own) for each in self._components)
            chunks.append(_Chunk(own, backend.array(piece.interpolant[part].mixture(backend.plain)), changes))
        return chunks

    def _skeleton_chunks(self, skeleton: Skeleton, voxels: Voxels) -> list[_Chunk]:
        """A voxel's derivative is the same mixture of the skeleton's as its signal is, so a change scales its maps."""
        backend, whole = self._backend, skeleton.transform
        maps = (
            voxels.weight.to(backend.complex).T[:, :, None] * backend.array(skeleton.maps.T, backend.complex)[:, None]
        )
        usual = _Chunk(skeleton.voxels.on(backend), backend.array(skeleton.mixture, backend.complex), (), whole.periods)
        chunks = []
        if self._reader.varied & (OF_THE_SEQUENCE | {"weight"}):
            chunks.append(
                replace(
                    usual, spectrum=transform(backend, whole.lattice, whole.axes, functools.partial(backend.take, maps))
                )
            )
        for number, component in enumerate(self._components):
            scaled = maps.detach() * component.change(backend, voxels)[:, None, None]
            spectrum = transform(backend, whole.lattice, whole.axes, functools.partial(backend.take, scaled))
            chunks.append(replace(usual, spectrum=spectrum, slope=number))
            chunks += [replace(usual, spectrum=spectrum, decays=True)] * (component.name == "r2")
        return chunks

    def _read_batch(self, number: int, amplitudes: Array, derivatives: Array, chunks: list[_Chunk]) -> Array:
        batch, windows, backend = self._reader.batches[number], self._reader.prepared.windows, self._backend
        timed: Callable[..., Array] | None = self._timed.batch_reader(number) if self._timed else None

        def read(amplitudes: Array, derivatives: Array, chunk: _Chunk) -> Array:
            if chunk.slope is not None or chunk.decays:
                amplitudes = amplitudes.detach() if chunk.decays else derivatives[chunk.slope]
            if chunk.mixture is not None:
                amplitudes = amplitudes @ chunk.mixture
            if chunk.changes:
                more: Array = sum(
                    x @ chunk.mixture * change for x, change in zip(derivatives, chunk.changes, strict=True)
                )
                amplitudes = amplitudes + torch.nn.functional.pad(more, (0, 0, 0, len(amplitudes) - len(more)))
            if timed is not None:
                return timed(amplitudes, chunk.voxels)
            signal = self._reader.sum_up(backend, batch, amplitudes, chunk.voxels, chunk.periods, chunk.spectrum)
            if not chunk.decays:
                return signal
            own, (window, within) = (
                windows.path[batch.windows],
                expand(windows.path_length[windows.path[batch.windows]]),
            )
            times = (
                windows.relaxed[batch.windows][window]
                + windows.paths[windows.path_start[own][window] + within].duration
            )
            return signal * backend.array(-times[:, None], backend.real)

        if len(chunks) == 1:
            return read(amplitudes, derivatives, chunks[0])
        count, given = batch.samples.stop - batch.samples.start, (amplitudes, derivatives)
        return self._together(
            [deferred(read, self._zeros(count, x.voxels), *given, x, reads=self._read) for x in chunks]
        )
