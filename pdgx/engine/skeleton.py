"""The readout as a transform.

Without the phase of its position, a voxel's signal depends on a few numbers only, so it is a mixture of the signals of
a few skeleton voxels. The sum over a lattice of voxels is then the sum over the skeleton of each one's signal times the
Fourier transform of its map of shares. The skeleton is fitted on samples drawn from the whole scan, and checked on
others.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.pivoting import spanning_columns
from pdgx.compute.simd import WIDTH
from pdgx.engine.pieces import Interpolant, Piece, Skeleton, Transform
from pdgx.engine.reader import Reader
from pdgx.engine.samples import Samples
from pdgx.indexing import starts_of
from pdgx.planning import budget, cost
from pdgx.signal.spectrum import choose_axes, find_periods, transform_flops
from pdgx.voxels.lattice import find_lattice
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import GOLDEN, draw_by_weight

_SAMPLES, _POOLS = (256, 1024, 4096), (1536, 3072, 3072)
"""At each try, the samples that are fitted, with half as many again to check; and the voxels that the skeleton is
among."""
_WORTH_ALL_TRIES = 8.0
"""Seconds of a direct readout from which the samples for the last try are drawn."""
_FOR_THE_MAPS, _FOR_THE_CHECK = 4, 64
"""Every voxel is worked out at this many samples for each voxel of the skeleton, and at this many more."""
_SAMPLES_PER_VOXEL = 3
"""The fewest samples for each voxel of a skeleton; with fewer, the fit would learn the samples and not the signal."""
_DRAWN, _ROUND_GAIN = 96, 0.1
"""Each round draws this many voxels by what they still lack, and takes those that leave this share of it."""
_WORST_OVER_MEAN = 3.0
"""A transform errs this many times more for the worst k at the lattice's edge than on average."""
_FIT_SHARE = 0.4
"""Of the allowed error, on the samples that are fitted. Other samples err by more."""
_USUAL_RANK, _USUAL_SKELETON, _GAIN = 12, 24, 1.3
"""For an estimate before either is known; and by how much a skeleton must be expected to win."""
_VOXELS, _MOST_CELLS = 2048, 2**25
"""Voxels whose shares are fitted at a time; and the largest lattice, which is some 300 points along each axis."""
_WITH_DERIVATIVES = frozenset(["pulses", "changing", "weight", "r1", "r2", "b1", "initial"])
"""What a skeleton gives derivatives in: all that changes only the amplitudes, or all terms of a sample alike."""


@dataclass(frozen=True, eq=False)
class Group:
    """Voxels of a region whose amplitudes at the samples are known."""

    index: np.ndarray
    interpolant: Interpolant | None
    """None if every voxel was replayed."""
    amplitudes: np.ndarray
    """Of the basis, or of every voxel."""
    error: float
    """Per unit of weight."""


def direct_seconds(reader: Reader) -> float:
    """The readout of one interpolated voxel."""
    batches, coils = reader.batches, len(reader.job.host_voxels.weight)
    waves = min(batches.slots, 2 * len(batches) * int(reader.prepared.windows.path_start[-1]))
    return (batches.slots * coils + batches.terms * _USUAL_RANK) * cost.PRODUCT + (batches.terms + waves) * cost.TERM


def samples_wanted(reader: Reader, voxels: int) -> int:
    """For the skeleton of so many voxels."""
    return 3 * _SAMPLES[-1 if voxels * direct_seconds(reader) > _WORTH_ALL_TRIES else -2] // 2


def may_pay(reader: Reader, voxels: int) -> bool:
    """Whether the direct readout of so many voxels is costly enough to look for a skeleton."""
    return (
        not reader.job.each_voxel
        and reader.varied <= _WITH_DERIVATIVES
        and voxels * direct_seconds(reader) > 3 * cost.SKELETON_SET_UP
    )


def _pays(
    reader: Reader, transform: Transform, voxels: int, size: int, samples: int, set_up: float = cost.SKELETON_SET_UP
) -> bool:
    batches, coils, windows = reader.batches, len(reader.job.host_voxels.weight), reader.prepared.windows
    terms = min(1.5 * samples, _FOR_THE_MAPS * size + _FOR_THE_CHECK)
    fit = voxels * terms * (batches.terms_per_row * (cost.TERM + _USUAL_RANK * cost.PRODUCT) + size * cost.PRODUCT)
    # Tracks repeat as far as paths do, and each is looked up once in a batch.
    looked_up = batches.slots * min(max(len(windows.path_length) / len(windows), 0.25), 1)
    taps = math.prod(axis.width for axis in transform.axes) * looked_up
    each = coils * (transform_flops(transform.axes) / 8 * cost.PRODUCT + taps * cost.TAP) + 2 * direct_seconds(reader)
    return _GAIN * (set_up + fit + max(size, WIDTH) * each) < voxels * direct_seconds(reader)


