"""Interpolation across voxels: replay a few support voxels, fit a kernel, and check it on held-out ones.

Only the amplitudes of the states are interpolated. The fit is a generator that asks for replays, so that the requests
of many groups of voxels can be served together.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pdgx.compute.simd import WIDTH
from pdgx.engine.features import features_for
from pdgx.engine.kernel_fits import FIRST_STRETCH, HeldOut, KernelFits
from pdgx.engine.pieces import Interpolant
from pdgx.engine.samples import Samples
from pdgx.planning import budget, cost
from pdgx.planning.probes import narrow_band_responses
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import GOLDEN, draw_by_weight, spread_out

_SUPPORT = (12, 24, 48, 96, 192, 384, 768)
"""The numbers of support voxels that are tried."""
_TYPICAL, _REMOTE, _REMOTE_SHARE = 2 * WIDTH, WIDTH, 0.05
"""Held-out voxels: drawn by weight, and farthest from the support; and the share of all that the latter stand for."""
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
_SLOW, _MANY_FEATURES = 0.4, 9
"""A kernel that suits the amplitudes leaves less than this share of the error when its support doubles; but not from
so many features on, as with tensors, where doubling hardly brings the support closer."""
_BRIGHTEST = 3.0
"""A group counts as at most this many times as bright as its region."""

Found = TypeVar("Found")
Asking = Generator[tuple[Samples, Voxels], np.ndarray, Found]
"""Yields voxels, and is sent their amplitudes for the samples."""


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
    stretch = np.full((len(points), 1), FIRST_STRETCH)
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

        fits = KernelFits(samples, voxels, points, support, known[:, :count], norms[:count], held_out, truth)
        (fitted, basis, missed), share = fits.at(stretch), shares[count > WIDTH]
        # More support is the cheaper remedy while the error falls and a replay is quick.
        dear = count * reader.plan.seconds_per_voxel > cost.KERNEL_SEARCH or 2 * count > most
        unsuited = len(points) < _MANY_FEATURES and missed > _SLOW * last * share * allowed
        if missed > share * allowed and (dear or unsuited):
            stretch = fits.best_stretch(stretch, share * allowed / missed)
            fitted, basis, missed = fits.at(stretch)
        if (error := missed / (share * allowed)) <= 1:
            return Fit(*fits.cheapest(stretch, (fitted, basis, missed), shares[0] * allowed), allowed, held_out)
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


def fewer(held_out: HeldOut, count: int) -> HeldOut:
    """About `count` of the held-out voxels, with the shares of all."""
    step = max(len(held_out.index) // count, 1)
    shares = held_out.shares[::step]
    return replace(held_out, index=held_out.index[::step], shares=shares * held_out.shares.sum() / shares.sum())
