"""How the readout windows see the nodes of a voxel.

Where k stands still along the nodes during a window, the window is one view: a single sum over nodes serves all its
samples. Where k moves along them, the sum is taken at a few anchor samples and blended in between.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.pivoting import pivoted_cholesky
from pdgx.indexing import distinct, expand, members, starts_of
from pdgx.timeline.encoding import DURATION, Encoding
from pdgx.timeline.windows import MAX_SAMPLES, Windows
from pdgx.voxels.shape import VoxelShape

_NEGLIGIBLE = 0.01
"""Cycles across a voxel, as a share of the accuracy, that count as none."""
_ALIKE, _TOGETHER, _RIDGE = 0.1, 256, 1e-15
"""Paths within so many cycles may share their anchors, this many at a time; and a guard against anchors that
coincide."""
_SEVERAL, _STILL, _BARELY = 4, 1e-5, 0.1
"""Windows in a step; the cycles across the voxel that only rounding moves a path by; and the standard deviation of the
cycles that two points can stand for."""


@dataclass(frozen=True, eq=False)
class Views:
    """The views of some windows, in time order."""

    windows: Windows
    geometry: VoxelShape
    resolved: np.ndarray
    """(3,) the voxel's edges that nodes integrate over."""
    averaged: np.ndarray
    """(3,) the edges along which a term takes the voxel's response in closed form."""
    negligible: float
    """A number of cycles across the voxel that counts as none."""
    sweep: np.ndarray
    """(paths, 3) how many cycles across each edge of the voxel a path covers."""
    moving: np.ndarray
    """(paths, 3) whether the path moves along each edge."""
    window: np.ndarray
    """(views,)."""
    step: np.ndarray
    blend_start: np.ndarray
    """(views,) where in `blend` the view's weight in each sample of its window starts."""
    blend: np.ndarray
    shift: np.ndarray
    """(shifts, 3) cycles along resolved edges from a pulse to an anchor: the distinct ones of each step."""
    shift_step: np.ndarray
    view_shift: np.ndarray
    """(views,) row of `shift`."""
    weigh: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """For spot checks: a factor on each term, from its window and its k at the first sample."""


def find_views(windows: Windows, geometry: VoxelShape, resolved: np.ndarray, accuracy: float) -> Views:
    """The views of some windows, good to `accuracy` times a state's magnitude."""
    (low, high), negligible = windows.path_range(geometry.edges), _NEGLIGIBLE * accuracy
    moving = np.maximum(-low, high) > negligible
    crossing = np.flatnonzero((moving & resolved).any(axis=1))
    kind, kinds = np.zeros(len(moving), np.int64), [(np.zeros(1, np.int64), np.ones((1, MAX_SAMPLES)))]
    for paths, found in _blends(windows, crossing, geometry.edges[:, resolved], accuracy):
        kind[paths] = len(kinds)
        kinds.append(found)
    counts, lengths = np.array([blend.shape for _, blend in kinds]).T
    window, within = expand(counts[kind[windows.path]])
    path, step = windows.path[window], windows.step[window]
    anchor = (
        windows.path_start[path] + np.concatenate([each for each, _ in kinds])[starts_of(counts)[kind[path]] + within]
    )
    moment = windows.lead.moment[window] + (windows.paths[anchor].moment if len(crossing) else 0.0)
    shift = moment @ geometry.edges * resolved
    first, view_shift = distinct(step, *np.round(shift / negligible).T[resolved])
    return Views(
        windows=windows,
        geometry=geometry,
        resolved=resolved,
        averaged=~resolved,
        negligible=negligible,
        sweep=high - low,
        moving=moving,
        window=window,
        step=step,
        blend_start=starts_of(counts * lengths)[kind[path]] + lengths[kind[path]] * within,
        blend=np.concatenate([blend.ravel() for _, blend in kinds]),
        shift=shift[first],
        shift_step=step[first],
        view_shift=view_shift,
    )


