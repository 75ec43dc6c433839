"""How finely each pulse is solved, and which of its Fourier taps are kept."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from pdgx.arrays import needs_gradient
from pdgx.compute.backend import Backend
from pdgx.planning import budget
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.regions import Stack
from pdgx.rf.operator import RfOperator
from pdgx.rf.signature import PulseTable, Signature
from pdgx.rf.taps import all_taps, keep_taps
from pdgx.rf.transitions import ENERGY
from pdgx.voxels.model import Voxels

_TRIED_NODES, _TRIED_VARIANTS = 12, 32
"""On which time steps are tried, and on which the taps' energy is taken."""
_FEWEST_STEPS, _MOST_STEPS = 8, 2**15
"""Of a shaped pulse. Fewer than the former could miss a lobe of the waveform twice."""
_AIM = 0.8
"""The share of the allowed error that a count between two doublings aims at."""
_ROUNDING_PER_CYCLE, _ROUNDING_PER_STEP = 1e-6, 2e-8
"""The most that single precision leaves in a transition, for each cycle of a spin's precession and each time step."""
_WEAK_TIP = 0.1
"""Up to this, a pulse hardly changes Mz."""
_TIP_PER_RADIAN, _FAINTEST_TIP = 0.7, 1e-3
"""The mean of sin(angle) / angle up to 90°, and the tip below which errors no longer shrink with it."""
_B1_ROOM, _MOST_AMPLITUDES = 1.15, 32
"""By how much B1 may exceed that of the probes, and the most amplitudes that a polynomial is fitted to."""
_ROOM_FOR_SLOPES = 0.2
"""In radians beyond the flip angles. A polynomial's slope errs most at the ends, and by rounding on a short range."""
_TAP_ROOM, _LONGER_PERIOD, _ON_AN_ORDER = 4.0, 1.5, 1e-3
"""The least room on either side of the voxels, in cycles of the pulse's reach; how much longer the period may be made
so that moments land on orders; and how near in orders they must come."""


def choose_operator(prepared: PreparedSequence, backend: Backend, probes: Voxels, position: np.ndarray) -> RfOperator:
    """The operator for voxels at (3, voxels) `position`, tried on their probes."""
    model, table, count = prepared.model, prepared.pulse_table, len(prepared.pulse_table.signatures)
    relaxation, amplitudes = prepared.options.rf_relaxation and not model.instant, _amplitudes(prepared, probes)
    operator = RfOperator(
        table, model, relaxation, (1,) * count, (None,) * count, prepared.banks, amplitudes, prepared.pools
    )
    if model.instant:
        return operator
    if model.has_taps:
        operator = _with_all_taps(prepared, operator, position)
    found = [_time_steps(prepared, backend, operator, probes, signature) for signature in range(count)]
    single = frozenset(signature for signature, (_, bears) in enumerate(found) if bears)
    operator = replace(operator, time_steps=tuple(steps for steps, _ in found), single=single)
    if model.has_taps:
        return _with_strong_taps(prepared, replace(backend, dtype="float64"), operator, probes)
    return operator


def _amplitudes(prepared: PreparedSequence, voxels: Voxels) -> dict[int, np.ndarray]:
    """Chebyshev points for the signatures that are played at many amplitudes.

    Whatever its waveform, a pulse varies with its amplitude no faster than a rotation by 2π∫|b| dt does.
    """
    table, found = prepared.pulse_table, {}
    for index, signature in enumerate(table.signatures):
        variants = table.variants_of(index)
        most, amplitude = len(variants) // (2 * len(np.unique(table.family[variants]))), table.amplitude[variants]
        differentiable = needs_gradient(prepared.differentiable_pulses.amplitude)
        if not np.array_equal(amplitude, present := prepared.present_pulses.amplitude[variants]) and signature.strength:
            room = _ROOM_FOR_SLOPES / signature.strength
            amplitude = np.append(amplitude, [present.min() - room, present.max() + room])
        gain = max(
            (np.abs(table.shims[each]).max() for each in np.unique(table.shim[variants]) if each >= 0), default=1.0
        )
        angle = (
            signature.strength * np.ptp(amplitude) / 2 * _B1_ROOM * max(gain, 1.0) * np.abs(voxels.b1).sum(axis=0).max()
        )
        allowed = budget.AMPLITUDES * prepared.options.tolerance * tip_of(table, index, voxels)
        logs = (
            n * math.log(angle / 2 + 1e-300) - math.lgamma(n + 1) for n in range(2, min(most, _MOST_AMPLITUDES) + 1)
        )
        if count := next((n for n, error in enumerate(logs, 2) if error < math.log(allowed / 2)), 0) * (angle > 0):
            found[index] = (
                amplitude.max() + amplitude.min() + np.ptp(amplitude) * chebpts1(count + differentiable)
            ) / 2
    return found


