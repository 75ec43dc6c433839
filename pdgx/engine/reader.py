"""From amplitudes to samples: the pieces of a region go through the batches side by side."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.compute.simd import WIDTH
from pdgx.engine.pieces import Division, Piece, Skeleton
from pdgx.indexing import members, starts_of
from pdgx.planning.job import Job
from pdgx.planning.perturbation import with_two_steps
from pdgx.planning.plan import RegionPlan
from pdgx.planning.prepared import PreparedSequence
from pdgx.signal.batches import Batch, Batches
from pdgx.signal.modes import by_mode
from pdgx.signal.replayer import Replay, Replayer
from pdgx.signal.rows import Losses, Periods, Rows, by_sample, sum_windows
from pdgx.signal.spectrum import Spectrum, join_spectra, transform, transform_points
from pdgx.timeline.drifts import Drift, turns_between
from pdgx.timeline.spans import sample_times
from pdgx.voxels.model import Voxels

_ROUND_BYTES, _ROUND_SHARE = 2**27, 1 / 8
"""What the pieces that go through the batches together may hold: this much, and this share of `max_memory`."""
_SPECTRA_BYTES, _SPECTRA_PER_VOXEL, _SPECTRA_SHARE = 5e8, 900, 0.75
"""Transforms get more, since each round reads the whole scan again: this much, this for each voxel, within this
share."""
_LEAST_SPECTRA = 0.5
"""The part of that which they keep where the skeleton's maps, which grow with the phantom, take the rest."""
_MOST_VOXELS, _MOST_INTERPOLATED = 1024, 2**15
"""That are read in one call, and that share one replay of their basis."""
_JOINED = 256
"""Skeletons are joined up to about this many voxels, so that a sum over them is long enough to be quick."""
_MAPS_IN_A_LOAD = 4
"""Complex numbers in a 256-bit register. A table whose rows hold a multiple of them is read up to 40% faster."""
_DIFFUSION_DERIVATIVE = 1e-7
"""In m²/s. Where D is differentiated, diffusion is followed as if it were this fast, since its derivative is all of
it."""


