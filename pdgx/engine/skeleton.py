"""The readout as a transform.

Without the phase of its position, a voxel's signal depends on a few numbers only, so it is a mixture of the signals of
a few skeleton voxels. The sum over a lattice of voxels is then the sum over the skeleton of each one's signal times the
Fourier transform of its map of shares. The skeleton is fitted on samples drawn from the whole scan, and checked on
others.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.pivoting import explaining_columns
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

_SAMPLES, _WORTH_MANY = (1536, 6144), 0.8
"""The samples that are drawn; the latter from this many seconds of a direct readout on."""
_FIRST_ROWS, _CHECKED = 192, 768
"""Of those: the ones that are fitted at first, and the most that are kept for the check."""
_POOL, _POOL_TERMS = (384, 1280), 2**24
"""The voxels that each try adds to those that the skeleton is among: within this range, as many as have so many terms
in all samples."""
_TRIES, _ROUNDS = 3, 8
"""The most tries, and the most rounds of choosing samples and voxels in each."""
_FOR_THE_MAPS, _EVENLY, _FOR_THE_CHECK = 2.5, 48, 48
"""Every voxel is worked out at this many samples for each voxel of the skeleton, at this many more that are drawn
evenly, and at this many of the check's."""
_SAMPLES_PER_VOXEL, _SETTLED = 1.8, 1.12
"""The fewest samples for each voxel of a skeleton, since a fit to fewer would learn them and not the signal; and the
growth of a skeleton up to which its samples still serve."""
_DRAWN = 96
"""Voxels that are drawn at a time by what they still lack, of which a third may join the skeleton."""
_WORST_OVER_MEAN = 3.0
"""A transform errs this many times more for the worst k at the lattice's edge than on average."""
_FIT_SHARE, _FINER = 0.45, 0.6
"""Of the allowed error, on the samples that are fitted, since others err by more; and what each try leaves of that."""
_USUAL_RANK, _USUAL_SKELETON, _GAIN = 12, 24, 1.3
"""For an estimate before either is known; and by how much a skeleton must be expected to win."""
_TERMS, _RIDGE = 2**21, 1e-13
"""Terms times voxels that are worked out at a time; and a guard against voxels whose signals coincide."""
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
    return _SAMPLES[voxels * direct_seconds(reader) > _WORTH_MANY]


def may_pay(reader: Reader, voxels: int) -> bool:
    """Whether the direct readout of so many voxels is costly enough to look for a skeleton."""
    return (
        not reader.job.each_voxel
        and reader.varied <= _WITH_DERIVATIVES
        and voxels * direct_seconds(reader) > 3 * cost.SKELETON_SET_UP
    )


def _pays(reader: Reader, transform: Transform, voxels: int, size: int, set_up: float = cost.SKELETON_SET_UP) -> bool:
    batches, coils, windows = reader.batches, len(reader.job.host_voxels.weight), reader.prepared.windows
    terms = _FOR_THE_MAPS * size + _EVENLY + _FOR_THE_CHECK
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
    return transform if _pays(reader, transform, len(voxels), _USUAL_SKELETON) else None


def find_skeleton(
    samples: Samples, groups: list[Group], region: Voxels, transform: Transform
) -> tuple[Piece, float] | None:
    """One piece for some groups in one layer of a region, with its error per unit of weight; None if none holds."""
    reader, index = samples.reader, np.concatenate([each.index for each in groups])
    voxels, lattice = region[index], replace(transform.lattice, cell=transform.lattice.cell[index])
    origin = lattice.origin_for(voxels.position[:, 0])
    placed = replace(voxels, position=np.broadcast_to(origin[:, None], voxels.position.shape))
    errors, allowed = np.zeros(len(index)), budget.SKELETON * reader.plan.allowed
    fit = _Fit(samples, groups, placed)
    for attempt in range(_TRIES):
        fit.widen_pool(errors)
        if not fit.choose(
            _FIT_SHARE * _FINER**attempt * allowed,
            lambda n: n < len(index) / 2 and _pays(reader, transform, len(index), n, 0.0),
        ):
            break
        if (error := fit.solve()) <= allowed:
            maps, errors, ratio = fit.maps()
            if (error := error * max(ratio, 1.0)) <= allowed:
                own = replace(
                    placed[fit.chosen], weight=np.ones((len(reader.job.host_voxels.weight), len(fit.chosen)), complex)
                )
                skeleton = Skeleton(own, *fit.basis_of(fit.chosen, voxels), maps, replace(transform, lattice=lattice))
                return Piece(index, skeleton=skeleton), error
            del maps
    return None


