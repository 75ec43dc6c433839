"""The precision and the time steps of a direct solve."""

import numpy as np
import pytest

from pdgx.backends.select import select_backend
from pdgx.planning.pulses import converged_steps
from pdgx.rf.bloch import TimeSteps
from pdgx.rf.grid import SpinGrid
from pdgx.rf.signature import Signature
from pdgx.rf.transitions import PP, SZ, ZZ


def test_single_precision_adds_no_false_relaxation():
    """A train of pulses would multiply it. Four hundred steps leave no more than the rounding of the result."""
    steps, width, rates = 400, 5e-6, np.linspace(0.2, 3, 16)
    pulse = TimeSteps(np.zeros((steps, 2), complex), np.outer([width] * steps, np.eye(7)[3]), np.full(steps, width))
    grid = SpinGrid(
        np.zeros((1, 3, 16)), np.zeros((1, 3, 1)), 300 * rates[None], np.ones((1, 16)) + 0j, rates, 2 * rates
    )
    backend = select_backend("numba", None, "float32")
    found, left = backend.transitions(backend, pulse, grid, True, True)[0, :, 0], np.exp(-steps * width * rates)
    np.testing.assert_allclose(found[ZZ], left, rtol=0, atol=2e-7)
    np.testing.assert_allclose(np.abs(found[PP]), left**2, rtol=0, atol=3e-7)
    np.testing.assert_allclose(found[SZ], 1 - left, rtol=3e-5)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("needed", [11, 19, 37, 150])
def test_time_steps_are_enough_and_no_doubling_is_wasted(order, needed):
    pulse = Signature(np.linspace(0, 1e-3, 1001), np.ones(1000), (), np.zeros((2, 3)), None, False)
    count = converged_steps(lambda count: np.array([(needed / count) ** order]), pulse, 0.0, 1.0)
    assert 0.85 * needed <= count <= 1.4 * needed
