"""Gradient events: straight lines between corners on the gradient raster."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pdgx.errors import PdgxError
from pdgx.sequence.model import GAMMA

RASTER = 10e-6
"""The raster of gradients and blocks in s."""
MAX_GRADIENT = 40e-3 * GAMMA
"""Hz/m on each logical axis."""
MAX_SLEW = 180 * GAMMA
"""Hz/m/s on each logical axis."""


def ticks(time: float) -> int:
    """The fewest raster steps that hold `time`."""
    return math.ceil(time / RASTER - 1e-6)


@dataclass(frozen=True)
class Lobe:
    """A gradient on one logical axis (0 read, 1 phase, 2 slice) that starts and ends at zero."""

    axis: int
    corners: tuple[int, ...]
    """Raster steps from the start of the block, increasing."""
    values: tuple[float, ...]
    """Hz/m."""

    @property
    def duration(self) -> float:
        return self.corners[-1] * RASTER

    @property
    def area(self) -> float:
        """Cycles/m."""
        return float(np.trapezoid(self.values, self.corners)) * RASTER

    def scaled(self, factor: float) -> "Lobe":
        return Lobe(self.axis, self.corners, tuple(factor * value for value in self.values))


def _trapezoid(axis: str, amplitude: float, ramp: int, flat: int, delay: int = 0) -> Lobe:
    if flat == 0:
        return Lobe("xyz".index(axis), (delay, delay + ramp, delay + 2 * ramp), (0.0, amplitude, 0.0))
    corners = (delay, delay + ramp, delay + ramp + flat, delay + 2 * ramp + flat)
    return Lobe("xyz".index(axis), corners, (0.0, amplitude, amplitude, 0.0))


def plateau(axis: str, amplitude: float, flat: float, *, delay: float = 0.0) -> Lobe:
    """A trapezoid that holds `amplitude` (Hz/m) for `flat` (s), with the shortest ramps."""
    if abs(amplitude) > MAX_GRADIENT:
        way_out = "use a thicker slice" if axis == "z" else "use a longer readout, a smaller matrix or a larger fov"
        raise PdgxError(f"the {axis} gradient needs {abs(amplitude) / GAMMA * 1e3:.0f} mT/m, over 40; {way_out}.")
    return _trapezoid(axis, amplitude, max(1, ticks(abs(amplitude) / MAX_SLEW)), ticks(flat), ticks(delay))


def shortest(*areas: float) -> float:
    """The least duration in s in which each of the areas (cycles/m) can be played."""
    area = max(map(abs, areas))
    ramp = max(1, min(ticks(math.sqrt(area / MAX_SLEW)), ticks(MAX_GRADIENT / MAX_SLEW)))
    peak = min(MAX_GRADIENT, MAX_SLEW * ramp * RASTER)
    return (ramp + max(ramp, ticks(area / peak))) * RASTER


def trapezoid(axis: str, area: float, duration: float | None = None) -> Lobe:
    """A trapezoid of `area` (cycles/m). Those of one duration share corners, and so rotate into trapezoids."""
    steps = ticks(shortest(area) if duration is None else duration)
    ramp = min(steps // 2, ticks(MAX_GRADIENT / MAX_SLEW))
    return _trapezoid(axis, area / ((steps - ramp) * RASTER), ramp, steps - 2 * ramp)


def trapezoids(areas: Iterable[float], duration: float | None = None) -> list[Lobe]:
    """Simultaneous trapezoids on the three axes."""
    areas = list(areas)
    duration = shortest(*areas) if duration is None else duration
    return [trapezoid(axis, area, duration) for axis, area in zip("xyz", areas, strict=True) if area]


def arbitrary_gradient(axis: str, values: np.ndarray, *, delay: float = 0.0) -> Lobe:
    """A waveform through `values` (Hz/m), one on each raster edge; the first and the last are zero."""
    first = ticks(delay)
    return Lobe("xyz".index(axis), tuple(range(first, first + len(values))), tuple(map(float, values)))


def rotate(lobes: list[Lobe], rotation: np.ndarray) -> list[Lobe]:
    """The sum of `lobes` on the physical axes; column a of `rotation` is the direction of logical axis a."""
    rotated = []
    for axis, row in enumerate(rotation.tolist()):
        parts = [(row[lobe.axis], lobe) for lobe in lobes if abs(row[lobe.axis]) > 1e-14 and any(lobe.values)]
        if len(parts) == 1:
            weight, lobe = parts[0]
            rotated.append(Lobe(axis, lobe.corners, lobe.scaled(weight).values))
        elif parts:
            corners = sorted({corner for _, lobe in parts for corner in lobe.corners})
            values = np.sum([weight * np.interp(corners, lobe.corners, lobe.values) for weight, lobe in parts], axis=0)
            rotated.append(Lobe(axis, tuple(corners), tuple(values.tolist())))
    return rotated