def _energies(columns: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(columns).view(columns.real.dtype)
    return np.einsum("sv,sv->v", parts, parts).astype(float).reshape(-1, 2).sum(axis=1)


class _Fit:
    """A cross approximation: voxels are chosen on a few samples, and samples by their leverage on those voxels.

    The last third of the samples is kept for the check.
    """

    def __init__(self, samples: Samples, groups: list[Group], voxels: Voxels) -> None:
        self.samples, self.groups, self.voxels, self.mass = samples, groups, voxels, voxels.mass() / voxels.mass().sum()
        self.starts = starts_of(np.array([len(each.index) for each in groups]))
        self.count = len(samples) - min(len(samples) // 3, _CHECKED)
        self.chosen, self._draws, self._rows = np.zeros(0, np.int64), 0, np.arange(min(_FIRST_ROWS, self.count))
        self._weight = np.full(len(self._rows), math.sqrt(len(samples) / len(self._rows)))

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

    def _seen(self, rows: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(rows, voxels) for some samples and sorted voxels."""
        some = self.samples.some(rows)
        parts = np.array_split(index, min(1 + len(index) * len(some[1]) // _TERMS, len(index)))
        return np.hstack([self._signals(some, part) for part in parts])

    def widen_pool(self, errors: np.ndarray) -> None:
        """Draw the voxels that a skeleton is chosen from: by weight, and by any `errors` of the last try."""
        chance = self.mass + 1 / len(self.mass) + errors / (errors.sum() + 1e-300)
        self._draws += int(np.clip(_POOL_TERMS / len(self.samples.sums.emission), *_POOL))
        drawn = draw_by_weight(chance, self._draws, GOLDEN)
        self._pool = np.union1d(drawn, self.chosen)
        draws = np.bincount(np.searchsorted(self._pool, drawn), minlength=len(self._pool))
        scale = np.sqrt(self.mass[self._pool] * draws * chance.sum() / (self._draws * chance[self._pool]))
        self._scale = scale.astype(self.samples.reader.job.host.real)

    def choose(self, error: float, pays: Callable[[int], bool]) -> bool:
        """Add to the skeleton until it leaves an `error` of the pool. Gives whether one that `pays` will do."""
        for done in range(_ROUNDS):
            if len(self.chosen):
                self._draw_rows()
            seen = self._seen(self._rows, self._pool) * self._weight[:, None].astype(self._scale.dtype)
            before, enough = len(self.chosen), self._extend(seen, error)
            if not pays(len(self.chosen)) or len(self.chosen) > self.count / _FOR_THE_MAPS:
                break
            if enough and (len(self.chosen) <= _SETTLED * before + 1 or done == _ROUNDS - 1):
                self._fitted = seen
                return True
        return False

    def _draw_rows(self) -> None:
        """The samples that tell most about the skeleton's shares, with the weights that keep their norm unbiased."""
        own = self._seen(np.arange(self.count), self.chosen).astype(complex)
        gram = own.conj().T @ own
        root = np.linalg.cholesky(gram + _RIDGE * np.diag(gram.diagonal().real + 1e-200))
        leverage = _energies(np.linalg.inv(root).conj() @ own.T)
        chance = np.minimum(leverage * _FOR_THE_MAPS + _EVENLY / self.count, 1.0)
        self._rows = np.unique(draw_by_weight(chance, math.ceil(chance.sum())))
        self._weight = np.sqrt(len(self.samples) / (self.count * chance[self._rows]))

    def _extend(self, seen: np.ndarray, error: float) -> bool:
        """Add voxels for the pool's signals at the rows. Gives False if these are too few to go on."""
        lacking, new = seen * self._scale, seen[:, np.searchsorted(self._pool, self.chosen)]
        while True:
            self.samples.reader.job.clock.tick()
            if new.size:
                directions = np.linalg.qr(new.astype(complex))[0].astype(lacking.dtype)
                lacking -= directions @ (directions.conj().T @ lacking)
            energy, room = _energies(lacking) + 1e-60, int(len(seen) / _SAMPLES_PER_VOXEL) - len(self.chosen)
            if len(self.chosen) and (energy.sum() <= error**2 or room <= 0):
                return bool(energy.sum() <= error**2)
            drawn = np.setdiff1d(draw_by_weight(energy, _DRAWN), np.searchsorted(self._pool, self.chosen))
            columns = lacking[:, drawn] / np.sqrt(energy[drawn]).clip(1e-30).astype(self._scale.dtype)
            picked = explaining_columns(columns, lacking, energy.sum() - error**2, min(_DRAWN // 3, room))
            if len(self.chosen) and not len(picked):
                return False
            picked = picked if len(picked) else np.zeros(1, np.int64)
            new, self.chosen = columns[:, picked], np.union1d(self.chosen, self._pool[drawn[picked]])

    def solve(self) -> float:
        """Find how a voxel's shares follow from the fitted samples. Gives their error on the pool's other samples."""
        place, kind = np.searchsorted(self._pool, self.chosen), self._fitted.dtype
        others, gain = (
            self._seen(np.arange(self.count, len(self.samples)), self._pool),
            math.sqrt(len(self.samples) / (len(self.samples) - self.count)),
        )
        # The shares cancel deeply, so only orthogonal directions are taken in the working precision.
        orthogonal, triangle = np.linalg.qr(self._fitted[:, place].astype(complex))
        self._inverse, self._project = (
            np.linalg.pinv(triangle, 1e-12),
            (orthogonal.conj().T * self._weight).astype(kind),
        )
        self._predict = (others[:, place] @ self._inverse).astype(kind)
        wrong = (self._predict @ (orthogonal.conj().T.astype(kind) @ self._fitted) - others) * self._scale
        self._checked = float(np.linalg.norm(wrong[:_FOR_THE_CHECK]))
        return gain * float(np.linalg.norm(wrong))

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
            errors = np.concatenate(list(host.map(fit, range(0, len(self.mass), size)))) * self.mass
        return maps, errors, math.sqrt(errors.sum()) / (self._checked + 1e-300)
