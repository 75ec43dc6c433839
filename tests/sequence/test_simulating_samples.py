"""Every sample file goes all the way from text to signal."""

from pathlib import Path

import numpy as np
import pytest

import pdgx
from tests.sequence.files import SMALL

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
REFUSED = ("event_overruns_block", "required_unknown")
OTHERS = [*SAMPLES.glob("pulseq/[mv]*/*.seq"), *SAMPLES.glob("jemris/*.seq"), *SAMPLES.glob("gammastar/*.json")]


def check(path):
    sequence = pdgx.read_sequence(path)
    channels = max(map(len, sequence.pulses.shims), default=0)
    phantom = pdgx.Phantom(
        positions=[[0.002, -0.001, 0.0]],
        voxel_size=(1e-3, 1e-3, 1e-3),
        t1=0.1,
        t2=0.02,
        b1=np.full((channels, 1), 1 / channels) if channels else 1.0,
    )
    if not len(sequence.readouts):
        assert pdgx.simulate(sequence, phantom).signal.shape == (0, 1)
        return
    signal = pdgx.simulate(sequence, phantom, tolerance=1e-2).signal
    assert signal.shape == (sequence.readouts.count.sum(), 1)
    assert np.abs(signal).max() <= 1.01
    assert signal.any() == bool(len(sequence.pulses))


@pytest.mark.filterwarnings("ignore::pdgx.PdgxWarning")
@pytest.mark.parametrize(
    "path", sorted(path for path in SMALL.glob("*.seq") if path.stem not in REFUSED), ids=lambda path: path.stem
)
def test_small_files(path):
    check(path)


@pytest.mark.filterwarnings("ignore::pdgx.PdgxWarning")
@pytest.mark.parametrize("path", sorted(OTHERS) or [SAMPLES], ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_other_peoples_files(shared, path):
    check(path)


def test_samples_before_any_pulse_are_zero():
    phantom = pdgx.Phantom(positions=[[0.0, 0.0, 0.0]], t1=1e6, t2=1e6)
    signal = pdgx.simulate(SMALL / "noise_before_rf.seq", phantom).signal[:, 0]
    np.testing.assert_allclose(signal, [0, 0, 0, 0, 1, 1, 1, 1], atol=1e-3)


def test_receiver_frequency_follows_an_off_resonant_spin():
    phantom = pdgx.Phantom(positions=[[0.0, 0.0, 0.0]], t1=1e6, t2=1e6, b0=1000.0)
    signal = pdgx.simulate(SMALL / "adc_freq.seq", phantom).signal[:, 0]
    assert abs(signal[0]) > 0.9
    np.testing.assert_allclose(signal, signal[0], atol=1e-3)
