"""Where the isochromats go, and how many make the mean over a voxel exact."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pdgx.validation._timeline import Timeline

FORGOTTEN = 18.0
"""What has been transverse for this many T2 is below 2e-8 and needs no resolving."""
PANEL = 2048
"""The most Gauss-Legendre nodes in one rule; more are split over equal panels."""


def polynomial_degree(cycles: float) -> int:
    """The degree that represents a wave of `cycles` periods over an interval to about 1e-8."""
    angle = math.pi * cycles
    return 0 if angle < 1e-7 else math.ceil(angle + 7 * angle ** (1 / 3) + 2)


@functools.lru_cache(maxsize=64)
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` nodes on (−½, ½) and their weights, which sum to one."""
    from scipy.special import roots_legendre

    panels = math.ceil(count / PANEL)
    nodes, weights = roots_legendre(math.ceil(count / panels))
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels - 0.5
    return nodes.ravel(), np.tile(weights, panels) / (2 * panels)


def _greatest_sum(gains: np.ndarray, costs: np.ndarray, budget: float) -> float:
    """The most that can be gained within a budget, if items may be taken in part."""
    order = np.argsort(costs / np.maximum(gains, 1e-30))
    return float(np.interp(budget, np.cumsum(np.r_[0.0, costs[order]]), np.cumsum(np.r_[0.0, gains[order]])))


def _dephasing_gaps(timeline: Timeline, transverse_start: bool) -> slice:
    """Nothing dephases before the first pulse unless it starts transverse."""
    return slice(0 if transverse_start else 1, None)


def converged_counts(timeline: Timeline, edges: np.ndarray, t2: float, transverse_start: bool) -> tuple[int, ...]:
    """Nodes along each edge of a voxel (the columns of `edges`, in m) for the most dephased echo pathway."""
    gaps = _dephasing_gaps(timeline, transverse_start)
    swept = np.array([np.abs(pulse.moments @ edges).sum(axis=0) for pulse in timeline.distinct]).reshape(-1, 3)
    lasting = np.array([pulse.durations.sum() * timeline.rf_relaxation for pulse in timeline.distinct])
    cycles = np.concatenate([swept[timeline.which], np.abs(timeline.gaps.moment[gaps] @ edges)])
    costs = np.concatenate([lasting[timeline.which], timeline.gaps.relaxation[gaps].clip(0)])
    last = np.abs(timeline.probes.moment @ edges)[(timeline.pulses_before > 0) | transverse_start]
    counts = []
    for axis in range(3):
        total = _greatest_sum(cycles[:, axis], costs, FORGOTTEN * t2) + last[:, axis].max(initial=0.0)
        count = polynomial_degree(total) // 2 + 1
        counts.append(count if count <= PANEL else math.ceil(1.05 * count))
    return tuple(counts)


@dataclass(frozen=True, eq=False)
class FrequencyComb:
    """Isochromats in frequency that give the Lorentzian decay of T2' exactly.

    Pulse centres lie a whole number of `period`s apart, so the signal is a trigonometric polynomial in a static
    frequency offset. Equally spaced offsets separate its terms, and each term then gets its own exp(−|τ|/T2').
    """

    period: float
    steps: np.ndarray
    """(pulses,) periods in each gap."""
    count: int

    def phases(self, tooth: int) -> np.ndarray:
        """(pulses,) cycles that one offset adds in each gap."""
        return self.steps * tooth % self.count / self.count

    def combine(self, values: np.ndarray, from_centre: np.ndarray, t2dash: float) -> np.ndarray:
        """The mean under the Lorentzian of (count, times) values, `from_centre` seconds after their last pulse."""
        delays = np.fft.fftfreq(self.count, 1 / self.count)[:, None] * self.period + from_centre
        return np.sum(np.fft.fft(values, axis=0) * np.exp(-np.abs(delays) / t2dash), axis=0) / self.count


def frequency_comb(timeline: Timeline, t2: float, transverse_start: bool) -> FrequencyComb:
    """The smallest comb for a timeline, whose pulse centres count to the nanosecond."""
    gaps = _dephasing_gaps(timeline, transverse_start)
    nanoseconds = np.zeros(len(timeline.which), np.int64)
    nanoseconds[gaps] = np.round(timeline.gaps.from_centre[gaps] * 1e9)
    period = int(np.gcd.reduce(nanoseconds)) or 1
    steps = nanoseconds // period
    reach = _greatest_sum(steps.astype(float), timeline.gaps.relaxation.clip(0), FORGOTTEN * t2)
    return FrequencyComb(period * 1e-9, steps, 2 * math.ceil(reach) + 1)
