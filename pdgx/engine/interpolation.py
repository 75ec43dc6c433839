"""Interpolation across voxels: replay a few support voxels, fit a kernel, and check it on held-out ones.

Only the amplitudes of the states are interpolated. The fit is a generator that asks for replays, so that the requests
of many groups of voxels can be served together.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pdgx.compute.backend import Backend
from pdgx.compute.pivoting import spanning_columns
from pdgx.compute.simd import WIDTH
from pdgx.engine.features import features_for
from pdgx.engine.pieces import Interpolant, kernel_between
from pdgx.engine.samples import Samples
from pdgx.planning import budget, cost
from pdgx.planning.probes import narrow_band_responses
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import GOLDEN, draw_by_weight, spread_out

_SUPPORT = (12, 24, 48, 96, 192, 384, 768)
"""The numbers of support voxels that are tried."""
_TYPICAL, _REMOTE, _REMOTE_SHARE = 2 * WIDTH, WIDTH, 0.05
"""Held-out voxels: drawn by weight, and farthest from the support; and the share of all that the latter stand for."""
_SKETCH_ROWS = 1024
"""The basis is chosen on this many random sums of the emissions: several times any rank that is worth having."""
_RIDGE = 1e-11
"""On the kernel's diagonal, against rounding error."""
_FIRST_STRETCH, _STRETCH, _BETTER = 0.5, 2.0, 0.9
"""Amplitudes that oscillate in a feature need a narrower kernel along it. Each feature's factor starts at the first,
and changes by the second while that leaves less than the third of the error."""
_JUMPS, _ALONG_ONE, _MOST_NARROWED = (4.0, 16.0, 48.0), 0.15, 3
"""Factors on all features that are tried first; then, for so many features in turn, so many widths of the kernel
across its range for each support voxel."""
_QUICK_TERMS, _QUICK_SAMPLES = 2**12, 64
"""Kernels are compared on samples with about this many terms in all, but on no fewer samples than that."""
_COARSER_BASES, _FEW_BASES = (8.0, 3.0), 3
"""Factors on the error of the basis that are tried once a fit holds, since states that cancel in the signal need no
basis; and the voxels of a basis that is left as it is."""
_KERNEL_SCALE, _KERNEL_POWER, _IRRELEVANT = 1.4, 0.7, 0.02
"""A feature's half range, in widths of the kernel, is the first times its relative effect to the second. One whose
effect is below the third, as a share of the allowed error, is left out."""
_IN_A_BAND = 0.2
"""A narrow pulse's response is a feature if it varies by this much."""
_LOPSIDED = 0.25
"""If fewer than this share of the voxels give the signal, some of those are held out too."""
_STALLED, _FASTEST_ORDER, _FEW = 0.8, 4, 1 / 32
"""Doubling the support has stalled if it leaves this share of the error; the power by which the error falls at best;
and the share of the voxels up to which it goes on all the same."""
_SLOW = 0.4
"""A kernel that suits the amplitudes leaves less than this share of the error when its support doubles."""
_BRIGHTEST = 3.0
"""A group counts as at most this many times as bright as its region."""
_FAINTEST = 1e-4
"""Where each voxel counts alike, one below this share of the strongest counts as one that strong."""

Found = TypeVar("Found")
Asking = Generator[tuple[Samples, Voxels], np.ndarray, Found]
"""Yields voxels, and is sent their amplitudes for the samples."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Voxels that an interpolant is checked on, and the share of all that each stands for."""

    index: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """An interpolant, and its error per unit of weight on some held-out voxels."""

    interpolant: Interpolant
    amplitudes: np.ndarray
    """Of its basis."""
    error: float
    allowed: float
    held_out: HeldOut


def allowed_error(samples: Samples) -> float:
    """Of an interpolation, per unit of weight.

    Where each voxel counts, the worst one is measured, and may have it all.
    """
    plan = samples.reader.plan
    left = (
        budget.ALL_MEASURED**2 - (plan.error / plan.allowed) ** 2 - budget.SKELETON**2 * (samples.periods is not None)
    )
    # Derivatives err several times as much as the signal, so they get the lowest share.
    share = float(np.clip(0.0 if samples.perturbed else math.sqrt(max(left, 0.0)), *budget.INTERPOLATION))
    return plan.allowed * (1.0 if samples.reader.job.each_voxel else share)


