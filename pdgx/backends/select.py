"""Choosing a back end. Nothing falls back in silence, and no library is imported before it is asked for."""

import contextlib
import importlib
import importlib.util
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pdgx.adjoints.model import Adjoints
from pdgx.arrays import Array, library_of, needs_gradient
from pdgx.backends.automatic import automatic, device_name, is_parameter
from pdgx.compute.backend import Backend
from pdgx.compute.threads import ordered_map, thread_count
from pdgx.errors import PdgxError, warn
from pdgx.graph.replay import replay
from pdgx.rf import bank, bloch, exchange, grid
from pdgx.signal.readout import readout, sum_terms

_PORTABLE: dict[str, Any] = {
    "rotate": bloch.rotate,
    "relax": bloch.relax,
    "replay": replay,
    "sum_terms": sum_terms,
    "readout": readout,
    "look_up": bank.look_up,
    "transitions": grid.transitions,
    "propagate_pools": exchange.propagate_pools,
    "exponentials": exchange.exponentials,
}
_GPU_CHUNK_BYTES = 2**28


def select_backend(name: str, device: str | None, dtype: str, arrays: Iterable[Array] = ()) -> Backend:
    """The named back end. "auto" follows the first of `arrays` that is not NumPy's, or takes the fastest."""
    arrays = list(arrays)
    if any(map(_has_tangent, arrays)):
        raise PdgxError("pdgx has no forward-mode derivatives; give tensors with requires_grad=True, and use backward.")
    records = any(map(needs_gradient, arrays))
    if name == "auto":
        name, device = automatic(device, arrays)
        records |= (
            name == "numba" and device is not None and any(map(is_parameter, arrays))
        )  # the signal stays a tensor
    elif device is None and name in ("torch", "triton", "cupy", "strict"):
        library = {"triton": "torch", "strict": "array_api_strict"}.get(name, name)
        device = next((device_name(library, array.device) for array in arrays if library_of(array) == library), None)
    if records and name not in ("numba", "torch", "triton"):
        raise PdgxError(f"backend={name!r} cannot differentiate; use backend='torch' or 'auto', or detach the tensors.")
    backend = _BUILDERS[name](device, dtype)
    _warn_of_tf32(backend)
    backend = _recording(backend) if records else backend
    return _without_autocast(backend) if records or name in ("torch", "triton") else backend


def _without_autocast(backend: Backend) -> Backend:
    """Inside `torch.autocast`, matrix products would lose their digits or overflow."""
    import torch

    @contextlib.contextmanager
    def scope() -> Iterator[None]:
        with backend.scope(), torch.autocast(torch.device(backend.device).type, enabled=False):
            yield

    return replace(backend, scope=scope)


def _recording(kernels: Backend) -> Backend:
    """Numba and Triton differentiate by their adjoints. Torch records the Array-API versions, and so checks those."""
    from pdgx.backends.torch_adjoints import recording

    if kernels.name == "numba":
        from pdgx.adjoints import numba_bloch, numba_readout, numba_replay

        tuned = numba_bloch.relax, numba_replay.replay, numba_readout.sum_terms, numba_readout.readout
        return recording(kernels, Adjoints(*tuned))
    if kernels.name == "triton":
        from pdgx.backends.triton_backend import adjoints_on, device_at

        return recording(kernels, adjoints_on(device_at(kernels.device, kernels.dtype)))
    return recording(kernels, None)


def available_backends() -> dict[str, str]:
    """For each back end: "" if it works on this machine, or why it does not."""
    reasons = {}
    for name in ("numba", "numpy", "torch", "triton", "cupy"):
        try:
            _BUILDERS[name](None, "float32")
            reasons[name] = ""
        except PdgxError as error:
            reasons[name] = str(error)
    return reasons


def _has_tangent(array: Array) -> bool:
    if library_of(array) != "torch":
        return False
    return importlib.import_module("torch").autograd.forward_ad.unpack_dual(array).tangent is not None


def _warn_of_tf32(backend: Backend) -> None:
    """TF32 keeps ten bits of each factor of a float32 matrix product. Both libraries leave it off by default."""
    if backend.name == "cupy":
        allowed = os.environ.get("CUPY_TF32", "0") != "0"
    elif getattr(backend.device, "type", None) == "cuda":
        products = importlib.import_module("torch").backends.cuda.matmul
        allowed = products.fp32_precision == "tf32" if hasattr(products, "fp32_precision") else products.allow_tf32
    else:
        allowed = False
    if allowed and backend.dtype == "float32":
        warn(
            f"backend={backend.name!r} is set to multiply matrices in TF32, which can add errors near 1e-3; "
            "switch TF32 off, or pass dtype='float64'."
        )


