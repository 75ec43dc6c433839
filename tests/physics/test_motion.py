"""Moving phantoms and concomitant fields, against stored signals, isochromats that move, and closed forms."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import pdgx
from pdgx import Motion, PdgxError, PdgxWarning, Pool, analysis, sequences
from pdgx.arrays import to_numpy
from pdgx.sequence.model import GAMMA
from pdgx.sequence.moments import gradient_at
from pdgx.sequences._builder import Adc
from pdgx.sequences._gradients import Lobe, trapezoids
from pdgx.sequences._pulses import block_pulse
from pdgx.validation import bloch_magnetisation, bloch_signal
from tests.backends.targets import Target, prepare
from tests.physics.scenes import OBLIQUE, Script, assert_meets_reference, error, spins, tissues

DATA = Path(__file__).parents[1] / "data" / "motion"
PLACES = np.array([[0.010, -0.014, 0.0], [-0.022, 0.006, 0.001]])
TENSORS = np.array([OBLIQUE @ np.diag([2.5e-9, 0.6e-9, 0.2e-9]) @ OBLIQUE.T] * 2)
FLASH = sequences.flash(matrix=4, flip=40)
IN_A_PULSE, IN_A_READOUT = FLASH.pulses.centre[1] - 6e-4, FLASH.readouts.sample_times()[5] + 1e-5


def pair(motion, **fields):
    return tissues(PLACES, motion=motion, **({"voxel_size": (1e-3, 1e-3, 4e-3)} | fields))


def wander(duration, *, own=False, knots=5, angle=0.02, seed=0, **keywords):
    """Shifts of about 1 mm, for all or for each of a pair, and turns about a point off the origin."""
    random = np.random.default_rng(seed)
    shift, rotation = 1e-3 * random.normal(size=(knots, 2, 3)), angle * random.normal(size=(knots, 3))
    return Motion(
        np.linspace(0, duration, knots), shift if own else shift[:, 0], rotation, (0, -0.03, 0.01), **keywords
    )


def assert_meets_both_tolerances(sequence, phantom, rf_model="profile", **physics):
    expected = bloch_signal(sequence, phantom, **physics)
    assert error(pdgx.simulate(sequence, phantom.replace(motion=None), **physics).signal, expected) > 0.01
    for tolerance in (1e-3, 1e-4):
        signal = pdgx.simulate(sequence, phantom, tolerance=tolerance, rf_model=rf_model, **physics).signal
        assert error(signal, expected) <= tolerance


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
@pytest.mark.parametrize("name", ["flash_inflow", "flash_nodding", "rare_jerk"])
def test_stored_cases(name, tolerance):
    case = json.loads((DATA / f"{name}.json").read_text())
    phantom = pdgx.Phantom(**case["phantom"], motion=Motion(**case["motion"]))
    result = pdgx.simulate(DATA / case["sequence"], phantom, tolerance=tolerance)
    assert error(result.signal[:, 0], np.load(DATA / f"{name}.npy").sum(axis=0)) <= tolerance
    assert result.report.error_estimate <= tolerance


def test_jemris_moving_brain(shared):
    brain = pdgx.read_phantom(shared / "samples/motion/brain.h5").replace(motion=Motion([0], velocity=(0, 0.1, 0)))
    signal = pdgx.simulate(shared / "samples/jemris/epi_100x100_TE100_FOV230.seq", brain).signal[:, 0]
    with h5py.File(shared / "samples/motion/brain_moving_signal.h5") as file:
        assert error(1j * signal / len(brain), file["signal/channels/00"][:] @ (1, 1j, 0)) < 0.012


def zte():
    script = Script()
    for direction in np.random.default_rng(0).normal(size=(9, 3)):
        lobes = [Lobe(axis, (0, 10, 110, 120), (0.0, 1e5 * x, 1e5 * x, 0.0)) for axis, x in enumerate(direction)]
        script.block(*lobes, block_pulse(8, 20e-6, delay=120e-6), Adc(4, 2e-4, delay=2e-4))
    return script.sequence()


SCANS = {
    "bssfp": lambda: sequences.bssfp(matrix=4, flip=50),
    "epi": lambda: sequences.epi(matrix=8),
    "se_epi": lambda: sequences.se_epi(matrix=8),
    "spiral": lambda: sequences.spiral(matrix=8, interleaves=2, readout=3e-3),
    "slices": lambda: sequences.epi(matrix=4, slice_positions=(-2.5e-3, 2.5e-3), repetitions=2),
    "zte": zte,
}


@pytest.mark.parametrize("own", [False, True], ids=["rigid", "own"])
@pytest.mark.parametrize("scan", SCANS)
def test_wandering_voxels(scan, own):
    sequence = SCANS[scan]()
    assert_meets_both_tolerances(sequence, pair(wander(sequence.readouts.sample_times()[-1], own=own)))


def jerk(time, length):
    return Motion([time, time + length], [[0, 0, 0], [1e-3, -1e-3, 1e-3]], [[0, 0, 0], [0.02, 0.01, 0.03]])


RESETS = [[0, 0], [1, 0], [0, 1], [1, 1]]
PATHS = {
    "jump in a pulse": jerk(IN_A_PULSE, 1e-9),
    "jerk in a pulse": jerk(IN_A_PULSE, 2e-4),
    "jerk in a readout": jerk(IN_A_READOUT, 1e-6),
    "periodic with a jump": wander(0.0137, knots=3, angle=0, period=0.0137),
    "a slow voxel bends beside a fast one": Motion(
        [0, 0.011, 0.041], [np.zeros((2, 3)), [[0.0022, 0, 0], [0, 0, 0]], [[0.0082, 0, 0], [0, 0, 0.003]]]
    ),
    "resets": Motion([0, 0.009, IN_A_READOUT, 0.029], resets=RESETS),
    "resets in pulses": Motion([0, IN_A_PULSE, 0.0213, 0.0309], resets=RESETS),
    "periodic resets": wander(0.015, own=True, knots=4, angle=0, period=0.019, resets=RESETS),
}


@pytest.mark.parametrize("path", PATHS)
def test_sudden_changes(path):
    assert_meets_both_tolerances(FLASH, pair(PATHS[path]))


def test_a_bank_serves_the_pulses_between_jerks():
    sequence, few = sequences.flash(matrix=(4, 8), flip=40), pair(jerk(0.0195, 0.012))
    many = few[np.tile([0, 1], 2000)]
    result = pdgx.simulate(sequence, many.replace(pd=many.pd / 2000), interpolate=False, rf_relaxation=False)
    assert result.report.sizes["bank_bins"] > 0
    assert error(result.signal, bloch_signal(sequence, few, rf_relaxation=False)) <= 1e-3


def test_a_nodding_head_is_interpolated_and_read_through_a_skeleton():
    series = sequences.epi(matrix=32, tr=0.3, slice_thickness=4e-3, slice_positions=[-2e-3, 3e-3], repetitions=10)
    head = pdgx.head_phantom(64).replace(
        motion=Motion([0, 1, 3], rotation=2e-3 * np.array([[1, 2, 0], [2, 0, 1], [0, 1, 2]]))
    )
    result = pdgx.simulate(series, head)
    assert 0 < result.report.sizes["skeleton_voxels"] < result.report.sizes["replayed_voxels"] < len(head) / 2
    assert error(result.signal, pdgx.simulate(series, head, interpolate=False).signal) <= 1e-3


def test_parts_move_differently():
    assert_meets_both_tolerances(FLASH, pair(wander(0.04)).combine(pair(wander(0.04, own=True, seed=1)), pair(None)))


def test_an_oblique_slice():
    assert_meets_both_tolerances(sequences.flash(matrix=4, rotation=OBLIQUE), pair(wander(0.04)).transform(OBLIQUE))


@pytest.mark.parametrize(
    ("fields", "physics"),
    [({"t2dash": 0.03}, {}), ({"pools": [Pool(0.2, 0.5, 0.02, 1.0, 20)]}, {}), ({}, {"initial": [0.5, 0.3, 0.2]})],
    ids=["t2dash", "pool", "initial"],
)
def test_motion_with_other_physics(fields, physics):
    sequence = sequences.bssfp(matrix=2, flip=50)
    assert_meets_both_tolerances(sequence, pair(wander(sequence.duration, own=True, knots=2), **fields), **physics)


def diffusion_weighted():
    script = Script()
    script.excite(90)
    script.block(*trapezoids([8e3, 3e3, 0]))
    script.refocus(160, 5e-3, "z")
    script.block(*trapezoids([8e3, 3e3, 0]))
    script.read(8)
    return script.sequence()


def test_tensors_turn_with_the_tissue():
    turned = pair(Motion([0], rotation=[[0, 0, 0.7]]), voxel_size=(2e-4, 2e-4, 2e-3), diffusion=TENSORS)
    assert_meets_both_tolerances(diffusion_weighted(), turned)


@pytest.mark.parametrize("before_the_centre", [3e-4, -1e-4])
@pytest.mark.parametrize("own", [False, True])
def test_a_bend_near_a_pulses_centre_leaves_t2dash_and_diffusion_alone(own, before_the_centre):
    for sequence, fields in ((FLASH, {"t2dash": 0.01}), (diffusion_weighted(), {"diffusion": TENSORS})):
        bend, shift = sequence.pulses.centre[1] - before_the_centre, np.array([[0, 0, 0], [0, 0, 5e-4]])
        motion = Motion([bend, bend + 0.01], np.stack([shift, -shift], 1) if own else shift, 20 * shift[:, ::-1])
        assert_meets_reference(sequence, pair(motion, voxel_size=(2e-4, 2e-4, 2e-3), **fields), 1e-4)


def test_a_cut_pulse_keeps_its_centre_for_t2dash_and_diffusion():
    for sequence, fields in ((FLASH, {"t2dash": 0.03}), (diffusion_weighted(), {"diffusion": TENSORS})):
        bend = sequence.pulses.centre[1] - 7e-4
        motion = Motion([bend, bend + 0.01], [[0, 0, 0], [0, 0, 5e-4]])
        assert_meets_reference(sequence, pair(motion, voxel_size=(2e-4, 2e-4, 2e-3), **fields), 2e-4)


@pytest.mark.parametrize("rf_model", ["hard", "local"])
def test_models_without_a_profile_follow_the_phases(rf_model):
    script = Script()
    for shot in range(4):
        script.kick(40, shot)
        script.read(6)
    sequence = script.sequence()
    assert_meets_both_tolerances(sequence, pair(wander(sequence.duration, own=True)), rf_model)


def test_slice_samples_move_with_their_voxel():
    phantom = pair(wander(0.04, own=True, angle=0))
    thin = phantom.replace(voxel_size=(1e-3, 1e-3, 1e-9), pd=phantom.pd / 2)
    expected = sum(bloch_signal(FLASH, thin.transform(shift=(0, 0, z))) for z in (-1e-3, 1e-3))
    assert error(pdgx.simulate(FLASH, phantom, slice_samples=2).signal, expected) <= 1e-3


@pytest.fixture(scope="module")
def parts():
    """A rigid part, and one with paths and resets; and each voxel's signal."""
    phantom = pair(wander(0.04)).combine(pair(PATHS["periodic resets"]))
    return phantom, bloch_signal(FLASH, phantom.replace(coils=np.eye(4)))


