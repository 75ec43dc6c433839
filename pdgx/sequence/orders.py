"""The echoes of a steady state: which configuration order each readout samples.

Where every repetition leaves the same gradient moment, order n lies n such moments from the free induction decay.
DESS reads the orders 0 and −1, PSIF reads −1, and TESS reads 1, 0 and −1. DREAM reads order 0 and a stimulated echo.
"""

from typing import NamedTuple

import numpy as np

_SAME_MOMENT = 0.02
"""Repetitions whose moments differ by less than this share make one steady state."""
_STEADY_SHARE = 0.8
"""So many readouts must follow such a repetition; the first of a segment does not."""
_NEAR = 0.05
"""Readouts pass the centre of k-space if they come this near, as a share of their extent."""
_ROUNDING = 1.0
"""Cycles/m that encode nothing."""
_JUMP = 0.75
"""A readout that lies this many of its lengths from the one before starts another train."""
_INNER = 0.8
"""Echoes count within this share of a readout. At its ends, an unspoiled readout's own moment puts the next echo."""
_OWN_IMAGE = 0.7
"""Echoes in one readout make separate images if they lie this share of the phase encoding's extent apart."""
_LONGEST_TR = 0.2
"""Seconds after which too little is left of a pathway for its echo to disturb another's."""


class Orders(NamedTuple):
    """Every array is (readouts,) or (readouts, 3)."""

    train: np.ndarray
    """Equal for readouts that were judged together."""
    order: np.ndarray
    shift: np.ndarray
    """What the pathway adds to the k of the free induction decay, in cycles/m."""
    shared: np.ndarray
    """Whether the echo of the next order lies within the same readout."""
    apart: np.ndarray
    """The k between two such echoes if it leaves each an image of its own, and else zero."""


def _closest(points: np.ndarray) -> float:
    """How near to k = 0 any of (readouts, 3 points, 3) paths comes."""
    start, chord = points[:, :-1], np.diff(points, axis=1)
    share = -np.sum(start * chord, axis=2) / np.maximum(np.sum(chord**2, axis=2), 1e-12)
    return float(np.linalg.norm(start + share.clip(0, 1)[..., None] * chord, axis=2).min())


def _trains(points: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """For each readout, how many jumps through k-space lie between it and the first readout after its pulse."""
    length = np.linalg.norm(np.diff(points, axis=1), axis=2).sum(axis=1)
    jumps = (
        np.linalg.norm(np.diff(points[:, 1], axis=0), axis=1) > _JUMP * np.maximum(length[1:], length[:-1]) + _ROUNDING
    )
    count = np.append(0, np.cumsum(jumps))[: len(pulse)]
    return count - count[np.searchsorted(pulse, pulse)]


def _steady_order(points: np.ndarray, step: np.ndarray, near: float) -> int:
    """The order under which paths that miss the centre come `near` it; zero if there is none."""
    ideal = -points.mean(axis=(0, 1)) @ step / (step @ step)
    distance, order = min((_closest(points + n * step), n) for n in (int(np.floor(ideal)), int(np.ceil(ideal))))
    return order if distance < min(near, _closest(points) / 4) else 0


def _holds_next_echo(points: np.ndarray, step: np.ndarray, near: float) -> bool:
    """Whether paths along `step` pass the echo of a neighbouring order as well as their own."""
    chord = points[:, 2] - points[:, 0]
    if np.any(np.abs(chord @ step) <= 0.99 * np.linalg.norm(chord, axis=1) * np.linalg.norm(step)):
        return False
    inner = points[:, 1:2] + _INNER * (points - points[:, 1:2])
    return _closest(inner) < near and min(_closest(inner + step), _closest(inner - step)) < 0.1 * near


def find_orders(
    points: np.ndarray, pulse: np.ndarray, moment: np.ndarray, interval: np.ndarray, stored: np.ndarray
) -> Orders:
    """The pathway whose echo each readout passes, where that is not the free induction decay.

    Args:
        points: (readouts, 3, 3) the free induction decay's k at the start, the middle and the end of each readout.
        pulse: (readouts,) the pulse before each, rising.
        moment: (readouts, 3) the gradient moment between that pulse and the one before it.
        interval: (readouts,) the time between those two, in s.
        stored: (moments, 3) those that a preparation may have stored along z, for a stimulated echo.
    """
    train = _trains(points, pulse)
    order, shift, shared = np.zeros(len(pulse), int), np.zeros((len(pulse), 3)), np.zeros(len(pulse), bool)
    apart = np.zeros((len(pulse), 3))
    by_train, stored = np.argsort(train, kind="stable"), np.vstack([np.zeros(3), stored, -stored])
    for chosen in np.split(by_train, np.flatnonzero(np.diff(train[by_train])) + 1):
        if len(chosen) < 2:
            continue
        step, own = np.median(moment[chosen], axis=0), points[chosen]
        size, near = np.linalg.norm(step), _NEAR * np.ptp(own, axis=(0, 1)).max() + _ROUNDING
        alike = np.linalg.norm(moment[chosen] - step, axis=1) <= _SAME_MOMENT * size
        steady, misses = size > near and alike.mean() >= _STEADY_SHARE, _closest(own) > near
        if misses and steady and (best := _steady_order(own, step, near)):
            order[chosen], shift[chosen] = best, best * step
        elif misses:
            distances = np.linalg.norm(own.mean(axis=(0, 1)) + stored, axis=1)
            shift[chosen] = stored[distances.argmin()] * (distances.min() < 2 * near)
        if steady and np.median(interval[chosen]) < _LONGEST_TR:
            shared[chosen] = _holds_next_echo(own + shift[chosen[0]], step, near)
            across = own[:, 1] - np.outer(own[:, 1] @ step, step) / size**2
            apart[chosen] = step * (shared[chosen[0]] and size > _OWN_IMAGE * np.ptp(across, axis=0).max())
    return Orders(train, order, shift, shared, apart)


def echo_parts(kspace: np.ndarray, count: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The first sample of each part, if readouts are cut midway between their echoes, which lie `apart`."""
    first, steps = np.cumsum(count) - count, np.sum(apart**2, axis=1)
    along = np.sum(kspace * np.repeat(apart / np.where(steps > 0, steps, np.inf)[:, None], count, axis=0), axis=1)
    start, end = along[first], along[first + count - 1]
    middle, reach = (start + end) / 2, _INNER * np.abs(end - start) / 2
    lowest, highest = np.repeat(np.ceil(middle - reach), count), np.repeat(np.floor(middle + reach), count)
    # A sample that lies just midway begins the later part, as that at −N/2 begins a line.
    nearest = np.rint(along + 0.1 * np.repeat((end - start) / count, count)).clip(lowest, highest)
    return np.union1d(first, np.flatnonzero(np.diff(nearest)) + 1)
