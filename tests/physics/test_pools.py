"""Exchanging pools, against stored signals, isochromats and EPG-X."""

import json
from pathlib import Path

import numpy as np
import pytest

import pdgx
from pdgx import Pool, analysis, sequences
from pdgx.sequences._builder import Adc
from pdgx.sequences._parts import select
from pdgx.sequences._pulses import block_pulse
from pdgx.validation import bloch_magnetisation, bloch_signal
from tests.backends.targets import Target, prepare
from tests.physics.scenes import Script, assert_meets_reference, error, tissues, voxel

STORED = Path(__file__).parents[1] / "data" / "pools"
BOUND = Pool(0.14, 1.0, 11e-6, -2.0, 25.0, "super_lorentzian")
MYELIN, AMIDE, AMINE = Pool(0.2, 0.4, 0.018, 0.1, 9.0), Pool(0.01, 1.0, 0.03, 3.5, 200.0), Pool(0.03, 1.0, 0.02, 2, 1e4)
LORENTZIAN, GAUSSIAN = Pool(0.05, 1.0, 40e-6, 1.0, 30.0, "lorentzian"), Pool(0.03, 0.7, 20e-6, 0.0, 50.0, "gaussian")
BOTH = [BOUND, MYELIN]


def pair(pools, **fields):
    return tissues([[0.010, -0.014, 0.0], [-0.022, 0.006, 0.001]], pools=pools, **fields)


def spoiled(count=6, flip=30, slices=(0.0,)):
    script = Script()
    for index in range(count):
        phase = np.deg2rad(117 * index * (index + 1) / 2)
        script.excite(flip, position=slices[index % len(slices)], phase=phase, duration=1e-3)
        script.read(8, phase=phase)
        script.dephase(437.5)
    return script.sequence()


def balanced(count=30):
    script = Script()
    for index in range(count):
        script.block(block_pulse(40, 3e-4, phase=np.pi * index))
        script.delay(2e-3)
        script.sample()
        script.delay(2e-3)
    return script.sequence()


def echoes(count=4):
    script = Script()
    script.block(block_pulse(90, 3e-4))
    for _ in range(count):
        script.delay(3e-3)
        script.dephase(3000)
        script.block(block_pulse(130, 5e-4, phase=1.5))
        script.dephase(3000)
        script.delay(2e-3)
        script.block(Adc(8, 2.5e-4))
    return script.sequence()


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
@pytest.mark.parametrize(
    ("name", "order"), [("flash_mt", 1), ("flash_cest", 1), ("flash_cest", -1), ("rare_myelin", 1)]
)
def test_stored_signals(name, order, tolerance):
    case = json.loads((STORED / f"{name}.json").read_text())
    phantom = pdgx.Phantom(**case["phantom"], pools=[Pool(**each) for each in case["pools"][::order]], coils=np.eye(2))
    signal = pdgx.simulate(STORED / case["sequence"], phantom, tolerance=tolerance).signal
    assert error(signal, np.load(STORED / f"{name}.npy").T) <= tolerance


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
@pytest.mark.parametrize("sequence", [spoiled, balanced, echoes])
def test_six_pools_of_every_kind(sequence, tolerance):
    assert_meets_reference(sequence(), pair([BOUND, AMIDE, LORENTZIAN, AMINE, MYELIN, GAUSSIAN]), tolerance)


@pytest.mark.parametrize(
    ("fields", "physics"),
    [
        ({"t2dash": 0.02}, {}),
        ({"diffusion": 3e-8}, {}),
        ({"motion": pdgx.Motion([0, 0.03], shift=[[0, 0, 0], [1e-4, 0, 3e-3]])}, {}),
        ({}, {"initial": (0.3, -0.4, 0.5)}),
        ({}, {"rf_relaxation": False}),
    ],
    ids=["t2dash", "diffusion", "motion", "initial", "no relaxation in pulses"],
)
def test_pools_with_other_physics(fields, physics):
    assert_meets_reference(echoes(), pair([*BOTH, AMIDE], **fields), 1e-4, **physics)


