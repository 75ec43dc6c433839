"""Nodes in frequency, which stand for the states' τ where the intervals between pulses do not repeat.

The graph then counts only the usual interval, and each pathway has a further delay δ that no state records. The replay
is run at a few offsets from the voxel's frequency, which gives the Fourier transform of the amplitudes over δ. From it
each state is shared out over a few fixed delays, on which the readout applies T2' as it does to any state.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

_POINTS_PER_NODE = 16
"""Of the least-squares fit."""
_WIDTH, _FLOOR = 1 / 12, 1e-3
"""The fit's weight falls off beyond this share of the period, as pathways do, but not below the floor."""


@dataclass(frozen=True)
class FrequencyNodes:
    """Offsets of j / period Hz, for j from -order to order. Order zero ignores δ in the T2' decay."""

    order: int = 0
    period: float = 1.0
    corrects: bool = False
    """Whether they give only what δ adds to a replay of order zero. That is small, so it needs little accuracy."""

    def __len__(self) -> int:
        return 2 * self.order + 1

    @property
    def offsets(self) -> np.ndarray:
        """(nodes,) in Hz."""
        return np.arange(-self.order, self.order + 1) / self.period

    @property
    def delays(self) -> np.ndarray:
        """(delays,) in s, closest together near zero."""
        half = math.ceil(0.7 * self.order)
        place = np.arange(-half, half + 1) / max(half, 1)
        return self.period / 2 * place * (0.4 + 0.6 * place**2)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """(delays, nodes): each row's waves add up to the triangle that interpolates linearly at its delay."""
        count, delays = len(self), self.delays
        delta = np.fft.fftfreq(_POINTS_PER_NODE * count + 1) * self.period
        squares = (1 / (1 + (delta / (_WIDTH * self.period)) ** 2) + _FLOOR) ** 2
        triangles = np.array([np.interp(delta, delays, row) for row in np.eye(len(delays))])
        # The normal equations are Fourier transforms. A last one makes the fit exact at a delay of zero, which is that
        # of free induction, the strongest pathway by far.
        node, matrix = np.arange(-self.order, self.order + 1), 1 - np.eye(count + 1)
        matrix[:count, :count] = np.fft.fft(squares).real[node[:, None] - node]
        wanted = np.column_stack([np.fft.fft(triangles * squares)[:, node], triangles[:, 0]])
        weights = np.linalg.solve(matrix, wanted.T)[:count].T
        weights[len(weights) // 2, self.order] -= self.corrects
        return weights

    def finer(self, wider: bool) -> "FrequencyNodes":
        """Half as many nodes again, for delays that are longer or closer together."""
        order = math.ceil(1.5 * self.order)
        return FrequencyNodes(order, self.period * order / self.order if wider else self.period, self.corrects)
