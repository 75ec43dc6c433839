from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import expm

import pdgx
from pdgx.validation import bloch_signal
from tests.physics.scenes import error, tissues, voxel

pytest.importorskip("pypulseq")

from tests.user import scans


@pytest.mark.parametrize(
    "scan",
    [
        scans.wurst_inversion,
        scans.spin_lock,
        scans.off_resonant_saturation,
        scans.tagging,
        scans.binomial_water_excitation,
        scans.half_pulses_with_ramp_sampling,
        scans.double_echo_steady_state,
    ],
)
def test_objects_and_files_meet_the_tolerance(tmp_path, scan):
    sequence, path, phantom = scans.build(scan()), tmp_path / "scan.seq", tissues(voxel_size=(1e-3, 1e-3, 6e-3))
    sequence.write(str(path))
    expected = bloch_signal(path, phantom)
    assert np.abs(expected).max() > 0.05
    assert error(pdgx.simulate(sequence, phantom).signal, expected) <= 1e-3
    assert error(pdgx.simulate(path, phantom, tolerance=1e-5).signal, expected) <= 1e-5


@pytest.mark.parametrize("rf_model", ["profile", "taps", "local"])
def test_samples_during_a_pulse_follow_the_nutation(rf_model):
    sequence = scans.build([(scans.hard(720, 2e-3), scans.receiver(30, 1e-4))])
    r1, r2, turn, nutation = 20.0, 200.0, 2 * np.pi * 300, 2 * np.pi * 1000
    free = np.array([[-r2, turn, 0, 0], [-turn, -r2, 0, 0], [0, 0, -r1, r1], [0, 0, 0, 0]])
    driven = free.copy()
    driven[0, 2], driven[2, 0] = nutation, -nutation
    since_onset = np.arange(30) * 1e-4 - 4e-5
    states = [expm(free * max(t - 2e-3, 0)) @ expm(driven * np.clip(t, 0, 2e-3)) @ [0, 0, 1, 1] for t in since_onset]
    result = pdgx.simulate(sequence, voxel(t1=1 / r1, t2=1 / r2, b0=300), rf_model=rf_model, tolerance=1e-5)
    assert error(result.signal[:, 0], np.array(states) @ [1, 1j, 0, 0]) <= 1e-5


def test_runs_in_several_threads_give_the_same_bits():
    sequence, phantom = pdgx.read_sequence(scans.build(scans.lines())), pdgx.head_phantom(32)
    plan = pdgx.Plan(sequence, phantom)
    for run in (lambda _: pdgx.simulate(sequence, phantom).signal, lambda _: plan.simulate(phantom).signal):
        alone = run(0)
        assert alone.any()
        with ThreadPoolExecutor(4) as pool:
            assert all(np.array_equal(signal, alone) for signal in pool.map(run, range(4)))
