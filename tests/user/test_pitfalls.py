"""Well-known faults, followed from a file to the signal."""

import math

import numpy as np
import pytest

import pdgx
from tests.physics.scenes import error, spins, voxel
from tests.sequence.files import BLOCK_PULSE, SMALL, pulseq

QUARTER_TURN = "1 2500 1 2 3 50 0 0 0 0 0 e"


def signal_of(tmp_path, phantom, initial=None, **sections):
    path = tmp_path / "small.seq"
    path.write_text(pulseq(shapes=BLOCK_PULSE, rf=QUARTER_TURN, **sections))
    return pdgx.simulate(path, phantom, tolerance=1e-5, initial=initial).signal


def test_a_hyperbolic_secant_file_inverts_over_a_range_of_b1():
    b1 = np.array([1.0, 0.8, 1.2])
    signal = pdgx.simulate(SMALL / "hypsec.seq", spins(np.zeros((3, 3)), b1=b1, voxel_shape="box")).signal
    mz = signal[0].real / np.sin(np.pi / 2 * b1)
    assert mz[0] == pytest.approx(-0.9996, abs=1e-3)
    assert np.all(mz < -0.995)


def test_a_slice_file_spares_a_spin_20_mm_away():
    inside, outside = np.abs(pdgx.simulate(SMALL / "slice.seq", spins([[0, 0, 0], [0, 0, 0.02]])).signal[0])
    assert inside == pytest.approx(1, abs=1e-2)
    assert outside < 1e-2


def test_a_rotation_extension_turns_the_encoding(tmp_path):
    """Areas of (20, 10) cycles/m become (-10, 20)."""
    signal = signal_of(
        tmp_path,
        spins([[0.01, 0, 0], [0, 0.01, 0]]),
        blocks="1 10 1 0 0 0 0 0; 2 200 0 1 2 0 0 1; 3 1 0 0 0 0 1 0",
        trap="1 20000 100 900 100 0; 2 10000 100 900 100 500",
        adc="1 1 10000 0 0 0 0 0 0",
        extensions="1 1 1 0; extension ROTATIONS 1; 1 0.7071 0 0 0.7071",
    )
    assert error(signal[0], np.exp(-2j * np.pi * 0.01 * np.array([-10, 20]))) <= 1e-5


def test_a_free_induction_decay_has_both_decays_over_a_long_readout(tmp_path):
    phantom = voxel(t1=math.inf, t2=0.5, t2dash=0.01)
    signal = signal_of(tmp_path, phantom, (1, 0, 0), blocks="1 200000 0 0 0 0 1 0", adc="1 2000 1000000 0 0 0 0 0 0")
    assert error(signal[:, 0], np.exp(-102 * (np.arange(2000) + 0.5) * 1e-3)) <= 1e-5


@pytest.mark.parametrize("initial", [(1j, 0, 0), np.array([[0.6 + 0.8j, 0, 0]])])
def test_a_complex_initial_state_is_refused_and_not_cut_to_its_real_part(initial):
    with pytest.raises(pdgx.PdgxError, match=r"initial must hold real"):
        pdgx.simulate(SMALL / "slice.seq", voxel(), initial=initial)
