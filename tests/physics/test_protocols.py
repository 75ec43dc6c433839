"""Demanding protocols meet the tolerance against the isochromat reference."""

import math

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.sequences._gradients import plateau
from pdgx.sequences._parts import spoiling_phase
from pdgx.sequences._pulses import adiabatic_pulse
from tests.physics.scenes import Script, assert_meets_reference, cloud, tissues

tolerances = pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
SMALL = {"matrix": 16, "fov": 0.064}


@tolerances
@pytest.mark.parametrize("flip", [2, 75])
def test_flash(flip, tolerance):
    assert_meets_reference(sequences.flash(matrix=(16, 48), flip=flip), tissues(), tolerance)


def test_gradient_echo_without_rf_spoiling():
    assert_meets_reference(sequences.flash(matrix=(16, 32), flip=40, rf_spoiling=0), tissues())


@tolerances
def test_long_bssfp(tolerance):
    assert_meets_reference(sequences.bssfp(matrix=(8, 16), flip=60, repetitions=20), tissues(), tolerance)


@tolerances
def test_variable_flip_spin_echo_train(tolerance):
    flips = [150, 100, 70, 55, 50, 50, 55, 60, 70, 80, 90, 105, 120, 135, 150, 160]
    assert_meets_reference(sequences.rare(matrix=(16, 32), refocusing_flip=flips), tissues(), tolerance)


@pytest.mark.parametrize("protocol", [sequences.flash, sequences.rare], ids=["flash", "rare"])
def test_t2dash_under_selective_pulses(protocol):
    assert_meets_reference(protocol(matrix=8, fov=0.064), tissues(t2dash=[0.03, 0.05, 0.3, 0.01]))


@pytest.mark.parametrize("protocol", [sequences.radial, sequences.spiral, sequences.epi, sequences.se_epi])
def test_other_trajectories(protocol):
    assert_meets_reference(protocol(**SMALL, repetitions=2), tissues(), 1e-4)


@pytest.mark.parametrize("field_strength", [1.5, 3.0])
def test_fat_saturation(field_strength):
    sequence = sequences.se_epi(**SMALL, fat_saturation=True, repetitions=2)
    assert_meets_reference(sequence, tissues(), field_strength=field_strength)


def test_3d_encoding():
    phantom = tissues(cloud(8, [0.02, 0.02, 0.012]), voxel_size=2e-3)
    assert_meets_reference(sequences.flash(matrix=(8, 8, 4), fov=(0.064, 0.064, 0.02)), phantom)


def test_short_t2_relaxes_during_the_pulse():
    script = Script()
    script.excite(90, duration=4e-3)
    script.read()
    assert_meets_reference(script.sequence(), tissues(t2=[0.002, 0.004, 0.008, 0.003]), 1e-4)


@tolerances
@pytest.mark.parametrize("selective", [False, True])
def test_adiabatic_inversion_recovery(selective, tolerance):
    script = Script()
    script.block(adiabatic_pulse(delay=20e-6), plateau("z", selective * 1.5e5, 10e-3))
    script.dephase(1500, "z")
    script.delay(0.1)
    for index in range(8):
        script.excite(20, phase=spoiling_phase(index, 117))
        script.read(phase=spoiling_phase(index, 117))
        script.dephase(800, "z")
    phantom = tissues(b1=[0.5, 0.8, 1.0, 1.4], b0=[0.0, 300.0, -550.0, 20.0])
    assert_meets_reference(script.sequence(), phantom, tolerance)


@tolerances
@pytest.mark.parametrize("protocol", ["flash", "se_epi"])
def test_multiband(protocol, tolerance):
    positions = [-0.02, 0.0, 0.02]
    extra = {"caipi": True, "flip": 30} if protocol == "flash" else {}
    sequence = getattr(sequences, protocol)(matrix=12, fov=0.064, slice_positions=positions, multiband=3, **extra)
    places = cloud(7, [0.02, 0.02, 0.0]) + np.outer([-0.021, -0.018, -0.01, 0.0, 0.002, 0.02, 0.024], [0, 0, 1])
    assert_meets_reference(sequence, tissues(places, voxel_size=(2e-3, 2e-3, 4e-3)), tolerance)


def test_wide_and_rough_field_maps():
    random = np.random.default_rng(3)
    fields = {"b0": random.uniform(-400, 400, 400), "b1": random.uniform(0.3, 1.6, 400)}
    phantom = tissues(cloud(400, [0.03, 0.03, 0.0]), **fields)
    assert_meets_reference(sequences.flash(matrix=8, fov=0.064, flip=40), phantom)


def test_the_built_in_head():
    head = pdgx.head_phantom(matrix=(32, 32)).replace(voxel_shape="box", diffusion=0.0, t2dash=math.inf)
    assert_meets_reference(sequences.flash(matrix=(16, 8)), head)
