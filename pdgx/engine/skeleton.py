"""The readout as a transform.

Without the phase of its position, a voxel's signal depends on a few numbers only, so it is a mixture of the signals of
a few skeleton voxels. The sum over a lattice of voxels is then the sum over the skeleton of each one's signal times the
Fourier transform of its map of shares. The skeleton is fitted on samples drawn from the whole scan, and checked on
others.
"""

import math
from dataclasses import replace

import numpy as np

from pdgx.compute.simd import WIDTH
from pdgx.engine.pieces import Piece, Skeleton, Transform
from pdgx.engine.reader import Reader
from pdgx.engine.samples import Samples
from pdgx.engine.skeleton_fit import Group, SkeletonFit, samples_per_voxel
from pdgx.planning import budget, cost
from pdgx.signal.spectrum import choose_axes, find_periods, transform_flops
from pdgx.voxels.lattice import find_lattice
from pdgx.voxels.model import Voxels

_SAMPLES, _WORTH_MANY = (1536, 6144), 0.8
"""The samples that are drawn; the latter from this many seconds of a direct readout on."""
_TRIES = 3
"""Each fits more voxels."""
_WORST_OVER_MEAN = 3.0
"""A transform errs this many times more for the worst k at the lattice's edge than on average."""
_FIT_SHARE, _FINER = 0.45, 0.6
"""Of the allowed error, on the samples that are fitted, since others err by more; and what is left of that if they
err too much."""
_USUAL_RANK, _USUAL_SKELETON, _GAIN = 12, 24, 1.3
"""For an estimate before either is known; and by how much a skeleton must be expected to win."""
_MOST_CELLS = 2**25
"""The largest lattice, which has some 300 points along each axis."""
_WITH_DERIVATIVES = frozenset(["pulses", "changing", "weight", "r1", "r2", "b1", "initial"])
"""What a skeleton gives derivatives in: all that changes only the amplitudes, or all terms of a sample alike."""


def direct_seconds(reader: Reader) -> float:
    """The readout of one interpolated voxel."""
    batches, coils = reader.batches, len(reader.job.host_voxels.weight)
    waves = min(batches.slots, 2 * len(batches) * int(reader.prepared.windows.path_start[-1]))
    return (batches.slots * coils + batches.terms * _USUAL_RANK) * cost.PRODUCT + (batches.terms + waves) * cost.TERM


def samples_wanted(reader: Reader, voxels: int) -> int:
    """For the skeleton of so many voxels."""
    return _SAMPLES[voxels * direct_seconds(reader) > _WORTH_MANY]


def may_pay(reader: Reader, voxels: int) -> bool:
    """Whether the direct readout of so many voxels is costly enough to look for a skeleton."""
    return (
        not reader.job.each_voxel
        and reader.varied <= _WITH_DERIVATIVES
        and voxels * direct_seconds(reader) > 3 * cost.SKELETON_SET_UP
    )


def _pays(reader: Reader, transform: Transform, voxels: int, size: int, set_up: float = cost.SKELETON_SET_UP) -> bool:
    batches, coils, windows = reader.batches, len(reader.job.host_voxels.weight), reader.prepared.windows
    terms = samples_per_voxel(size)
    fit = voxels * terms * (batches.terms_per_row * (cost.TERM + _USUAL_RANK * cost.PRODUCT) + size * cost.PRODUCT)
    # Tracks repeat as far as paths do, and each is looked up once in a batch.
    looked_up = batches.slots * min(max(len(windows.path_length) / len(windows), 0.25), 1)
    taps = math.prod(axis.width for axis in transform.axes) * looked_up
    each = coils * (transform_flops(transform.axes) / 8 * cost.PRODUCT + taps * cost.TAP) + 2 * direct_seconds(reader)
    return _GAIN * (set_up + fit + max(size, WIDTH) * each) < voxels * direct_seconds(reader)


def transform_for(reader: Reader, voxels: Voxels, groups: list[np.ndarray]) -> Transform | None:
    """The transform of some host voxels, if they lie on a lattice and a skeleton is likely to pay.

    Where pulses tell the layers of the lattice apart, so that all smooth `groups` are flat, it is taken in each layer.
    """
    if not may_pay(reader, len(voxels)):
        return None
    prepared, plan, accuracy = reader.prepared, reader.plan, budget.TRANSFORM * reader.job.options.tolerance
    slack = accuracy / (math.pi * max(float(prepared.k_extent.max()), 1.0))
    lattice = find_lattice(voxels.position, prepared.geometry.axes, slack)
    if lattice is None or math.prod(lattice.counts) > _MOST_CELLS:
        return None
    index = np.unravel_index(lattice.cell, lattice.counts)
    lattice = lattice.flattened(np.array([not any(np.ptp(along[each]) for each in groups) for along in index]))
    # The axis along which readouts run goes last, so that their samples lie together in the table.
    lattice = lattice.reordered(
        np.argsort(np.abs(prepared.windows.path_end.moment @ lattice.edges).sum(axis=0), kind="stable")
    )
    periods = find_periods(lattice, plan.graph.coordinate[:, :3], plan.accuracy, accuracy)
    states = (plan.graph.coordinate[:, :3] @ periods.edges + periods.rounding)[plan.graph.emits]
    transform = Transform(lattice, choose_axes(lattice, states, prepared.windows, _WORST_OVER_MEAN * accuracy), periods)
    return transform if _pays(reader, transform, len(voxels), _USUAL_SKELETON) else None


def find_skeleton(
    samples: Samples, groups: list[Group], region: Voxels, transform: Transform
) -> tuple[Piece, float] | None:
    """One piece for some groups in one layer of a region, with its error per unit of weight; None if none holds."""
    reader, index = samples.reader, np.concatenate([each.index for each in groups])
    lattice, allowed = (
        replace(transform.lattice, cell=transform.lattice.cell[index]),
        budget.SKELETON * reader.plan.allowed,
    )
    fit = SkeletonFit(samples, groups, region, lattice.origin_for(region.position[:, index[0]]))

    def pays(size: int) -> bool:
        return size < len(index) / 2 and _pays(reader, transform, len(index), size, 0.0)

    share = _FIT_SHARE
    for attempt in range(_TRIES):
        fit.widen_pool()
        if not fit.choose(share * allowed, pays):
            break
        most, last = budget.SKELETON_AT_THE_MOST * reader.plan.allowed, attempt == _TRIES - 1 and not reader.varied
        if last:  # the alternative is to read every voxel, so it gets what the plan and the interpolation leave
            spent = reader.plan.error**2 + max(each.error for each in groups) ** 2
            most = math.sqrt(max((budget.AT_THE_MOST * reader.plan.allowed) ** 2 - spent, most**2))
        if (error := fit.solve()) > (most if last else allowed):
            share *= _FINER
        elif (error := error * max(fit.beyond_the_pool(), 1.0)) <= most:
            own = replace(
                fit.placed(fit.chosen), weight=np.ones((len(reader.job.host_voxels.weight), len(fit.chosen)), complex)
            )
            basis, mixture, amplitudes = fit.basis()
            skeleton = Skeleton(own, basis, mixture, fit.maps(), replace(transform, lattice=lattice))
            return Piece(index, None, skeleton, amplitudes), error
    return None
