"""The precision and the time steps of a direct solve."""

import numpy as np
import pytest

from pdgx.backends import numba_series
from pdgx.backends.select import select_backend
from pdgx.planning.pulses import converged_steps
from pdgx.rf.bloch import TimeSteps, discretise
from pdgx.rf.grid import SpinGrid
from pdgx.rf.signature import Signature
from pdgx.rf.transitions import PP, SZ, ZZ
from pdgx.sequence.model import Gradient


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


@pytest.mark.parametrize(("flip", "lobes"), [(5, 2), (90, 2), (180, 0)])
@pytest.mark.parametrize("sweeps", [False, True])
def test_a_series_in_the_place_is_as_exact_as_a_solve(flip, lobes, sweeps):
    random, edges, direction = np.random.default_rng(0), np.linspace(-1e-3, 1e-3, 201), np.array([0.6, 0, 0.8])
    samples = np.sinc(lobes * (edges[1:] + edges[:-1]) / 2e-3) * np.exp(1j * lobes * np.linspace(0, 0.3, 200))
    gradients = tuple(Gradient(edges[[0, -1]], np.full(2, 4e5 * each)) for each in direction)
    pulse = Signature(edges, samples / abs(samples.sum() * 1e-5), gradients, None, direction, False, sweeps=sweeps)
    exact, travel = select_backend("numpy", None, "float64"), [1.5e-3, 2e-5, 2e-7] if sweeps else [1e-3] * 3
    steps, rates = discretise(exact, pulse.as_solved(), 50), random.uniform(1, 20, 19)
    grid = SpinGrid(
        centre=random.uniform(-1, 1, (150, 3, 19)) * np.c_[travel],
        offset=random.uniform(-1, 1, (150, 3, 12)) * np.c_[travel],
        frequency=np.tile(random.normal(0, 30, 19), (150, 1)),
        scale=np.tile(random.uniform(0.8, 1.2, 19) * np.exp(1j * rates) * flip / 360, (150, 1)),
        r1=rates / 10,
        r2=rates,
    )
    some = SpinGrid(grid.centre[:4], grid.offset[:4], grid.frequency[:4], grid.scale[:4], grid.r1, grid.r2)
    wrong = numba_series.transitions(steps, grid, True)[:4] - exact.transitions(exact, steps, some, True, False)
    assert np.abs(wrong).max() < 5e-6
    grid.frequency[7] += 100.0  # another carrier is another function of the place
    assert numba_series.transitions(steps, grid, True) is None
