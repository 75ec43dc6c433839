"""The readouts that an undersampled scan would have if it were fully sampled."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pdgx.output.acquisition import Acquisition
from pdgx.output.encoding import Axis, find_axes
from pdgx.output.grid import Grid
from pdgx.output.grouping import cluster, combine, members

_SLACK = 0.3
"""A gap between readouts may pass a whole number of steps by this share of a step without getting one more readout."""
_SPARSEST_FULL = 1.6
"""A scan with as many spokes as pixels across has gaps of π/2 steps, and is commonly taken as full."""
_LEAST_PACE = 1e-6
"""Seconds from line to line below which lines are not a train."""
_SAME_PATH = 0.05
"""Readouts are turned copies of each other if they agree to this share of a step."""


def _with_samples(scan: Acquisition, kspace: np.ndarray, precession: np.ndarray, count: np.ndarray) -> Acquisition:
    """Other readouts of the slice that all of `scan` has. Only that, and the samples' k and times, mean anything."""
    first = np.zeros(len(count), int)
    same: dict[str, Any] = {"slice_normal": scan.slice_normal[first], "slice_thickness": scan.slice_thickness[first]}
    return replace(scan, kspace=kspace, times=precession, count=count, refocused=np.zeros(len(count)), **same)


def _part(scan: Acquisition, readouts: np.ndarray) -> Acquisition:
    samples = scan.samples_of(readouts)
    own = replace(scan, slice_normal=scan.slice_normal[readouts], slice_thickness=scan.slice_thickness[readouts])
    return _with_samples(own, scan.kspace[samples], scan.precession[samples], scan.count[readouts])


def _joined(first: Acquisition, second: Acquisition) -> Acquisition:
    names = ("kspace", "precession", "count")
    return _with_samples(first, *(np.concatenate([getattr(first, name), getattr(second, name)]) for name in names))


def _steps(scan: Acquisition, axes: list[Axis]) -> np.ndarray:
    """(readouts, axes) the line of each readout along some phase axes."""
    middles = scan.kspace_at(0.5)
    steps = [np.rint((middles @ axis.direction - axis.low) / axis.step) for axis in axes]
    return np.reshape(steps, (len(axes), len(middles))).T.astype(int)


def _full_axis(scan: Acquisition, axis: Axis, fov: float, pixel: float) -> Axis:
    """A phase axis in steps that hold the field of view, with the outermost lines that may be among those skipped."""
    step = axis.step / max(1, math.ceil(axis.step * fov - 0.05))
    lines = np.unique(_steps(scan, [replace(axis, step=step)]))
    spare, edge = np.diff(lines).max(initial=1) - 1, 0.5 / pixel + 0.01 * step
    below, above = (min(spare, max(0, math.floor((edge - end) / step))) for end in (-axis.low, axis.high))
    # An even matrix has one of the two lines at its edges: the lower, unless the upper was read.
    if (below + lines[-1] + above + 1) * step * pixel > 1.001:
        below, above = (below, above - 1) if above else (max(0, below - 1), 0)
    return replace(axis, low=axis.low - below * step, high=axis.high + above * step, step=step)


def _with_lines(scan: Acquisition, axes: list[Axis]) -> Acquisition:
    """With a copy of the nearest node for each that the phase axes lack, at the time that its place in a train has."""
    steps, directions = _steps(scan, axes), np.array([axis.direction for axis in axes])
    missing = np.ones([round((axis.high - axis.low) / axis.step) + 1 for axis in axes], bool)
    missing[tuple(steps.T)] = False
    wanted, nodes = np.argwhere(missing), members(combine(*steps.T))
    if not len(wanted):
        return scan
    middles = np.add.reduceat(scan.precession, scan.first) / scan.count
    pace = np.linalg.lstsq(steps - steps.mean(axis=0), middles - middles.mean(), rcond=None)[0]
    # The lines that an echo-planar train skips are those of later shots, which run the same way as the line before.
    skips = np.array([np.diff(np.unique(lines)).max(initial=1) - 1 for lines in steps.T])
    behind = np.sign(pace) * (np.abs(pace) > _LEAST_PACE) * skips / 2
    nearest = KDTree(steps[[node[0] for node in nodes]]).query(wanted - behind)[1]
    readouts = np.concatenate([nodes[node] for node in nearest])
    moves = np.repeat(wanted, [len(nodes[node]) for node in nearest], axis=0) - steps[readouts]
    copies, moves = _part(scan, readouts), np.repeat(moves, scan.count[readouts], axis=0)
    kspace = copies.kspace + moves * [axis.step for axis in axes] @ directions
    return _joined(scan, _with_samples(scan, kspace, copies.precession + moves @ pace, copies.count))