def test_each_voxel_and_a_plan_made_at_rest(parts):
    phantom, expected = parts
    assert error(pdgx.voxel_signals(FLASH, phantom, slice(None)), expected.T) <= 1e-3
    assert error(pdgx.Plan(FLASH, pair(None)).simulate(phantom).signal[:, 0], expected.sum(axis=1)) <= 1e-3


def test_on_a_cluster(parts, client):
    assert error(pdgx.simulate(FLASH, parts[0], client=client).signal[:, 0], parts[1].sum(axis=1)) <= 1e-3


@pytest.mark.parametrize("backend", ["numpy", "strict", "torch", "triton"])
def test_back_ends(backend, monkeypatch):
    options = prepare(Target(backend, "device1" if backend == "strict" else "cpu"), monkeypatch).options
    sequence = sequences.flash(matrix=2, flip=40)
    phantom = pair(wander(0.02, own=True, knots=3, resets=RESETS[:3]), voxel_shape="point", voxel_size=0)
    assert error(to_numpy(pdgx.simulate(sequence, phantom, **options).signal), bloch_signal(sequence, phantom)) <= 1e-3


def test_magnetisation_follows_the_path():
    phantom = pair(PATHS["periodic resets"], voxel_shape="point", voxel_size=0)
    times = (FLASH.pulses.end[:, None] + [5e-4, 4e-3]).ravel()
    found, (x, y, z) = analysis.magnetisation(FLASH, phantom, times), bloch_magnetisation(FLASH, phantom, times).T
    np.testing.assert_allclose([found.transverse.T, found.longitudinal.T], [x + 1j * y, z], atol=1e-3)