def tip_of(pulse_table: PulseTable, signature: int, voxels: Voxels) -> float:
    """About the sine of the largest flip angle: the scale against which errors count."""
    amplitude = np.abs(pulse_table.amplitude[pulse_table.variants_of(signature)]).max()
    angle = pulse_table.signatures[signature].strength * amplitude * np.abs(voxels.b1).sum(axis=0).max()
    return float(np.clip(_TIP_PER_RADIAN * angle, _FAINTEST_TIP, 1.0))


def _time_steps(
    prepared: PreparedSequence, backend: Backend, operator: RfOperator, probes: Voxels, signature: int
) -> tuple[int, bool]:
    """The time steps of a signature, and whether single precision will do for them."""
    if (bank := operator.banks.get(signature)) is not None:
        return bank.time_steps, False
    pulse, variants = prepared.pulse_table.signatures[signature], operator.extremes(signature)
    offsets = prepared.first_nodes.offsets[
        np.unique(np.linspace(0, len(prepared.first_nodes) - 1, _TRIED_NODES).astype(int))
    ]
    cycles, tip = (
        operator.precession(backend, signature, probes, offsets),
        tip_of(prepared.pulse_table, signature, probes),
    )
    allowed = budget.PULSES * prepared.options.tolerance * tip
    double, trial = replace(backend, dtype="float64"), replace(operator, single=frozenset([signature]))

    def bears_single(count: int) -> bool:
        rounding = _ROUNDING_PER_CYCLE * cycles + _ROUNDING_PER_STEP * count
        return rounding < allowed and prepared.pools == 1 and not prepared.model.has_taps

    def solved(count: int) -> np.ndarray:
        own = backend if bears_single(count) else double
        return trial.transitions(own, signature, trial.cut(own, signature, count), variants, probes, offsets)

    count = converged_steps(solved, pulse, cycles, allowed, tip < _WEAK_TIP)
    return count, bears_single(count)


