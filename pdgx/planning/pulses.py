"""How finely each pulse is solved, and which of its Fourier taps are kept."""

import math
from dataclasses import replace

import numpy as np

from pdgx.backends.base import Backend
from pdgx.planning.course import Course
from pdgx.rf.channels import ENERGY
from pdgx.rf.mixer import Mixer
from pdgx.rf.taps import all_taps, keep_taps
from pdgx.signal.voxels import Voxels

SHARE = 0.05
"""The part of the tolerance that the pulses' own errors may use."""


def choose_mixer(course: Course, backend: Backend, scouts: Voxels, position: np.ndarray) -> Mixer:
    """The mixer for voxels at (3, voxels) `position`, tried on their scouts."""
    options, count = course.options, len(course.catalogue.signatures)
    relaxation = options.rf_relaxation and options.rf_model != "hard"
    mixer = Mixer(course.catalogue, options.rf_model, relaxation, (1,) * count, (None,) * count)
    if options.rf_model == "hard":
        return mixer
    backend = replace(backend, dtype="float64")
    if options.rf_model == "taps":
        mixer = _with_all_taps(course, mixer, position)
    mixer = replace(mixer, time_steps=tuple(_time_steps(course, backend, mixer, scouts, i) for i in range(count)))
    return _with_strong_taps(course, backend, mixer, scouts) if options.rf_model == "taps" else mixer


def _extremes(mixer: Mixer, signature: int) -> np.ndarray:
    """The variants of a signature that are hardest to solve."""
    variants = mixer.catalogue.variants_of(signature)
    amplitude, frequency = np.abs(mixer.catalogue.amplitude[variants]), mixer.catalogue.frequency[variants]
    return variants[np.unique([amplitude.argmax(), frequency.argmin(), frequency.argmax(), len(variants) // 2])]


def _tip(mixer: Mixer, signature: int, scouts: Voxels) -> float:
    """About the sine of the largest flip angle: the scale against which errors count."""
    amplitude = np.abs(mixer.catalogue.amplitude[mixer.catalogue.variants_of(signature)]).max()
    angle = mixer.catalogue.signatures[signature].strength * amplitude * np.abs(scouts.b1).sum(axis=0).max()
    return float(np.clip(0.7 * angle, 1e-3, 1.0))


def _time_steps(course: Course, backend: Backend, mixer: Mixer, scouts: Voxels, signature: int) -> int:
    """Refine the steps until halving them changes the pulse by less than its share of the tolerance."""
    pulse, variants, offsets = (
        course.catalogue.signatures[signature],
        _extremes(mixer, signature),
        course.first_nodes.offsets,
    )
    offsets = offsets[np.unique(np.linspace(0, len(offsets) - 1, 12).astype(int))]
    allowed = max(SHARE * course.options.tolerance * _tip(mixer, signature, scouts), 1e-13)

    def solved(count: int) -> np.ndarray:
        steps = replace(mixer, time_steps=(count,) * len(mixer.time_steps)).cut(backend, signature)
        return mixer.channels(backend, signature, steps, variants, scouts, offsets)

    # Steps must not let a spin turn more than about half a cycle, or two counts can agree by aliasing.
    count = math.ceil(max(8.0, 2 * mixer.precession(signature, scouts, offsets)))
    count, coarse = min(count, 2**15), solved(min(count, 2**15))
    while count < max(2**15, 4 * len(pulse.edges)):
        fine = solved(2 * count)
        excess = np.abs(fine - coarse).max() / allowed
        if excess <= 1:
            return count
        if excess <= 3:  # the error falls at least as the square of the step
            return 2 * count
        count, coarse = 2 * count, fine
    return count


def _with_all_taps(course: Course, mixer: Mixer, position: np.ndarray) -> Mixer:
    """One period per direction. It holds the slice with its padding, and every voxel, so none sees a ghost slice."""
    taps, padding = list(mixer.taps), course.options.slice_padding
    for stack in course.stacks:
        along, half = stack.direction @ position, course.geometry.thickness(stack.direction) / 2
        extent = (float(along.min()) - half, float(along.max()) + half)
        width = extent[1] - extent[0]
        reach = np.array([course.catalogue.signatures[each].reach(stack.direction) for each in stack.signatures])
        if padding is None:
            length = width + 2 * max(width / 2, 4 / reach.max())
        else:
            length = max(float(f"{stack.widths.min():.1e}") + 2 * padding, width)
        for signature, each in zip(stack.signatures, reach, strict=True):
            taps[signature] = all_taps(stack.direction, extent, length, each, 0.01 * course.options.tolerance)
    return replace(mixer, taps=tuple(taps))


def _with_strong_taps(course: Course, backend: Backend, mixer: Mixer, scouts: Voxels) -> Mixer:
    """Keep taps by energy. Most of it is the identity's, so the default share follows the flip angle."""
    taps, options = list(mixer.taps), course.options
    for signature, every in enumerate(taps):
        if every is None:
            continue
        variants = course.catalogue.variants_of(signature)
        variants = (
            variants
            if len(variants) <= 32
            else np.union1d(variants[:: len(variants) // 32], _extremes(mixer, signature))
        )
        block = mixer.channels(backend, signature, mixer.cut(backend, signature), variants, scouts, np.zeros((1, 3)))
        energy = np.einsum("vtcs,c->tvs", np.abs(block[:, :, :, 0]) ** 2, ENERGY).reshape(len(every.shifts), -1)
        allowed = SHARE * options.tolerance * _tip(mixer, signature, scouts) / len(course.spans) ** 0.5
        taps[signature] = keep_taps(every, energy, allowed**2 if options.tap_energy is None else options.tap_energy)
    return replace(mixer, taps=tuple(taps))
