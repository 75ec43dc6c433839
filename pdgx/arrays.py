"""Moving between NumPy and the other array libraries."""

import sys
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""An array of any library that follows the Array API."""


def library_of(value: object) -> str:
    """The top-level module that defines `value`'s type, found without importing anything."""
    return type(value).__module__.partition(".")[0]


def is_foreign(value: object) -> bool:
    """Whether `value` is an array of a supported library other than NumPy."""
    return library_of(value) in ("torch", "cupy", "array_api_strict")


def to_numpy(value: Array) -> np.ndarray:
    """The values of an array on the host, cut off from any gradient."""
    library = library_of(value)
    if library == "torch":
        return value.detach().resolve_conj().resolve_neg().cpu().numpy()
    if library == "cupy":
        return value.get()
    if library == "array_api_strict":
        host = value.__array_namespace__().__array_namespace_info__().default_device()
        return np.from_dlpack(value.to_device(host))
    return np.asarray(value)


def needs_gradient(value: object) -> bool:
    """Whether `value` is a Torch tensor that records gradients. Under `torch.no_grad` none does."""
    torch = sys.modules.get("torch")
    return bool(getattr(value, "requires_grad", False)) and (torch is None or torch.is_grad_enabled())
