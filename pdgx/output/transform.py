"""From the samples of one frame to its pixels: pixel size · Σ weight · sample · exp(i2π·k·x).

A pixel then holds the signal that comes from it, whatever the trajectory. Cartesian axes are summed at the true k,
so half steps, reversed lines and ramp sampling need no case of their own.
"""

import numpy as np

from pdgx.output.acquisition import Acquisition
from pdgx.output.grid import Grid
from pdgx.output.grouping import cluster, combine, members


def _waves(grid: Grid, place: int, k: np.ndarray) -> np.ndarray:
    """(k, pixels) exp(i2π·k·x) times the pixel size along one axis."""
    return np.exp(2j * np.pi * np.outer(k, grid.positions(place))) * grid.pixel[place]


def _widths(k: np.ndarray) -> np.ndarray:
    """The stretch of a line that each sample stands for, shared between samples at one place."""
    place = cluster(k, 1e-3 * np.ptp(k) / len(k))
    copies = np.bincount(place)
    if len(copies) < 2:
        return np.zeros(len(k))
    return (np.gradient(np.bincount(place, k) / copies) / copies)[place]


def _sum_lines(grid: Grid, k: np.ndarray, values: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """(lines, coils, pixels) along the read axis. Lines with the same samples share one matrix."""
    (place,) = grid.places("read")
    patterns: dict[bytes, list[int]] = {}
    for index, samples in enumerate(lines):
        patterns.setdefault(np.rint(k[samples, place] * grid.fov[place] * 1e4 + 0.3).tobytes(), []).append(index)
    summed = np.empty((len(lines), values.shape[1], grid.matrix[place]), complex)
    for indices in patterns.values():
        samples = np.array([lines[index] for index in indices])
        along = k[samples[0], place]
        summed[indices] = np.tensordot(values[samples], _widths(along)[:, None] * _waves(grid, place, along), (1, 0))
    return summed


def _sum_planes(
    grid: Grid, k: np.ndarray, values: np.ndarray, planes: list[np.ndarray], known: dict[bytes, np.ndarray]
) -> np.ndarray:
    """(planes, coils, pixels...) over the axes that are off any grid. `known` keeps weights between calls."""
    import finufft

    from pdgx.output.density import density_weights, weigh

    places = grid.places("free")
    matrix = tuple(grid.matrix[place] for place in places)
    gap = grid.axes[places[0]].step * float(grid.fov[places].max())
    summed = np.empty((len(planes), values.shape[1], *matrix), complex)
    plan = finufft.Plan(1, matrix, values.shape[1], eps=1e-7, isign=1, nthreads=1)
    for index, samples in enumerate(planes):
        points = k[samples][:, places] * grid.fov[places]
        key = np.rint(points * 100 + 0.3).tobytes()
        if key not in known:
            known[key] = density_weights(points, gap)
        plan.setpts(*np.ascontiguousarray((2 * np.pi * points / matrix).T))
        summed[index] = plan.execute(weigh(values[samples].T, points, known[key], gap)) / np.prod(matrix)
    return summed


def transform_frame(
    acquisition: Acquisition, grid: Grid, readouts: np.ndarray, values: np.ndarray, known: dict[bytes, np.ndarray]
) -> np.ndarray:
    """The (coils, x, y, z) image of the (samples, coils) `values` of some readouts. Missing lines count as zero."""
    k = acquisition.kspace[acquisition.samples_of(readouts)] @ grid.directions
    phases, inner = grid.places("phase"), grid.places("read", "free")
    count = acquisition.count[readouts]
    middles = acquisition.kspace_at(0.5)[readouts] @ grid.directions
    steps = [
        np.rint((middles[:, place] - grid.axes[place].low) / grid.axes[place].step).astype(int) for place in phases
    ]
    node = combine(np.zeros(len(readouts), int), *steps)
    groups = members(np.repeat(node, count))
    if grid.places("free"):
        summed = _sum_planes(grid, k, values, groups, known)
    elif inner:
        summed = _sum_lines(grid, k, values, groups)
    else:
        summed = np.array([values[samples].mean(axis=0) for samples in groups])

    leaders = np.unique(node, return_index=True)[1]
    sampled = [np.unique(step[leaders], return_inverse=True) for step in steps]
    image = np.zeros((*(len(lines) for lines, _ in sampled), *summed.shape[1:]), complex)
    image[tuple(where for _, where in sampled)] = summed if phases else summed[0]
    for place, (lines, _) in zip(phases, sampled, strict=True):
        axis = grid.axes[place]
        image = np.tensordot(image, axis.step * _waves(grid, place, axis.low + lines * axis.step), (0, 0))
    order = np.argsort(inner + phases)
    return image.transpose(0, *(1 + order)).reshape(values.shape[1], *grid.matrix)
