"""Every back end on every kind of device, as pytest fixtures that skip what this machine cannot run."""

import os
from dataclasses import dataclass

import numpy as np
import pytest

from pdgx.arrays import library_of, to_numpy
from pdgx.backends.select import available_backends, select_backend

AGREEMENT = {"float64": 1e-9, "float32": 1e-4}


def error(values, expected):
    values, expected = to_numpy(values), to_numpy(expected)
    assert values.shape == expected.shape
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


@dataclass(frozen=True)
class Target:
    name: str
    device: str

    def __str__(self):
        return f"{self.name}-{self.device}"

    @property
    def options(self):
        return {"backend": self.name, "device": self.device}

    def backend(self, dtype):
        return select_backend(self.name, self.device, dtype)

    def holds(self, array):
        """Whether the array is of this library, and on this device."""
        library = {"numba": "numpy", "triton": "torch", "strict": "array_api_strict"}.get(self.name, self.name)
        return library_of(array) == library and array.device == self.backend("float32").device


TARGETS = [
    Target("numpy", "cpu"),
    Target("numba", "cpu"),
    Target("strict", "cpu"),
    Target("strict", "device1"),  # refuses NumPy's functions, and arrays from its default device
    Target("torch", "cpu"),
    Target("triton", "cpu"),
    Target("torch", "cuda"),
    Target("triton", "cuda"),
    Target("cupy", "cuda"),
]


def prepare(target, monkeypatch):
    """Skip unless the target can run. A process either compiles the kernels or interprets them, never both."""
    if target.name == "strict":
        pytest.importorskip("array_api_strict")
    if target.name == "cupy" and (obstacle := available_backends()["cupy"]):
        pytest.skip(obstacle)
    if target.name in ("torch", "triton"):
        gpu = pytest.importorskip("torch").cuda.is_available()
        if target.device == "cuda" and not gpu:
            pytest.skip("needs a GPU")
    if target.name == "triton":
        pytest.importorskip("triton")
        if target.device == "cpu":
            if gpu and os.environ.get("TRITON_INTERPRET") != "1":
                pytest.skip("the kernels run on the GPU here; TRITON_INTERPRET=1 tests the interpreter instead")
            monkeypatch.setenv("TRITON_INTERPRET", "1")
    return target
