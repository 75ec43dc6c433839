"""Triton's adjoints against Torch's record of the Array-API operations."""

import pytest

from tests.backends.inputs import Pulse, Replay, Transitions


@pytest.mark.parametrize(
    ("operation", "case", "dtype", "chunk_bytes"),
    [
        ("transitions", Transitions(Pulse("rotate", lanes=5, steps=2), 1, 1, relaxes=False), "float64", 2**24),
        ("transitions", Transitions(Pulse("relax", lanes=33, steps=3), 2, 2), "float64", 1),
        ("replay", Replay((3, 11, 4), (0, 1, 2, 1), voxels=11, tensors=True), "float64", 1),
        ("replay", Replay((3, 11), (0, 1, 0), voxels=3), "float32", 2**24),
    ],
)
def test_adjoints_match_the_record(make_backend, operation, case, dtype, chunk_bytes):
    from pdgx.backends.torch_adjoints import recording
    from pdgx.backends.triton_backend import adjoints_on
    from pdgx_triton.device import Device
    from tests.derivatives.test_adjoints import assert_adjoint

    kernels = make_backend(dtype)
    adjoints = adjoints_on(Device(kernels.device, kernels.real, 1, chunk_bytes))
    assert_adjoint(recording(kernels, adjoints), operation, case)


def test_a_whole_simulation(make_backend):
    from tests.derivatives.differences import Problem, echoes, pair
    from tests.physics.scenes import error

    problem = Problem(echoes([150.0]), pair(), ["t2", "b1", "amplitude", "phase"], rf_model="hard")
    found, expected = (problem.gradients(**x)[1] for x in ({"backend": "triton", "device": make_backend().device}, {}))
    assert max(error(found[name], expected[name]) for name in expected) < 1e-4
