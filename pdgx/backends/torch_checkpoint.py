"""Bounded memory under automatic differentiation: recompute on the way back instead of storing."""

from collections.abc import Callable
from typing import Any

import torch.utils.checkpoint

from pdgx.arrays import Array


def checkpoint(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call `function`, keeping only its arguments for the backward pass."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return torch.utils.checkpoint.checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