def converged_steps(
    solved: Callable[[int], np.ndarray], pulse: Signature, cycles: float, allowed: float, weak: bool = False
) -> int:
    """A number of time steps beyond which what is `solved` changes by less than `allowed`.

    A `weak` block pulse may start from two steps.
    """
    # A step must not let a spin turn more than about half of one of its `cycles`, or two counts can agree by aliasing.
    count = math.ceil(np.clip(2 * cycles, 2 if weak and len(pulse.edges) == 2 else _FEWEST_STEPS, _MOST_STEPS))
    coarse, before = solved(count), 0.0
    while count < max(_MOST_STEPS, 4 * len(pulse.edges)):
        fine = solved(2 * count)
        excess = np.abs(fine - coarse).max() / max(allowed, 1e-13)
        if excess <= 1 and not before:
            return count
        if excess <= 3:
            # The error falls at least as the square of the step, so twice the count will do. A power law finds fewer.
            enough, order = (
                count if excess <= 1 else 2 * count,
                max(math.log2(before / (excess + 1e-9)), 2) if before else 2,
            )
            fewer = max(math.ceil(count * (excess / _AIM) ** (1 / min(order, 4))), enough // 2 + 1)
            # The fine solve errs too, by at most a third of the last change.
            fits = fewer < enough and np.abs(solved(fewer) - fine).max() <= allowed * (1 - max(excess - 1, 0) / 3)
            return fewer if fits else enough
        count, coarse, before = 2 * count, fine, excess
    return count


def _period(prepared: PreparedSequence, stack: Stack, width: float) -> float:
    """The period of the taps for voxels that span `width`."""
    if (padding := prepared.options.slice_padding) is not None:
        return max(float(f"{stack.widths.min():.1e}") + 2 * padding, width)
    reach = max(prepared.pulse_table.signatures[each].reach(stack.direction) for each in stack.signatures)
    return width + 2 * max(width / 2, _TAP_ROOM / float(reach))


def _in_step(prepared: PreparedSequence, stack: Stack, shortest: float) -> float:
    """A period up to half as long again, on whose orders most of the gradients' moments land, so that states merge."""
    moments, counts = np.unique(
        np.round(np.abs(prepared.spans.free.moment[1:] @ stack.direction), 4), return_counts=True
    )
    common = np.argsort(-counts * (moments * shortest > 2), kind="stable")[:32]
    moments, counts = moments[common], counts[common]
    if not len(moments) or moments[0] * shortest <= 2:
        return shortest
    lengths = (
        np.arange(math.ceil(shortest * moments[0]), int(_LONGER_PERIOD * shortest * moments[0]) + 1)[:1000] / moments[0]
    )
    orders = np.outer(lengths, moments)
    return float(lengths[np.argmax((np.abs(orders - np.round(orders)) < _ON_AN_ORDER) @ counts)])


def tap_room(prepared: PreparedSequence, width: float) -> float:
    """How far the taps' domain can reach beyond voxels that span `width`, or any part of it."""
    return max(_period(prepared, stack, width) for stack in prepared.stacks) * _LONGER_PERIOD / 2


def _with_all_taps(prepared: PreparedSequence, operator: RfOperator, position: np.ndarray) -> RfOperator:
    """One period per direction. It holds the slice with its padding, and every voxel, so none sees a ghost slice."""
    taps = list(operator.taps)
    for stack in prepared.stacks:
        along, half = stack.direction @ position, prepared.geometry.thickness(stack.direction) / 2
        extent = (float(along.min()) - half, float(along.max()) + half)
        length = _period(prepared, stack, extent[1] - extent[0])
        if prepared.options.slice_padding is None:
            length = _in_step(prepared, stack, length)
        for signature in stack.signatures:
            reach = float(prepared.pulse_table.signatures[signature].reach(stack.direction))
            taps[signature] = all_taps(
                stack.direction, extent, length, reach, budget.TAP_WINDOW * prepared.options.tolerance
            )
    return replace(operator, taps=tuple(taps))


def _with_strong_taps(prepared: PreparedSequence, backend: Backend, operator: RfOperator, probes: Voxels) -> RfOperator:
    """Keep taps by energy. Most of it is the identity's, so the default share follows the flip angle."""
    taps, options = list(operator.taps), prepared.options
    for signature, every in enumerate(taps):
        if every is None:
            continue
        variants = prepared.pulse_table.variants_of(signature)
        variants = np.union1d(variants[:: max(len(variants) // _TRIED_VARIANTS, 1)], operator.extremes(signature))
        block = operator.transitions(
            backend, signature, operator.cut(backend, signature), variants, probes, np.zeros((1, 3))
        )
        energy = np.einsum("vtcs,c->tvs", np.abs(block[:, :, :, 0]) ** 2, ENERGY).reshape(len(every.shifts), -1)
        allowed = (
            budget.PULSES
            * options.tolerance
            * tip_of(prepared.pulse_table, signature, probes)
            / len(prepared.spans) ** 0.5
        )
        taps[signature] = keep_taps(every, energy, allowed**2 if options.tap_energy is None else options.tap_energy)
    return replace(operator, taps=tuple(taps))
