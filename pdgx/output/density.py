"""Density compensation: the area or volume of k-space that each sample stands for.

Points are in cycles per field of view, so a full Cartesian grid has weights of one.
"""

import numpy as np
from scipy.spatial import ConvexHull, QhullError, Voronoi

from pdgx.output import nufft
from pdgx.output.grouping import combine

_CENTRE_WIDTH = 2.0
"""Standard deviation, in sampling gaps, of the window within which `weigh` corrects the centre."""
_CENTRE_PASSES = 2


def _fence(points: np.ndarray, margin: float) -> np.ndarray:
    """Points all round the convex hull, `margin` outside it, which close the outer cells."""
    try:
        corners = points[ConvexHull(points).vertices]
    except (QhullError, ValueError):
        corners = points
    turn = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    widened = (corners[:, None] + margin * np.column_stack([np.cos(turn), np.sin(turn)])).reshape(-1, 2)
    outline = widened[ConvexHull(widened).vertices]
    outline = np.vstack([outline, outline[:1]])
    distance = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(outline, axis=0), axis=1)))
    posts = np.linspace(0, distance[-1], int(np.clip(2 * distance[-1] / margin, 16, 20_000)), endpoint=False)
    return np.column_stack([np.interp(posts, distance, part) for part in outline.T])


def _cell_areas(points: np.ndarray, margin: float) -> np.ndarray:
    diagram = Voronoi(np.vstack([points, _fence(points, margin)]))
    pairs, ridges = diagram.ridge_points, np.array(diagram.ridge_vertices)
    length = np.linalg.norm(diagram.vertices[ridges[:, 0]] - diagram.vertices[ridges[:, 1]], axis=1)
    triangle = length * np.linalg.norm(diagram.points[pairs[:, 0]] - diagram.points[pairs[:, 1]], axis=1) / 4
    return np.bincount(pairs.ravel(), np.repeat(triangle, 2), len(diagram.points))[: len(points)]


def _fills_ball(points: np.ndarray) -> bool:
    """Whether points spread evenly in all directions, as those of 3D radial scans do."""
    radius = np.linalg.norm(points, axis=1)
    directions = points[radius > 0] / radius[radius > 0, None]
    uneven = np.abs(3 * directions.T @ directions / len(directions) - np.eye(3)).max()
    return bool(uneven < 0.1 and radius.max() < 1.1 * np.abs(points).max(axis=0).min())


def shell_weights(points: np.ndarray, gap: float) -> np.ndarray:
    """The volume of each thin shell, or the area of each ring, shared evenly between its points."""
    radius = np.linalg.norm(points, axis=1)
    shell = combine(np.floor(4 * radius / gap + 0.37))
    count = np.bincount(shell)
    middle = np.bincount(shell, radius) / count
    surface = 4 * np.pi * middle**2 if points.shape[1] == 3 else 2 * np.pi * middle
    return (surface * (np.gradient(middle) if len(middle) > 1 else gap) / count)[shell]


def _iterated_weights(points: np.ndarray, gap: float) -> np.ndarray:
    """Weights that a narrow Gaussian smooths to one everywhere: the iteration of Pipe and Menon."""
    width = 0.6 * gap
    period = 2 * np.abs(points).max(axis=0) + 8 * width
    modes = [2 * int(np.ceil(0.6 * each / width)) for each in period]
    window = np.ones((), np.float32)
    for count, each in zip(modes, period, strict=True):
        positions = (np.arange(count) - count // 2) / each
        window = np.multiply.outer(window, (np.exp(-2 * (np.pi * width * positions) ** 2) / each).astype(np.float32))
    plan = nufft.plan(1, tuple(modes), eps=1e-3, dtype="complex64", upsampfac=1.25)
    back = nufft.plan(2, tuple(modes), eps=1e-3, dtype="complex64", upsampfac=1.25)
    angles = np.ascontiguousarray((2 * np.pi * points / period).T, np.float32)
    plan.setpts(*angles)
    back.setpts(*angles)
    weights = np.ones(len(points), np.float32)
    for _ in range(12):
        weights /= np.abs(back.execute(plan.execute(weights.astype(np.complex64)) * window))
    return weights.astype(float)


def density_weights(points: np.ndarray, gap: float) -> np.ndarray:
    """(samples,) weights of (samples, 2 or 3) points, whose neighbouring turns or samples are about `gap` apart."""
    if points.shape[1] == 3 and _fills_ball(points):
        return shell_weights(points, gap)
    place = combine(*np.rint(points.T * 200).astype(int))
    copies = np.bincount(place)
    distinct = np.column_stack([np.bincount(place, part) / copies for part in points.T])
    weights = _cell_areas(distinct, gap) if points.shape[1] == 2 else _iterated_weights(distinct, max(gap, 1.0))
    return (weights / copies)[place]


def weigh(values: np.ndarray, points: np.ndarray, weights: np.ndarray, gap: float, adjoint: bool = False) -> np.ndarray:
    """(coils, samples) `values` times their weights, corrected near k = 0. The result is linear in `values`.

    There a cell is as wide as the signal's peak, and weights alone lift a radial image by a quarter of its mean.
    So a coarse image is made, sampled again, and what it fails to explain is added to the data.
    """
    weighted = np.ascontiguousarray(values * weights, complex)
    # The centre may be sampled more coarsely than the rest, as in PETRA.
    scale = min(max(gap, np.sqrt(weights[np.linalg.norm(points, axis=1).argmin()])), 1.0)
    radius = np.linalg.norm(points, axis=1) / scale
    near = np.flatnonzero(radius < 3 * _CENTRE_WIDTH)
    # In 3D the weights do not err in this way; with wider gaps the object aliases, and no coarse image explains it.
    if points.shape[1] == 3 or gap > 1.25 or len(near) == 0:
        return weighted
    modes = (int(8 * _CENTRE_WIDTH),) * 2
    inside = np.linalg.norm(np.indices(modes) - modes[0] // 2, axis=0) <= modes[0] // 2
    angles = np.ascontiguousarray(2 * np.pi * points[near].T / (scale * modes[0]))
    to_image, to_samples = (nufft.plan(kind, modes, len(values), eps=1e-7) for kind in (1, 2))
    to_image.setpts(*angles)
    to_samples.setpts(*angles)
    gain = weights[near] * np.exp(-0.5 * (radius[near] / _CENTRE_WIDTH) ** 2)

    def resampled(samples: np.ndarray) -> np.ndarray:
        """Through the coarse image and back, which is its own adjoint."""
        coarse = to_image.execute(np.ascontiguousarray(samples, complex)) * inside / np.prod(np.multiply(modes, scale))
        return to_samples.execute(coarse)

    if not adjoint:
        for _ in range(_CENTRE_PASSES):
            weighted[:, near] += gain * (values[:, near] - resampled(weighted[:, near]))
        return weighted
    rest, added = values[:, near], 0.0
    for _ in range(_CENTRE_PASSES):
        added, rest = added + gain * rest, rest - resampled(gain * rest)
    weighted[:, near] = added + weights[near] * rest
    return weighted