def test_the_sum_over_a_turning_slab_needs_no_tilt_within_its_voxels():
    places = np.pad(2e-3 * (np.indices((15, 15)).reshape(2, -1).T - 7), ((0, 0), (0, 1)))
    slab, sequence = tissues(places, motion=wander(0.04, angle=0.003)), sequences.flash(matrix=4, fov=0.032, flip=40)
    expected = pdgx.voxel_signals(sequence, slab, slice(None), tolerance=1e-4).sum(axis=0)
    assert error(pdgx.simulate(sequence, slab).signal[:, 0], expected) <= 1e-3


def test_concomitant_phase_has_its_closed_form():
    script = Script()
    script.kick(90)
    for sign in (1, -1):
        script.block(*trapezoids(sign * np.array([2000, -1200, 1500])))
    script.sample()
    sequence, places = script.sequence(), np.array([[0.1, 0, 0], [0, 0, 0.1], [0.05, -0.08, 0.07]])
    times = np.linspace(0, sequence.duration, 100_001)
    (gx, gy, gz), (x, y, z) = gradient_at(sequence, times).T, places.T[..., None]
    cycles = np.trapezoid((gx * z - gz * x / 2) ** 2 + (gy * z - gz * y / 2) ** 2, times) / (2 * GAMMA * 0.55)
    signal = pdgx.simulate(sequence, spins(places), concomitant=True, field_strength=0.55, tolerance=1e-5).signal
    assert cycles.min() > 0.05
    np.testing.assert_allclose(signal[0], np.exp(-2j * np.pi * cycles), atol=2e-5)


