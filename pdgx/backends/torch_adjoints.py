"""Back ends that differentiate: Torch tensors outside, and inside each hot operation a kernel and its adjoint."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from pdgx.adjoints import bloch, readout, replay
from pdgx.adjoints.model import Adjoints, Cotangents
from pdgx.adjoints.timing import SpanChanges
from pdgx.arrays import Array, to_numpy
from pdgx.backends.torch_checkpoint import (
    DEFERRED,
    PLACE,
    checkpoint,
    filled,
    named_tensors,
    refuse_second_derivatives,
    tensors_in,
)
from pdgx.compute.backend import Backend
from pdgx.graph.model import Playback
from pdgx.rf import exchange
from pdgx.signal.rows import Rows
from pdgx.voxels.model import Voxels

PORTABLE = Adjoints(bloch.relax, replay.replay, readout.sum_terms, readout.readout)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording(Backend):
    """A back end whose tensors record gradients."""

    kernels: Backend
    """Runs the operations and the adjoints, on arrays of its own."""
    adjoints: Adjoints

    @property
    def plain(self) -> Backend:
        """The kernels in the present precision."""
        return self.kernels if self.kernels.dtype == self.dtype else replace(self.kernels, dtype=self.dtype)

    def array(self, value: Array, dtype: Any = None) -> Array:
        """`value` on the device, with its link to gradients."""
        if not isinstance(value, torch.Tensor):
            value = torch.from_numpy(np.require(to_numpy(value), requirements=["C", "W"]))
        return value.to(device=self.device, dtype=dtype)

    def take(self, array: Array, index: np.ndarray, axis: int = 0) -> Array:
        """`array` at host indices, none of them negative, along one axis."""
        return array.index_select(axis, self.array(np.asarray(index, np.int64)))

    def cut_off(self, value: Any) -> Any:
        """A structure with tensors that record nothing."""
        return filled(value, (tensor.detach() for tensor in tensors_in(value)))

    def detached(self, value: Any) -> Any:
        """A structure with its tensors as the kernels take them."""
        convert = to_numpy if self.kernels.xp is np else lambda tensor: tensor.detach().resolve_conj()
        return filled(value, map(convert, tensors_in(value)))


def recording(kernels: Backend, adjoints: Adjoints | None) -> Recording:
    """The back end that differentiates by some adjoints, or without them by recording the Array-API versions."""
    own: dict[str, Any] = {"xp": xp, "device": torch.device(kernels.device), "map": map, "workers": 1}
    own |= {"checkpoint": checkpoint, "kernels": kernels, "adjoints": adjoints or PORTABLE}
    if adjoints is not None:
        own |= {name: functools.partial(_call, name) for name in _OPERATIONS if hasattr(kernels, name)}
        own |= {"propagate_pools": exchange.propagate_pools, "exponentials": exchange.exponentials}
    return Recording(**vars(kernels) | own)


def timed_replay(backend: Any, *arguments: Any) -> tuple[Array, Array]:
    """`Backend.replay` with `SpanChanges` as its last argument, for emissions that come `with_slopes`.

    The states that it gives, and takes from then on, are (copies, slots, nodes, voxels).
    """
    *first, states, changes = arguments
    if states.ndim == 3:
        states = torch.stack([states, *[0 * states] * len(changes.axes)])
    return _call("timed_replay", backend, *first, states, changes)


def blank_replay(backend: Any, *arguments: Any) -> tuple[Array, Array]:
    """`Backend.replay` where nothing will look at its values. An adjoint needs none, so they may be zeros."""
    return (
        backend.replay(backend, *arguments) if backend.name == "torch" else _call("blank_replay", backend, *arguments)
    )


@dataclass(frozen=True)
class _Operation:
    """Both functions take the back end and detached arguments; `back` also the cotangents and what is wanted."""

    arguments: tuple[str, ...]
    there: Callable[..., Any]
    back: Callable[..., Cotangents]


def _call(name: str, backend: Recording, *arguments: Any) -> Any:
    operation = _OPERATIONS[name]
    named = [
        pair for own, value in zip(operation.arguments, arguments, strict=True) for pair in named_tensors(value, own)
    ]
    names, tensors = zip(*named, strict=True)
    results = _WithAdjoint.apply(operation, backend, filled(arguments, repeat(PLACE)), names, *tensors)
    return results if len(results) > 1 else results[0]


class _WithAdjoint(torch.autograd.Function):
    """An operation keeps only its arguments."""

    @staticmethod
    def forward(
        context: Any, operation: _Operation, backend: Recording, outline: Any, names: Any, *tensors: Array
    ) -> Any:
        context.call = operation, backend, outline, names
        context.save_for_backward(*tensors)
        results = operation.there(backend, *filled(outline, iter(backend.detached(tensors))))
        return tuple(map(torch.as_tensor, results if isinstance(results, tuple) else [results]))

    @staticmethod
    def backward(context: Any, *bars: Array) -> Any:
        refuse_second_derivatives()
        (operation, backend, outline, names), tensors = context.call, context.saved_tensors
        needed = context.needs_input_grad[4:]
        wanted = frozenset(name for name, needs in zip(names, needed, strict=True) if needs)
        with backend.scope():
            arguments = filled(outline, iter(backend.detached(tensors)))
            found = operation.back(backend, *arguments, *backend.detached(bars), wanted)
        return (None,) * 4 + tuple(
            torch.as_tensor(found[name]).to(tensor.dtype) if needs and name in found else None
            for name, tensor, needs in zip(names, tensors, needed, strict=True)
        )


def _there(name: str) -> Callable[..., Any]:
    return lambda backend, *arguments: getattr(backend.plain, name)(backend.plain, *arguments)


def _back(name: str) -> Callable[..., Cotangents]:
    return lambda backend, *arguments: getattr(backend.adjoints, name)(backend.plain, *arguments)


def _transitions_back(backend: Recording, *arguments: Any) -> Cotangents:
    steps, grid, relaxes, _, bar, wanted = arguments
    return bloch.transitions(backend.adjoints.relax, backend.plain, steps, grid, relaxes, bar, wanted)


def _replay_back(backend: Recording, *arguments: Any) -> Cotangents:
    *given, amplitudes_bar, states_bar, wanted = arguments
    found = backend.adjoints.replay(backend.plain, *given, amplitudes_bar[None], states_bar[None], (), wanted)
    return found | {"states": found["states"][0]}


def _blank_there(backend: Recording, playback: Playback, *arguments: Any) -> tuple[Array, Array]:
    slots, (_, nodes, voxels) = int(np.diff(playback.graph.state_start)[playback.layer[-1]]), arguments[-1].shape
    return backend.plain.zeros(len(playback.emissions), voxels), backend.plain.zeros(slots, nodes, voxels)


def _readout_there(backend: Recording, rows: Rows, sums: Array, voxels: Voxels, spectrum: Any) -> Array:
    if DEFERRED.get():
        return backend.plain.zeros(rows.samples, voxels.weight.shape[0])
    return backend.plain.readout(backend.plain, rows, sums, voxels, spectrum)


def _timed_there(backend: Recording, playback: Playback, *arguments: Any) -> tuple[Array, Array]:
    (*given, states, changes), own = arguments, backend.plain.xp
    amplitudes, after = backend.plain.replay(backend.plain, playback, *given, states[0])
    usual, *slopes = (amplitudes[first :: 1 + len(changes.resolved)] for first in range(1 + len(changes.resolved)))
    companions = len(changes.axes)
    return own.concat([usual, *[0 * usual] * companions, *slopes]), own.stack([after, *[0 * after] * companions])


def _timed_back(backend: Recording, playback: Playback, *arguments: Any) -> Cotangents:
    changes: SpanChanges
    *given, states, changes, amplitudes_bar, states_bar, wanted = arguments
    count, voxels = 1 + len(changes.resolved), states.shape[-1]
    blocks = amplitudes_bar.reshape(changes.blocks, len(playback.emissions) // count, voxels)
    bars = backend.plain.zeros(1 + len(changes.axes), blocks.shape[1], count, voxels)
    bars[0, :, 0] = blocks[0]
    for copy, axis in enumerate(changes.axes, 1):  # a companion is i times what it gives
        bars[copy, :, 0] = 1j * blocks[copy]
        if axis in changes.resolved:
            bars[copy, :, 1 + changes.resolved.index(axis)] = 1j * blocks[0]
    bars = bars.reshape(len(bars), len(playback.emissions), voxels)
    return backend.adjoints.replay(backend.plain, playback, *given, states[0], bars, states_bar, changes.axes, wanted)


_OF_A_REPLAY = ("playback", "coefficients", "row_start", "drift", "voxels", "states")
_OPERATIONS = {
    "transitions": _Operation(("pulse", "grid", "relaxes", "single"), _there("transitions"), _transitions_back),
    "replay": _Operation(_OF_A_REPLAY, _there("replay"), _replay_back),
    "blank_replay": _Operation(_OF_A_REPLAY, _blank_there, _replay_back),
    "timed_replay": _Operation((*_OF_A_REPLAY, "changes"), _timed_there, _timed_back),
    "sum_terms": _Operation(("sums", "amplitudes", "voxels"), _there("sum_terms"), _back("sum_terms")),
    "readout": _Operation(("rows", "sums", "voxels", "spectrum"), _readout_there, _back("readout")),
}
