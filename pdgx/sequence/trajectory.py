"""The nominal k-space trajectory: the one coherence pathway that each readout is meant to sample.

A pulse's `use` decides where the file gives one. For the others, the flip angle makes one reading likely, and another
replaces it only where the gradients show that the other forms the echo. In a steady state, each readout then gets the
configuration order whose echo it passes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdgx.sequence.bands import Bands
from pdgx.sequence.model import Sequence
from pdgx.sequence.moments import moment_at, ramp_at
from pdgx.sequence.orders import find_orders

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
    """(readouts,) the pulse at which the pathway starts, or -1 before the first. In a steady state, the latest."""
    last_pulse: np.ndarray
    """(readouts,) the latest pulse that acts on the pathway, or -1."""
    phase: np.ndarray
    """(readouts, 1 + bands) the RF phase that the pathway carries, in radians, with the columns of `Bands.phase`."""
    refocused: np.ndarray
    """(readouts,) the time in s at which off-resonance has left no phase on the pathway."""
    shared: np.ndarray
    """(readouts,) whether the echo of another pathway lies within the same readout."""
    apart: np.ndarray
    """(readouts, 3) the k between two such echoes if it leaves each an image of its own, and else zero."""


class _Pathway(NamedTuple):
    origin: np.ndarray
    """(4,) the value of ∫G dt at which k is zero, and the time at which off-resonance has left no phase."""
    phase: np.ndarray
    excitation: int
    stored: tuple[np.ndarray, np.ndarray] | None = None
    """For a stimulated echo, k with the time since the excitation, and the phase, when it was stored along z."""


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
        self.moments = np.column_stack([moment_at(sequence, pulses.centre), pulses.centre])
        self.lobes = bands.gradient * ((pulses.end - pulses.begin) / 2)[:, None]
        self.strong = (self.use == "r") | ((self.use == "u") & (bands.flip > _LARGEST_EXCITATION))

    def excite(self, pulse: int) -> _Pathway:
        return _Pathway(self.moments[pulse], self.bands.phase[pulse], pulse)

    def refocus(self, pathway: _Pathway, pulses: list[int]) -> _Pathway:
        origin, phase = pathway.origin, pathway.phase
        for pulse in pulses:
            origin, phase = 2 * self.moments[pulse] - origin, 2 * self.bands.phase[pulse] - phase + np.pi
        return _Pathway(origin, phase, pathway.excitation)

    def recall(self, excitation: int, stored: tuple[np.ndarray, np.ndarray], pulse: int) -> _Pathway:
        return _Pathway(self.moments[pulse] + stored[0], self.bands.phase[pulse] + stored[1], excitation, stored)

    def alike(self, first: int, second: int) -> bool:
        flips = self.bands.flip
        return self.shape[first] == self.shape[second] and math.isclose(flips[first], flips[second], rel_tol=1e-3)

    def miss(self, pathway: _Pathway, pulse: int, ends: np.ndarray) -> _Miss:
        first, last = ends - pathway.origin[:3]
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
    offset = np.where(selective, 0.0, bands.frequency[:, 0])
    # Each pulse is compared with the next one that has readouts.
    readers = np.append(np.flatnonzero(followed[1:]), len(pulses) - 1)
    run = np.searchsorted(readers[:-1], np.arange(len(pulses)))
    undeclared = (pulses.use == "u") & (bands.flip > 0)
    acting = undeclared & (selective | (np.abs(offset - offset[readers[run]]) < _SPECTRAL_OFFSET))
    acting |= (pulses.use == "e") | (pulses.use == "r")
    # Where only refocusing pulses follow, a spectrally selective pulse is itself the excitation.
    weak = (pulses.use == "e") | (undeclared & (bands.flip <= _LARGEST_EXCITATION))
    return np.flatnonzero(acting | (weak & ~np.isin(run, run[weak & acting])))


def _sample_moments(sequence: Sequence, times: np.ndarray, first: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """(samples, 3) ∫G dt less each readout's origin. Most gradients are steady in a readout, which saves the search."""
    count = sequence.readouts.count
    start, end = times[first], times[first + count - 1]
    kspace = np.repeat(moment_at(sequence, start) - origins, count, axis=0)
    bent = np.zeros(len(count), bool)
    for axis, gradient in enumerate(sequence.gradients):
        if len(gradient.times) > 1:
            value, slope = ramp_at(gradient, start)
            corners = np.searchsorted(gradient.times, end) - np.searchsorted(gradient.times, start, side="right")
            bent |= (corners > 0) | (slope != 0)
            if value.any():
                kspace[:, axis] += np.repeat(value, count) * (times - np.repeat(start, count))
    if bent.any():
        samples = np.repeat(bent, count)
        kspace[samples] = moment_at(sequence, times[samples]) - np.repeat(origins[bent], count[bent], axis=0)
    return kspace


