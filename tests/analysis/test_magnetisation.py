import numpy as np
import pytest

import pdgx
from pdgx import analysis, sequences
from pdgx.validation import bloch_magnetisation, bloch_signal
from tests.physics.scenes import OBLIQUE, Script, tissues, voxel

FLASH = sequences.flash(matrix=12, flip=35, slice_positions=1e-3)
TIMES = np.array([*(FLASH.pulses.centre[[11, 0]] + 5e-3), FLASH.pulses.end[6], FLASH.pulses.begin[3], 0.0, 0.3])


def stacked(state):
    return np.stack([state.transverse.real, state.transverse.imag, state.longitudinal], axis=-1)


def spins_along(one, profile):
    centre = one.positions[0]
    positions = centre + np.outer(profile.positions - centre @ profile.direction, profile.direction)
    return one[np.zeros(len(positions), int)].replace(positions=positions, voxel_shape="point")


@pytest.mark.parametrize(("model", "relaxation"), [("profile", True), ("profile", False), ("taps", True)])
@pytest.mark.parametrize("tissue", [2, 3], ids=["csf", "fat"])
def test_profile_matches_isochromats(model, relaxation, tissue):
    one, physics = tissues()[tissue], {"rf_relaxation": relaxation, "initial": (0.3, -0.2, 0.5)}
    profile = analysis.slice_profile(FLASH, one, TIMES, points=41, rf_model=model, **physics)
    assert profile.positions[[0, -1]] == pytest.approx(one.positions[0, 2] + np.array([-4e-3, 4e-3]))
    expected = bloch_magnetisation(FLASH, spins_along(one, profile), TIMES, **physics)
    assert np.abs(stacked(profile) - expected).max() < 1e-3


def test_profile_of_an_oblique_refocusing_train():
    sequence = sequences.rare(matrix=8, echoes=4, te=18e-3, rotation=OBLIQUE)
    one, times = voxel(voxel_size=6e-3, b0=20.0), sequence.pulses.end[[1, 4, 7]] + 1e-3
    profile = analysis.slice_profile(sequence, one, times, points=31)
    assert abs(profile.direction @ OBLIQUE[:, 2]) == pytest.approx(1)
    assert np.abs(stacked(profile) - bloch_magnetisation(sequence, spins_along(one, profile), times)).max() < 1e-3


def test_averaged_profile_is_that_of_thin_boxes():
    one = tissues()[0]
    profile = analysis.slice_profile(FLASH, one, FLASH.readouts.sample_times()[[125]], points=9, averaged=True)
    boxes = spins_along(one, profile).replace(voxel_shape="box", voxel_size=(2e-3, 2e-3, 1e-9), pd=1.0, coils=np.eye(9))
    expected = bloch_signal(FLASH, boxes)[125] * np.exp(-1j * FLASH.readouts.phase[10])
    assert np.abs(profile.transverse[0] - expected).max() < 1e-3 < np.abs(expected).max() / 100


def test_a_cap_is_kept_and_its_error_is_told():
    one = tissues()[2]
    with pytest.warns(pdgx.PdgxWarning, match="raise max_states"):
        profile = analysis.slice_profile(FLASH, one, TIMES[:1], rf_model="taps", max_states=20)
    error = np.linalg.norm(stacked(profile) - bloch_magnetisation(FLASH, spins_along(one, profile), TIMES[:1]), axis=2)
    assert profile.states == 20
    assert profile.error_estimate == pytest.approx(error.max(), rel=0.05)


def test_a_graph_that_does_not_fit_warns():
    with pytest.warns(pdgx.PdgxWarning, match="raise max_memory"):
        analysis.slice_profile(FLASH, tissues()[2], TIMES[:1], rf_model="taps", max_memory=1e3)


@pytest.mark.parametrize("model", ["profile", "taps"])
def test_voxel_means_match_isochromats(model):
    positions = [[0.01, -0.014, 0.0], [-0.022, 0.006, 0.003], [0.002, 0.021, 0.02], [0.017, 0.009, -0.002]]
    phantom, samples = tissues(positions, pd=1.0, t2dash=0.03, coils=np.eye(4)), [140, 5, 77]
    state = analysis.magnetisation(FLASH, phantom, FLASH.readouts.sample_times()[samples], rf_model=model)
    receiver = np.exp(1j * FLASH.readouts.sample_phases(0.0))[samples, None]
    assert np.abs(state.transverse * receiver - bloch_signal(FLASH, phantom)[samples]).max() < 1e-3


