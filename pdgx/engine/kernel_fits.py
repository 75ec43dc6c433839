"""The interpolants of one support: their basis, the widths of their kernel, and their error on held-out voxels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.backend import Backend
from pdgx.compute.pivoting import spanning_columns
from pdgx.compute.simd import WIDTH
from pdgx.engine.pieces import Interpolant, kernel_between
from pdgx.engine.samples import Samples
from pdgx.planning import budget, cost
from pdgx.voxels.model import Voxels

_SKETCH_ROWS = 1024
"""The basis is chosen on this many random sums of the emissions: several times any rank that is worth having."""
_RIDGE = 1e-11
"""On the kernel's diagonal, against rounding error."""
FIRST_STRETCH, _STRETCH, _BETTER = 0.5, 2.0, 0.9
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
_LITTLE_MORE, _LITTLE = 1.25, 0.6
"""Such a basis may raise the error by the first factor, or to the second share of what is allowed."""
_FAINTEST = 1e-4
"""Where each voxel counts alike, one below this share of the strongest counts as one that strong."""

Fitted = tuple[Interpolant, np.ndarray, float]
"""An interpolant, the amplitudes of its basis, and its error."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Voxels that an interpolant is checked on, and the share of all that each stands for."""

    index: np.ndarray
    shares: np.ndarray


class KernelFits:
    """Interpolants through the `known` amplitudes of one support, and their errors on the held-out voxels' `truth`.

    `norms` are those of the support's signals.
    """

    def __init__(
        self,
        samples: Samples,
        voxels: Voxels,
        points: np.ndarray,
        support: np.ndarray,
        known: np.ndarray,
        norms: np.ndarray,
        held_out: HeldOut,
        truth: np.ndarray,
    ) -> None:
        levels = _levels(samples, norms)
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

    def at(self, stretch: np.ndarray, coarseness: float = 1.0) -> Fitted:
        """With (features, 1) factors on the points."""
        samples, (basis, mixture) = self._samples, self._usual if coarseness == 1 else self._basis(coarseness)
        fitted = _fit(
            samples.reader.job.host, self._voxels[self._support[basis]], stretch * self._points, self._support, mixture
        )
        amplitudes = self._known[:, basis]
        return fitted, amplitudes, error_of(samples, fitted, amplitudes, self._truth, self._voxels, self._held_out)

    def cheapest(self, stretch: np.ndarray, usual: Fitted, allowed: float) -> Fitted:
        """The `usual` interpolant, or one on a smaller basis that errs little more, or by little of what is allowed."""
        fewest = _FEW_BASES if self._samples.reader.plan.seconds_per_voxel > cost.DEAR_VOXEL else WIDTH
        limit = max(_LITTLE_MORE * usual[2] * (_LITTLE_MORE * usual[2] < allowed), _LITTLE * allowed, usual[2])
        tries = (
            self.at(stretch, x) for x in _COARSER_BASES if len(usual[0].basis) > fewest and not self._samples.perturbed
        )
        return next((each for each in tries if each[2] <= limit), usual)

    def best_stretch(self, stretch: np.ndarray, enough: float) -> np.ndarray:
        """Factors with a lower error: changed all together and then one by one, until somewhat less than
        `enough` of it is left."""
        enough *= _BETTER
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