class Reader:
    """A region's plan on the job's back end. It records nothing, but allows for derivatives in what is `varied`."""

    def __init__(
        self, job: Job, prepared: PreparedSequence, plan: RegionPlan, varied: frozenset[str] = frozenset()
    ) -> None:
        self.job, self.prepared, self.plan, self.varied = job, prepared, plan, varied
        voxels, self.batches = job.host_voxels, self.batches_of(None)
        diffusion = max(prepared.fastest_diffusion, _DIFFUSION_DERIVATIVE * ("diffusion" in varied))
        dtype = "float64" if varied else job.backend.dtype  # some derivatives are differences
        self._losses = Losses(prepared.dephases or "r2dash" in varied, diffusion, len(voxels.diffusion), dtype)
        self.memory = min(_ROUND_BYTES, _ROUND_SHARE * job.options.max_memory)
        self._spectra = min(_SPECTRA_BYTES + _SPECTRA_PER_VOXEL * len(voxels), _SPECTRA_SHARE * job.options.max_memory)

    def batches_of(self, read: np.ndarray | None, voxels: int = 1) -> Batches:
        """The batches in which some marked steps are read, or all."""
        prepared, plan, elements = self.prepared, self.plan, len(self.job.host_voxels.diffusion)
        live = replace(prepared.steps, phase=prepared.present_pulses.phase)
        return Batches(plan.graph, live, prepared.views, plan.operator, plan.frequencies.delays, elements, read, voxels)

    def on_host(self) -> "Reader":
        """The reader that fits, which is the same whatever back end runs, so that all of them share one fit."""
        job = self.job
        if (job.backend.name, job.backend.dtype) == (job.host.name, job.host.dtype):
            return self
        return Reader(replace(job, backend=job.host, voxels=job.host_voxels), self.prepared, self.plan, self.varied)

    @functools.cached_property
    def perturbed_replayer(self) -> Replayer:
        """With pulses a step away, much like those that the plan was made for."""
        operator = self.plan.operator
        operator = operator.sparing(with_two_steps(operator.pulse_table, self.prepared.present_pulses))
        return replace(self.replayer, operator=operator, pulses=operator.prepare(self.job.backend))

    @functools.cached_property
    def replayer(self) -> Replayer:
        """On the back end, with the pulses as the sequence gave them."""
        job, plan = self.job, self.plan
        table = self.prepared.present_pulses
        operator = plan.operator.sparing(table) if self.varied else replace(plan.operator, pulse_table=table)
        with job.clock.stage("rf"):
            return Replayer(
                operator, operator.prepare(job.backend), plan.nodes, plan.frequencies, job.backend, job.clock
            )

    def rows(self, batch: Batch, periods: Periods | None) -> Rows:
        """The rows of a batch; see `arrange_rows`."""
        return batch.rows(self._losses, self.plan.accuracy, periods)

    def sizes(self, division: Division) -> dict[str, float]:
        """What the report says of the readout."""
        skeleton = sum(len(piece.skeleton.voxels) for piece in division.pieces if piece.skeleton)
        return {"terms": self.batches.terms, "skeleton_voxels": skeleton}

    def plain_pieces(self, index: np.ndarray) -> list[Piece]:
        """Pieces that replay every voxel, small enough for the memory and many enough for the threads."""
        lanes = self.memory / (
            2 * self.job.backend.workers * len(self.plan.nodes) * self.replayer.lane_bytes(self.plan.graph)
        )
        return [Piece(index[part]) for part in self.chunks(len(index), lanes)]

    def chunks(self, count: int, most: float = math.inf) -> list[slice]:
        """Parts of some voxels that keep temporary arrays near the back end's size, and every thread busy."""
        backend = self.job.backend
        most = min(most, _MOST_VOXELS, backend.chunk_bytes / (backend.itemsize * max(self.batches.most_terms, 1)))
        blocks = -(-count // WIDTH)
        parts = -(-blocks // (max(int(most) // WIDTH, 1) * backend.workers)) * backend.workers
        size = -(-blocks // max(parts, 1)) * WIDTH
        return [slice(first, first + size) for first in range(0, count, max(size, 1))]

    def read(self, pieces: list[Piece], progress: float = 0.0) -> Array:
        """The transverse magnetisation, right-handed and not demodulated, while the bar moves on by `progress`.

        It is (samples, coils), summed over the voxels, or (samples, voxels) in the order of the pieces.
        """
        job, rounds, done = self.job, list(self._rounds(pieces)), 0
        columns = sum(len(piece.index) for piece in pieces) if job.each_voxel else len(job.host_voxels.weight)
        signal = job.backend.zeros(self.prepared.windows.samples, columns)
        for some in rounds:
            self._run(some, signal, done, progress / len(rounds), len(rounds) / max(progress, 1e-3))
            done += sum(len(piece.index) for piece in some)
        return signal

    def _rounds(self, pieces: list[Piece]) -> Iterator[list[Piece]]:
        """Pieces that fit into memory together."""
        some: list[Piece] = []
        held, left = 0.0, self.job.options.max_memory - sum(x.skeleton.maps.nbytes for x in pieces if x.skeleton)
        share = float(np.clip(left / self._spectra, _LEAST_SPECTRA, 1.0))
        for piece in (part for whole in pieces for part in self.parts(whole, share)):
            size = self._bytes(piece)
            if some and held + size > (share * self._spectra if piece.skeleton else self.memory):
                yield some
                some, held = [], 0.0
            some, held = [*some, piece], held + size
        yield some

    def parts(self, piece: Piece, share: float = 1.0) -> list[Piece]:
        """A piece in parts, each of whose transforms take at most a `share` of their memory."""
        if piece.skeleton is not None:
            count = len(piece.skeleton.voxels)
            size = max(int(share * self._spectra * count / self._bytes(piece)), 1)
            size = size if size < WIDTH or size >= count else size // WIDTH * WIDTH
            return [replace(piece, skeleton=piece.skeleton[first : first + size]) for first in range(0, count, size)]
        if piece.interpolant is None or len(piece.index) <= _MOST_INTERPOLATED:
            return [piece]
        parts = (slice(first, first + _MOST_INTERPOLATED) for first in range(0, len(piece.index), _MOST_INTERPOLATED))
        return [replace(piece, index=piece.index[part], interpolant=piece.interpolant[part]) for part in parts]

    def _bytes(self, piece: Piece) -> float:
        """What a piece holds from one batch to the next."""
        itemsize, lane = self.job.backend.itemsize, len(self.plan.nodes) * self.replayer.lane_bytes(self.plan.graph)
        if piece.basis is None:
            return len(piece.index) * lane
        if piece.skeleton is None:
            return len(piece.basis) * (lane + itemsize * len(piece.index))
        points = math.prod(transform_points(piece.skeleton.transform.axes))
        return itemsize * points * len(piece.skeleton.voxels) * len(self.job.host_voxels.weight)

    def _run(self, pieces: list[Piece], signal: Array, column: int, progress: float, repeats: float) -> None:
        """Add some pieces to the signal; where each voxel has its own, from a `column` on."""
        job, backend = self.job, self.job.backend
        # The bases are small, so they are replayed together, and each only once.
        bases = {piece.basis: piece.amplitudes for piece in pieces if piece.basis}
        starts = starts_of(np.array(list(map(len, bases)), int)).tolist()
        columns = {basis: slice(starts[number], starts[number + 1]) for number, basis in enumerate(bases)}
        with job.clock.side_by_side():
            made = backend.map(lambda some: self._chunks_of(some, columns), _read_together(pieces))
            chunks = [chunk for some in made for chunk in some]

        places = itertools.pairwise((column + starts_of(np.array([len(x.voxels) for x in chunks], int))).tolist())
        targets = list(itertools.starmap(slice, places))

        def read(step: tuple[Batch, Array]) -> None:
            with job.clock.side_by_side():
                parts = backend.map(functools.partial(self._read, *step), chunks)
                if not len(step[0].terms):
                    list(parts)  # the replays go on all the same
                elif job.each_voxel:
                    for target, part in zip(targets, parts, strict=True):
                        signal[step[0].samples, target] = part
                else:
                    signal[step[0].samples, :] += functools.reduce(add, parts)

        # Only a replay needs the batches in order, so where no chunk has its own, several batches are read at once.
        batches = self.batches if starts[-1] <= _JOINED // 2 else self.batches_of(None, starts[-1])
        steps = self._with_bases(job.clock.paced(batches, repeats), bases)
        with job.clock.side_by_side():
            for _ in (map if any(chunk.replay for chunk in chunks) else backend.map)(read, steps):
                job.clock.advance(progress / len(batches))

    def _with_bases(
        self, batches: Iterator[Batch], bases: dict[Voxels, np.ndarray | None]
    ) -> Iterator[tuple[Batch, Array]]:
        """Each batch with the amplitudes of some bases, side by side: those that are known, or by a replay."""
        known, done = [each for each in bases.values() if each is not None], 0
        if len(known) < len(bases):
            replay = self.replayer.start(functools.reduce(Voxels.joined, bases).on(self.job.backend), self.plan.graph)
            yield from ((batch, replay.advance(batch)) for batch in batches)
            return
        for batch in batches:
            rows = slice(done, done := done + len(batch.waves.step) * len(self.plan.frequencies.delays))
            yield batch, np.hstack([each[rows] for each in known]) if known else None

    def _chunks_of(self, pieces: list[Piece], columns: dict[Voxels, slice]) -> list["_Chunk"]:
        """How a piece or some skeletons are read, if their bases have some `columns` of the shared replay."""
        backend, clock, piece = self.job.backend, self.job.clock, pieces[0]
        if skeletons := [each.skeleton for each in pieces if each.skeleton]:
            mixtures = [(columns[each.basis], backend.array(each.mixture, backend.complex)) for each in skeletons]
            voxels = functools.reduce(Voxels.joined, (each.voxels for each in skeletons))
            # Whole vectors spare the kernels a copy of every batch, but cost a single large table too much memory.
            if spare := -len(voxels) % (WIDTH if pieces[1:] else _MAPS_IN_A_LOAD if len(voxels) > WIDTH else 1):
                voxels = voxels[np.arange(len(voxels) + spare) % len(voxels)]
                mixtures.append((slice(0, 1), backend.zeros(1, spare)))
            with clock.stage("readout"):
                blanks = [0] * (len(pieces) - 1) + [spare]
                spectra = list(map(self._spectrum, skeletons, (each.index for each in pieces), blanks))
                spectrum = join_spectra(backend, spectra)
            return [_Chunk(voxels.on(backend), None, mixtures, skeletons[0].transform.periods, spectrum)]
        voxels = self.job.voxels.take(backend, piece.index)
        if (interpolant := piece.interpolant) is None:
            return [_Chunk(voxels, self.replayer.start(voxels, self.plan.graph), [])]

        def chunk(part: slice) -> _Chunk:
            with clock.stage("interpolation"):
                mixtures = [(columns[interpolant.basis], interpolant[part].mixture(backend))]
                return _Chunk(voxels.take(backend, np.arange(len(voxels))[part]), None, mixtures)

        return list(backend.map(chunk, self.chunks(len(voxels))))

    def _spectrum(self, skeleton: Skeleton, index: np.ndarray, blank: int) -> Spectrum:
        """The transforms of a skeleton's maps over the job's voxels in `index`, and of some `blank` maps."""
        backend, xp = self.job.backend, self.job.backend.xp
        weight = xp.matrix_transpose(xp.astype(backend.take(self.job.voxels.weight, index, axis=1), backend.complex))

        def maps(some: np.ndarray) -> Array:
            self.job.clock.tick()
            shares = backend.array(np.pad(skeleton.maps.T[some], ((0, 0), (0, blank))), backend.complex)
            return backend.take(weight, some)[:, :, None] * shares[:, None, :]

        return transform(backend, skeleton.transform.lattice, skeleton.transform.axes, maps)

    def _read(self, batch: Batch, shared: Array, chunk: "_Chunk") -> Array:
        """What a chunk gives in a batch in which the bases have the `shared` amplitudes."""
        job, backend = self.job, self.job.backend
        amplitudes = chunk.replay and chunk.replay.advance(batch)
        if not len(batch.terms):
            return None
        if chunk.replay is None:
            with job.clock.stage("interpolation"):
                mixed = [shared[:, columns] @ mixture for columns, mixture in chunk.mixtures]
                amplitudes = mixed[0] if len(mixed) == 1 else backend.xp.concat(mixed, axis=1)

        with job.clock.stage("readout"):
            return self.sum_up(backend, batch, amplitudes, chunk.voxels, chunk.periods, chunk.spectrum)

    def sum_up(
        self,
        backend: Backend,
        batch: Batch,
        amplitudes: Array,
        voxels: Voxels,
        periods: Periods | None = None,
        spectrum: Spectrum | None = None,
    ) -> Array:
        """A batch's samples from the (emissions, voxels) amplitudes of some voxels, or of a skeleton."""

        def read(amplitudes: Array, voxels: Voxels) -> Array:
            if (drift := self.prepared.pulse_table.drift) is not None:
                return self._read_drifting(backend, drift, batch, amplitudes, voxels)
            if self.job.each_voxel:
                sums = sum_windows(batch.terms, batch.views, batch.windows)
                weight = backend.xp.astype(voxels.weight, backend.complex)
                return backend.sum_terms(backend, sums, amplitudes, voxels) * weight
            rows = self.rows(batch, periods)
            sums = backend.sum_terms(backend, rows.sums, amplitudes, voxels)
            return backend.readout(backend, rows, sums, voxels, spectrum)

        return functools.reduce(add, itertools.starmap(read, by_mode(backend, amplitudes, batch, voxels)))

    def _read_drifting(self, backend: Backend, drift: Drift, batch: Batch, amplitudes: Array, voxels: Voxels) -> Array:
        """Where each voxel has a phase of its own in every sample, no matrix product sums over the voxels."""
        xp, windows = backend.xp, self.prepared.windows
        weight, found = xp.astype(voxels.weight, backend.complex), []
        for samples, sums in by_sample(self.rows(batch, None), backend.chunk_bytes // (backend.itemsize * len(voxels))):
            samples = samples + batch.samples.start
            origins = self.prepared.spans.centre[
                windows.step[np.searchsorted(windows.first, samples, side="right") - 1]
            ]
            times = np.maximum(sample_times(self.job.sequence.readouts, samples), origins)
            own = backend.sum_terms(backend, sums, amplitudes, voxels) * turns_between(
                drift, backend, origins, times, voxels
            )
            found.append(own * weight if self.job.each_voxel else own @ xp.matrix_transpose(weight))
        return xp.concat(found)


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Voxels that are read in one call.

    They have a replay of their own, or are mixtures of columns of the shared one.
    """

    voxels: Voxels
    replay: Replay | None
    mixtures: list[tuple[slice, Array]]
    periods: Periods | None = None
    spectrum: Spectrum | None = None


def _read_together(pieces: list[Piece]) -> list[list[Piece]]:
    """The small skeletons of a region's layers, which share their transform's axes, in few lists; then the others."""
    small = [piece for piece in pieces if piece.skeleton]
    numbers = starts_of(np.array([len(x.skeleton.voxels) for x in pieces if x.skeleton], int))[:-1] // _JOINED
    return [[small[i] for i in each] for each in members(numbers)] + [[x] for x in pieces if not x.skeleton]
