"""The isochromat reference with motion, pools, diffusion and concomitant fields, against independent answers."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import pdgx
from pdgx import Motion, Pool, sequences
from pdgx.phantom.lineshapes import absorption
from pdgx.sequence.model import GAMMA
from pdgx.sequence.moments import gradient_at, moment_at
from pdgx.sequences._gradients import trapezoids
from pdgx.sequences._pulses import block_pulse
from pdgx.validation import bloch_magnetisation, bloch_signal
from tests.physics.scenes import OBLIQUE, Script, error, spins, tissues, voxel

DATA = Path(__file__).parents[1] / "data"
TENSOR = OBLIQUE @ np.diag([2.5e-9, 0.6e-9, 0.2e-9]) @ OBLIQUE.T


@pytest.mark.parametrize(
    "name",
    [
        "motion/flash_inflow",
        "motion/flash_nodding",
        "motion/rare_jerk",
        "pools/flash_cest",
        "pools/flash_mt",
        "pools/rare_myelin",
    ],
)
def test_stored_cases(name):
    case = json.loads((DATA / f"{name}.json").read_text())
    motion = Motion(**case["motion"]) if "motion" in case else None
    pools = [Pool(**pool) for pool in case.get("pools", [])]
    phantom = pdgx.Phantom(**case["phantom"], motion=motion, pools=pools, coils=np.eye(2))
    assert error(bloch_signal((DATA / name).parent / case["sequence"], phantom), np.load(DATA / f"{name}.npy").T) < 5e-6


def encoded(*areas):
    """A kick, gradient lobes and a sample; and the fine times from the kick to the sample."""
    script = Script()
    script.kick(90)
    for area in areas:
        script.block(*trapezoids(area))
    script.sample()
    sequence = script.sequence()
    return sequence, np.linspace(sequence.pulses.centre[0], sequence.readouts.sample_times()[0], 200_001)


def test_a_bipolar_pair_gives_its_first_moment_times_the_velocity():
    sequence, times = encoded([900, 0, 300], [-900, 0, -300])
    velocity = np.array([0.3, 0.5, -0.2])
    expected = np.exp(-2j * np.pi * np.trapezoid(gradient_at(sequence, times) @ velocity * times, times))
    for motion in (Motion([0], velocity=velocity), Motion([0, 1], [[0, 0, 0], velocity])):
        assert bloch_signal(sequence, spins(motion=motion))[0, 0] == pytest.approx(expected, abs=1e-6)
    assert abs(expected - 1) > 0.5


def test_a_turned_voxel_is_the_transformed_phantom():
    sequence, phantom = sequences.flash(matrix=4, flip=40), tissues(diffusion=TENSOR, t2dash=0.03)[1]
    turn, shift = Rotation.from_rotvec([0.02, -0.01, 0.3]), (1e-3, 2e-3, -1e-3)
    moved = phantom.replace(motion=Motion([0], [shift], [turn.as_rotvec()]))
    assert error(bloch_signal(sequence, moved), bloch_signal(sequence, phantom.transform(turn, shift))) < 1e-6


def test_fresh_spins_come_in_between_pulses_within_them_and_before_a_sample():
    script = Script()
    script.kick(90)
    script.wait_until(0.01)
    script.block(block_pulse(80, 1e-3))
    script.wait_until(0.02)
    sequence = script.sequence()
    within = sequence.pulses.begin[1] + 0.2505e-3
    times = np.array([0.005, within, 0.015, 0.5])
    reset, flow = Motion(times, resets=np.eye(4)), Motion([0], velocity=(0, 0, 0.01), transit=1, age=1 - times)
    for motion, share in ((reset, 0.7495), (flow, 1)):  # a flow is renewed before the pulse instead
        for fields in ({}, {"pools": [Pool(0.1, 1, 1)]}):
            mz = bloch_magnetisation(sequence, spins(np.zeros((4, 3)), motion=motion, **fields), [0.02])[0, :, 2]
            assert mz == pytest.approx(np.cos(np.radians([80, 80 * share, 0, 170])), abs=1e-7)


def test_concomitant_fields_are_the_length_of_the_whole_field():
    sequence, times = encoded([2000, -1000, 1500], [-2000, 1000, -1500])
    (gx, gy, gz), larmor = gradient_at(sequence, times[::10]).T, 0.55 * GAMMA
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x, y, z = 0.03, -0.04, 0.05 + 1e-3 * nodes[:, None]
    extra = ((gx * z - gz * x / 2) ** 2 + (gy * z - gz * y / 2) ** 2) / (2 * larmor)
    expected = np.exp(-2j * np.pi * np.trapezoid(extra, times[::10])) @ weights / 2
    phantom = spins([[x, y, 0.05]], voxel_shape="box", voxel_size=(1e-6, 1e-6, 2e-3))
    signal = bloch_signal(sequence, phantom, field_strength=0.55, concomitant=True)[0, 0]
    assert signal == pytest.approx(expected, abs=1e-6)
    assert abs(expected - 1) > 0.5 and abs(expected) < 0.9995


def test_a_stimulated_echo_decays_by_its_b_matrix():
    script, area = Script(), [1e4, -2e4, 1e4]
    for lobes in ([area], [[0, 0, 5e4]], [area]):
        script.kick(90)
        script.block(*trapezoids(lobes[0]))
    script.sample()
    sequence, times = script.sequence(), np.linspace(0, script.sequence().readouts.sample_times()[0], 100_001)
    _, second, third = sequence.pulses.centre
    k = moment_at(sequence, np.minimum(times, second))
    k -= moment_at(sequence, np.maximum(times, third)) - moment_at(sequence, np.array([third]))
    decay = np.exp(-4 * np.pi**2 * np.trapezoid(np.sum(k @ TENSOR * k, axis=1), times))
    # Each other pathway is a whole number of cycles across the voxel.
    phantom = spins(voxel_shape="box", voxel_size=1e-4)
    ratio = bloch_signal(sequence, phantom.replace(diffusion=TENSOR)) / bloch_signal(sequence, phantom)
    assert ratio[0, 0] == pytest.approx(decay, rel=1e-5)
    assert 0.05 < decay < 0.8


@pytest.mark.parametrize("rf_relaxation", [True, False])
def test_pathways_without_diffusion_are_the_plain_grid(rf_relaxation):
    sequence, phantom = sequences.flash(matrix=4, flip=70), tissues(t2dash=0.01)[3]
    keywords = {"rf_relaxation": rf_relaxation, "initial": (0.3, 0.4, -0.5)}
    expected = bloch_signal(sequence, phantom, **keywords)
    assert error(bloch_signal(sequence, phantom.replace(diffusion=1e-25), **keywords), expected) < 1e-7
    twin = Pool(0.5, phantom.t1, phantom.t2, exchange_rate=300)
    assert error(bloch_signal(sequence, phantom.replace(pools=[twin]), **keywords), 1.5 * expected) < 1e-7


def test_saturation_is_a_matrix_exponential():
    script, offset, w1 = Script(), 1500.0, 2 * np.pi * 200
    script.block(block_pulse(360 * 200 * 0.02, 0.02, frequency=offset))
    pools = [Pool(0.1, 0.9, 1e-5, -2.5, 40, "super_lorentzian"), Pool(0.02, 1.2, 0.02, 9.0, 1e4)]
    water, amine, bound = (2 * np.pi * (30 + ppm * 3e-6 * GAMMA - offset) for ppm in (0, 9.0, -2.5))
    rates = np.zeros((8, 8))  # water x, y, z; amine x, y, z; bound z; one
    for at, turn, t1, t2, size in ((0, water, 0.8, 0.08, 1), (3, amine, 1.2, 0.02, 0.02)):
        rates[at : at + 3, at : at + 3] = [[-1 / t2, -turn, 0], [turn, -1 / t2, -w1], [0, w1, -1 / t1]]
        rates[at + 2, 7] = size / t1
    rates[6, 6:] = -1 / 0.9 - np.pi * w1**2 * absorption("super_lorentzian", bound, 1e-5), 0.1 / 0.9
    for pair, forth, back in [((axis, axis + 3), 200, 1e4) for axis in range(3)] + [((2, 6), 4, 40)]:
        rates[np.ix_(pair, pair)] += [[-forth, back], [forth, -back]]
    expected = expm(rates * 0.02) @ [0, 0, 1, 0, 0, 0.02, 0.1, 1]
    sequence = script.sequence()
    found = bloch_magnetisation(sequence, voxel(b0=30, pools=pools), sequence.pulses.end)[0, 0]
    assert [np.hypot(*found[:2]), found[2]] == pytest.approx([np.hypot(*expected[:2]), expected[2]], abs=3e-6)