def most_error(samples: Samples) -> float:
    """What a fit may err by if the alternative is to replay far more voxels.

    The nodes' error varies roughly from voxel to voxel, so no fit follows it, and it counts here once more.
    """
    plan, usual = samples.reader.plan, allowed_error(samples)
    left = budget.AT_THE_MOST**2 - (plan.error / plan.allowed) ** 2 - budget.SKELETON**2 * (samples.periods is not None)
    return usual if samples.reader.job.each_voxel else max(usual, plan.allowed * math.sqrt(max(left, 0.0)))


def interpolate(
    samples: Samples, voxels: Voxels, shares: tuple[float, float], most: float, hopeless: float, thrift: int
) -> Asking[Fit | None]:
    """Double the support, up to `most` host voxels, until the held-out ones err by a share of what is allowed.

    The second of the `shares` holds for a support that is larger than one vector. Gives None if they do not, or if the
    usual support would leave `hopeless` times that. Each degree of `thrift` halves the first support and the held-out
    voxels.
    """
    reader, mass = samples.reader, voxels.mass()
    typical, remote = draw_by_weight(mass, _TYPICAL >> thrift, GOLDEN), _REMOTE >> thrift
    points, expected = yield from _points(samples, voxels, typical)
    allowed = allowed_error(samples)
    if not reader.job.each_voxel:  # half of the error's energy is shared out by weight, and half by signal
        own = np.linalg.norm(samples.signals(expected, voxels[typical])) / math.sqrt(len(typical))
        allowed *= math.sqrt((1 + min(own / max(reader.plan.norm, reader.plan.allowed), _BRIGHTEST) ** 2) / 2)
    chosen, known, last = typical[:0], expected[:, :0], math.inf
    stretch = np.full((len(points), 1), _FIRST_STRETCH)
    most = min(most, 2 * reader.memory / (len(known) * known.itemsize))
    for count in (each for each in _SUPPORT[len(cost.DEAR_FITS) - thrift :] if each <= most):
        chosen, nearest = spread_out(stretch * points, chosen, count + remote)
        known = np.hstack([known, (yield samples, voxels[chosen[known.shape[1] :]])])
        # Where the voxels have no more distinct values than the support, none is left over as remote.
        support, far = chosen[:count], np.arange(len(chosen) - remote, len(chosen)) % len(chosen)
        norms = np.linalg.norm(samples.signals(known, voxels[chosen]), axis=0).astype(float)
        bright, bright_shares = _bright(mass, norms[nearest] ** 2)
        stand_for = [np.full(len(typical), 1 / len(typical)), np.full(remote, _REMOTE_SHARE / remote), bright_shares]
        held_out = HeldOut(np.concatenate([typical, chosen[far], bright]), np.concatenate(stand_for))
        truth = np.hstack([expected, known[:, far], *([(yield samples, voxels[bright])] if len(bright) else [])])

        fits = _Fits(
            samples, voxels, points, support, known[:, :count], _levels(samples, norms[:count]), held_out, truth
        )
        (fitted, basis, missed), share = fits.at(stretch), shares[count > WIDTH]
        # More support is the cheaper remedy while the error falls and a replay is quick.
        dear = count * reader.plan.seconds_per_voxel > cost.KERNEL_SEARCH or 2 * count > most
        if missed > share * allowed and (dear or missed > _SLOW * last * share * allowed):
            stretch = fits.best_stretch(stretch, _BETTER * share * allowed / missed)
            fitted, basis, missed = fits.at(stretch)
        if (error := missed / (share * allowed)) <= 1:
            worth_cutting = not samples.perturbed and len(fitted.basis) > (
                _FEW_BASES if reader.plan.seconds_per_voxel > cost.DEAR_VOXEL else WIDTH
            )
            tries = (fits.at(stretch, each) for each in _COARSER_BASES if worth_cutting)
            found = next((each for each in tries if each[2] <= share * allowed), (fitted, basis, missed))
            return Fit(*found, allowed, held_out)
        if error > hopeless * (_SUPPORT[2] / count) ** 2:
            break
        stalled = error > _STALLED * last or error > (most / count) ** _FASTEST_ORDER
        final = error > _STALLED * last or (samples.perturbed and (stalled or 2 * count > most))
        if final and missed <= share * most_error(samples):
            return Fit(fitted, basis, missed, allowed, held_out)
        if len(chosen) < count + remote or (stalled and count > _FEW * len(voxels)):
            break
        last = error
    return None