def transform_for(reader: Reader, voxels: Voxels, groups: list[np.ndarray]) -> Transform | None:
    """The transform of some host voxels, if they lie on a lattice and a skeleton is likely to pay.

    Where pulses tell the layers of the lattice apart, so that all smooth `groups` are flat, it is taken in each layer.
    """
    if not may_pay(reader, len(voxels)):
        return None
    prepared, plan, accuracy = reader.prepared, reader.plan, budget.TRANSFORM * reader.job.options.tolerance
    slack = accuracy / (math.pi * max(float(prepared.k_extent.max()), 1.0))
    lattice = find_lattice(voxels.position, prepared.geometry.axes, slack)
    if lattice is None or math.prod(lattice.counts) > _MOST_CELLS:
        return None
    index = np.unravel_index(lattice.cell, lattice.counts)
    lattice = lattice.flattened(np.array([not any(np.ptp(along[each]) for each in groups) for along in index]))
    # The axis along which readouts run goes last, so that their samples lie together in the table.
    lattice = lattice.reordered(
        np.argsort(np.abs(prepared.windows.path_end.moment @ lattice.edges).sum(axis=0), kind="stable")
    )
    periods = find_periods(lattice, plan.graph.coordinate[:, :3], plan.accuracy, accuracy)
    states = (plan.graph.coordinate[:, :3] @ periods.edges + periods.rounding)[plan.graph.emits]
    transform = Transform(lattice, choose_axes(lattice, states, prepared.windows, _WORST_OVER_MEAN * accuracy), periods)
    return transform if _pays(reader, transform, len(voxels), _USUAL_SKELETON, _SAMPLES[0]) else None


