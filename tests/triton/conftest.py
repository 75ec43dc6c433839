"""Triton with the tiles of a GPU, on the interpreter or on a GPU, with scratch memory that starts as NaN."""

import math

import numpy as np
import pytest

from tests.backends.targets import Target, prepare


def watch_addresses(monkeypatch):
    """Fail on any access outside the kernel's arguments, which the interpreter itself would let pass."""
    from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder

    extents, run = [], InterpretedFunction.run

    def record(kernel, *arguments, **options):
        storages = [each.untyped_storage() for each in arguments if hasattr(each, "untyped_storage")]
        extents[:] = [(each.data_ptr(), each.data_ptr() + each.nbytes()) for each in storages]
        return run(kernel, *arguments, **options)

    def checked(access, mask_place):
        def check(builder, pointers, *arguments, **options):
            used = pointers.data[np.broadcast_to(arguments[mask_place].data, pointers.data.shape)]
            assert not used.size or any(low <= used.min() and used.max() < high for low, high in extents)
            return access(builder, pointers, *arguments, **options)

        return check

    monkeypatch.setattr(InterpretedFunction, "run", record)
    monkeypatch.setattr(InterpreterBuilder, "create_masked_load", checked(InterpreterBuilder.create_masked_load, 0))
    monkeypatch.setattr(InterpreterBuilder, "create_masked_store", checked(InterpreterBuilder.create_masked_store, 1))


@pytest.fixture(params=["cpu", "cuda"])
def make_backend(request, monkeypatch):
    """Makes a back end from a precision and the size of the device that it should plan for."""
    place = prepare(Target("triton", request.param), monkeypatch).backend("float32").device
    import torch

    from pdgx.backends.triton_backend import backend_on
    from pdgx_triton.device import Device

    if request.param == "cpu":
        watch_addresses(monkeypatch)
    empty = Device.empty
    monkeypatch.setattr(Device, "empty", lambda device, *shape: empty(device, *shape).fill_(math.nan))

    def make(dtype="float64", programs=1, chunk_bytes=2**24, place=place):
        return backend_on(Device(torch.device(place), getattr(torch, dtype), programs, chunk_bytes))

    return make


@pytest.fixture
def launches(make_backend, monkeypatch):
    """The name and grid of every launch. On Torch's "meta" device, which holds no data, they are only counted."""
    from pdgx_triton.bloch import rotate_kernel

    kind, seen = type(rotate_kernel), []
    run = kind.run

    def record(kernel, *arguments, grid, **options):
        seen.append((kernel.__name__, grid))
        return None if arguments[0].is_meta else run(kernel, *arguments, grid=grid, **options)

    monkeypatch.setattr(kind, "run", record)
    return seen
