"""Corners for gradients that Pulseq stores as samples at the centres of raster cells. Times are in cells."""

import numpy as np

_AGREEMENT = 2e-5
"""Share of the peak within which restored and stated values count as equal, as in the Pulseq toolbox."""


def _with_area(times: np.ndarray, values: np.ndarray, area: float) -> tuple[np.ndarray, np.ndarray]:
    """Move the last corner so that the waveform has this area, which is what its rewinders were designed for."""
    missing = area - np.diff(times) @ (values[1:] + values[:-1]) / 2
    if abs(missing) > 1e-13 * len(values) * np.abs(values).max():
        values[-1] += 2 * missing / (times[-1] - times[-2])
    return times, values


def _bends(values: np.ndarray, slack: float) -> int:
    return int(np.count_nonzero(np.abs(np.diff(values, 2)) > 4 * slack))


def centred_corners(samples: np.ndarray, first: float, last: float | None) -> tuple[np.ndarray, np.ndarray, float]:
    """Times, values and the final value of a waveform whose area is the sum of its `samples`.

    If each sample is the mean of the values at its cell's edges, those follow from `first`. They are used when they
    end on `last` (where the file gives it) and reveal straight lines, whose corners joining the samples would blunt.
    Otherwise the waveform is a curve, and its samples are joined.
    """
    count = len(samples)
    slack = _AGREEMENT * np.abs(samples).max()
    signs = 1.0 - 2 * (np.arange(count + 1) & 1)
    restored = signs * np.cumsum(signs * np.concatenate([[first], 2 * samples]))
    final = 1.5 * samples[-1] - 0.5 * samples[-min(2, count)] if last is None else last
    between = np.concatenate([[first], (samples[1:] + samples[:-1]) / 2, [final]])
    ends_well = last is None or abs(restored[-1] - last) <= slack
    if ends_well and (count == 1 or _bends(restored, slack) < 0.75 * _bends(between, slack)):
        # Rounding in the file would leave a ripple on plateaus.
        before, after = np.concatenate([samples[:1], samples]), np.concatenate([samples, samples[-1:]])
        level = (before == after) & (np.abs(restored - after) <= slack)
        level[[0, -1]] &= level[[1, -2]]
        restored[level] = after[level]
        final = float(restored[-1]) if abs(restored[-1]) > slack else 0.0
        return *_with_area(np.arange(count + 1.0), restored, samples.sum()), final
    first = samples[0] if abs(first - samples[0]) <= slack else first
    final = samples[-1] if abs(final - samples[-1]) <= slack else final
    times = np.concatenate([[0], np.arange(count) + 0.5, [count]])
    return *_with_area(times, np.concatenate([[first], samples, [final]]), samples.sum()), float(final)


def oversampled_corners(samples: np.ndarray, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and values for samples at every half cell. The area is the sum of those at the centres."""
    values = np.concatenate([[first], samples, [last]])
    return _with_area(np.arange(len(values)) / 2, values, samples[::2].sum())