@pytest.mark.parametrize("frequency", [447.0, 40e3])
def test_shaped_saturation_off_resonance(frequency):
    script = Script()
    for _ in range(3):
        script.block(select(700, 1.0, 10e-3).at([0.0], 0.0)[0])
    script.dephase(2000)
    script.kick(60)
    script.block(Adc(8, 1e-3))
    assert_meets_reference(script.sequence().with_pulses([0, 1, 2], frequency=frequency), pair([BOUND, AMIDE, AMINE]))


def test_a_slice_saturates_the_bound_pool_of_its_neighbour():
    sequence = spoiled(9, 90, slices=(0.015, -0.015, 0.0))
    alone = sequence.with_pulses(np.arange(9) % 3 < 2, amplitude=0.0)
    plain, bound = voxel(), voxel(pools=[Pool(0.2, 1.0, 11e-6, 0.0, 100.0, "super_lorentzian")])
    water, tissue = (
        error(*(pdgx.simulate(each, phantom).signal[-8:] for each in (sequence, alone))) for phantom in (plain, bound)
    )
    assert tissue > max(1e-2, 5 * water)
    assert_meets_reference(sequence, bound, 1e-4)


def test_each_voxel_has_its_own_pools_or_none():
    bound = Pool([0, 0.1, 0.2, 0], 1.0, [1e-5, 1e-5, 2e-5, 1e-5], 0.0, [20, 0, 30, 40], "gaussian")
    mobile = Pool([0.1, 0, 0.2, 0], 0.5, [0.02, 0.03, 0.01, 0.09], [0, 1, 2, 0], [0, 5, 100, 0])
    sequence, phantom = echoes(), tissues(pools=[bound, mobile])
    expected = bloch_signal(sequence, phantom.replace(coils=np.eye(4))).T
    rows = pdgx.voxel_signals(sequence, phantom, np.arange(expected.shape[1]))
    assert max(map(error, rows, expected)) <= 1e-3
    assert error(pdgx.Plan(sequence, phantom).simulate(phantom).signal[:, 0], expected.sum(axis=0)) <= 1e-3


def test_pools_that_are_like_the_water_only_add_to_it():
    twins = voxel(pools=[Pool(0.5, 0.8, 0.08), Pool(0.3, 0.8, 0.08), Pool(0.2, 0.8, 0.08, 0.0, 10.0)])
    assert error(pdgx.simulate(echoes(), twins).signal, 2 * bloch_signal(echoes(), voxel())) <= 1e-3


@pytest.mark.parametrize("model", ["hard", "local"])
def test_short_pulses_in_the_simpler_models(model):
    script, phantom = Script(), pair([*BOTH, AMIDE])
    for index in range(6):
        script.kick(50, index**2)
        script.dephase(700)
        script.delay(0.01)
        script.sample()
    sequence = script.sequence()
    assert error(pdgx.simulate(sequence, phantom, rf_model=model).signal, bloch_signal(sequence, phantom)) <= 1e-3


def test_taps_are_refused():
    with pytest.raises(pdgx.PdgxError, match="'taps' cannot simulate pools"):
        pdgx.simulate(echoes(), pair(BOTH), rf_model="taps")


@pytest.mark.parametrize("backend", ["numpy", "strict", "torch", "triton"])
def test_back_ends(backend, monkeypatch):
    prepare(Target(backend, "cpu"), monkeypatch)
    sequence, phantom = echoes(2), voxel(pools=BOTH)
    signal = pdgx.simulate(sequence, phantom, backend=backend).signal
    assert error(pdgx.arrays.to_numpy(signal), bloch_signal(sequence, phantom)) <= 1e-3


def test_a_cluster(client):
    sequence, phantom = echoes(), tissues(pools=BOTH, diffusion=np.tile(np.diag([3e-8, 1e-8, 0.0]), (4, 1, 1)))
    assert error(pdgx.simulate(sequence, phantom, client=client).signal, bloch_signal(sequence, phantom)) <= 1e-3


