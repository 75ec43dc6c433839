"""The nominal k-space trajectory: the one coherence pathway that each readout is meant to sample.

A pulse's `use` decides where the file gives one. For the others, the flip angle makes one reading likely, and another
replaces it only where the gradients show that the other forms the echo.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdgx.sequence.bands import Bands, pulse_bands
from pdgx.sequence.model import GAMMA, Sequence
from pdgx.sequence.moments import moment_at

_LARGEST_EXCITATION = math.radians(100)
_SPECTRAL_OFFSET = 50.0
"""Hz between a non-selective pulse and the next, from which on the first is aimed at another species."""
_LOOK_BACK = 32
"""How many pulses without a readout may lie between an excitation and its first echo, where uses are guessed."""
_ON_CENTRE = 1e-3


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The pathway of every readout."""

    kspace: np.ndarray
    """(samples, 3) in cycles/m."""
    excitation: np.ndarray
    """(readouts,) the pulse at which the pathway starts, or -1 before the first."""
    last_pulse: np.ndarray
    """(readouts,) the latest pulse that acts on the pathway, or -1."""
    phase: np.ndarray
    """(readouts,) the RF phase that the pathway carries, in radians."""


class _Pathway(NamedTuple):
    origin: np.ndarray
    """The value of ∫G dt at which k is zero."""
    phase: float
    excitation: int
    stored: tuple[np.ndarray, float] | None = None
    """For a stimulated echo, k and phase when it was stored along z."""


class _Miss(NamedTuple):
    """How far a readout stays from an echo, blind to phase encoding."""

    read: float
    """Along the readout, in lengths of the readout."""
    slice: float
    """Across the slice, in halves of the pulse's own selection lobe."""

    def beats(self, other: "_Miss", margin: float) -> bool:
        if self.read < _ON_CENTRE and other.read > margin:
            return self.slice < other.slice + 0.5
        return self.read < other.read + _ON_CENTRE and self.slice < 0.1 and other.slice > 0.5


class _Tracer:
    """Follows the pathway from one pulse with readouts to the next."""

    def __init__(self, sequence: Sequence, bands: Bands) -> None:
        pulses = sequence.pulses
        self.use, self.shape, self.bands = pulses.use, pulses.shape, bands
        self.moments = moment_at(sequence, pulses.centre)
        self.lobes = bands.gradient * ((pulses.end - pulses.begin) / 2)[:, None]
        self.strong = (self.use == "r") | ((self.use == "u") & (bands.flip > _LARGEST_EXCITATION))

    def excite(self, pulse: int) -> _Pathway:
        return _Pathway(self.moments[pulse], self.bands.phase[pulse], pulse)

    def refocus(self, pathway: _Pathway, pulses: list[int]) -> _Pathway:
        origin, phase = pathway.origin, pathway.phase
        for pulse in pulses:
            origin, phase = 2 * self.moments[pulse] - origin, 2 * self.bands.phase[pulse] - phase + np.pi
        return _Pathway(origin, phase, pathway.excitation)

    def recall(self, excitation: int, stored: tuple[np.ndarray, float], pulse: int) -> _Pathway:
        return _Pathway(self.moments[pulse] + stored[0], self.bands.phase[pulse] + stored[1], excitation, stored)

    def alike(self, first: int, second: int) -> bool:
        flips = self.bands.flip
        return self.shape[first] == self.shape[second] and math.isclose(flips[first], flips[second], rel_tol=1e-3)

    def miss(self, pathway: _Pathway, pulse: int, ends: np.ndarray) -> _Miss:
        first, last = ends - pathway.origin
        chord, lobe = last - first, self.lobes[pulse]
        read, length = 0.0, chord @ chord
        if length > 1e-6:
            beside = np.linalg.norm(first - chord * (first @ chord) / length) / math.sqrt(length)
            read = max(0.0, first @ chord / length, -last @ chord / length) + max(0.0, beside - 1.5)
        return _Miss(read, abs(first @ lobe) / (lobe @ lobe) if lobe.any() else 0.0)

    def likely(self, before: _Pathway, previous: int, run: list[int]) -> _Pathway:
        """The pathway by uses and flip angles alone, after `run`: pulses of which only the last has readouts."""
        pulse = run[-1]
        if len(run) == 1 and self.use[pulse] == "u" and previous >= 0:
            if before.excitation == previous and self.alike(previous, pulse):
                return self.excite(pulse)
            if before.excitation != previous and self.shape[previous] == self.shape[pulse]:
                if before.stored is not None and not self.strong[pulse]:
                    return self.recall(before.excitation, before.stored, pulse)
                return self.refocus(before, run)
        for place in reversed(range(len(run))):
            if not self.strong[run[place]]:
                return self.refocus(self.excite(run[place]), run[place + 1 :])
        if previous < 0 or self.strong[before.excitation]:
            start = len(run) - 1 if all(self.alike(other, pulse) for other in run) else 0
            if self.use[run[start]] == "u" or previous < 0:
                return self.refocus(self.excite(run[start]), run[start + 1 :])
        return self.refocus(before, run)

    def others(self, before: _Pathway, previous: int, run: list[int]) -> Iterator[_Pathway]:
        """Every other pathway that the given uses allow, the simplest first."""
        pulse = run[-1]
        for place in reversed(range(max(0, len(run) - _LOOK_BACK), len(run))):
            start, later = run[place], run[place + 1 :]
            if self.use[start] != "r":
                yield self.refocus(self.excite(start), later)
                if len(later) > 1 and self.use[later[0]] == self.use[pulse] == "u":
                    phase = self.bands.phase[later[0]] - self.bands.phase[start]
                    yield self.recall(start, (self.moments[later[0]] - self.moments[start], phase), pulse)
            if self.use[start] == "e":
                return
        if previous >= 0 and before.excitation != previous:
            yield self.refocus(before, run)
            if before.stored is not None:
                yield self.recall(before.excitation, before.stored, pulse)

    def follow(self, before: _Pathway, previous: int, run: list[int], ends: np.ndarray) -> _Pathway:
        """The pathway after `run`, given ∫G dt at both `ends` of the next readout."""
        best, pulse = self.likely(before, previous, run), run[-1]
        if self.use[pulse] == "e" or all(self.use[other] != "u" for other in run):
            return best
        miss = self.miss(best, pulse, ends)
        for other in self.others(before, previous, run):
            if miss.read < _ON_CENTRE and miss.slice < 0.5:
                break
            # Centre-out readouts start a little late, so a twin of the pulse must do much better to be its source.
            margin = 0.1 if other.excitation != pulse and self.alike(other.excitation, pulse) else _ON_CENTRE
            if (other_miss := self.miss(other, pulse, ends)).beats(miss, margin):
                best, miss = other, other_miss
        return best


