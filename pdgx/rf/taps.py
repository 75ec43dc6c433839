"""Fourier taps: a selective pulse as a sparse coupling between orders along its direction."""

import math
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Taps:
    """The orders Δ that a pulse couples by, in R(z) = Σ R[Δ]·exp(i2π·Δ·z/L), and how to get them from a grid."""

    direction: np.ndarray
    length: float
    """The period L, m."""
    grid: np.ndarray
    """(points,) positions along `direction` at which the pulse is solved."""
    shifts: np.ndarray
    """(taps,) the orders Δ."""
    transform: np.ndarray
    """(taps, points) from values on the grid to taps."""


def all_taps(direction: np.ndarray, extent: tuple[float, float], length: float, reach: float, accuracy: float) -> Taps:
    """Every tap of a domain of `length` around the voxels' `extent`, for a pulse that covers `reach` cycles/m.

    Taps repeat with the period, so a profile that differs between the two ends needs many. Where the domain has
    room beyond the voxels, the profile is faded there to the mean of its ends, which no voxel sees.
    """
    centre, room = (extent[0] + extent[1]) / 2, (length - (extent[1] - extent[0])) / 2
    steepness = math.sqrt(-math.log(accuracy))
    fade = room * reach > 0.5
    points = 2 ** math.ceil(math.log2(max(64, 12 * reach * length, fade and 2 * steepness**2 * length / room)))
    local = (np.arange(points) + 0.5) / points * length - length / 2
    window = np.ones(points)
    if fade:
        depth = (np.abs(local) - (length - room) / 2) / (room / 2)
        window = np.array([math.erfc(steepness * each) / 2 for each in depth])
    shifts = np.arange(1 - points // 2, points // 2)
    waves = np.exp(-2j * np.pi * np.outer(shifts, (local + centre) / length)) / points
    transform = waves * window
    transform[:, [0, -1]] += (waves @ (1 - window))[:, None] / 2
    return Taps(direction, length, local + centre, shifts, transform)


def keep_taps(taps: Taps, energy: np.ndarray, left_out: float) -> Taps:
    """The fewest taps that hold all but a share `left_out` of each column of the (taps, cases) `energy`."""
    share = energy / energy.sum(axis=0)
    order = np.argsort(share, axis=0, kind="stable")
    needed = np.zeros(share.shape, bool)
    np.put_along_axis(needed, order, np.cumsum(np.take_along_axis(share, order, axis=0), axis=0) > left_out, axis=0)
    kept = np.asarray(needed.any(axis=1))
    kept = kept | kept[::-1] | (taps.shifts == 0)  # a real rotation has taps in mirrored pairs
    return replace(taps, shifts=taps.shifts[kept], transform=taps.transform[kept])