class _Fits:
    """Interpolants through the `known` amplitudes of one support, and their errors on the held-out voxels' `truth`."""

    def __init__(
        self,
        samples: Samples,
        voxels: Voxels,
        points: np.ndarray,
        support: np.ndarray,
        known: np.ndarray,
        levels: np.ndarray,
        held_out: HeldOut,
        truth: np.ndarray,
    ) -> None:
        self._samples, self._voxels, self._points, self._support = samples, voxels, points, support
        self._known, self._levels, self._held_out, self._truth = known, levels, held_out, truth
        self._sketch = _sketch(samples, known) * levels
        self._usual = self._basis(1.0)

    def _basis(self, coarseness: float) -> tuple[np.ndarray, np.ndarray]:
        """The support voxels whose amplitudes span those of all, and the (basis, support) mixture that gives them."""
        share = budget.BASIS * coarseness if self._samples.perturbed is None else budget.BASIS_FOR_DERIVATIVES
        slack = share * self._samples.reader.plan.allowed * math.sqrt(len(self._levels))
        basis, mixture = spanning_columns(self._sketch, slack, _SKETCH_ROWS // 4)
        return basis, mixture * self._levels[basis, None] / self._levels

    def at(self, stretch: np.ndarray, coarseness: float = 1.0) -> tuple[Interpolant, np.ndarray, float]:
        """The interpolant with (features, 1) factors on the points, the amplitudes of its basis, and its error."""
        samples, (basis, mixture) = self._samples, self._usual if coarseness == 1 else self._basis(coarseness)
        fitted = _fit(
            samples.reader.job.host, self._voxels[self._support[basis]], stretch * self._points, self._support, mixture
        )
        amplitudes = self._known[:, basis]
        return fitted, amplitudes, error_of(samples, fitted, amplitudes, self._truth, self._voxels, self._held_out)

    def best_stretch(self, stretch: np.ndarray, enough: float) -> np.ndarray:
        """Factors with a lower error: changed all together and then one by one, until `enough` of it is left."""
        samples, (basis, mixture), index = self._samples, self._usual, self._held_out.index
        count = max(int(np.searchsorted(samples.sums.start, _QUICK_TERMS)), _QUICK_SAMPLES)
        quick, emissions = samples.some(np.arange(min(count, len(samples))))
        amplitudes, truth, voxels = self._known[emissions][:, basis], self._truth[emissions], self._voxels[index]
        points, held_out = (
            self._points[:, np.append(index, self._support)],
            replace(self._held_out, index=np.arange(len(index))),
        )
        support, own = len(index) + np.arange(len(self._support)), self._voxels[self._support[basis]]

        def error(factors: np.ndarray) -> float:
            fitted = _fit(samples.reader.job.host, own, factors * points, support, mixture)
            return error_of(quick, fitted, amplitudes, truth, voxels, held_out)

        # An error may not fall at all until the kernel resolves an oscillation, so wide jumps are tried first.
        extent, first = np.ptp(points, axis=1, keepdims=True) + 1e-300, error(stretch)
        alone, least = (
            np.eye(len(stretch))[np.argsort(-extent[:, 0], kind="stable")][: len(stretch) * (len(stretch) > 1)],
            first,
        )
        narrow = (np.where(x[:, None], len(support) * _ALONG_ONE / extent, stretch) for x in alone[:_MOST_NARROWED])
        for trial in [*(stretch * each for each in _JUMPS), *narrow]:
            if least > enough * first and (missed := error(trial)) < _BETTER * least:
                stretch, least = trial, missed
        for features in (np.ones(len(stretch)), *alone):
            for factor in (_STRETCH, 1 / _STRETCH):
                before = least
                while least > enough * first:
                    if not (missed := error(trial := stretch * factor ** features[:, None])) < _BETTER * least:
                        break
                    stretch, least = trial, missed
                if least < before:
                    break
        return stretch


def error_of(
    samples: Samples, interpolant: Interpolant, basis: np.ndarray, truth: np.ndarray, voxels: Voxels, held_out: HeldOut
) -> float:
    """The error of the signal per unit of weight, from the amplitudes of the `basis` and of the held-out voxels."""
    own, mixture = voxels[held_out.index], interpolant[held_out.index].mixture(samples.reader.job.host)
    wrong = np.linalg.norm(samples.signals(basis @ mixture - truth, own), axis=0)
    if samples.reader.job.each_voxel:
        return float(np.max(wrong * _levels(samples, np.linalg.norm(samples.signals(truth, own), axis=0))))
    return float(np.sqrt(held_out.shares @ wrong**2))


def _levels(samples: Samples, norms: np.ndarray) -> np.ndarray:
    """Factors on voxels whose signals have these norms: those that make all count alike, if each one's is wanted."""
    if not samples.reader.job.each_voxel:
        return np.ones(len(norms))
    return samples.reader.plan.norm / np.maximum(norms, _FAINTEST * norms.max() + 1e-30)


def _bright(mass: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a few voxels give most of the signal: held-out voxels drawn by signal, and the shares they stand for."""
    mean = np.average(energy, weights=mass)
    if not mean**2 < _LOPSIDED * np.average(energy**2, weights=mass):
        return np.zeros(0, np.int64), np.zeros(0)
    drawn = draw_by_weight(mass * energy, _REMOTE, GOLDEN)
    return drawn, mean / (_REMOTE * energy[drawn])


def _points(samples: Samples, voxels: Voxels, typical: np.ndarray) -> Asking[tuple[np.ndarray, ...]]:
    """(features, voxels), each scaled by how much the signal changes across its range at two voxels.

    Also gives the amplitudes of the `typical` voxels, which are replayed along with those.
    """
    prepared, allowed = samples.reader.prepared, allowed_error(samples)
    features, bases = features_for(voxels, prepared.reach, prepared.slowest_rate), np.array([1, 2]) * len(typical) // 3
    rows = features.of(voxels)
    low, high = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
    varied = np.flatnonzero(high - low > 1e-12 * (np.abs(high) + 1e-3))
    if not len(varied):
        return np.zeros((1, len(voxels))), (yield samples, voxels[typical])
    rows, moved = rows[varied], np.repeat(rows[:, typical[bases], None], len(varied), axis=2)
    centre, half = ((high + low) / 2)[varied], ((high - low) / 2)[varied]
    moved[varied, :, np.arange(len(varied))] += GOLDEN * half * np.where(rows[:, typical[bases]] < centre, 1, -1)
    origin = np.repeat(bases, len(varied))
    unmoved = voxels[typical[origin]]
    amplitudes = yield samples, voxels[typical].joined(features.voxels(moved.reshape(len(moved), -1), unmoved))
    changes = samples.signals(amplitudes[:, len(typical) :] - amplitudes[:, origin], unmoved)
    change = np.linalg.norm(changes.reshape(len(changes), 2, -1), axis=(0, 1))
    size = np.linalg.norm(samples.signals(amplitudes[:, bases], voxels[typical[bases]]))
    scale = _KERNEL_SCALE * (change / (size + allowed)) ** _KERNEL_POWER
    points = list(((rows - centre) * (scale[:, None] / half))[change > _IRRELEVANT * allowed])
    # A narrow band may lie between the two voxels' steps. As a feature it draws support and held-out voxels to it.
    responses = narrow_band_responses(prepared, samples.reader.job.host, voxels)
    points += [2 * row for row in responses if np.ptp(row) > _IN_A_BAND]
    return np.array(points or [np.zeros(len(voxels))]), amplitudes[:, : len(typical)]


def _sketch(samples: Samples, amplitudes: np.ndarray) -> np.ndarray:
    """A few random sums of the emissions, each weighted by the signal that it gives."""
    weights = samples.emission_weights()
    weights = weights * 1j ** np.random.default_rng(0).integers(4, size=len(weights))
    weighted = amplitudes[: len(weights)] * weights[:, None].astype(amplitudes.dtype)
    sketch = weighted[:_SKETCH_ROWS].astype(complex)
    for first in range(_SKETCH_ROWS, len(weighted), _SKETCH_ROWS):
        sketch[: len(weighted) - first] += weighted[first : first + _SKETCH_ROWS]
    return sketch


def _fit(host: Backend, basis: Voxels, points: np.ndarray, support: np.ndarray, mixture: np.ndarray) -> Interpolant:
    """Interpolate the (basis, support) `mixture` to all (features, voxels) `points`."""
    own = points[:, support]
    kernel = kernel_between(host, own, own) + _RIDGE * np.eye(len(support))
    return Interpolant(basis, own, np.linalg.solve(kernel, np.vstack([mixture.real, mixture.imag]).T).T, points)


def fewer(held_out: HeldOut, count: int) -> HeldOut:
    """About `count` of the held-out voxels, with the shares of all."""
    step = max(len(held_out.index) // count, 1)
    shares = held_out.shares[::step]
    return replace(held_out, index=held_out.index[::step], shares=shares * held_out.shares.sum() / shares.sum())
