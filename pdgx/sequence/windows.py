"""Readouts cut into windows: runs of samples with no pulse between them.

Windows whose samples follow the same path through k-space, counted from their first sample, share that path.
"""

from dataclasses import dataclass

import numpy as np

from pdgx.indexing import alike, expand, starts_of
from pdgx.sequence.model import Sequence
from pdgx.sequence.moments import moment_at
from pdgx.sequence.spans import Encoding, Spans, encode

MAX_SAMPLES = 256
_SAME_PATH = 1e-7
"""Paths this close, in cycles/m, are one."""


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
    paths: Encoding
    """From a window's first sample to each of its samples."""
    samples: int

    def __len__(self) -> int:
        return len(self.first)


def cut_windows(sequence: Sequence, spans: Spans, longest: float) -> Windows:
    """Cut every readout at pulses, and so that no window exceeds MAX_SAMPLES or lasts over `longest` seconds."""
    readouts = sequence.readouts
    times = sequence.readouts.sample_times()
    readout, index = expand(readouts.count)
    limit = np.clip(np.floor(longest / readouts.dwell), 1, MAX_SAMPLES).astype(int)
    step = np.maximum(np.searchsorted((spans.begin + spans.end) / 2, times, side="right") - 1, 0)
    first = np.flatnonzero((index % limit[readout] == 0) | (np.diff(step, prepend=-1) != 0))
    count, dwell = np.diff(first, append=len(times)), readouts.dwell[readout[first]]

    moments = moment_at(sequence, times)
    leader = np.empty(len(first), np.int64)
    for size in np.unique(count):
        members = np.flatnonzero(count == size)
        rows = moments[first[members, None] + np.arange(size)] - moments[first[members], None]
        rows = np.column_stack([rows.reshape(len(members), -1), 1e9 * dwell[members]])
        chosen, group = alike(rows, _SAME_PATH)
        leader[members] = members[chosen[group]]
    leaders, path = np.unique(leader, return_inverse=True)
    owner, within = expand(count[leaders])
    paths = encode(
        sequence, times[first[leaders]], owner, times[first[leaders]][owner] + within * dwell[leaders][owner]
    )

    step = step[first]
    lead = encode(sequence, spans.centre, step, np.maximum(times[first], spans.centre[step]))
    relaxed = np.maximum(times[first] - spans.resume[step], 0.0)
    return Windows(first, step, lead, relaxed, path, starts_of(count[leaders]), paths, len(times))
