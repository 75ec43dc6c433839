"""Gradients match finite differences to 1e-4."""

import numpy as np
import pytest

from pdgx import sequences
from pdgx.sequences._builder import Adc
from pdgx.sequences._pulses import block_pulse
from pdgx.validation import bloch_signal
from tests.derivatives.differences import PULSE_FIELDS, Problem, assert_matches, echoes, pair, probe
from tests.physics.scenes import Script, error, spins, tissues

PHANTOM_FIELDS = ("pd", "t1", "t2", "t2dash", "diffusion", "b0", "b1", "coils")
MODELS = [("hard", True), *((model, relaxes) for model in ("local", "profile", "taps") for relaxes in (True, False))]


def tissue():
    return pair(t2dash=0.03, diffusion=[1e-9, 2e-9], b1=[1.0, 0.8 + 0.2j], coils=probe((2, 2)))


@pytest.mark.parametrize(("model", "relaxes"), MODELS)
def test_every_parameter(model, relaxes):
    assert_matches(Problem(echoes(), tissue(), PHANTOM_FIELDS + PULSE_FIELDS, rf_model=model, rf_relaxation=relaxes))


def test_against_differences_of_isochromats():
    script = Script()
    script.excite(60, duration=1e-3)
    script.refocus(140, 6e-3, "z", crusher=200.0)
    script.read(4, 0.032)
    problem = Problem(script.sequence(), pair(), ("t1", "t2", "b0", "b1", *PULSE_FIELDS))
    assert_matches(problem, reference=lambda values: bloch_signal(*problem.inputs(values)[:2]))


def test_shift_position_and_initial_state():
    names = ("chemical_shift", "positions", "initial")
    assert_matches(Problem(echoes(), tissue(), names, initial=[0.0, 0.0, 1.0], rf_relaxation=False))


def test_a_waveform_that_several_pulses_share_with_explicit_slice_samples():
    physics = {"rf_relaxation": False, "slice_samples": 5}
    assert_matches(Problem(echoes(), tissue(), ("samples", "t2", "pd"), shaped=[1, 2], **physics))


def test_transmit_channels():
    script = Script()
    for shim in [(1, 1j), (0.5, -1)]:
        script.kick(50, shim=shim)
        script.sample()
    assert_matches(Problem(script.sequence(), spins(b1=np.array([[0.9], [0.3j]])), ("b1", "amplitude", "phase")))


def test_samples_taken_during_a_pulse():
    script = Script()
    script.kick(30)
    script.block(block_pulse(90, 200e-6), Adc(4, 50e-6))
    script.sample()
    assert_matches(Problem(script.sequence(), spins(t2=0.01, b0=300.0), ("t2", "b0", *PULSE_FIELDS), shaped=1))


@pytest.mark.parametrize("model", ["hard", "profile", "taps"])
def test_the_default_tolerance_gives_the_signal_and_about_two_digits_of_the_gradient(model):
    problem = Problem(echoes(), tissue(), PHANTOM_FIELDS + PULSE_FIELDS, rf_model=model)
    (signal, gradients), (_, exact) = problem.gradients(), problem.gradients(tolerance=1e-6)
    assert signal.dtype == np.complex64
    assert error(signal, problem.signal({}, tolerance=1e-6)) < 1e-3
    assert max(error(gradients[name], exact[name]) for name in exact) < 1e-2


def test_faint_echoes_that_carry_the_derivative_in_b0_are_not_pruned():
    """The spin echoes themselves hardly depend on it."""
    phantom = tissues(t2dash=0.05, voxel_size=(2e-3, 2e-3, 8e-3))
    problem = Problem(sequences.rare(matrix=(4, 16)), phantom, ["b0"])
    assert error(*(problem.gradients(tolerance=each)[1]["b0"] for each in (1e-3, 1e-6))) < 1e-3