def find_skeleton(
    samples: Samples, groups: list[Group], region: Voxels, transform: Transform
) -> tuple[Piece, float] | None:
    """One piece for some groups in one layer of a region, with its error per unit of weight; None if none holds."""
    reader, index = samples.reader, np.concatenate([each.index for each in groups])
    voxels, lattice = region[index], replace(transform.lattice, cell=transform.lattice.cell[index])
    origin = lattice.origin_for(voxels.position[:, 0])
    placed = replace(voxels, position=np.broadcast_to(origin[:, None], voxels.position.shape))
    errors, allowed = np.zeros(len(index)), budget.SKELETON * reader.plan.allowed
    for count, pool in zip(_SAMPLES, _POOLS, strict=True):
        fit = _Fit(samples, groups, placed, min(count, 2 * len(samples) // 3))
        chosen = fit.choose(pool, errors)
        if chosen is not None and len(chosen) < len(index) / 2 and (error := fit.solve(chosen)) <= allowed:
            maps, errors, ratio = fit.maps()
            if (error := error * max(ratio, 1.0)) <= allowed:
                own = replace(
                    placed[chosen], weight=np.ones((len(reader.job.host_voxels.weight), len(chosen)), complex)
                )
                skeleton = Skeleton(own, *fit.basis_of(chosen, voxels), maps, replace(transform, lattice=lattice))
                return Piece(index, skeleton=skeleton), error
        size = count // 2 if chosen is None else 3 * len(chosen) // 2
        if 3 * count >= 1.9 * len(samples) or not _pays(reader, transform, len(index), size, _SAMPLES[-1], 0.0):
            break
    return None


def _energies(columns: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(columns).view(columns.real.dtype)
    return np.einsum("sv,sv->v", parts, parts).astype(float).reshape(-1, 2).sum(axis=1)


class _Fit:
    """The first `count` samples are fitted, and half as many after them check the fit."""

    def __init__(self, samples: Samples, groups: list[Group], voxels: Voxels, count: int) -> None:
        self.samples, self.groups, self.voxels, self.count = samples, groups, voxels, count
        self.gain, self.mass = math.sqrt(len(samples) / count), voxels.mass() / voxels.mass().sum()
        self.starts = starts_of(np.array([len(each.index) for each in groups]))

    def _by_group(self, index: np.ndarray) -> Iterator[tuple[Group, np.ndarray]]:
        """The groups of some sorted voxels, and their places in each."""
        bounds = np.searchsorted(index, self.starts)
        for number in np.flatnonzero(np.diff(bounds)):
            yield self.groups[number], index[bounds[number] : bounds[number + 1]] - self.starts[number]

    def _signals(self, some: tuple[Samples, np.ndarray], index: np.ndarray) -> np.ndarray:
        """(samples, voxels) for sorted voxels, at what `Samples.some` gives."""
        (samples, emissions), host = some, self.samples.reader.job.host
        amplitudes = [
            x.amplitudes[emissions] @ x.interpolant[own].mixture(host)
            if x.interpolant
            else x.amplitudes[:, own][emissions]
            for x, own in self._by_group(index)
        ]
        return samples.signals(amplitudes[0] if len(amplitudes) == 1 else np.hstack(amplitudes), self.voxels[index])

    def basis_of(self, chosen: np.ndarray, voxels: Voxels) -> tuple[Voxels, np.ndarray]:
        """The voxels to replay for a skeleton, and the mixture that gives its amplitudes."""
        host, bases, blocks, done = self.samples.reader.job.host, [], [], 0
        for group, own in self._by_group(chosen):
            bases.append(group.interpolant.basis if group.interpolant else voxels[chosen[done : done + len(own)]])
            block = group.interpolant[own].mixture(host) if group.interpolant else np.eye(len(own))
            blocks.append(np.pad(block, ((0, 0), (done, len(chosen) - done - len(own)))))
            done += len(own)
        return functools.reduce(Voxels.joined, bases), np.vstack(blocks)

    def choose(self, size: int, errors: np.ndarray) -> np.ndarray | None:
        """The sorted skeleton, or None if it would need more samples.

        It is chosen from a pool of about `size` voxels, drawn by weight and by any `errors` of the last try.
        """
        reader, count = self.samples.reader, self.count
        chance = self.mass + 1 / len(self.mass) + errors / (errors.sum() + 1e-300)
        self._pool, draws = np.unique(draw_by_weight(chance, size, GOLDEN), return_counts=True)
        self._scale = self.gain * np.sqrt(self.mass[self._pool] * draws * chance.sum() / (size * chance[self._pool]))
        parts = np.array_split(
            self._pool, 1 + len(self._pool) * len(self.samples.sums.emission) * count // (len(self.samples) << 21)
        )
        some = self.samples.some(np.arange(count + count // 2))
        self._seen = np.hstack([self._signals(some, part) for part in parts]) * self._scale.astype(reader.job.host.real)
        lacking, chosen = self._seen[:count].copy(), self._pool[:0]
        while not len(chosen) or np.linalg.norm(lacking) > _FIT_SHARE * budget.SKELETON * reader.plan.allowed:
            reader.job.clock.tick()
            energy = _energies(lacking) + 1e-60
            drawn = np.unique(draw_by_weight(energy, _DRAWN))
            columns = lacking[:, drawn] / np.sqrt(energy[drawn])
            new = spanning_columns(columns, _ROUND_GAIN * math.sqrt(len(drawn)), _DRAWN // 3)[0]
            if len(chosen := np.append(chosen, drawn[new])) > count // _SAMPLES_PER_VOXEL:
                return None
            directions = np.linalg.qr(columns[:, new])[0].astype(lacking.dtype)
            lacking -= directions @ (directions.conj().T @ lacking)
        return self._pool[np.unique(chosen)]

    def solve(self, chosen: np.ndarray) -> float:
        """Find the few samples from which a voxel's shares follow. Gives their error on the pool's other samples."""
        count, place, kind = self.count, np.searchsorted(self._pool, chosen), self._seen.dtype
        own = self._seen[:, place] / self._scale[place]
        leverage = np.sum(np.abs(np.linalg.qr(own[:count])[0]) ** 2, axis=1)
        chance = np.minimum(leverage * _FOR_THE_MAPS + 1e-12, 1.0)
        self._rows = np.unique(draw_by_weight(chance, math.ceil(chance.sum())))
        weight = 1 / np.sqrt(chance[self._rows])
        # The shares cancel deeply, so only orthogonal directions are taken in the working precision.
        orthogonal, triangle = np.linalg.qr(own[self._rows] * weight[:, None])
        self._inverse, self._project = np.linalg.pinv(triangle, 1e-12), (orthogonal.conj().T * weight).astype(kind)
        self._predict = (own[count:] @ self._inverse).astype(kind)
        wrong = self._predict @ (self._project @ self._seen[self._rows]) - self._seen[count:]
        self._checked = float(np.linalg.norm(wrong[:_FOR_THE_CHECK]))
        return math.sqrt(2) * float(np.linalg.norm(wrong))

    def maps(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The (skeleton, voxels) shares; each voxel's squared error on a few other samples; and how the error of all
        voxels compares with that of the pool."""
        job, count, checks = self.samples.reader.job, len(self._rows), self._predict[:_FOR_THE_CHECK]
        host, some = job.host, self.samples.some(np.append(self._rows, self.count + np.arange(len(checks))))
        maps = np.empty((len(self.mass), len(self._inverse)), host.complex).T
        size = int(np.clip(host.chunk_bytes // (4 * host.itemsize * len(some[1])) // WIDTH * WIDTH, WIDTH, _VOXELS))

        def fit(first: int) -> np.ndarray:
            with job.clock.stage("interpolation"):
                signals = self._signals(some, np.arange(first, min(first + size, len(self.mass))))
                parts = self._project @ signals[:count]
                maps[:, first : first + size], wrong = self._inverse @ parts, checks @ parts - signals[count:]
                return _energies(wrong)

        with job.clock.side_by_side():
            errors = np.concatenate(list(host.map(fit, range(0, len(self.mass), size)))) * self.mass * self.gain**2
        return maps, errors, math.sqrt(errors.sum()) / (self._checked + 1e-300)
