"""Bounded memory under automatic differentiation: recompute on the way back instead of storing.

`torch.utils.checkpoint` drops the values but keeps a record of every operation, which on its own grows with the
repetitions times the voxels. Here the way forward records nothing.
"""

import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import fields, is_dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
import torch

from pdgx.arrays import Array
from pdgx.errors import PdgxError

DEFERRED = ContextVar("deferred", default=False)
"""Whether a function is being run by `deferred`, so that nothing will look at the values of its result."""
PLACE = torch.empty(0)
"""Stands for a tensor in a structure that must not keep it alive."""


def checkpoint(function: Callable[..., Any], *arguments: Any, reads: Any = ()) -> Any:
    """See `Backend.checkpoint`."""
    return _recomputed(function, arguments, reads, None)


def deferred(function: Callable[..., Array], value: Array, *arguments: Any, reads: Any = ()) -> Array:
    """`value` with the derivatives of `function(*arguments)`, which is called only on the way back.

    `reads` is as for `checkpoint`. Within the function, a readout gives zeros: it must be used only linearly.
    """
    return _recomputed(function, arguments, reads, value)


def _recomputed(function: Callable[..., Any], arguments: Any, reads: Any, value: Array) -> Any:
    given, read = tensors_in(arguments), [each for each in tensors_in(reads) if each.requires_grad]
    if not torch.is_grad_enabled() or not (read or any(each.requires_grad for each in given)):
        return function(*arguments) if value is None else value
    outline, result_outline = filled(arguments, repeat(PLACE)), PLACE

    def flat(tensors: list[Array]) -> list[Array]:
        nonlocal result_outline
        result = function(*filled(outline, iter(tensors)))
        result_outline = filled(result, repeat(PLACE))
        return tensors_in(result)

    read = list({id(each): each for each in read}.values())
    outputs = _Recomputed.apply(flat, read, None if value is None else [value], *given, *read)
    return filled(result_outline, iter(outputs))


def refuse_second_derivatives() -> None:
    """To be called on the way back."""
    if torch.is_grad_enabled():
        raise PdgxError("the signal has first derivatives only; leave out create_graph=True.")


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, function: Callable[..., list[Array]], read: list[Array], known: Any, *tensors: Array
    ) -> Any:
        given = list(tensors[: len(tensors) - len(read)])
        context.function, context.read, context.deferred = function, read, known is not None
        context.save_for_backward(*given)
        context.set_materialize_grads(False)
        return tuple(function(given) if known is None else known)

    @staticmethod
    def backward(context: Any, *gradients: Array) -> Any:
        refuse_second_derivatives()
        given = [each.detach().requires_grad_(each.requires_grad) for each in context.saved_tensors]
        token = DEFERRED.set(context.deferred)
        try:
            with torch.enable_grad():
                outputs = context.function(given)
        finally:
            DEFERRED.reset(token)
        used = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad and pair[1] is not None]
        inputs = given + context.read
        if not used:
            return (None,) * (3 + len(inputs))
        ends, seeds = zip(*used, strict=True)
        found = iter(torch.autograd.grad(ends, [x for x in inputs if x.requires_grad], seeds, allow_unused=True))
        return None, None, None, *(next(found) if each.requires_grad else None for each in inputs)


@functools.cache
def _field_names(kind: type) -> tuple[str, ...] | None:
    """None for a list or a tuple, and none at all for what holds no others."""
    if issubclass(kind, list | tuple):
        return None
    return tuple(field.name for field in fields(kind)) if is_dataclass(kind) else ()


def _members(value: Any) -> dict[Any, Any]:
    """Those that are tensors or may hold some."""
    names = _field_names(value.__class__)
    members = enumerate(value) if names is None else ((name, getattr(value, name)) for name in names)
    return {key: x for key, x in members if type(x) is not np.ndarray}


def named_tensors(value: Any, name: str = "") -> list[tuple[str, Array]]:
    """The tensors within lists, tuples and dataclasses, each with the name of the innermost field that holds it."""
    if isinstance(value, torch.Tensor):
        return [(name, value)]
    members = _members(value).items()
    return [pair for key, member in members for pair in named_tensors(member, key if isinstance(key, str) else name)]


def tensors_in(value: Any) -> list[Array]:
    """The tensors alone."""
    return [tensor for _, tensor in named_tensors(value)]


def filled(value: Any, tensors: Iterator[Array]) -> Any:
    """The same structure around other tensors."""
    if isinstance(value, torch.Tensor):
        return next(tensors)
    new = {key: other for key, x in _members(value).items() if (other := filled(x, tensors)) is not x}
    if new and isinstance(value, list | tuple):
        return type(value)(new.get(place, each) for place, each in enumerate(value))
    return replace(value, **new) if new else value
