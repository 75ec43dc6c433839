"""Samples of the readout's rows, drawn from a whole scan, on which interpolation and skeletons are fitted and
checked."""

import functools
import math
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from pdgx.compute.simd import WIDTH
from pdgx.engine.reader import Reader
from pdgx.indexing import classes, expand, ranges, starts_of
from pdgx.planning.perturbation import perturb_voxels
from pdgx.signal.batches import Batch, Batches
from pdgx.signal.modes import by_mode
from pdgx.signal.replayer import Replayer
from pdgx.signal.rows import Periods, Rows, TermSums, at_samples
from pdgx.signal.terms import SCALE
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import draw_by_weight

_FEWEST, _MOST_TERMS = 288, 2**16
"""Samples are cut down, but not below the first, where their terms would be more than the second."""
_SAMPLES_PER_STEP, _SAMPLES_PER_WINDOW = 2, 3
"""Where there are more steps or windows than that takes, only some are read."""
_FEW_EMISSIONS = 2**13
"""Up to so many are all replayed, whichever the samples need."""
_EARLY_SHARE, _UNIQUE_SHARE = 0.3, 0.2
"""The approach to a steady state is short but varied, so this share of the samples is spread evenly over the logarithm
of the step's number; and this one over the graph's layers, most of which are run only once."""
_ONLY_READ = frozenset(["weight", "r2dash"])
"""Fields that no amplitude depends on."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples in random order, weighted so that their norm estimates that of the whole signal."""

    reader: Reader
    batches: list[Batch]
    """With only the emissions that the samples need."""
    sums: TermSums
    labels: np.ndarray
    """Of the emissions; see `pdgx.signal.modes`."""
    periods: Periods | None
    energy: float
    """Of all rows, by the plan's strengths."""
    perturbed: list[Batch] | None = None
    """For derivatives: the batches with the phases that the plan was made for. Every second sample then reads further
    emissions, those of a replay a step away, so that what holds for the samples holds for their derivatives."""
    complete: bool = False
    """Whether the batches have all emissions of the scan, so that a voxel which ran them need not be replayed again."""

    def __len__(self) -> int:
        return len(self.sums)

    def amplitudes(self, voxels: Voxels) -> np.ndarray:
        """(emissions, voxels) by replaying host voxels."""
        reader, present = self.reader, self._replay(self.reader.replayer, self.batches, voxels)
        if self.perturbed is None:
            return present
        moved = perturb_voxels(voxels, reader.varied, reader.prepared.slowest_rate)
        return np.vstack([present, self._replay(reader.perturbed_replayer, self.perturbed, moved)])

    def _replay(self, replayer: Replayer, batches: list[Batch], voxels: Voxels) -> np.ndarray:
        reader, found = self.reader, []
        lane = len(reader.plan.nodes) * reader.replayer.lane_bytes(reader.plan.graph)
        size = max(int(reader.memory / lane) // WIDTH, 1) * WIDTH
        for first in range(0, len(voxels), size):
            replay = replayer.start(voxels[np.arange(len(voxels))[first : first + size]], reader.plan.graph)
            paced = reader.job.clock.paced(batches, 3 * max(len(voxels) / size, 1))
            found.append(np.concatenate([replay.advance(batch) for batch in paced]))
        return found[0] if len(found) == 1 else np.hstack(found)

    def signals(self, amplitudes: np.ndarray, voxels: Voxels) -> np.ndarray:
        """(samples, voxels)."""
        host = self.reader.job.host
        return functools.reduce(
            add, (host.sum_terms(host, self.sums, *x) for x in by_mode(host, amplitudes, self, voxels))
        )

    def of_first_steps(self, steps: int, wanted: int) -> "Samples":
        """Samples from the start of the scan, scaled as if it held all the signal."""
        terms = self.reader.batches.step_terms
        if not (batches := self.reader.batches_of((terms > 0) & (np.arange(len(terms)) < steps))).terms:
            return self
        start = draw_samples(self.reader, self.periods, wanted, batches)
        start.sums.table[:, SCALE] *= math.sqrt(self.energy / (start.energy + 1e-300))
        return start

    def some(self, index: np.ndarray) -> tuple["Samples", np.ndarray]:
        """Some of the samples, for amplitudes that have a row for each of their terms; and those terms' emissions."""
        counts = np.diff(self.sums.start)[index]
        terms = ranges(self.sums.start[index], counts)
        sums, emissions = (
            TermSums(starts_of(counts), np.arange(len(terms)), self.sums.table[terms]),
            self.sums.emission[terms],
        )
        return replace(self, sums=sums, labels=self.labels[emissions]), emissions

    def emission_weights(self) -> np.ndarray:
        """(emissions,) about the norm of the signal that each gives if it is one."""
        return np.sqrt(np.bincount(self.sums.emission, self.sums.table[:, SCALE] ** 2))


def draw_samples(reader: Reader, periods: Periods | None, wanted: int, batches: Batches | None = None) -> Samples:
    """About `wanted` samples of the rows that go with `periods`, from all batches of a reader or from some."""
    batches, energy = batches or reader.batches, 0.0
    random, delays = np.random.default_rng(0), len(reader.plan.frequencies.delays)
    count = min(wanted, max(_MOST_TERMS / batches.terms_per_row, _FEWEST))
    terms, read = batches.step_terms, batches.step_terms > 0
    early, unique = (
        read / np.maximum(np.cumsum(read), 1),
        terms / batches.graph.uses[batches.graph.schedule],
    )
    shares = (1 - _EARLY_SHARE - _UNIQUE_SHARE, terms), (_EARLY_SHARE, early), (_UNIQUE_SHARE, unique)
    density = np.sum([share * each / each.sum() for share, each in shares], axis=0)
    chance = np.minimum(count / _SAMPLES_PER_STEP * density, 1.0) if batches.terms > _MOST_TERMS else 1.0 * read
    chosen = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    few = batches.graph.uses @ np.diff(batches.graph.emitters[1]) * delays <= _FEW_EMISSIONS
    complete = bool(few and batches is reader.batches and batches.terms <= _MOST_TERMS and not reader.varied)
    batches = batches if np.array_equal(chosen, read) else reader.batches_of(chosen)
    density, gain = chosen * density / chance.clip(1e-30), 1 / np.sqrt(chance.clip(1e-30))
    lighter, drawn, emissions, labels, used = [], [], [], [], 0
    for batch, (first, last) in zip(reader.job.clock.paced(batches, 10), batches.bounds, strict=True):
        if not len(batch.terms):
            lighter.append(batch)
            continue
        step = first + batch.waves.step
        strength, favour, gains = (
            np.repeat(x, delays)
            for x in (reader.plan.strength[batch.waves.state], density[step] / terms[step], gain[step])
        )
        own = math.ceil(count * density[first:last].sum())
        # Under motion each window has a path of its own to be worked out, so few are read that no sample is drawn from.
        share = max(own / _SAMPLES_PER_WINDOW, _FEWEST) / len(np.unique(batch.views.window[batch.terms.view]))
        some, gains = (
            (batch.thinned(share), gains / share**0.5) if reader.prepared.moving and share < 1 else (batch, gains)
        )
        sums, more = _draw(reader.rows(some, periods), periods, strength, favour, gains, own, random)
        needed = np.arange(len(step)) if complete else np.unique(sums.emission // delays)
        place = np.searchsorted(needed, sums.emission // delays)
        drawn.append(sums)
        emissions.append((used + place) * delays + sums.emission % delays)
        lighter.append(batch.only(needed))
        labels.append(batch.labels[ranges(needed * delays, np.full(len(needed), delays))])
        energy, used = energy + more, used + len(needed)
    counts = np.concatenate([np.diff(each.start) for each in drawn])
    order = random.permutation(len(counts))
    chosen = ranges(starts_of(counts)[order], counts[order])
    table = np.concatenate([each.table for each in drawn])[chosen]
    sums = TermSums(starts_of(counts[order]), np.concatenate(emissions)[chosen], table)
    if reader.varied <= _ONLY_READ:
        return Samples(reader, lighter, sums, np.concatenate(labels), periods, energy, complete=complete)
    sums.emission[:] += used * delays * (expand(counts[order])[0] % 2)
    moved = [x.with_steps(reader.prepared.steps[slice(*own)]) for x, own in zip(lighter, batches.bounds, strict=True)]
    return Samples(reader, lighter, sums, np.concatenate(2 * labels), periods, energy, moved)


def _draw(
    rows: Rows,
    periods: Periods | None,
    strength: np.ndarray,
    favour: np.ndarray,
    gain: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> tuple[TermSums, float]:
    """Samples of a batch's rows, and their energy, from each emission's strength, and its step's favour and gain.

    Rows that differ only in their waves are added up, since the two sides of an echo largely cancel in bSSFP. A weak
    sum errs by more than its share, so chances follow the root of the norm.
    """
    cells = () if periods is None else periods.cell_of(rows.track_cycles)[rows.row_track].T
    first, line = classes(rows.target, rows.factor_start, *cells)
    order, counts = np.argsort(line, kind="stable"), np.bincount(line)
    starts, squares = starts_of(counts)[:-1], np.append(0.0, np.cumsum(rows.factors**2))
    begin, end = np.minimum.reduceat(rows.begin[order], starts), np.maximum.reduceat(rows.end[order], starts)
    response = squares[rows.factor_start[first] + end] - squares[rows.factor_start[first] + begin]
    energy = np.add.reduceat((strength[rows.sums.emission] * rows.sums.table[:, SCALE]) ** 2, rows.sums.start[:-1])
    energy = np.bincount(line, energy * (rows.end - rows.begin)) / (end - begin) * response
    emission = rows.sums.emission[rows.sums.start[first]]
    chance = energy**0.25 * favour[emission] + 1e-100
    drawn = draw_by_weight(chance, count, random.random())
    sample = begin[drawn] + (random.random(count) * (end - begin)[drawn]).astype(np.int64)
    scale = gain[emission[drawn]] * np.sqrt(response[drawn] * chance.sum() / (count * chance[drawn]))
    row, owner = order[ranges(starts[drawn], counts[drawn])], expand(counts[drawn])[0]
    read = (rows.begin[row] <= sample[owner]) & (sample[owner] < rows.end[row])
    sums = at_samples(rows, row[read], sample[owner[read]], scale[owner[read]])
    start = sums.start[starts_of(np.bincount(owner[read], minlength=count))]
    return replace(sums, start=start), float(energy @ gain[emission] ** 2)