def _follow_pulses(tracer: _Tracer, acting: np.ndarray, passed: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """The origin, phase and excitation of each readout, with one pathway after each pulse."""
    counts, leaders, group = np.unique(passed, return_index=True, return_inverse=True)
    columns = tracer.bands.phase.shape[1]
    pathways, pathway, previous, done = [], _Pathway(np.zeros(4), np.zeros(columns), -1), -1, 0
    for count, readout in zip(counts, leaders, strict=True):
        if run := acting[done:count].tolist():
            pathway = tracer.follow(pathway, previous, run, points[readout, ::2])
            previous, done = run[-1], count
        pathways.append(pathway)
    return [
        np.array([pathway.origin for pathway in pathways]).reshape(-1, 4)[group],
        np.array([pathway.phase for pathway in pathways]).reshape(-1, columns)[group],
        np.array([pathway.excitation for pathway in pathways], int)[group],
    ]


def trace(sequence: Sequence, bands: Bands, times: np.ndarray, order: np.ndarray | None = None) -> Trajectory:
    """Find the pathway of every readout, whose samples lie at `times`, or take its configuration `order` as given.

    Before the first excitation, k is the moment since the start.
    """
    count = np.asarray(sequence.readouts.count, int)
    first = np.cumsum(count) - count
    landmarks = times[first[:, None] + np.outer(count - 1, [0, 1, 2]) // 2]
    points = moment_at(sequence, landmarks.ravel()).reshape(-1, 3, 3)
    tracer, acting = _Tracer(sequence, bands), _acting_pulses(sequence, bands)
    centres, moments = sequence.pulses.centre[acting], tracer.moments[acting, :3]
    passed = np.searchsorted(centres, landmarks[:, 1])
    origin, phase, excitation = _follow_pulses(tracer, acting, passed, points)
    origin, refocused = origin[:, :3], origin[:, 3]
    last_pulse, shared = np.append(-1, acting)[passed], np.zeros(len(count), bool)
    apart = np.zeros((len(count), 3))

    readouts = np.flatnonzero(passed > 0)
    if order is None:
        readouts = readouts[tracer.use[last_pulse[readouts]] != "r"]
    pulse = passed[readouts] - 1

    def since(values: np.ndarray, back: np.ndarray | int) -> np.ndarray:
        """The change over `back` pulses; the first pulses borrow it from later ones."""
        later = np.minimum(np.maximum(pulse, back), len(acting) - 1)
        return values[later] - values[np.maximum(later - back, 0)]

    if order is None:
        # Between two pulses without a readout, a moment may be stored for a stimulated echo.
        silent = np.isin(np.arange(len(tracer.use) - 1), last_pulse, invert=True)
        stored = np.diff(tracer.moments[:, :3], axis=0)[silent]
        decay = points[readouts] - moments[pulse, None]
        found = find_orders(decay, pulse, since(moments, 1), since(centres, 1), stored)
        train, order, shift, shared[readouts], apart[readouts] = found
        # A plain spin echo is order −1 too, and keeps the excitation that was found for it.
        differs = np.linalg.norm(moments[pulse] - shift - origin[readouts], axis=1) > 0.1 * np.linalg.norm(
            shift, axis=1
        )
        changed = shift.any(axis=1) & np.isin(train, train[differs])
        changed |= np.isin(pulse, pulse[changed]) & (excitation[readouts] != acting[pulse])
    else:
        order, changed = order[readouts], np.ones(len(readouts), bool)
        shift = np.sign(order)[:, None] * since(moments, np.abs(order))
    phases = bands.phase[acting]
    turned = phases[pulse] - np.sign(order)[:, None] * since(phases, np.abs(order)) + np.pi * (order < 0)[:, None]
    chosen = readouts[changed]
    origin[chosen], phase[chosen] = (moments[pulse] - shift)[changed], turned[changed]
    refocused[chosen] = (centres[pulse] - np.sign(order) * since(centres, np.abs(order)))[changed]
    excitation[chosen] = last_pulse[chosen]
    kspace = _sample_moments(sequence, times, first, origin)
    return Trajectory(kspace, excitation, last_pulse, phase, refocused, shared, apart)
