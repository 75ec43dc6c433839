"""Bounded memory under automatic differentiation: recompute on the way back instead of storing.

`torch.utils.checkpoint` drops the values but keeps a record of every operation, which on its own grows with the
repetitions times the voxels. Here the way forward records nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from itertools import repeat
from typing import Any

import torch

from pdgx.arrays import Array
from pdgx.errors import PdgxError


def checkpoint(function: Callable[..., Any], *arguments: Any, reads: Any = ()) -> Any:
    """See `Backend.checkpoint`."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    given, read = _tensors(arguments), [each for each in _tensors(reads) if each.requires_grad]
    if not read and not any(each.requires_grad for each in given):
        return function(*arguments)
    outline, result_outline = _filled(arguments, repeat(_PLACE)), None

    def flat(tensors: list[Array]) -> list[Array]:
        nonlocal result_outline
        result = function(*_filled(outline, iter(tensors)))
        result_outline = _filled(result, repeat(_PLACE))
        return _tensors(result)

    outputs = _Recomputed.apply(flat, read, *given, *read)
    return _filled(result_outline, iter(outputs))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Callable[..., list[Array]], read: list[Array], *tensors: Array) -> Any:
        given = list(tensors[: len(tensors) - len(read)])
        context.function, context.read = function, read
        context.save_for_backward(*given)
        context.set_materialize_grads(False)
        return tuple(function(given))

    @staticmethod
    def backward(context: Any, *gradients: Array) -> Any:
        if torch.is_grad_enabled():
            raise PdgxError("the signal has first derivatives only; leave out create_graph=True.")
        given = [each.detach().requires_grad_(each.requires_grad) for each in context.saved_tensors]
        with torch.enable_grad():
            outputs = context.function(given)
        used = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad and pair[1] is not None]
        inputs = given + context.read
        if not used:
            return (None,) * (2 + len(inputs))
        ends, seeds = zip(*used, strict=True)
        found = iter(torch.autograd.grad(ends, [x for x in inputs if x.requires_grad], seeds, allow_unused=True))
        return None, None, *(next(found) if each.requires_grad else None for each in inputs)


_PLACE = torch.empty(0)
"""Stands for a tensor in a structure that must not keep it alive."""


def _members(value: Any) -> dict[Any, Any]:
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return {}


def _tensors(value: Any) -> list[Array]:
    """The tensors within lists, tuples and dataclasses."""
    if isinstance(value, torch.Tensor):
        return [value]
    return [tensor for member in _members(value).values() for tensor in _tensors(member)]


def _filled(value: Any, tensors: Iterator[Array]) -> Any:
    """The same structure around other tensors."""
    if isinstance(value, torch.Tensor):
        return next(tensors)
    old = _members(value)
    new = {name: _filled(member, tensors) for name, member in old.items()}
    if all(new[name] is member for name, member in old.items()):
        return value
    return type(value)(new.values()) if isinstance(value, list | tuple) else replace(value, **new)
