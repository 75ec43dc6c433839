"""Sequences whose pathways do not fall on a lattice, and phantoms whose voxels differ in ways that probes can miss."""

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.validation import bloch_signal
from tests.physics.scenes import Script, cloud, error, spins, voxel


def fingerprinting(count):
    """Every repetition has its own length and flip angle, so that no two pathways share a dephasing time."""
    script, random, time = Script(), np.random.default_rng(0), 0.0
    for index in range(count):
        script.kick(20 + 40 * abs(np.sin(index / 9)))
        script.wait_until(time + 2e-3)
        script.sample()
        script.dephase(2000)
        time += round(random.uniform(0.008, 0.012), 5)
        script.wait_until(time)
    return script.sequence()


@pytest.mark.parametrize("tolerance", [1e-2, 2e-3])
def test_irregular_timing_with_t2dash(tolerance):
    sequence, t2dash, fields = fingerprinting(40), 0.05, {"t1": 1.5, "t2": 0.3}
    result = pdgx.simulate(sequence, voxel(t2dash=t2dash, **fields), rf_model="hard", tolerance=tolerance)
    # T2' is a Lorentzian of frequencies. Those beyond 3 kHz have dephased by the time of each sample.
    frequency = np.arange(-3000, 3000, 2.0) + 1
    weight = 2.0 * 2 * t2dash / (1 + (2 * np.pi * frequency * t2dash) ** 2)
    lines = pdgx.Phantom(np.zeros((len(frequency), 3)), b0=frequency, pd=weight, **fields)
    expected = pdgx.simulate(sequence, lines, rf_model="hard", tolerance=1e-5, interpolate=False).signal
    assert error(result.signal, expected) <= tolerance


def test_bands_that_only_a_few_voxels_lie_in():
    random, count = np.random.default_rng(2), 160
    long = random.random(count) < 0.15
    fields = {"t1": np.where(long, 4.0, 0.9), "t2": np.where(long, 1.8, 0.06), "b0": random.uniform(-70, 70, count)}
    phantom = pdgx.Phantom(cloud(count, [0.1, 0.1, 0]), voxel_size=(2e-3, 2e-3, 1e-2), **fields)
    sequence = sequences.bssfp(matrix=(16, 200), flip=60)
    exact = pdgx.simulate(sequence, phantom, tolerance=1e-5)
    assert error(pdgx.simulate(sequence, phantom).signal, exact.signal) <= 1e-3


def test_voxels_whose_signals_nearly_cancel():
    sequence = sequences.flash(matrix=(8, 24), fov=0.064, flip=50)
    fields = {"voxel_size": (2e-3, 2e-3, 8e-3), "t1": [1.0, 1.02], "t2": [0.5, 0.4], "coils": [[1.0, -1.0]]}
    phantom = pdgx.Phantom(np.zeros((2, 3)), **fields)
    result = pdgx.simulate(sequence, phantom)
    assert error(result.signal, bloch_signal(sequence, phantom)) <= 1e-3
    assert result.report.options.tolerance == 1e-3


def test_a_signal_that_has_all_but_decayed_keeps_its_relative_error():
    script = Script()
    script.kick(90)
    script.wait_until(0.12)
    script.sample()
    signal = pdgx.simulate(script.sequence(), spins(t2=0.01), rf_relaxation=False).signal
    assert signal[0, 0] == pytest.approx(np.exp(-12), rel=1e-3)


def test_diffusion_across_a_thin_slice_is_in_taps_and_named_by_profile():
    sequence = sequences.flash(matrix=(8, 12), tr=0.4, flip=70, slice_thickness=1.25e-3)
    phantom = voxel(voxel_size=2.5e-3, t1=4.0, t2=0.1, diffusion=3e-9)
    with pytest.warns(pdgx.PdgxWarning, match="diffusion blurs"):
        pointwise = pdgx.simulate(sequence, phantom).signal
    assert 1e-3 < error(pointwise, pdgx.simulate(sequence, phantom, rf_model="taps").signal) < 5e-2


def test_short_t2_gets_a_graph_of_its_own(monkeypatch):
    random, count = np.random.default_rng(3), 240
    t2 = np.where(np.arange(count) % 10, random.uniform(0.02, 0.04, count), 1.0)
    fields = {"t1": 4 * t2 + 0.5, "t2": t2, "t2dash": 0.2, "b0": random.uniform(-40, 40, count)}
    phantom = pdgx.Phantom(cloud(count, [0.1, 0.1, 0]), voxel_size=(2e-3, 2e-3, 1e-2), **fields)
    sequence = sequences.bssfp(matrix=(8, 80))
    monkeypatch.setattr("pdgx.planning.cost.WORTH_A_SPLIT", 0.0)
    result = pdgx.simulate(sequence, phantom, interpolate=False)
    halves = (pdgx.simulate(sequence, phantom[mask], tolerance=1e-4).signal for mask in (t2 < 1, t2 == 1))
    assert result.report.sizes["regions"] == 2
    assert error(result.signal, sum(halves)) <= 1e-3
