"""Roughly where in space a selective pulse acts. This steers the division of work, and never the physics."""

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.rf.signature import Signature

_POINTS, _PADDING = 1024, 16


def passbands(signature: Signature, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Centres and widths in m of the small-tip passbands along `direction`, and their shift in m per Hz of carrier."""
    edges = signature.edges
    area = np.append(0.0, np.cumsum(to_numpy(signature.samples) * np.diff(edges)))
    times = np.linspace(edges[0], edges[-1], _POINTS + 1)
    envelope = np.diff(np.interp(times, edges, area))
    path = signature.excursions @ direction
    gradient = np.diff(np.interp(times, np.linspace(edges[0], edges[-1], len(path)), path)) / np.diff(times)
    weight = np.abs(envelope) + 1e-30
    mean = float(np.average(gradient, weights=weight))
    if abs(mean) <= 0.5 * np.average(np.abs(gradient), weights=weight) or not envelope.any():
        return np.zeros(1), np.array([4 / np.ptp(path)]), 0.0  # a bipolar gradient, as in spectral-spatial pulses

    spectrum = np.fft.fftshift(np.abs(np.fft.fft(envelope, _POINTS * _PADDING)))
    level = spectrum - spectrum.max() / 2
    level[[0, -1]] = -1.0
    before = np.flatnonzero(np.diff(level > 0))
    crossings = before + level[before] / (level[before] - level[before + 1]) - len(level) // 2
    low, high = (crossings[side::2] / (_PADDING * signature.duration) for side in (0, 1))
    return (low + high) / (2 * mean), (high - low) / abs(mean), 1 / mean
