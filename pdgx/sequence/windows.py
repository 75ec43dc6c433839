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
_BLOCK_SAMPLES = 2**16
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
    times = readouts.sample_times()
    starts, limit = starts_of(readouts.count), np.clip(np.floor(longest / readouts.dwell), 1, MAX_SAMPLES).astype(int)
    readout, piece = expand(-(-readouts.count // limit))
    after_pulse = np.searchsorted(times, (spans.begin + spans.end)[1:] / 2)
    first = np.union1d(starts[readout] + piece * limit[readout], after_pulse[after_pulse < len(times)])
    count, dwell = np.diff(first, append=len(times)), readouts.dwell[np.searchsorted(starts, first, side="right") - 1]

    def leaders_among(members: np.ndarray) -> np.ndarray:
        """For windows of one length, the first that has the same path."""
        moments = moment_at(sequence, times[first[members, None] + np.arange(count[members[0]])].ravel())
        rows = moments.reshape(len(members), -1, 3)
        rows = np.column_stack([(rows - rows[:, :1]).reshape(len(members), -1), 1e9 * dwell[members]])
        chosen, group = alike(rows, _SAME_PATH)
        return members[chosen[group]]

    leader = np.arange(len(first))
    for size in np.unique(count):
        members = np.flatnonzero(count == size)
        blocks = np.array_split(members, 1 + len(members) * size // _BLOCK_SAMPLES)
        for block in blocks:
            leader[block] = leaders_among(block)
        if len(blocks) > 1:
            firsts, group = np.unique(leader[members], return_inverse=True)
            leader[members] = leaders_among(firsts)[group]
    leaders, path = np.unique(leader, return_inverse=True)
    owner, within = expand(count[leaders])
    paths = encode(
        sequence, times[first[leaders]], owner, times[first[leaders]][owner] + within * dwell[leaders][owner]
    )

    step = np.searchsorted(after_pulse, first, side="right")
    lead = encode(sequence, spans.centre, step, np.maximum(times[first], spans.centre[step]))
    relaxed = np.maximum(times[first] - spans.resume[step], 0.0)
    return Windows(first, step, lead, relaxed, path, starts_of(count[leaders]), paths, len(times))
