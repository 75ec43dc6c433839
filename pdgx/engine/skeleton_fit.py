"""Choosing a skeleton's voxels, and finding every voxel's shares of them."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.pivoting import explaining_columns
from pdgx.compute.simd import WIDTH
from pdgx.engine.pieces import Interpolant
from pdgx.engine.samples import Samples
from pdgx.indexing import starts_of
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import GOLDEN, draw_by_weight

_FIRST_ROWS, _CHECKED = 192, 768
"""Of the samples: those that are fitted at first, and the most that are kept for the check."""
_POOL, _POOL_TERMS = (384, 1280), 2**24
"""The voxels that each try adds to those that the skeleton is among: within this range, as many as have so many terms
in all samples."""
_ROUNDS = 8
"""The most rounds of choosing samples and voxels in one try."""
_FOR_THE_MAPS, _EVENLY = 2.5, 48
"""Every voxel is worked out at this many samples for each voxel of the skeleton, and at this many drawn evenly."""
_OTHER_VOXELS, _FOR_THE_CHECK = 2**14, 48
"""Up to so many voxels are compared with the pool, at so many of the check's samples."""
_SAMPLES_PER_VOXEL, _SETTLED = 1.8, 1.12
"""The fewest samples for each voxel of a skeleton, since a fit to fewer would learn them and not the signal; and the
growth of a skeleton up to which its samples still serve."""
_DRAWN = 96
"""Voxels that are drawn at a time by what they still lack, of which a third may join the skeleton."""
_TERMS, _VOXELS = 2**19, 2048
"""The most terms times voxels, and the most voxels, that are worked out at a time."""
_RIDGE = 1e-13
"""A guard against voxels whose signals coincide."""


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


def samples_per_voxel(size: int) -> float:
    """From which a voxel's shares of a skeleton of this size are found."""
    return _FOR_THE_MAPS * size + _EVENLY


def _energies(columns: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(columns).view(columns.real.dtype)
    return np.einsum("sv,sv->v", parts, parts).astype(float).reshape(-1, 2).sum(axis=1)


class SkeletonFit:
    """A cross approximation: voxels are chosen on a few samples, and samples by their leverage on those voxels.

    The last third of the samples is kept for the check. Voxels are counted through the groups, one after another.
    """

    def __init__(self, samples: Samples, groups: list[Group], region: Voxels, origin: np.ndarray) -> None:
        self.samples, self.groups, self._region, self._origin = samples, groups, region, origin
        self._index = np.concatenate([each.index for each in groups])
        self.mass = region.mass()[self._index]
        self.mass, self._errors = self.mass / self.mass.sum(), np.zeros(len(self._index))
        self.starts = starts_of(np.array([len(each.index) for each in groups]))
        self.count = len(samples) - min(len(samples) // 3, _CHECKED)
        self.chosen, self._draws, self._rows = np.zeros(0, np.int64), 0, np.arange(min(_FIRST_ROWS, self.count))
        self._weight = np.full(len(self._rows), math.sqrt(len(samples) / len(self._rows)))

    def placed(self, index: np.ndarray) -> Voxels:
        """Some voxels, moved to the origin of their lattice."""
        return replace(self._region[self._index[index]], position=np.repeat(self._origin[:, None], len(index), axis=1))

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
        return samples.signals(amplitudes[0] if len(amplitudes) == 1 else np.hstack(amplitudes), self.placed(index))

    def basis(self) -> tuple[Voxels, np.ndarray, np.ndarray]:
        """The voxels to replay for the skeleton, the mixture that gives its amplitudes, and those voxels' own."""
        host, chosen, bases, blocks, done = self.samples.reader.job.host, self.chosen, [], [], 0
        amplitudes = []
        for group, own in self._by_group(chosen):
            amplitudes.append(group.amplitudes if group.interpolant else group.amplitudes[:, own])
            bases.append(group.interpolant.basis if group.interpolant else self._region[group.index[own]])
            block = group.interpolant[own].mixture(host) if group.interpolant else np.eye(len(own))
            blocks.append(np.pad(block, ((0, 0), (done, len(chosen) - done - len(own)))))
            done += len(own)
        return functools.reduce(Voxels.joined, bases), np.vstack(blocks), np.hstack(amplitudes)

    def _each(
        self, rows: np.ndarray, index: np.ndarray, then: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[np.ndarray]:
        """What is `then` made of the (rows, voxels) signals at some samples, for a few sorted voxels at a time."""
        job, some = self.samples.reader.job, self.samples.some(rows)
        size = int(np.clip(_TERMS // len(some[1]) // WIDTH * WIDTH, 2 * WIDTH, _VOXELS))

        def work(first: int) -> np.ndarray:
            with job.clock.stage("interpolation"):
                return then(self._signals(some, index[first : first + size]))

        with job.clock.side_by_side():
            yield from job.host.map(work, range(0, len(index), size))

    def _seen(self, rows: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.hstack(list(self._each(rows, index, np.asarray)))

    def widen_pool(self) -> None:
        """Draw the voxels that a skeleton is chosen from: by weight, and by any errors of the last try."""
        chance = self.mass + 1 / len(self.mass) + self._errors / (self._errors.sum() + 1e-300)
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

    def beyond_the_pool(self) -> float:
        """How the error of other voxels compares with that of the pool."""
        chance, count, checks = self.mass + 1 / len(self.mass), len(self._rows), self._predict[:_FOR_THE_CHECK]
        chance = np.minimum(chance * min(_OTHER_VOXELS, len(chance) / 2) / chance.sum(), 1.0)
        drawn = np.unique(draw_by_weight(chance, math.ceil(chance.sum()), GOLDEN / 2))
        rows = np.append(self._rows, self.count + np.arange(len(checks)))
        wrong = self._each(rows, drawn, lambda seen: _energies(checks @ (self._project @ seen[:count]) - seen[count:]))
        self._errors[:] = 0.0
        self._errors[drawn] = np.concatenate(list(wrong)) * self.mass[drawn] / chance[drawn]
        return math.sqrt(self._errors.sum()) / (self._checked + 1e-300)

    def maps(self) -> np.ndarray:
        """The (skeleton, voxels) shares."""
        maps, done = np.empty((len(self.mass), len(self._inverse)), self._project.dtype), 0
        for some in self._each(self._rows, np.arange(len(maps)), lambda seen: self._inverse @ (self._project @ seen)):
            maps[done : done + some.shape[1]], done = some.T, done + some.shape[1]
        return maps.T
