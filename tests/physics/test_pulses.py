"""Pulses along several directions, under changing gradients, and on several channels."""

from dataclasses import replace

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.sequences._builder import Adc
from pdgx.sequences._gradients import arbitrary_gradient, trapezoids
from pdgx.sequences._parts import select, spoiling_phase
from pdgx.sequences._pulses import arbitrary_pulse
from pdgx.validation import bloch_signal
from tests.physics.scenes import OBLIQUE, Script, assert_meets_reference, cloud, error, tissues


def repeat(excite, count=4, tr=0.03, rotation=None):
    """A spoiled gradient echo around the blocks that `excite(script, phase)` adds."""
    script = Script(rotation=rotation)
    for index in range(count):
        phase = spoiling_phase(index, 117)
        excite(script, phase)
        script.read(phase=phase)
        script.block(*trapezoids([300, 0, 600]))
        script.wait_until((index + 1) * tr)
    return script.sequence()


@pytest.mark.parametrize("axes", ["y", "xy"])
def test_saturation_bands(axes):
    def excite(script, phase):
        for axis in axes:
            script.block(*select(90, 0.02, axis=axis, use="s").at([0.015], phase))
            script.dephase(500, axis)
        script.excite(30, phase=phase)

    places = [[0.0, 0.015, 0.0], [0.004, 0.005, 0.001], [0.006, 0.003, 0.0], [-0.015, -0.01, 0.0], [0.02, 0.024, 0.0]]
    assert_meets_reference(repeat(excite), tissues(places))


@pytest.mark.parametrize("rotation", [np.eye(3), OBLIQUE], ids=["upright", "oblique"])
def test_press(rotation):
    script = Script(rotation=rotation)
    script.excite(90, 0.01, "x", position=1e-3)
    script.wait_until(0.005)
    script.refocus(180, 0.01, "y")
    script.wait_until(0.020)
    script.refocus(180, 0.01, "z", position=-1e-3)
    script.block(Adc(32, 0.5e-3))
    assert_meets_reference(script.sequence(), tissues(cloud(6, 6e-3), voxel_size=4e-3))


def test_inner_volume_spin_echo():
    script = Script()
    for index in range(3):
        script.excite(90)
        script.wait_until(index * 0.2 + 0.008)
        script.refocus(160, 0.02, "y", position=2e-3)
        script.dephase((index - 1) / 0.032, "y")
        script.read()
        script.dephase(1000, "z")
        script.wait_until((index + 1) * 0.2)
    places = [[0.0, 0.0, 0.0], [0.01, 0.011, 0.001], [-0.02, -0.008, 0.0], [0.005, 0.02, 0.0]]
    assert_meets_reference(script.sequence(), tissues(places, voxel_size=(2e-3, 3e-3, 8e-3)))


def on_rf_raster(values):
    """A waveform with corners on the gradient raster, at the centres of the RF cells."""
    return np.interp((np.arange(10 * (len(values) - 1)) + 0.5) / 10, np.arange(len(values)), values)


@pytest.mark.parametrize("flip", [30, 90])
@pytest.mark.parametrize("position", [0.0, 0.02])
def test_verse(flip, position):
    time = np.linspace(-1, 1, 201)
    strength = 6e5 * (1 - 0.7 * np.exp(-((time / 0.35) ** 2))) * np.minimum(1, 10 * (1 - np.abs(time)))
    gradient, fine = arbitrary_gradient("z", strength), on_rf_raster(strength)
    k = (np.cumsum(fine) - fine / 2) * 1e-6 - gradient.area / 2
    pulse = arbitrary_pulse(fine * np.sinc(k * 5e-3) * np.cos(np.pi * k / gradient.area) ** 2, flip)
    pulse = replace(pulse, samples=pulse.samples * np.exp(2j * np.pi * k * position))

    def excite(script, phase):
        script.block(pulse.tuned(phase=phase), gradient)
        script.dephase(-gradient.area / 2, "z")

    phantom = tissues()
    assert_meets_reference(repeat(excite), phantom.replace(positions=phantom.positions + np.array([0, 0, position])))


