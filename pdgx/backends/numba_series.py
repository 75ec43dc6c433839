"""Transitions from a Chebyshev series in each voxel's place, for the CPU in single precision.

A voxel that moves through a slice meets one pulse at thousands of places, and a sharp profile needs hundreds of nodes.
The transitions vary with the place no faster than the pulse's path through k-space allows, so a few solves give all.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from pdgx.backends.numba_bloch import empty_table
from pdgx.backends.numba_bloch import transitions as solve
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, aligned, cast, load, padded, store, store_complex
from pdgx.rf.bloch import TimeSteps
from pdgx.rf.grid import SpinGrid
from pdgx.rf.transitions import MZ, PZ, SZ, TRANSITIONS, ZZ

_NEGLIGIBLE = np.where(np.isin(np.arange(TRANSITIONS), [ZZ, SZ]), 3e-7, 1e-6)
"""Terms below this are left out. It is a little above the rounding of a solve, and lowest where a train adds it up."""
_LAST_TERM = 1e-6
"""Along a short range, the series ends where a bound on its terms is below this."""
_PER_RADIAN, _SPARE = (1.6, 1.2), 6
"""Along a long one that bound is far too high. The terms for each radian, and as many more for each radian of tip up to
one, with some spare ones, serve shaped pulses. The end of such a series is checked, and if it fails the bound holds."""
_MOST_TERMS = 256
"""Up to which the bound is followed."""
_EVALUATION, _SET_UP = 12, 2e5
"""In time steps of one lane: what the series costs for each lane, and for each call."""


def transitions(steps: TimeSteps, grid: SpinGrid, relaxation: bool) -> np.ndarray | None:
    """See `pdgx.rf.grid.transitions`. Gives None unless a series is quicker, and as exact as single precision."""
    (variants, points, voxels), count = grid.shape, len(steps.field)
    if variants * points * voxels * (count - _EVALUATION) < 2 * _SET_UP:
        return None
    if (grid.frequency != grid.frequency[0]).any() or (grid.scale != grid.scale[0]).any():
        return None
    axes, path = _axes(steps)
    centre, offset = axes @ grid.centre, axes @ grid.offset
    low, high = (each(centre + each(offset, axis=2, keepdims=True), axis=0) for each in (np.min, np.max))
    middle, half = (high + low) / 2, (high - low) / 2
    tip = min(2 * math.pi * float(np.abs(steps.field[:, 0]).sum() * np.abs(grid.scale[0]).max()), 1.0)
    radians = (2 * math.pi * path * half.max(axis=1)).tolist()
    enough = tuple(_terms(each, tip) for each in radians)
    usual = (math.ceil((_PER_RADIAN[0] + _PER_RADIAN[1] * tip) * each) + _SPARE for each in radians)
    for counts in (tuple(map(min, enough, usual)), enough):
        saved = (variants * points - math.prod(counts)) * count - variants * points * _EVALUATION
        if saved * voxels < _SET_UP:
            return None
        degrees = np.indices(counts).reshape(3, -1)
        places = np.stack([chebyshev.chebpts1(own)[degree] for own, degree in zip(counts, degrees, strict=True)], 1)
        series = _series(steps, grid, relaxation, axes.T @ (middle + places[:, :, None] * half), counts)
        counted = np.abs(series.reshape(len(series), TRANSITIONS, -1)).max(axis=2) > _NEGLIGIBLE
        if not any(counts[i] < enough[i] and counted[degrees[i] >= counts[i] - 2].any() for i in range(3)):
            break

    counted[0], counted[:, MZ] = True, False  # that one is the conjugate of PZ
    row, term = np.nonzero(counted[::-1].T)  # the small terms are added first
    term = len(series) - 1 - term
    used, product = np.unique(term, return_inverse=True)
    row_start, table = np.searchsorted(row, np.arange(TRANSITIONS + 1)), empty_table(grid, np.complex64)
    _evaluate(
        (padded(centre - middle), np.ascontiguousarray(offset), padded((half > 0) / (half + 1e-30))),
        (degrees[:, used].max(axis=1) + 1, np.ascontiguousarray(degrees[:, used]), row_start, product),
        padded(series[term, row].swapaxes(1, 2), np.float32),
        *(aligned(rows * WIDTH, np.float32) for rows in (3 * max(counts), len(used), 2 * len(term))),
        table,
    )
    return table[..., :voxels]


def _series(
    steps: TimeSteps, grid: SpinGrid, relaxation: bool, places: np.ndarray, counts: tuple[int, ...]
) -> np.ndarray:
    """(terms, TRANSITIONS, voxels, 2) real and imaginary parts, from solves at (terms, 3, voxels) Chebyshev points."""
    frequency, scale = (np.repeat(each[:1], len(places), axis=0) for each in (grid.frequency, grid.scale))
    some = SpinGrid(places, np.zeros((len(places), 3, 1)), frequency, scale, grid.r1, grid.r2)
    series = solve(steps, some, relaxation, True).astype(complex, order="C").view(float)
    for axis, own in enumerate(counts):
        series = _analysis(own) @ series.reshape(math.prod(counts[:axis]), own, -1) if own > 1 else series
    return series.reshape(len(places), TRANSITIONS, -1, 2)


@functools.lru_cache(maxsize=16)
def _axes(steps: TimeSteps) -> tuple[np.ndarray, np.ndarray]:
    """(3, 3) orthonormal rows, the first along the gradient if that keeps its direction; and half the length of the
    pulse's path through k-space along each."""
    moments = steps.precession[1:-1, :3]
    _, spread, axes = np.linalg.svd(moments.T @ moments)
    axes = axes if spread[1] < 1e-10 * spread[0] else np.eye(3)
    return axes, np.abs(steps.precession[:, :3] @ axes.T).sum(axis=0) / 4


