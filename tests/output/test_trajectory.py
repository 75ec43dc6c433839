import dataclasses

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from tests.output.scans import Script, ideal, line

SLICE = (0, 0, 800)


def nominal_kspace(sequence):
    return ideal(sequence).kspace


def without_uses(sequence):
    pulses = dataclasses.replace(sequence.pulses, use=np.full(len(sequence.pulses), "u"))
    return dataclasses.replace(sequence, pulses=pulses)


def check(script):
    np.testing.assert_allclose(nominal_kspace(script.sequence()), script.wanted, atol=1e-6)


def echo_train(script, flips, *, use="u", select=(0, 0, 0), skip=0, crusher=200):
    script.pulse(90, use="e" if use == "r" else use, select=select)
    script.step(np.array([62.5 + crusher, 0, 0]) + np.divide(select, 4))
    for index, flip in enumerate(flips):
        at_pulse = script.k
        script.pulse(flip, "r", use, select)
        if index >= skip:
            script.read(line(5 * index - 16))
        script.step(at_pulse - script.k)
    script.step((0, 0, 5000))


@pytest.mark.parametrize("use", ["r", "u"])
@pytest.mark.parametrize("select", [(0, 0, 0), SLICE])
@pytest.mark.parametrize("flips", [[180] * 3, [120] * 3, [60, 60], [150, 70, 40, 50, 95], [90, 90, 90]])
def test_k_is_negated_at_each_refocusing_pulse(flips, select, use):
    script = Script()
    for _ in range(2):
        echo_train(script, flips, use=use, select=select)
    check(script)


@pytest.mark.parametrize("flip", [60, 140])
def test_dummy_shots_and_skipped_echoes(flip):
    script = Script()
    for skip in (4, 1, 2):
        echo_train(script, [flip] * 4, select=SLICE, skip=skip)
    check(script)


def test_a_given_use_beats_the_flip_angle():
    script = Script()
    script.pulse(180, use="e")
    script.step((30, 0, 0))
    script.pulse(10, "r", "r")
    for use in "ispo":
        script.step((0, 7, 0))
        script.pulse(90, "", use)
    script.read(line(3, kx=np.arange(40, 50)))
    check(script)


@pytest.mark.parametrize("flips", [[15] * 6, [120] * 6, [60, 120] * 3, [10, 40, 80, 110, 170, 30]])
@pytest.mark.parametrize("kx", [np.arange(-16, 16), np.arange(16) + 0.5], ids=["echo", "centre-out"])
def test_gradient_echoes_are_excitations_at_any_flip_angle(flips, kx):
    script = Script()
    for index, flip in enumerate([flips[0], *flips]):
        script.pulse(flip, select=SLICE)
        if index:
            script.read(line(5 * index - 16, kx=kx))
        script.step((50, 0, 2000))
    check(script)


def test_inversion_and_fat_saturation_are_passed_over():
    script = Script()
    for ky in (-8, 0):
        script.pulse(180, "")
        script.step((0, 300, 3000))
        script.pulse(110, "", frequency=-430)
        script.step((500, 0, 3000))
        script.pulse(90)
        script.step((40, 9, 0))
        script.pulse(180, "", frequency=-300)
        script.pulse(180, "r")
        script.read(line(ky))
    check(script)


@pytest.mark.parametrize("flip", [90, 15])
def test_stimulated_echoes(flip):
    script = Script()
    for _ in range(2):
        script.pulse(90)
        script.step((300, 0, 0))
        stored = script.k
        script.pulse(90, "")
        for ky in (-4, 0, 4):
            script.step((1000, 0, 3000))
            script.pulse(flip)
            script.k = -stored
            script.read(line(ky))
    check(script)


def test_readouts_before_any_pulse_count_from_the_start():
    script = Script()
    script.read(line(2))
    script.shot(line(1))
    check(script)


@pytest.mark.parametrize(
    ("protocol", "keywords"),
    [
        (sequences.rare, {"refocusing_flip": [140, 80, 50, 60], "dummies": 1}),
        (sequences.rare, {"refocusing_flip": 90, "slice_positions": (-0.01, 0.01), "rotation": "coronal"}),
        (sequences.se_epi, {"fat_saturation": True, "refocusing_flip": 70, "shots": 2}),
        (sequences.bssfp, {"flip": 150, "dummies": 2}),
        (sequences.flash, {"flip": 130, "matrix": (8, 8, 8), "dummies": 2}),
        (sequences.flash, {"multiband": 2, "slice_positions": (-0.02, 0.02)}),
        (sequences.spiral, {"flip": 110, "interleaves": 3, "dummies": 1}),
    ],
)
def test_guesses_agree_with_the_uses_of_the_protocols(protocol, keywords):
    sequence = protocol(**{"matrix": 16, **keywords})
    np.testing.assert_allclose(nominal_kspace(without_uses(sequence)), nominal_kspace(sequence), atol=0.01)


@pytest.mark.parametrize(
    "name", ["reference/rare.seq", "reference/se_epi_fatsat.seq", "samples/gammastar/rare_raw.json"]
)
def test_guesses_agree_with_the_uses_of_real_files(shared, name):
    sequence = pdgx.read_sequence(shared / name)
    np.testing.assert_allclose(nominal_kspace(without_uses(sequence)), nominal_kspace(sequence), atol=0.01)


def test_agrees_with_pypulseq(tmp_path):
    pypulseq = pytest.importorskip("pypulseq")
    sequence = sequences.rare(matrix=16, path=tmp_path / "rare.seq")
    theirs = pypulseq.Sequence()
    theirs.read(str(tmp_path / "rare.seq"))
    np.testing.assert_allclose(nominal_kspace(sequence), theirs.calculate_kspace()[0].T, atol=0.05)
