"""Exact integrals of the gradient waveforms."""

import numpy as np

from pdgx.sequence.model import Gradient, Sequence


def _locate(gradient: Gradient, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each time: the corner before it, the time spent since that corner, and the slope there."""
    corner = np.clip(np.searchsorted(gradient.times, times, side="right") - 1, 0, len(gradient.times) - 2)
    width = gradient.times[corner + 1] - gradient.times[corner]
    slope = (gradient.values[corner + 1] - gradient.values[corner]) / np.where(width > 0, width, np.inf)
    return corner, np.clip(times - gradient.times[corner], 0.0, width), slope


def ramp_at(gradient: Gradient, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Value and slope of a used axis just after each time."""
    corner, elapsed, slope = _locate(gradient, times)
    inside = (times >= gradient.times[0]) & (times < gradient.times[-1])
    return inside * (gradient.values[corner] + slope * elapsed), inside * slope


def gradient_at(sequence: Sequence, times: np.ndarray) -> np.ndarray:
    """(times, 3) gradient in Hz/m; at a jump, the value after it."""
    values = np.zeros((len(times), 3))
    for axis, gradient in enumerate(sequence.gradients):
        if len(gradient.times) > 1:
            values[:, axis] = ramp_at(gradient, times)[0]
    return values


def moment_at(sequence: Sequence, times: np.ndarray) -> np.ndarray:
    """(times, 3) ∫G dt from the start of the sequence, in cycles/m."""
    return integrate(sequence.gradients, times)


def integrate(gradients: tuple[Gradient, ...], times: np.ndarray) -> np.ndarray:
    """(times, 3) ∫G dt from each axis's first corner."""
    moments = np.zeros((len(times), 3))
    for axis, gradient in enumerate(gradients):
        if len(gradient.times) > 1:
            areas = np.diff(gradient.times) * (gradient.values[1:] + gradient.values[:-1]) / 2
            corner, elapsed, slope = _locate(gradient, times)
            before = np.concatenate([[0.0], np.cumsum(areas)])[corner]
            moments[:, axis] = before + elapsed * (gradient.values[corner] + slope * elapsed / 2)
    return moments
