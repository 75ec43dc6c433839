import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdgx
from pdgx.sequence.moments import moment_at
from tests.sequence.files import flip_angles, rf_at


def arrays():
    b1, gradients, adc = np.zeros((3, 100), complex), np.zeros((3, 100, 3)), np.zeros((3, 100), bool)
    b1[:, 5:26] = np.round(np.sinc(np.linspace(-2.5, 2.5, 21)), 12) * np.array([[300], [500j], [-200 + 90j]])
    gradients[:, 5:26, 2], gradients[:, 40:90, 0] = 2e4, np.linspace(1e3, 3e4, 50)
    adc[:, 45:85] = True
    return {"b1": b1.ravel(), "gradients": gradients.reshape(-1, 3), "adc": adc.ravel(), "dt": 1e-5}


def test_waveforms_come_back():
    given = arrays()
    sequence = pdgx.sequence_from_arrays(**given, adc_phase=np.arange(300) * 0.01, fov=(0.2, 0.2, 0.01))
    middles = (np.arange(300) + 0.5) * 1e-5
    assert (len(sequence.pulses), len(sequence.pulses.shapes)) == (3, 1)
    assert_allclose(sum(rf_at(sequence, pulse, middles) for pulse in range(3)), given["b1"], atol=1e-9)
    assert_allclose(sequence.pulses.centre, middles[15::100])
    assert_allclose(moment_at(sequence, middles + 5e-6), given["gradients"].cumsum(axis=0) * 1e-5, atol=1e-9)
    assert sequence.readouts.count.tolist() == [40, 40, 40]
    assert_allclose(sequence.readouts.sample_times(), middles[given["adc"]])
    assert_allclose(sequence.readouts.sample_phases(0), np.flatnonzero(given["adc"]) * 0.01)


def test_samples_on_every_fourth_step_form_one_readout():
    given = arrays()
    given["adc"] &= np.arange(300) % 4 == 0
    readouts = pdgx.sequence_from_arrays(**given).readouts
    assert readouts.count.tolist() == [10, 10, 10]
    assert_allclose(readouts.dwell, 4e-5)


@pytest.mark.parametrize("seed", range(30))
def test_any_mask_and_steps_keep_their_sample_times(seed):
    random = np.random.default_rng(seed)
    dt = random.choice([1e-5, 1e-5, 1e-5, 3e-4], 60) if seed % 2 else np.full(60, 1e-5)
    adc, b1 = random.random(60) < random.random(), 100.0 * (random.random(60) < 0.1)
    sequence = pdgx.sequence_from_arrays(b1, np.zeros((60, 3)), adc, dt)
    assert_allclose(sequence.readouts.sample_times(), (dt.cumsum() - dt / 2)[adc], atol=1e-12)
    assert flip_angles(sequence).sum() == pytest.approx(360 * b1 @ dt)


def test_nothing_played():
    sequence = pdgx.sequence_from_arrays([0], [[0, 0, 0]], [False], 1e-3)
    assert (len(sequence.pulses), len(sequence.readouts), sequence.duration) == (0, 0, 1e-3)


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [("b1", 1 / 42.576e6, "tesla"), ("gradients", 1 / 42576, "mT/m"), ("dt", 1e6, "µs"), ("dt", 1e3, "ms")],
)
def test_unit_slips_warn(name, factor, message):
    given = arrays()
    with pytest.warns(pdgx.PdgxWarning, match=message):
        pdgx.sequence_from_arrays(**given | {name: given[name] * factor})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gradients": np.zeros((3, 300))}, r"gradients has the shape \(3, 300\); it needs \(300, 3\)"),
        ({"gradients": np.zeros((300, 3), complex)}, "real numbers"),
        ({"b1": np.where(np.arange(300) == 7, np.nan, 0)}, "b1 is .*nan.* at step 7"),
        ({"b1": []}, "at least one step"),
        ({"b1": "sinc"}, "not an array"),
        ({"adc": np.full(300, 0.5)}, "mask"),
        ({"dt": -1e-5}, "dt is -1e-05 s"),
        ({"fov": (0.2, 0.2, 0)}, "fov"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        pdgx.sequence_from_arrays(**arrays() | change)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("pulses", {"start": np.array([0, 1e-4, 1])}, "pulse 1: this RF pulse starts"),
        ("pulses", {"amplitude": np.array([1, np.nan, 1])}, "pulses.amplitude must hold finite"),
        ("pulses", {"shape": np.array([0, 1, 0])}, "pulses.shape must hold integers from 0 to 0"),
        ("readouts", {"phase": np.zeros(2)}, "readouts.phase must have the shape"),
        ("readouts", {"dwell": np.full(3, 1e-3)}, "readout 1: this readout starts"),
    ],
)
def test_an_edited_sequence_is_checked(part, change, message):
    sequence = pdgx.sequence_from_arrays(**arrays())
    edited = dataclasses.replace(sequence, **{part: dataclasses.replace(getattr(sequence, part), **change)})
    with pytest.raises(pdgx.PdgxError, match=message):
        pdgx.read_sequence(edited)
