import pickle
import tempfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdgx
from pdgx.sequence.moments import moment_at
from tests.sequence.files import flip_angles

pp = pytest.importorskip("pypulseq")


def gradient_echo():
    sequence = pp.Sequence()
    rf, select, rephase = pp.make_sinc_pulse(0.3, duration=1e-3, slice_thickness=5e-3, return_gz=True, use="excitation")
    read = pp.make_trapezoid("x", flat_area=64, flat_time=1.6e-3)
    for line in range(4):
        sequence.add_block(rf, select)
        encode = pp.make_trapezoid("y", area=4.0 * line - 6, duration=1e-3)
        sequence.add_block(pp.make_trapezoid("x", area=-read.area / 2, duration=1e-3), encode, rephase)
        sequence.add_block(
            read, pp.make_adc(16, duration=1.6e-3, delay=read.rise_time), pp.make_label("LIN", "SET", line)
        )
    return sequence


def test_an_object_gives_its_own_trajectory_and_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    source = gradient_echo()
    before = pickle.dumps(source)
    sequence = pdgx.read_sequence(source)
    assert pickle.dumps(source) == before
    assert not list(tmp_path.iterdir())

    expected, *_, times = source.calculate_kspace()
    assert_allclose(sequence.readouts.sample_times(), times, atol=1e-12)
    assert_allclose(
        moment_at(sequence, times) - moment_at(sequence, sequence.pulses.centre.repeat(16)), expected.T, atol=5e-3
    )
    assert_allclose(flip_angles(sequence), np.degrees(0.3), rtol=1e-5)
    assert sequence.readouts.labels["LIN"].tolist() == [0, 1, 2, 3]


@pytest.mark.skipif(not hasattr(pp, "make_soft_delay"), reason="needs pypulseq 1.5")
def test_soft_delays_of_an_object():
    source = pp.Sequence()
    source.add_block(pp.make_soft_delay("TE", offset=-1e-3, factor=2.0, default_duration=4e-3))
    assert pdgx.read_sequence(source).duration == pytest.approx(4e-3)
    assert pdgx.read_sequence(source, soft_delays={"TE": 0.02}).duration == pytest.approx(9e-3)


def test_an_empty_object_is_refused():
    with pytest.raises(pdgx.PdgxError, match="pypulseq sequence"):
        pdgx.read_sequence(pp.Sequence())
