"""What each pulse is aimed at, read from its spectrum. These figures label data and never enter the physics."""

from dataclasses import dataclass

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.sequence.model import PulseShape, Sequence
from pdgx.sequence.moments import gradient_at

_WEAKEST_SELECTION = 1.0
"""Gradients under this many Hz/m are rounding."""


@dataclass(frozen=True, eq=False)
class Bands:
    """The small-tip pass band of every pulse; each array is (pulses,) or (pulses, 3)."""

    flip: np.ndarray
    """Radians at the peak of the spectrum. An adiabatic sweep comes out well above π/2."""
    frequency: np.ndarray
    """Middle of the band in Hz, modulation of the shape included."""
    width: np.ndarray
    """Full width at half maximum in Hz, summed over the bands of a multiband pulse."""
    phase: np.ndarray
    """Radians at the pulse's centre."""
    gradient: np.ndarray
    """Hz/m at the pulse's centre; zero for a pulse that selects no slice."""


def _band(shape: PulseShape) -> tuple[float, float, float, float]:
    """Peak (s), middle (Hz) and width (Hz) of the envelope's spectrum, and its phase at the peak."""
    cells = int(np.clip(len(shape.samples), 64, 4096))
    edges = np.linspace(shape.edges[0], shape.edges[-1], cells + 1)
    area = np.concatenate([[0.0], np.cumsum(to_numpy(shape.samples) * np.diff(shape.edges))])
    spectrum = np.fft.fft(np.diff(np.interp(edges, shape.edges, area)), 32 * cells)
    height = np.abs(spectrum)
    if not height.any():
        return 0.0, 0.0, 0.0, 0.0
    frequencies = np.fft.fftfreq(len(spectrum), edges[1] - edges[0])
    excess = np.maximum(height - height.max() / 2, 0.0)
    peak = height.argmax()
    phase = np.angle(spectrum[peak]) + 2 * np.pi * frequencies[peak] * (shape.centre - edges[:2].mean())
    return height[peak], round(frequencies @ excess / excess.sum(), 3), np.count_nonzero(excess) * frequencies[1], phase


def pulse_bands(sequence: Sequence, larmor: float) -> Bands:
    """The bands of a sequence's pulses at a Larmor frequency in Hz."""
    pulses = sequence.pulses
    peak, middle, width, phase = np.array([_band(shape) for shape in pulses.shapes]).reshape(-1, 4)[pulses.shape].T
    amplitude = to_numpy(pulses.amplitude)
    carrier = pulses.frequency + pulses.frequency_ppm * 1e-6 * larmor
    phase = phase + np.angle(amplitude) + to_numpy(pulses.phase) + pulses.phase_ppm * 1e-6 * larmor
    gradient = gradient_at(sequence, pulses.centre)
    return Bands(
        flip=2 * np.pi * np.abs(amplitude) * peak,
        frequency=carrier + middle,
        width=width,
        phase=phase + 2 * np.pi * carrier * (pulses.centre - pulses.start),
        gradient=gradient * (np.linalg.norm(gradient, axis=1, keepdims=True) > _WEAKEST_SELECTION),
    )