@pytest.mark.parametrize("scan", ["bssfp", "se_epi", "spiral"])
def test_concomitant_fields_against_isochromats(scan):
    sequence, phantom = SCANS[scan](), pair(None).transform(shift=(0.1, 0.1, 0))
    expected = bloch_signal(sequence, phantom, concomitant=True, field_strength=0.55)
    assert error(pdgx.simulate(sequence, phantom, field_strength=0.55).signal, expected) > 0.01
    assert error(pdgx.simulate(sequence, phantom, concomitant=True, field_strength=0.55).signal, expected) <= 1e-3


def test_concomitant_fields_that_vary_across_a_voxel_warn():
    phantom = pair(None, voxel_size=(2e-3, 2e-3, 1e-2)).transform(shift=(0, 0, 0.15))
    with pytest.warns(PdgxWarning, match="concomitant fields act at each voxel's centre"):
        pdgx.simulate(sequences.epi(matrix=64, slice_positions=0.15), phantom, concomitant=True, field_strength=0.55)


@pytest.mark.parametrize(
    ("moves", "options", "message"),
    [
        (True, {"concomitant": True}, "motion and concomitant fields cannot"),
        (True, {"rf_model": "taps"}, "'taps' cannot simulate motion"),
        (False, {"rf_model": "taps", "concomitant": True}, "'taps' cannot simulate concomitant"),
    ],
)
def test_what_is_not_offered_is_refused_by_name(moves, options, message):
    with pytest.raises(PdgxError, match=message):
        pdgx.simulate(FLASH, pair(wander(0.04) if moves else None), **options)
