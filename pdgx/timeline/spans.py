"""The partition of a sequence into RF spans and the free spans between their centres.

A step is one RF span and the free span after it. Step 0 has no pulse: it starts the magnetisation at time zero.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pdgx.indexing import expand, ranges, starts_of
from pdgx.sequence.model import Gradient, Readouts, Sequence
from pdgx.timeline.encoding import Encoding, encode

_SLACK = 1e-10
"""Times this close, in s, are one instant."""
_CLEAR_OF_A_CUT = 1e-7
"""In s: a centre stays this far from a cut, at which a path may jump or spins be renewed."""


@dataclass(frozen=True, eq=False)
class Spans:
    """The steps of a sequence. Every array is (steps,)."""

    pulse: np.ndarray
    """Which of the sequence's pulses the RF span belongs to; -1 for step 0."""
    begin: np.ndarray
    centre: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    """From when the coordinates count. The pieces of a pulse that is cut for a motion keep the whole pulse's centre
    here, so that T2' and diffusion see one pulse."""
    free: Encoding
    """From each origin to the next."""
    resume: np.ndarray
    """When free relaxation takes over from the RF span."""
    relaxation: np.ndarray
    """How long free relaxation lasts."""

    def __len__(self) -> int:
        return len(self.pulse)

    def beyond_origin(self, gradients: tuple[Gradient, ...]) -> np.ndarray:
        """(steps, 4) what the time from each origin to its centre adds to a coordinate."""
        between = encode(gradients, np.minimum(self.origin, self.centre), np.maximum(self.origin, self.centre))
        return between.shift * np.sign(self.centre - self.origin)[:, None]


def partition(sequence: Sequence, *, instant: bool, rf_relaxation: bool, cuts: ArrayLike = ()) -> Spans:
    """Cut a sequence into steps.

    Unless pulses are `instant`, they are also cut at each sample and at the times `cuts`.
    """
    pulses, readouts = sequence.pulses, sequence.readouts
    pulse, begin, centre, end = np.arange(len(pulses)), pulses.begin, pulses.centre, pulses.end
    if instant:
        begin = end = origin = centre
    else:
        first = samples_before(readouts, begin + _SLACK)
        during = ranges(first, np.maximum(samples_before(readouts, end - _SLACK) - first, 0))
        sampled = samples_before(readouts, end - _SLACK) > first
        times = np.append(np.union1d(sample_times(readouts, during) if len(during) else [], cuts), np.inf)
        first = np.searchsorted(times, begin)
        counts = np.searchsorted(times, end) - first
        pulse, piece = expand(counts + 1)
        begin = np.where(piece > 0, times[first[pulse] + piece - 1], begin[pulse])
        end = np.where(piece < counts[pulse], times[first[pulse] + piece], end[pulse])
        inside = np.minimum((end - begin) / 2, np.where(sampled[pulse], np.inf, _CLEAR_OF_A_CUT)) * (counts[pulse] > 0)
        whole, centre = np.clip(centre, pulses.begin, pulses.end), np.clip(centre[pulse], begin + inside, end - inside)
        origin = np.where(sampled[pulse], centre, whole[pulse])
    start = min(0.0, float(begin.min(initial=0.0)))
    begin, centre, end, origin = (np.concatenate([[start], times]) for times in (begin, centre, end, origin))
    following = np.append(centre[1:], centre[-1])
    resume, pause = (end, np.append(begin[1:], end[-1])) if rf_relaxation else (centre, following)
    free = encode(sequence.gradients, origin, np.append(origin[1:], origin[-1]))
    return Spans(
        np.concatenate([[-1], pulse]), begin, centre, end, origin, free, resume, np.maximum(pause - resume, 0.0)
    )


def samples_before(readouts: Readouts, times: np.ndarray) -> np.ndarray:
    """How many samples are taken before each time."""
    if not len(readouts):
        return np.zeros(len(times), np.int64)
    readout = np.maximum(np.searchsorted(readouts.start + readouts.dwell / 2, times) - 1, 0)
    within = np.ceil((times - readouts.start[readout]) / readouts.dwell[readout] - 0.5)
    return starts_of(readouts.count)[readout] + np.clip(within, 0, readouts.count[readout]).astype(np.int64)


def sample_times(readouts: Readouts, samples: np.ndarray) -> np.ndarray:
    """The times of some samples, without listing those of all."""
    starts = starts_of(readouts.count)
    readout = np.clip(np.searchsorted(starts, samples, side="right") - 1, 0, len(readouts) - 1)
    return readouts.start[readout] + (samples - starts[readout] + 0.5) * readouts.dwell[readout]
