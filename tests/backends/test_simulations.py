"""Whole simulations agree on every back end."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.backends.select import select_backend
from tests.backends.inputs import Replay
from tests.backends.scenes import echoes, phantom
from tests.backends.targets import AGREEMENT, error

MODELS = ["profile", "taps", "local", "hard"]
COARSE = {"tolerance": 1e-2}
"""Back ends share one graph, so a coarse one tells them apart as well as a fine one, and sooner."""


@functools.cache
def expected(**options):
    signal = pdgx.simulate(echoes(), phantom(), backend="numpy", dtype="float64", **COARSE, **options).signal
    assert np.abs(signal).max() > 0.1
    return signal


@functools.cache
def banked_plan():
    head = pdgx.head_phantom((128, 128))
    return pdgx.Plan(echoes(), head, backend="numba", dtype="float64", interpolate=False, **COARSE), head


@pytest.mark.parametrize("dtype", AGREEMENT)
@pytest.mark.parametrize("model", MODELS)
def test_models_agree(target, model, dtype):
    result = pdgx.simulate(echoes(), phantom(), rf_model=model, dtype=dtype, **COARSE, **target.options)
    assert target.holds(result.signal)
    assert result.signal.dtype == target.backend(dtype).complex
    assert (result.report.options.backend, result.report.options.dtype) == (target.name, dtype)
    assert error(result.signal, expected(rf_model=model)) < AGREEMENT[dtype]


def test_other_options_agree_on_the_back_ends_own_arrays(target):
    options = {"rf_relaxation": False, "slice_samples": 3, "initial": (0.2, -0.1, 0.7), "noise": 0.01, "seed": 1}
    result = pdgx.simulate(
        echoes(), phantom(target.backend("float64").array), dtype="float64", **COARSE, **options, **target.options
    )
    assert target.holds(result.signal)
    assert error(result.signal, expected(**options)) < AGREEMENT["float64"]


def test_a_head_gives_the_same_image(target):
    sequence, head = sequences.flash(matrix=6, hard_pulses=True), pdgx.head_phantom((40, 40), coils=2)
    options = {"rf_model": "hard", "dtype": "float64", **COARSE}
    result = pdgx.simulate(sequence, head, **options, **target.options)
    assert error(result.image(), pdgx.simulate(sequence, head, backend="numpy", **options).image()) < 1e-9


def test_interpolated_voxels_agree(target):
    head, options = pdgx.head_phantom((64, 64)), {"dtype": "float64", "rf_relaxation": False, **COARSE}
    result = pdgx.simulate(echoes(), head, **options, **target.options)
    assert result.report.sizes["replayed_voxels"] < len(head) / 2
    assert error(result.signal, pdgx.simulate(echoes(), head, backend="numpy", **options).signal) < 1e-9


def test_a_kept_plan_with_banks_agrees(target):
    plan, head = banked_plan()
    result = plan.simulate(head[::100], **target.options)
    assert result.report.sizes["bank_bins"] > 0
    assert error(result.signal, plan.simulate(head[::100], backend="numpy").signal) < 1e-9


def test_results_repeat_to_the_bit(target):
    first, second = (pdgx.simulate(echoes(), phantom(), rf_model="hard", **target.options) for _ in range(2))
    assert error(first.signal, second.signal) == 0


def test_the_precision_of_a_back_end_can_be_raised(target):
    """The engine does this when the voxels' signals cancel."""
    case, backend = Replay(), target.backend("float32")
    with backend.scope():
        case(backend)
        values = case(replace(backend, dtype="float64"))
    assert error(values, case(select_backend("numpy", None, "float64"))) < AGREEMENT["float64"]
