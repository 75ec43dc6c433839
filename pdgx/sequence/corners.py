"""Building a gradient axis from pieces, for all readers. Times here are in any one unit."""

import numpy as np

from pdgx.sequence.model import Gradient


def ragged_indices(first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The ranges first[i], ..., first[i] + count[i] - 1, one after another."""
    return np.arange(count.sum()) + np.repeat(first - (np.cumsum(count) - count), count)


def simplify(times: np.ndarray, values: np.ndarray) -> Gradient:
    """The same waveform without corners that change nothing."""
    if not values.any():
        return Gradient(np.zeros(0), np.zeros(0))
    same = times[1:] == times[:-1]
    keep = np.concatenate([[True], ~(same[1:] & same[:-1]), [True]])
    times, values = times[keep], values[keep]
    keep = np.concatenate([[True], (times[1:] != times[:-1]) | (values[1:] != values[:-1])])
    times, values = times[keep], values[keep]
    level = np.concatenate([[values[0] == 0], values[1:] == values[:-1], [values[-1] == 0]])
    keep = ~(level[1:] & level[:-1])
    return Gradient(times[keep], values[keep] + 0.0)


def both_sides(gradient: Gradient, times: np.ndarray) -> np.ndarray:
    """(times, 2) the value just before and just after each time."""
    sides = np.zeros((len(times), 2))
    corners, values = gradient.times, gradient.values
    for column, after in enumerate((np.searchsorted(corners, times, "left"), np.searchsorted(corners, times, "right"))):
        inside = (after > 0) & (after < len(corners))
        after = after[inside]
        share = (times[inside] - corners[after - 1]) / (corners[after] - corners[after - 1])
        between = values[after - 1] + share * (values[after] - values[after - 1])
        sides[inside, column] = np.where(share == 1, values[after], between)
    return sides


def add(layers: list[Gradient]) -> Gradient:
    """The sum of waveforms on one axis."""
    if len(layers) == 1:
        return layers[0]
    times = np.unique(np.concatenate([np.zeros(0), *(layer.times for layer in layers)]))
    sides = np.zeros((len(times), 2))
    for layer in layers:
        sides += both_sides(layer, times)
    return simplify(np.repeat(times, 2), sides.ravel())
