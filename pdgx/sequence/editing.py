"""A sequence with other pulses, perhaps given as tensors that record gradients."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdgx.arrays import Array, library_of, needs_gradient, to_numpy
from pdgx.errors import PdgxError
from pdgx.sequence.limits import MAX_MAGNITUDE
from pdgx.sequence.model import Pulses, PulseShape

_PLACE = "with_pulses"
_LEAST_AREA = 0.02
"""As a share of ∫|b| dt. Below it, a waveform is not aimed at its carrier, and its area is no flip angle."""


def change_pulses(pulses: Pulses, index: Any, flip: Array, amplitude: Array, phase: Array, samples: Array) -> Pulses:
    """See `Sequence.with_pulses`."""
    chosen = _choose(pulses, index)
    if flip is not None and amplitude is not None:
        raise PdgxError(f"{_PLACE}: flip and amplitude both set the strength of a pulse; give one of them.")
    if samples is not None:
        pulses = _with_samples(pulses, chosen, _numbers(samples, "samples", complex))
    if amplitude is not None:
        amplitude = _per_pulse(amplitude, "amplitude", chosen)
    if flip is not None:
        flip, area = _together(_per_pulse(flip, "flip", chosen), _areas(pulses)[chosen])
        bound = np.array([np.abs(to_numpy(each.samples)) @ np.diff(each.edges) for each in pulses.shapes])
        if (hollow := to_numpy(area) <= _LEAST_AREA * bound[pulses.shape[chosen]]).any():
            raise PdgxError(
                f"{_PLACE}: the waveform of pulse {chosen[hollow.argmax()]} has next to no area, so it has no flip "
                "angle; give its amplitude."
            )
        amplitude = flip / (360 * area)
    if amplitude is not None:
        pulses = replace(pulses, amplitude=_put(pulses.amplitude, chosen, amplitude))
    if phase is not None:
        pulses = replace(pulses, phase=_put(pulses.phase, chosen, _per_pulse(phase, "phase", chosen)))
    return pulses


def flip_angles(pulses: Pulses) -> Array:
    """See `Pulses.flip`."""
    amplitude, area = _together(_live(pulses.amplitude, float), _areas(pulses))
    return 360 * amplitude * area


def _choose(pulses: Pulses, index: Any) -> np.ndarray:
    """The numbers of the pulses that a number, a slice, a list of numbers or a mask chooses."""
    try:
        key = index if isinstance(index, slice) else to_numpy(index)
        chosen = np.atleast_1d(np.arange(len(pulses))[key] if isinstance(key, slice) or key.size else [])
    except (IndexError, TypeError, ValueError) as error:
        raise PdgxError(f"{_PLACE}: cannot choose among {len(pulses)} pulses: {error}.") from error
    if chosen.ndim != 1 or not len(chosen):
        raise PdgxError(f"{_PLACE}: the index chooses none of the {len(pulses)} pulses; check it against pulses.use.")
    if (counts := np.bincount(chosen)).max() > 1:
        raise PdgxError(f"{_PLACE}: the index chooses pulse {counts.argmax()} more than once; name each pulse once.")
    return chosen


def _live(value: Array, dtype: type) -> Array:
    """A copy in double precision: a tensor on the host if `value` records gradients, and otherwise NumPy's."""
    if not needs_gradient(value):
        return np.array(to_numpy(value), dtype)
    return (value.cdouble() if dtype is complex else value.double()).to("cpu", copy=True)


def _together(*arrays: Array) -> list[Array]:
    """Results of `_live`, all as tensors if one of them is."""
    if not any(library_of(each) == "torch" for each in arrays):
        return list(arrays)
    import torch

    return [torch.as_tensor(each) for each in arrays]


def _numbers(value: Any, name: str, dtype: type) -> Array:
    if isinstance(value, list | tuple) and any(map(needs_gradient, value)):
        raise PdgxError(f"{_PLACE}: {name} is a list of tensors; join them with torch.stack.")
    try:
        host = to_numpy(value)
    except (ValueError, TypeError, RuntimeError):
        host = np.asarray(None)
    if host.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        raise PdgxError(f"{_PLACE}: {name} is not an array of {'' if dtype is complex else 'real '}numbers; pass one.")
    if (wrong := ~(np.abs(host.ravel().astype(dtype)) <= MAX_MAGNITUDE)).any():
        raise PdgxError(f"{_PLACE}: {name} is {host.ravel()[wrong][0]} at index {wrong.argmax()}; give finite values.")
    return _live(value, dtype)


def _per_pulse(value: Any, name: str, chosen: np.ndarray) -> Array:
    values = _numbers(value, name, float)
    if tuple(values.shape) not in ((), (1,), chosen.shape):
        raise PdgxError(
            f"{_PLACE}: {name} has the shape {tuple(values.shape)} but {len(chosen)} pulses are chosen; "
            f"give one number or {chosen.shape}."
        )
    return values


def _put(old: Array, chosen: np.ndarray, values: Array) -> Array:
    # Replacing every value also cuts the link to the tensors that the old ones came from.
    new, values = _together(np.zeros(len(old)) if len(chosen) == len(old) else _live(old, float), values)
    new[chosen] = values
    return new


def _areas(pulses: Pulses) -> Array:
    """(pulses,) |∫samples dt|."""
    pairs = (_together(_live(each.samples, complex), np.diff(each.edges)) for each in pulses.shapes)
    areas = _together(*(abs((samples * widths).sum()) for samples, widths in pairs))
    if not any(map(needs_gradient, areas)):
        return np.array(areas, float)[pulses.shape]
    import torch

    return torch.stack(areas)[pulses.shape]


def _with_samples(pulses: Pulses, chosen: np.ndarray, samples: Array) -> Pulses:
    if samples.ndim != 1 or not len(samples):
        raise PdgxError(
            f"{_PLACE}: samples has the shape {tuple(samples.shape)}; give one waveform, as (samples,), and call "
            "again for pulses that have another."
        )
    former, place = np.unique(pulses.shape[chosen], return_inverse=True)
    shapes, shape = list(pulses.shapes), pulses.shape.astype(np.int64)
    shape[chosen] = len(shapes) + place
    for old in (pulses.shapes[each] for each in former):
        evenly = np.linspace(old.edges[0], old.edges[-1], len(samples) + 1)
        shapes.append(PulseShape(old.edges if len(old.edges) == len(evenly) else evenly, samples, old.centre))
    used, shape = np.unique(shape, return_inverse=True)
    return replace(pulses, shape=shape, shapes=tuple(shapes[each] for each in used))