def _acting_pulses(sequence: Sequence, bands: Bands) -> np.ndarray:
    """The pulses that may start or turn a pathway: not preparations, be they declared or spectrally selective."""
    pulses = sequence.pulses
    followed = np.zeros(len(pulses) + 1, bool)
    followed[np.searchsorted(pulses.centre, sequence.readouts.start)] = True
    selective = bands.gradient.any(axis=1)
    offset = np.where(selective, 0.0, bands.frequency)
    # Each pulse is compared with the next one that has readouts.
    readers = np.append(np.flatnonzero(followed[1:]), len(pulses) - 1)
    spectral = np.abs(offset - offset[readers[np.searchsorted(readers[:-1], np.arange(len(pulses)))]])
    guessed = (pulses.use == "u") & (bands.flip > 0) & (selective | (spectral < _SPECTRAL_OFFSET))
    return np.flatnonzero(guessed | (pulses.use == "e") | (pulses.use == "r"))


def trace(sequence: Sequence, bands: Bands) -> Trajectory:
    """Find the pathway of every readout. Before the first excitation, k is the moment since the start."""
    readouts = sequence.readouts
    times = readouts.sample_times()
    moments = moment_at(sequence, times)
    last = np.cumsum(readouts.count) - 1
    first = last + 1 - readouts.count
    acting = _acting_pulses(sequence, bands)
    passed = np.searchsorted(sequence.pulses.centre[acting], times[(first + last) // 2])
    counts, leaders, group = np.unique(passed, return_index=True, return_inverse=True)

    tracer, pathways = _Tracer(sequence, bands), []
    pathway, previous, done = _Pathway(np.zeros(3), 0.0, -1), -1, 0
    for count, readout in zip(counts, leaders, strict=True):
        if run := acting[done:count].tolist():
            pathway = tracer.follow(pathway, previous, run, moments[[first[readout], last[readout]]])
            previous, done = run[-1], count
        pathways.append(pathway)
    origins = np.array([pathway.origin for pathway in pathways]).reshape(-1, 3)
    return Trajectory(
        kspace=moments - np.repeat(origins[group], readouts.count, axis=0),
        excitation=np.array([pathway.excitation for pathway in pathways], int)[group],
        last_pulse=np.append(-1, acting)[passed],
        phase=np.array([pathway.phase for pathway in pathways], float)[group],
    )


def nominal_kspace(sequence: Sequence, field_strength: float = 3.0) -> np.ndarray:
    """(samples, 3) in cycles/m: zero at the centre of each excitation, negated at that of each refocusing pulse."""
    return trace(sequence, pulse_bands(sequence, GAMMA * field_strength)).kspace