def test_mean_mz_matches_a_column_of_spins():
    one = tissues(voxel_size=(1e-9, 1e-9, 8e-3))[1]
    nodes, weights = np.polynomial.legendre.leggauss(200)
    line = one[np.zeros(200, int)].replace(positions=one.positions + np.outer(4e-3 * nodes, [0, 0, 1]))
    expected = bloch_magnetisation(FLASH, line, TIMES)[..., 2] @ weights / 2
    assert analysis.magnetisation(FLASH, one, TIMES).longitudinal[:, 0] == pytest.approx(expected, abs=1e-3)
    sampled = analysis.magnetisation(FLASH, one, TIMES, slice_samples=128)
    assert sampled.longitudinal[:, 0] == pytest.approx(expected, abs=1e-3)


def test_a_stored_grating_fades_by_diffusion():
    script = Script("grating")
    script.kick(90)
    script.dephase(2e4, "z")
    script.kick(90)
    sequence = script.sequence()
    times = sequence.duration + np.array([0.0, 0.05])
    one = voxel(voxel_size=5e-5, t1=np.inf, t2=np.inf, diffusion=2e-9)
    grating = analysis.slice_profile(sequence, one, times, points=5, rf_model="hard", tolerance=1e-5).longitudinal
    assert grating[0] / grating[0, 2] == pytest.approx([-1, 0, 1, 0, -1], abs=1e-3)
    assert grating[1, 2] / grating[0, 2] == pytest.approx(np.exp(-((2 * np.pi * 2e4) ** 2) * 2e-9 * 0.05), rel=1e-4)


def test_a_time_within_a_pulse_shows_the_nutation_so_far():
    sequence = sequences.flash(matrix=8, flip=80, hard_pulses=True)
    pulses, shares = sequence.pulses, np.array([0.25, 0.5, 1.0])
    state = analysis.magnetisation(sequence, voxel(), pulses.begin[0] + shares * (pulses.end - pulses.begin)[0])
    assert state.longitudinal[:, 0] == pytest.approx(np.cos(np.radians(80 * shares)), abs=1e-3)
    assert state.transverse[:, 0] == pytest.approx(np.sin(np.radians(80 * shares)), abs=1e-3)


def test_recovery_from_an_initial_state_before_any_pulse():
    script = Script("late")
    script.wait_until(1.0)
    script.kick(90)
    state = analysis.magnetisation(script.sequence(), voxel(b0=2.5), [0.1, 0.1], initial=(0.6, 0, -0.8))
    assert state.longitudinal[:, 0] == pytest.approx(1 - 1.8 * np.exp(-0.1 / 0.8), abs=1e-5)
    assert state.transverse[:, 0] == pytest.approx(-0.6j * np.exp(-0.1 / 0.08), abs=1e-5)


def test_tensors_are_read_as_values():
    torch = pytest.importorskip("torch")
    state = analysis.magnetisation(FLASH, voxel(t1=torch.tensor(0.8, requires_grad=True)), TIMES)
    assert stacked(state) == pytest.approx(stacked(analysis.magnetisation(FLASH, voxel(), TIMES)), abs=1e-5)


@pytest.mark.parametrize(
    ("phantom", "times", "keywords", "words"),
    [
        (tissues(), 0.1, {}, "one voxel"),
        (voxel(voxel_shape="point"), 0.1, {}, "height"),
        (voxel(), [], {}, "times"),
        (voxel(), [np.nan], {}, "finite"),
        (voxel(), "soon", {}, "times"),
        (voxel(), -1.0, {}, "too early"),
        (voxel(), 0.1, {"points": 1}, "points"),
        (voxel(), 0.1, {"noise": 0.1}, "noise"),
        (voxel(), 0.1, {"states": 3}, "unknown option"),
    ],
)
def test_refusals(phantom, times, keywords, words):
    with pytest.raises(pdgx.PdgxError, match=words):
        analysis.slice_profile(FLASH, phantom, times, **keywords)
