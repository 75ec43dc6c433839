"""Readouts cut into windows: runs of samples with no pulse between them.

Windows whose samples follow the same path through k-space, counted from their first sample, share that path.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdgx.indexing import alike, expand, members, starts_of
from pdgx.sequence.model import Gradient, Sequence
from pdgx.timeline.encoding import COLUMNS, K_PRODUCTS, Encoding, encode
from pdgx.timeline.spans import Spans, sample_times, samples_before

MAX_SAMPLES = 256
"""Of a window. It keeps the readout's tables in cache."""
_COMPARED_AT = np.array([0.382, 0.707, 1.0])
"""The shares of a window at which the integrals of two paths must agree."""
_BLOCK = 2**13
"""Windows that are compared at a time."""
_MOST_COMPARED = 2**15
"""With more distinct paths than this, as under rotation, those of different blocks are not compared."""
_MOST_KEPT, _AT_A_TIME = 2**18, 2**15
"""Samples of the paths: the most that are kept, and those that are summarised together."""


@dataclass(frozen=True, eq=False)
class PathSamples:
    """The samples of all paths, one path after another.

    Where they are many, as if each window has a path of its own, they are worked out whenever they are asked for.
    """

    gradients: tuple[Gradient, ...]
    begin: np.ndarray
    """(paths,) the time of a first sample."""
    dwell: np.ndarray
    start: np.ndarray

    def __getitem__(self, index: np.ndarray) -> Encoding:
        path = np.searchsorted(self.start, index, side="right") - 1
        return self.at(path, index - self.start[path])

    def at(self, path: np.ndarray, sample: np.ndarray) -> Encoding:
        """Some samples of some paths."""
        origins = self.begin[path]
        return encode(self.gradients, origins, origins + sample * self.dwell[path])


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows in time order. The first five fields are (windows,)."""

    first: np.ndarray
    """Index of the first sample in the signal."""
    step: np.ndarray
    lead: Encoding
    """From the centre of the step's pulse to the first sample."""
    relaxed: np.ndarray
    """Time of free relaxation before the first sample."""
    path: np.ndarray
    path_start: np.ndarray
    """(paths + 1,) where each path's samples start in `paths`."""
    paths: Encoding | PathSamples
    """From a window's first sample to each of its samples."""
    samples: int
    """Of the whole signal."""

    def __len__(self) -> int:
        return len(self.first)

    @functools.cached_property
    def path_length(self) -> np.ndarray:
        """(paths,) samples."""
        return np.diff(self.path_start)

    @functools.cached_property
    def path_end(self) -> Encoding:
        """From the first to the last sample of each path."""
        return self.paths[self.path_start[1:] - 1]

    @property
    def path_mean(self) -> Encoding:
        """The mean of the integrals over each path's samples."""
        return Encoding(self._summary[0])

    @property
    def path_lever(self) -> np.ndarray:
        """(paths, 3) the largest |∫κ dt| along each path."""
        return self._summary[1]

    @functools.cached_property
    def _summary(self) -> list[np.ndarray]:
        """The means, the levers, and the range along the scanner's axes, from one pass."""
        found = [(np.zeros((0, COLUMNS)), *np.zeros((3, 0, 3)))]
        for along, start in self._blocks():
            mean = np.add.reduceat(along.table, start[:-1]) / np.diff(start)[:, None]
            found.append(
                (mean, np.maximum.reduceat(np.abs(along.k_integral), start[:-1]), *_range(along.moment, start))
            )
        return [np.concatenate(each) for each in zip(*found, strict=True)]

    def path_range(self, axes: np.ndarray) -> np.ndarray:
        """(2, paths, axes) the lowest and the highest κ @ `axes` along each path."""
        if np.count_nonzero(axes, axis=0).max() <= 1 or not len(self):
            return np.sort(np.stack(self._summary[2:]) @ axes, axis=0)
        return np.concatenate([_range(along.moment @ axes, start) for along, start in self._blocks()], axis=1)

    def path_values(self, axis: np.ndarray) -> np.ndarray:
        """κ @ `axis` at all samples of the paths, or if those are not kept, densely over their range."""
        if isinstance(self.paths, Encoding):
            return self.paths.moment @ axis
        low, high = self.path_range(axis[:, None])
        return np.linspace(low.min(), high.max(), _BLOCK)

    def _blocks(self) -> Iterator[tuple[Encoding, np.ndarray]]:
        for some in members(self.path_start[:-1] // _AT_A_TIME):
            yield self.along(some)

    def along(self, paths: np.ndarray) -> tuple[Encoding, np.ndarray]:
        """The samples of some paths, and (paths + 1,) where each one's start."""
        (owner, sample), start = expand(self.path_length[paths]), starts_of(self.path_length[paths])
        if isinstance(self.paths, PathSamples):
            return self.paths.at(paths[owner], sample), start
        return self.paths[self.path_start[paths][owner] + sample], start

    def some(self, chosen: np.ndarray, steps: np.ndarray, counts: np.ndarray) -> "Windows":
        """The `chosen` windows, taken to lie in `steps`, with (paths,) `counts` evenly spread samples in each."""
        used, path = np.unique(self.path[chosen], return_inverse=True)
        owner, within = expand(counts[used])
        share = np.where(counts[used][owner] > 1, within / np.maximum(counts[used] - 1, 1)[owner], 0.5)
        kept = self.path_start[used][owner] + np.round(share * (self.path_length[used] - 1)[owner]).astype(np.int64)
        first = starts_of(counts[used][path])
        return replace(
            self,
            first=first[:-1],
            step=steps,
            lead=self.lead[chosen],
            relaxed=self.relaxed[chosen],
            path=path,
            path_start=starts_of(counts[used]),
            paths=self.paths[kept],
            samples=int(first[-1]),
        )


def _range(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    return np.stack([each.reduceat(values, start[:-1]) for each in (np.minimum, np.maximum)])


def cut_windows(sequence: Sequence, spans: Spans, longest: float, same_path: float) -> Windows:
    """Cut every readout at pulses, and so that no window exceeds MAX_SAMPLES or lasts over `longest` seconds.

    Paths within `same_path` cycles/m of each other are one.
    """
    readouts, gradients = sequence.readouts, sequence.gradients
    starts, limit = starts_of(readouts.count), np.clip(np.floor(longest / readouts.dwell), 1, MAX_SAMPLES).astype(int)
    readout, piece = expand(-(-readouts.count // limit))
    after_pulse, samples = samples_before(readouts, (spans.begin + spans.end)[1:] / 2), int(starts[-1])
    first = np.union1d(starts[readout] + piece * limit[readout], after_pulse[after_pulse < samples])
    count, dwell = np.diff(first, append=samples), readouts.dwell[np.searchsorted(starts, first, side="right") - 1]
    begin = sample_times(readouts, first) if samples else np.zeros(0)

    def leaders_among(some: np.ndarray) -> np.ndarray:
        """For each of some windows, the first of them that has the same path."""
        span = np.outer((count[some] - 1) * dwell[some], _COMPARED_AT).ravel()
        origins = np.repeat(begin[some], len(_COMPARED_AT))
        along, span = encode(gradients, origins, origins + span), np.maximum(span, 1e-30)[:, None]
        spread = np.sqrt(np.abs(along.table[:, K_PRODUCTS : K_PRODUCTS + 3]) / span)
        rows = np.hstack([along.moment, along.k_integral / span, spread]).reshape(len(some), -1)
        timing = [count[some], 1e9 * dwell[some] * (count[some] > 1)]
        chosen, group = alike(np.column_stack([rows, *timing]), same_path)
        return some[chosen[group]]

    leader = np.arange(len(first))
    for low in range(0, len(first), _BLOCK):
        leader[low : low + _BLOCK] = leaders_among(leader[low : low + _BLOCK])
    firsts, group = np.unique(leader, return_inverse=True)
    if len(first) > _BLOCK and len(firsts) <= _MOST_COMPARED:
        leader = leaders_among(firsts)[group]
    leaders, path = np.unique(leader, return_inverse=True)
    start = starts_of(count[leaders])
    paths = PathSamples(gradients, begin[leaders], dwell[leaders], start)

    step = np.searchsorted(after_pulse, first, side="right")
    lead = encode(gradients, spans.origin[step], np.maximum(begin, spans.origin[step]))
    relaxed = np.maximum(begin - spans.resume[step], 0.0)
    return Windows(
        first,
        step,
        lead,
        relaxed,
        path,
        start,
        paths if start[-1] > _MOST_KEPT else paths[np.arange(start[-1])],
        samples,
    )