def _terms(radians: float, tip: float) -> int:
    """Enough where half of the pulse's path varies a phase by so much to either side.

    The terms of a wave are Bessel functions, and Jn(2x) is below xⁿ / n!. A pathway that the pulse turns twice has up
    to twice that phase, and one that it inverts and then restores four times.
    """

    def bound(n: int) -> float:
        return n * math.log(radians + 1e-300) - math.lgamma(n + 1) + math.log(tip + 2.0**n * tip**4 / 24 + 1e-300)

    start = max(int(2 * radians), 1)
    return next((n for n in range(start, _MOST_TERMS) if bound(n) < math.log(_LAST_TERM)), 2**30)


@functools.lru_cache(maxsize=64)
def _analysis(count: int) -> np.ndarray:
    """From values at Chebyshev points to the terms of their series."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


@kernel
def _evaluate(
    lanes: tuple[np.ndarray, ...],
    terms: tuple[np.ndarray, ...],
    series: np.ndarray,
    polynomials: np.ndarray,
    products: np.ndarray,
    near: np.ndarray,
    table: np.ndarray,
) -> None:
    """Each transition has its own run of `series`, whose entries name one of the products of three polynomials."""
    centre, offset, scale = lanes
    counts, degrees, row_start, product = terms
    width, points, stride = centre.shape[2], offset.shape[2], len(polynomials) // 3
    for lane in range(0, width, WIDTH):
        for row in range(2 * len(series)):
            store(near, row * WIDTH, load(series, row * width + lane))
        for variant in range(len(centre)):
            for point in range(points):
                for axis in range(3):
                    place = load(centre, (3 * variant + axis) * width + lane) + offset[variant, axis, point]
                    x = cast(place * load(scale, axis * width + lane), near)
                    now, following, twice = cast(1.0, near), x, x + x
                    for degree in range(counts[axis]):
                        store(polynomials, axis * stride + degree * WIDTH, now)
                        now, following = following, twice * following - now
                for each in range(degrees.shape[1]):
                    value = load(polynomials, degrees[0, each] * WIDTH)
                    value = value * load(polynomials, stride + degrees[1, each] * WIDTH)
                    store(products, each * WIDTH, value * load(polynomials, 2 * stride + degrees[2, each] * WIDTH))
                for row in range(TRANSITIONS):
                    real = imaginary = cast(0.0, near)
                    for entry in range(row_start[row], row_start[row + 1]):
                        weight = load(products, product[np.uint64(entry)] * WIDTH)
                        real += load(near, 2 * entry * WIDTH) * weight
                        imaginary += load(near, (2 * entry + 1) * WIDTH) * weight
                    at = ((variant * TRANSITIONS + row) * points + point) * width + lane
                    if row != MZ:
                        store_complex(table, at, real, imaginary)
                    if row == PZ:
                        store_complex(table, at + (MZ - PZ) * points * width, real, 0.0 - imaginary)