def test_interpolation_follows_the_pools():
    head, sequence = pdgx.head_phantom(64), sequences.flash(matrix=16, flip=25)
    fraction, t2, rate = np.random.default_rng(0).uniform([-0.05, 9e-6, 20], [0.2, 12e-6, 40], (len(head), 3)).T
    head = head.replace(pools=[Pool(fraction.clip(0), 1.0, t2, 0.0, rate, "super_lorentzian")])
    result = pdgx.simulate(sequence, head)
    assert result.report.sizes["replayed_voxels"] < len(head)
    assert error(result.signal, pdgx.simulate(sequence, head, interpolate=False, tolerance=2e-4).signal) <= 1e-3


@pytest.mark.parametrize("sequence", [spoiled, balanced])
def test_magnetisation_is_that_of_the_water(sequence):
    sequence, phantom = sequence(), pair([*BOTH, AMIDE], voxel_shape="point")
    times = np.r_[0.0, sequence.readouts.start, sequence.duration + 0.3]
    found = analysis.magnetisation(sequence, phantom, times, initial=(0.3, 0.2, -0.5), tolerance=1e-4)
    expected = bloch_magnetisation(sequence, phantom, times, initial=(0.3, 0.2, -0.5))
    assert np.abs(found.transverse - expected[..., :2] @ [1, 1j]).max() <= 1e-4
    assert np.abs(found.longitudinal - expected[..., 2]).max() <= 1e-4


@pytest.mark.parametrize("pools", [[], BOTH], ids=["water", "pools"])
def test_a_reset_makes_every_repetition_the_first(pools):
    sequence, phantom = balanced(4), pair(pools, voxel_shape="point")
    found = analysis.magnetisation(sequence, phantom, reset=True)
    first = bloch_magnetisation(sequence, phantom, sequence.readouts.start[:1])
    assert np.abs(found.longitudinal - first[..., 2]).max() <= 1e-3
    assert np.abs(found.transverse - np.outer([1, -1, 1, -1], first[0, :, :2] @ [1, 1j])).max() <= 1e-3
    after = analysis.magnetisation(sequence, phantom, sequence.readouts.start + 1e-3, reset=True)
    assert (after.longitudinal == 1).all()
    assert not after.transverse.any()


def last_of_a_spoiled_train(increment, phantom, count, duration=2e-6):
    script = Script()
    for index in range(count):
        script.wait_until(5e-3 * index)
        phase = np.deg2rad(increment * index * (index + 1) / 2 % 360)
        script.block(block_pulse(10, duration, delay=-duration % 1e-5, phase=phase))
        if index == count - 1:
            script.block(Adc(1, 1e-6))
        script.dephase(1000)
    return np.abs(pdgx.simulate(script.sequence(), phantom.replace(coils=np.eye(len(phantom)))).signal[0])


def test_the_curves_of_epg_x(shared):
    curves, bound = np.load(shared / "samples" / "pools" / "epgx_spgr.npz"), 0.117 / 0.883
    line = Pool(bound, 0.779, 15.1e-6 * np.sqrt(2 * np.pi), 0.0, 4.3 / bound, "gaussian")
    cases = {
        "mt": (voxel(pd=0.883, t1=0.779, t2=0.045, pools=[line]), 779, 50e-6),
        "exchange": (voxel(pd=0.8, t1=1.0, t2=0.1, pools=[Pool(0.25, 0.5, 0.02, 0.0, 8.0)]), 779),
    }
    for name, case in cases.items():
        for row in (0, 98, 232, 238):
            found = last_of_a_spoiled_train(curves["increment_deg"][row], *case)
            assert found == pytest.approx(curves[name][row], rel=3e-3), (name, row)
    shifted = Pool(0.25, 0.5, 0.02, -curves["shift_hz"][::5] / (3 * 42.576), 8.0)  # its shifts turn against RF phases
    phantom = pdgx.Phantom(np.zeros((7, 3)), voxel_size=1e-3, pd=0.8, t1=1.0, t2=0.1, pools=[shifted])
    # Single values of this stored map are up to 4e-3 from exact isochromats, so it is compared as a whole.
    found = [last_of_a_spoiled_train(each, phantom, 467) for each in curves["shifted_increment_deg"][::30]]
    assert error(found, curves["exchange_shifted"][::30, ::5]) <= 3e-3