def _turns(paths: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The copies that close the gaps between (readouts, samples) complex paths: each one's original and angle.

    The paths are in cycles per field of view. The result is None unless they are one path, turned about k = 0.
    """
    path = paths[0]
    angles = np.angle(paths @ path.conj())
    if len(path) < 2 or np.abs(paths - np.outer(np.exp(1j * angles), path)).max() > _SAME_PATH:
        return None
    # A turn by one radian moves the path this far across itself. A diameter is the same line after half a turn.
    across = np.abs(((path[1:] + path[:-1]) / 2 * np.exp(-1j * np.angle(np.diff(path)))).real).max()
    ends = path[[0, -1]] * path[-1].conj()
    period = np.pi if -ends[0].real > 0.7 * ends[1].real and abs(ends[0].imag) < 0.01 * ends[1].real else 2 * np.pi
    places = (angles + 1e-6) % period
    order = np.unique(cluster(places, 1e-4), return_index=True)[1]
    following, gaps = np.roll(order, -1), np.diff(places[order], append=places[order[0]] + period)
    pieces = np.ceil(gaps * across - _SLACK).astype(int) * (period / len(order) * across > slack)
    # Where neighbouring spokes point opposite ways, so do those between them.
    opposed = period == np.pi and np.mean(np.cos(angles[following] - angles[order]) < 0) > 0.75
    copies = [
        (after, gap * (piece / count - 1)) if opposed and piece % 2 else (before, gap * piece / count)
        for before, after, gap, count in zip(order, following, gaps, pieces, strict=True)
        for piece in range(1, count)
    ]
    originals, turns = np.reshape(copies, (-1, 2)).T
    return originals.astype(int), turns


def _with_turns(scan: Acquisition, grid: Grid, slack: float) -> Acquisition | None:
    """With turned copies of spokes or arms between those that lie over `slack` steps apart; None for other paths."""
    free = grid.places("free")
    if len(free) != 2 or np.ptp(scan.count):
        return None
    plane = grid.directions[:, free] @ [1, 1j]
    paths, found = (scan.kspace @ plane).reshape(len(scan.count), -1), []
    steps = _steps(scan, [grid.axes[at] for at in grid.places("phase")])
    for node in members(combine(np.zeros(len(paths), int), *steps.T)):
        if (turns := _turns(paths[node] * grid.fov[free].max(), slack)) is None:
            return None
        found.append((node[turns[0]], turns[1]))
    readouts, angles = map(np.concatenate, zip(*found, strict=True))
    if not len(readouts):
        return scan
    copies, moves = _part(scan, readouts), paths[readouts] * (np.exp(1j * angles) - 1)[:, None]
    kspace = copies.kspace + np.outer(moves.ravel(), plane.conj()).real
    return _joined(scan, _with_samples(scan, kspace, copies.precession, copies.count))


def _on_grid(scan: Acquisition, grid: Grid) -> tuple[Acquisition, tuple[Axis, ...]]:
    """Cartesian lines as far as the scan reaches, each point at the time of the nearest sample, and their axes."""
    axes, (read, *others) = list(grid.axes), grid.places("free")
    for at in grid.places("free"):
        reach = math.floor(axes[at].high * grid.fov[at] + 0.5)
        ends = -reach / grid.fov[at], (reach - 1) / grid.fov[at]
        axes[at] = Axis(axes[at].direction, "read" if at == read else "phase", *ends, 1 / grid.fov[at])
    order = [*grid.places("phase"), *others, read]
    lines = [np.arange(axes[at].low, axes[at].high + axes[at].step / 2, axes[at].step) for at in order]
    points, taken = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), scan.kspace @ grid.directions[:, order]
    free = slice(len(grid.places("phase")), None)
    radius = np.linalg.norm(taken[:, free], axis=1).max() + 0.5 / grid.fov[read]
    inside = np.linalg.norm(points[..., free], axis=-1) <= radius
    count, points = inside.sum(axis=-1).ravel(), points[inside]
    times = scan.precession[KDTree(taken).query(points, eps=1)[1]]
    return _with_samples(scan, points @ grid.directions[:, order].T, times, count[count > 0]), tuple(axes)


def _with_skipped(scan: Acquisition, grid: Grid, readouts: np.ndarray, skipped: np.ndarray) -> tuple[np.ndarray, Grid]:
    """The readouts with those skipped ones that lie among them, and the grid with their axes."""
    taken = _part(scan, readouts)
    for at in grid.places("phase"):
        axis = _full_axis(taken, grid.axes[at], grid.fov[at], grid.pixel[at] / 2)
        k = scan.kspace_at(0.5)[skipped] @ axis.direction
        skipped = skipped[(k > axis.low - axis.step / 2) & (k < axis.high + axis.step / 2)]
    # Leaving out a few spokes is no undersampling, and says nothing of the full scan.
    if not len(skipped) or (grid.places("free") and 2 * len(skipped) < len(readouts)):
        return readouts, grid
    both = np.concatenate([readouts, skipped])
    axes = find_axes(scan, both)
    alike = all(
        new.kind == old.kind and new.direction @ old.direction > 0.9999
        for new, old in zip(axes, grid.axes, strict=True)
    )
    return (both, replace(grid, axes=axes)) if alike else (readouts, grid)


def full_scan(
    scan: Acquisition, grid: Grid, readouts: np.ndarray, skipped: np.ndarray
) -> tuple[Acquisition, tuple[Axis, ...], bool]:
    """The samples of the full scan, its axes, and whether it begins with the samples of `readouts`.

    Args:
        grid: With the field of view that the full scan is to hold.
        skipped: Readouts of the same image that the user left out. Only their k and times are used.
    """
    known, grid = _with_skipped(scan, grid, readouts, skipped)
    full, axes, extended = _part(scan, known), list(grid.axes), len(known) > len(readouts)
    for at in grid.places("phase"):
        axes[at] = _full_axis(full, axes[at], grid.fov[at], grid.pixel[at])
    if grid.places("free"):
        turned = _with_turns(full, grid, _SPARSEST_FULL if extended else 1 + _SLACK)
        if turned is None and not extended:
            return *_on_grid(full, replace(grid, axes=tuple(axes))), False
        if turned is not None and len(turned.count) > len(full.count):
            full, found = turned, find_axes(turned, np.arange(len(turned.count)))
            step = max(axis.step for axis in found if axis.kind == "free")
            axes = [replace(axis, step=step) if axis.kind == "free" else axis for axis in axes]
    phases = [axes[at] for at in grid.places("phase")]
    return _with_lines(full, phases) if phases else full, tuple(axes), True
