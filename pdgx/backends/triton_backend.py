"""The back end that runs the hot operations as Triton kernels, and the rest as Torch operations."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import array_api_compat.torch as xp
import torch

from pdgx.adjoints import bloch
from pdgx.adjoints.model import Adjoints, Cotangents
from pdgx.backends.torch_adjoints import PORTABLE
from pdgx.compute.backend import Backend
from pdgx.rf import exchange, grid
from pdgx_triton import bloch_adjoint, replay_adjoint
from pdgx_triton.bank import look_up
from pdgx_triton.bloch import relax, rotate
from pdgx_triton.device import Device
from pdgx_triton.readout import readout, sum_terms
from pdgx_triton.replay import replay

_PROGRAMS_PER_MULTIPROCESSOR = 4
_CHUNKS_IN_MEMORY = 32


def triton_backend(place: torch.device, dtype: str) -> Backend:
    """The back end for a GPU, or for the CPU under Triton's interpreter."""
    return backend_on(device_at(place, dtype))


def device_at(place: torch.device, dtype: str) -> Device:
    """How kernels are launched there."""
    real = getattr(torch, dtype)
    if place.type == "cpu":
        return Device(place, real, programs=1, chunk_bytes=2**25, fits_tiles=True)
    gpu = torch.cuda.get_device_properties(place)
    programs = _PROGRAMS_PER_MULTIPROCESSOR * gpu.multi_processor_count
    return Device(place, real, programs, chunk_bytes=min(gpu.total_memory // _CHUNKS_IN_MEMORY, 2**29))


def adjoints_on(device: Device) -> Adjoints:
    """Kernels for the Bloch solve and the replay. The readout and changes of the free spans take Torch operations."""

    def relax_back(backend: Backend, *arguments: Any) -> Cotangents:
        return bloch.from_rows(backend, *bloch_adjoint.relax(device, *arguments[:-1]))

    def replay_back(backend: Backend, *arguments: Any) -> Cotangents:
        *given, amplitudes_bar, states_bar, axes, wanted = arguments
        if axes or "free" in wanted:
            return PORTABLE.replay(backend, *arguments)
        return replay_adjoint.replay(device, backend, *[*given, amplitudes_bar[0], states_bar[0]])

    return replace(PORTABLE, relax=relax_back, replay=replay_back)


def backend_on(device: Device) -> Backend:
    """The back end that launches its kernels as `device` says, in whatever precision it has when it is called."""

    def scope() -> AbstractContextManager[Any]:
        """Triton launches on the current GPU, wherever the tensors are."""
        return torch.cuda.device(device.place) if device.place.type == "cuda" else nullcontext()

    def operation(launcher: Callable[..., Any]) -> Callable[..., Any]:
        def run(backend: Backend, *arguments: Any) -> Any:
            with scope():
                return launcher(replace(device, real=backend.real), *arguments)

        return run

    return Backend(
        "triton",
        xp,
        device.place,
        str(device.real).removeprefix("torch."),
        rotate=operation(rotate),
        relax=operation(relax),
        replay=operation(replay),
        sum_terms=operation(sum_terms),
        readout=operation(readout),
        look_up=operation(look_up),
        transitions=grid.transitions,
        propagate_pools=exchange.propagate_pools,
        exponentials=exchange.exponentials,
        scope=scope,
        chunk_bytes=device.chunk_bytes,
        fused=True,
    )
