"""What the gradients do over intervals: exact moments, and the integrals that b-values need."""

import math
from dataclasses import dataclass

import numpy as np

from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import inlined
from pdgx.sequence.model import Gradient

DURATION, K_INTEGRAL, K_PRODUCTS, COLUMNS = 3, 4, 7, 13
"""Where the parts of a row of `Encoding.table` start. The moment comes first."""
COORDINATE = DURATION + 1
"""The width of a state's coordinate (kx, ky, kz, τ), which is what a row's first columns add to."""
FIRST_AXIS, SECOND_AXIS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)
"""The six elements of a symmetric matrix, in the order that all of pdgx uses: xx, yy, zz, xy, xz, yz."""
B_SCALE = 4 * math.pi**2
_GAUSS = math.sqrt(0.15)
"""The outer nodes of the three-point Gauss rule on an interval of one, which is exact for a product of two moments."""


@dataclass(frozen=True, eq=False)
class Encoding:
    """Intervals, with κ(t) = ∫G dt in cycles/m from the start of each."""

    table: np.ndarray
    """(intervals, COLUMNS): κ at the end, the duration, ∫κ dt, and the six ∫κa·κb dt."""

    def __getitem__(self, index: np.ndarray | slice) -> "Encoding":
        return Encoding(self.table[index] if isinstance(index, slice) else np.take(self.table, index, axis=0))

    @property
    def moment(self) -> np.ndarray:
        """(intervals, 3) κ at the end."""
        return self.table[:, :DURATION]

    @property
    def duration(self) -> np.ndarray:
        """(intervals,) in s."""
        return self.table[:, DURATION]

    @property
    def shift(self) -> np.ndarray:
        """(intervals, COORDINATE) what each interval adds to the coordinate of a transverse state."""
        return self.table[:, :COORDINATE]

    @property
    def k_integral(self) -> np.ndarray:
        """(intervals, 3) ∫κ dt."""
        return self.table[:, K_INTEGRAL:K_PRODUCTS]

    def b_values(self, k: np.ndarray, elements: int, transverse: np.ndarray | float = 1.0) -> np.ndarray:
        """(intervals, elements) b in s/m² of states that enter at (intervals, 3) `k`; each loses exp(-b @ D).

        With one element it is the b-value 4π²∫|k + κ|² dt, and with six the b-matrix with its off-diagonal elements
        doubled. A longitudinal state keeps its k.
        """
        first, second = list(FIRST_AXIS[: max(elements, 3)]), list(SECOND_AXIS[: max(elements, 3)])
        ka, kb, lever = k[:, first], k[:, second], self.k_integral
        moving = ka * lever[:, second] + kb * lever[:, first] + self.table[:, K_PRODUCTS : K_PRODUCTS + len(first)]
        b = B_SCALE * (ka * kb * self.duration[:, None] + moving * np.reshape(transverse, (-1, 1)))
        return b @ np.ones((3, 1)) if elements == 1 else b * [1, 1, 1, 2, 2, 2]


@inlined
def b_element(table: np.ndarray, row: int, element: int, a: int, b: int, ka: float, kb: float, moves: float) -> float:
    """One element of the b-matrix, for kernels: `Encoding.b_values` without the doubling."""
    moving = ka * table[row, K_INTEGRAL + b] + kb * table[row, K_INTEGRAL + a] + table[row, K_PRODUCTS + element]
    return B_SCALE * (ka * kb * table[row, DURATION] + moves * moving)


def encode(gradients: tuple[Gradient, ...], origins: np.ndarray, times: np.ndarray) -> Encoding:
    """Exact integrals from each origin to its time. Rising times after one origin share their work."""
    table = np.zeros((len(times), COLUMNS))
    corners, values = (
        tuple(np.require(getattr(axis, name), float, ["C", "W"]) for axis in gradients) for name in ("times", "values")
    )
    origins, times, following = np.array(origins, float), np.array(times, float), np.zeros((3, len(times)), np.int64)
    anew = times <= origins
    anew[:1], anew[1:] = True, anew[1:] | (origins[1:] != origins[:-1]) | (times[1:] < times[:-1])
    following[:, anew] = [np.searchsorted(each, origins[anew], side="right") for each in corners]
    _integrate(corners, values, origins, times, following, np.zeros((4, 3)), table)
    return Encoding(table)


@kernel
def _integrate(
    corners: tuple[np.ndarray, ...],
    values: tuple[np.ndarray, ...],
    origins: np.ndarray,
    times: np.ndarray,
    following: np.ndarray,
    work: np.ndarray,
    table: np.ndarray,
) -> None:
    """`following` holds each axis's first corner after each origin, in the rows that do not go on from the one before.
    It is moved on as the corners are passed."""
    now = 0.0
    for row in range(len(times)):
        if row and origins[row] == origins[row - 1] and times[row] >= now:
            for column in range(COLUMNS):
                table[row, column] = table[row - 1, column]
            for axis in range(3):
                following[axis, row] = following[axis, row - 1]
        else:
            now = origins[row]
        while now < times[row]:
            stop = times[row]
            for axis in range(3):
                knots, at = corners[axis], following[axis, row]
                while at < len(knots) and knots[at] <= now:
                    at += 1
                following[axis, row] = at
                stop = min(stop, knots[at]) if at < len(knots) else stop
            width = stop - now
            for axis in range(3):
                knots, levels, at = corners[axis], values[axis], following[axis, row]
                level, slope, k = 0.0, 0.0, table[row, axis]
                if 0 < at < len(knots):
                    slope = (levels[at] - levels[at - 1]) / (knots[at] - knots[at - 1])
                    level = levels[at - 1] + slope * (now - knots[at - 1])
                for node in range(3):
                    t = width * (0.5 + (node - 1) * _GAUSS)
                    work[node, axis] = k + t * (level + slope * t / 2)
                table[row, axis] += width * (level + slope * width / 2)
                table[row, K_INTEGRAL + axis] += width * (k + width * (level / 2 + slope * width / 6))
            for element in range(6):
                a, b = FIRST_AXIS[element], SECOND_AXIS[element]
                outer = work[0, a] * work[0, b] + work[2, a] * work[2, b]
                table[row, K_PRODUCTS + element] += width * (5 * outer + 8 * work[1, a] * work[1, b]) / 18
            now = stop
        table[row, DURATION] = times[row] - origins[row]