def test_spectral_spatial():
    lobes, steps = 8, 58  # fat lies halfway to the first side band of lobes with the same sign
    time = np.arange(lobes * steps + 1) / steps
    strength = 1.2e6 * np.sin(np.pi * time)
    gradient, fine = arbitrary_gradient("z", strength), on_rf_raster(strength)
    lobe_area = 1.2e6 * steps * 1e-5 * 2 / np.pi
    k = (np.cumsum(fine) - fine / 2) * 1e-6 - lobe_area / 2
    envelope = np.sin(np.pi * on_rf_raster(time) / lobes) ** 2
    pulse = arbitrary_pulse(np.abs(fine) * np.sinc(k * 7e-3) * envelope, 45)

    def excite(script, phase):
        script.block(pulse.tuned(phase=phase), gradient)
        script.dephase(lobe_area / 2, "z")

    sequence, phantom = repeat(excite), tissues(coils=np.eye(4))
    water, _, _, fat = np.abs(bloch_signal(sequence, phantom)[8])
    assert fat < 0.25 * water
    assert_meets_reference(sequence, phantom)


def pencil_beam(axes):
    """A spiral-in pulse that excites a disc about 20 mm across."""
    time = np.linspace(0, 1, 401)
    left = (1 + np.cos(np.pi * time)) / 2
    strength = np.gradient(80 * left * np.exp(2j * np.pi * 5 * left), 1e-5)
    strength[[0, -1]] = 0
    gradients = arbitrary_gradient(axes[0], strength.real), arbitrary_gradient(axes[1], strength.imag)
    pulse = arbitrary_pulse(on_rf_raster(np.abs(strength) * np.exp(-5 * left**2)), 40, centre=3.9e-3)
    return repeat(lambda script, phase: script.block(pulse.tuned(phase=phase), *gradients), count=3)


@pytest.mark.parametrize(
    ("axes", "fields"),
    [
        ("xy", {"voxel_shape": "point"}),
        ("xy", {"voxel_size": (1e-4, 1e-4, 5e-3)}),
        ("yz", {"voxel_size": (2e-3, 5e-5, 4e-3)}),
        ("xy", {"voxel_size": (1e-3, 1e-3, 1e-3)}),
    ],
    ids=["points", "needles", "sheets", "millimetre"],
)
def test_2d_selective_pulse_on_point_and_thin_voxels(axes, fields):
    assert_meets_reference(pencil_beam(axes), tissues(cloud(6, 0.012), **fields))


def test_2d_selective_pulse_on_large_voxels_is_right_or_refused_by_name():
    sequence, phantom = pencil_beam("xy"), tissues(cloud(2, 0.005), voxel_size=0.02)
    try:
        signal = pdgx.simulate(sequence, phantom).signal
    except pdgx.PdgxError as refusal:
        assert "turn" in str(refusal) or "2D" in str(refusal)
    else:
        assert error(signal, bloch_signal(sequence, phantom)) <= 1e-3


def test_parallel_transmit_with_changing_shims():
    random = np.random.default_rng(5)
    maps = random.uniform(0.2, 0.5, (3, 4)) * np.exp(1j * random.uniform(-1.5, 1.5, (3, 4)))
    shims = iter([(1, 1, 1), (1, 1j, -0.5), (), (0.3, np.exp(-1j), 1.2), (1, 1j, -0.5)])

    def excite(script, phase):
        selection = select(50, 5e-3)
        script.block(replace(selection.pulse, shim=next(shims), phase=phase), selection.gradient)
        script.dephase(selection.rephasing, "z")

    assert_meets_reference(repeat(excite, count=5), tissues(b1=maps))


@pytest.mark.parametrize("count", [3, 32])
def test_receive_coils(count):
    random = np.random.default_rng(count)
    coils = random.normal(size=(count, 12)) + 1j * random.normal(size=(count, 12))
    phantom = tissues(cloud(12, [0.03, 0.03, 0.002]), coils=coils)
    assert_meets_reference(sequences.flash(matrix=8, fov=0.064), phantom)