def steadied(spots: Windows, geometry: VoxelShape, resolved: np.ndarray) -> Windows:
    """Spot windows with about the same energies, in two views for each step, if k barely moves along the nodes.

    That is so in the EPI trains of a tilted phantom. The windows then take turns at the two Gauss points of that k.
    """
    _, first, step, counts = np.unique(spots.step, return_index=True, return_inverse=True, return_counts=True)
    if counts.min() < _SEVERAL:
        return spots
    paths, start = spots.along(np.arange(len(spots.path_length)))
    lead, side = spots.lead.table.copy(), (-1.0) ** (np.arange(len(spots)) - first[step] + step)
    for axis, size in zip(geometry.axes.T[resolved], geometry.size[resolved], strict=True):
        along, entering = paths.moment @ axis, spots.lead.moment @ axis
        mean, square = (
            np.add.reduceat(x, start[:-1])[spots.path] / np.diff(start)[spots.path] for x in (along, along**2)
        )
        middle = (np.bincount(step, entering + mean) / counts)[step]
        spread = np.sqrt(np.abs(np.bincount(step, (entering + mean - middle) ** 2 + square - mean**2)) / counts)[step]
        if np.abs(along).max() * size > _STILL and spread.max() * size < _BARELY:
            lead[:, :DURATION] += np.outer(middle + side * spread - entering, axis)
            paths.table[:, :DURATION] -= np.outer(along, axis)
    return replace(spots, lead=Encoding(lead), paths=paths)


def _blends(
    windows: Windows, paths: np.ndarray, edges: np.ndarray, accuracy: float
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]]:
    """Some of the `paths` at a time, with the `_anchors` that serve them along the (3, resolved) `edges`.

    Paths that are nearly alike, as under motion, try the blend of the widest one, and then its anchors alone.
    """
    if not len(paths):
        return
    mean, end = (each.moment[paths] @ edges for each in (windows.path_mean, windows.path_end))
    width = np.abs(mean).sum(axis=1) + np.abs(end).sum(axis=1)
    for group in members(distinct(windows.path_length[paths], *np.rint(np.hstack([mean, end]) / _ALIKE).T)[1]):
        group = paths[group[np.argsort(-width[group], kind="stable")]]
        for some in np.array_split(group, 1 + len(group) // _TOGETHER):
            stack = (windows.along(some)[0].moment @ edges).reshape(len(some), -1, edges.shape[1])
            chosen, shared = _anchors(stack[0], accuracy)
            overlaps = np.prod(np.sinc(stack[:, None] - stack[:, chosen, None]), axis=3)
            served = (_missing(overlaps, chosen, shared) <= accuracy**2) | (some == some[0])
            yield some[served], (chosen, shared)
            rest = np.flatnonzero(~served)
            blends = np.linalg.solve(overlaps[rest][:, :, chosen] + _RIDGE * np.eye(len(chosen)), overlaps[rest])
            for each, own, missing in zip(rest, blends, _missing(overlaps[rest], chosen, blends), strict=True):
                yield some[each], (chosen, own) if missing <= accuracy**2 else _anchors(stack[each], accuracy)


def _missing(overlaps: np.ndarray, chosen: np.ndarray, blend: np.ndarray) -> np.ndarray:
    """(paths,) the most energy that a blend misses of a sample's wave, from (paths, anchors, samples) `overlaps`."""
    return np.max(1 - np.sum(blend * (2 * overlaps - overlaps[:, :, chosen] @ blend), axis=1), axis=1)


def _anchors(cycles: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """Samples whose waves span those of all samples over the voxel, and the (anchors, samples) blend that does it."""
    return pivoted_cholesky(
        lambda sample: np.prod(np.sinc(cycles - cycles[sample]), axis=1),
        np.ones(len(cycles)),
        lambda missing: missing.max() <= accuracy**2,
        len(cycles),
    )