def _require(module: str, backend: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PdgxError(
            f"backend={backend!r} needs {module}, which cannot be imported; "
            f'install the "{extra}" extra, pdgx[{extra}] (in a checkout: pip install ".[{extra}]").'
        ) from error


def _host_only(name: str, device: str | None) -> None:
    if device not in (None, "cpu"):
        raise PdgxError(f"backend={name!r} runs on the CPU only, not on {device!r}; use 'triton', 'torch' or 'cupy'.")


def _numpy(device: str | None, dtype: str) -> Backend:
    _host_only("numpy", device)
    return Backend("numpy", np, "cpu", dtype, **_PORTABLE, chunk_bytes=2**23)


def _numba(device: str | None, dtype: str) -> Backend:
    from pdgx.backends import numba_bank, numba_bloch, numba_exchange, numba_pulses, numba_readout, numba_replay

    _host_only("numba", device)
    return Backend(
        "numba",
        np,
        "cpu",
        dtype,
        rotate=numba_bloch.rotate,
        relax=numba_bloch.relax,
        replay=numba_replay.replay,
        sum_terms=numba_readout.sum_terms,
        readout=numba_readout.readout,
        look_up=numba_bank.look_up,
        transitions=numba_pulses.transitions,
        propagate_pools=numba_exchange.propagate_pools,
        exponentials=numba_exchange.exponentials,
        map=ordered_map,
        workers=thread_count(),
        chunk_bytes=2**24,
        fused=True,
    )


def _strict(device: str | None, dtype: str) -> Backend:
    xp = _require("array_api_strict", "strict", "test")
    try:
        place = xp.Device("CPU_DEVICE" if device in (None, "cpu") else device)
    except ValueError as error:
        raise PdgxError(f"backend='strict' has no device {device!r}.") from error
    return Backend("strict", xp, place, dtype, **_PORTABLE, chunk_bytes=2**23)


def _torch_device(name: str, device: str) -> Any:
    torch = _require("torch", name, name)
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise PdgxError(
            f"backend={name!r} cannot use device {device!r} ({cause}); "
            f"it needs a GPU with float64, and pdgx[{name}] with a build of Torch for that GPU."
        ) from error
    return probe.device


def _torch(device: str | None, dtype: str) -> Backend:
    place = _torch_device("torch", device or "cpu")
    import array_api_compat.torch as xp

    from pdgx.backends.torch_checkpoint import checkpoint

    chunk_bytes = 2**23 if place.type == "cpu" else _GPU_CHUNK_BYTES
    return Backend("torch", xp, place, dtype, **_PORTABLE, checkpoint=checkpoint, chunk_bytes=chunk_bytes)


def _triton(device: str | None, dtype: str) -> Backend:
    _require("torch", "triton", "triton")
    _require("triton", "triton", "triton")
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    place = _torch_device("triton", device or ("cpu" if interpreted else "cuda"))
    if place.type != "cuda" and not (place.type == "cpu" and interpreted):
        raise PdgxError(
            f"backend='triton' needs an NVIDIA or AMD GPU, device='cuda', not {device!r}; "
            "on the CPU it runs only under TRITON_INTERPRET=1, for tests."
        )
    from pdgx.backends.triton_backend import triton_backend

    return triton_backend(place, dtype)


def _cupy(device: str | None, dtype: str) -> Backend:
    cupy = _require("cupy", "cupy", "cupy")
    kind, _, number = (device or "cuda").partition(":")
    if kind != "cuda" or not (number or "0").isdigit():
        raise PdgxError(f"backend='cupy' runs on 'cuda' or 'cuda:N', not on {device!r}.")
    try:
        place = cupy.cuda.Device(int(number) if number else None)
        place.synchronize()
    except RuntimeError as error:
        raise PdgxError(
            f"backend='cupy' finds no usable GPU ({error}); pdgx[cupy] needs one, and its driver."
        ) from error
    import array_api_compat.cupy as xp

    return Backend("cupy", xp, place, dtype, **_PORTABLE, chunk_bytes=_GPU_CHUNK_BYTES, scope=lambda: place)


_BUILDERS: dict[str, Callable[[str | None, str], Backend]] = {
    "numba": _numba,
    "numpy": _numpy,
    "strict": _strict,
    "torch": _torch,
    "triton": _triton,
    "cupy": _cupy,
}
