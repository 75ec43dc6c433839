"""Textbook results. Those that the isochromat reference can reach hold for it too."""

import math

import numpy as np
import pytest

from pdgx.sequences._builder import Adc
from pdgx.sequences._gradients import plateau
from tests.physics.scenes import GRAPHS, REFERENCE, Script, error, spins, voxel

everyone = pytest.mark.parametrize("solve", [REFERENCE, *GRAPHS], ids=str)
graphs = pytest.mark.parametrize("solve", GRAPHS, ids=str)
T1, T2 = 0.8, 0.08


@everyone
@pytest.mark.parametrize("flip", [10, 60])
def test_approach_to_the_ernst_steady_state(solve, flip):
    t1, t2, tr, te, count = 0.3, 2e-3, 0.05, 1e-3, 80  # nothing transverse outlives a repetition
    script = Script()
    for index in range(count):
        script.kick(flip)
        script.wait_until(index * tr + te)
        script.sample()
        script.wait_until((index + 1) * tr)
    angle, e1 = math.radians(flip), math.exp(-tr / t1)
    ernst = (1 - e1) / (1 - e1 * math.cos(angle))
    mz = ernst + (1 - ernst) * (e1 * math.cos(angle)) ** np.arange(count)
    signal = solve(script, voxel(t1=t1, t2=t2, pd=0.7), rf_relaxation=False)
    assert error(signal[:, 0], 0.7 * mz * math.sin(angle) * math.exp(-te / t2)) <= solve.tolerance


@everyone
@pytest.mark.parametrize("flips", [(90, 180), (50, 110)])
def test_spin_echo(solve, flips):
    script = Script()
    script.kick(flips[0])
    script.dephase(2000)
    script.wait_until(0.02)
    script.kick(flips[1], np.pi / 2)
    script.dephase(2000)
    script.wait_until(0.04)
    script.sample()
    first, second = np.radians(flips)
    expected = math.sin(first) * math.sin(second / 2) ** 2 * math.exp(-0.04 / T2)
    assert error(solve(script, voxel(t2dash=0.01), rf_relaxation=False), [[expected]]) <= solve.tolerance


@everyone
@pytest.mark.parametrize("flips", [(90, 90, 90), (70, 40, 120)])
def test_stimulated_echo(solve, flips):
    script = Script()
    script.kick(flips[0])
    script.dephase(1000)
    script.wait_until(0.01)
    script.kick(flips[1], np.pi / 2)
    script.dephase(5000)
    script.wait_until(0.21)
    script.kick(flips[2], np.pi / 2)
    script.dephase(1000)
    script.wait_until(0.22)
    script.sample()
    expected = np.prod(np.sin(np.radians(flips))) / 2 * math.exp(-0.02 / T2 - 0.2 / T1)
    assert error(solve(script, voxel(t2dash=0.02), rf_relaxation=False), [[expected]]) <= solve.tolerance


@everyone
def test_t2dash_decays_and_is_refocused(solve):
    t2dash, half = 0.012, 0.015
    script = Script()
    script.kick(90)
    script.block(Adc(14, 1e-3))
    script.wait_until(half)
    script.kick(180, np.pi / 2)
    script.block(Adc(30, 1e-3))
    time = script.sequence().readouts.sample_times() - 5e-6
    away = np.where(time < half, time, np.abs(time - 2 * half))
    signal = solve(script, voxel(t2dash=t2dash), rf_relaxation=False)
    assert error(signal[:, 0], np.exp(-time / T2 - away / t2dash)) <= solve.tolerance


@everyone
def test_inversion_recovery(solve):
    script, delays = Script(), np.array([0.05, 0.4, 1.5])
    for delay in delays:
        start = script.time
        script.kick(180)
        script.wait_until(start + delay)
        script.kick(90)
        script.sample()
        script.delay(20.0)
    expected = (1 - 2 * np.exp(-delays / T1)) * math.exp(-10e-6 / T2)
    assert error(solve(script, voxel(), rf_relaxation=False)[:, 0], expected) <= solve.tolerance


def stejskal_tanner(b_value, axes, separation, width=0.01):
    """Trapezoids that give `b_value` in s/m² when played `separation` apart, in equal shares on `axes`."""
    lobe = plateau(axes[0], 1.5e6, width)
    ramp = lobe.corners[1] * 1e-5
    delta = width + ramp
    unit = (2 * np.pi * 1.5e6) ** 2 * (delta**2 * (separation - delta / 3) + ramp**3 / 30 - delta * ramp**2 / 6)
    return [plateau(axis, 1.5e6, width).scaled(math.sqrt(b_value / len(axes) / unit)) for axis in axes]


@graphs
@pytest.mark.parametrize("axes", ["x", "z", "xyz"])
def test_diffusion_weighted_spin_echo(solve, axes):
    lobes, script = stejskal_tanner(1e9, axes, 0.12), Script()
    script.kick(90)
    script.block(*lobes)
    script.wait_until(0.12)
    script.kick(180, np.pi / 2)
    script.block(*lobes)
    script.wait_until(0.24)
    script.sample()
    signal = solve(script, voxel(t1=math.inf, t2=math.inf, diffusion=1e-9))
    assert error(signal, [[math.exp(-1)]]) <= solve.tolerance


@graphs
def test_diffusion_goes_on_while_an_echo_is_stored(solve):
    lobes, script = stejskal_tanner(7e8, "y", 0.3), Script()
    script.kick(90)
    script.block(*lobes)
    script.wait_until(0.012)
    script.kick(90, np.pi / 2)
    script.dephase(3000)
    script.wait_until(0.3)
    script.kick(90, np.pi / 2)
    script.block(*lobes)
    script.wait_until(0.312)
    script.sample()
    size = (1e-3, 8 / lobes[0].area, 1e-3)  # whole cycles, so that no other pathway gives signal
    signal = solve(script, voxel(t1=math.inf, t2=math.inf, diffusion=2e-9, voxel_size=size))
    assert error(signal, [[0.5 * math.exp(-1.4)]]) <= solve.tolerance


@everyone
@pytest.mark.parametrize("flip", [20, 70])
def test_bssfp_band_profile(solve, flip):
    t1, t2, tr, count = 0.1, 0.04, 0.01, 160
    offsets = np.linspace(-100, 100, 21)
    script = Script()
    for index in range(count):
        script.kick(flip, np.pi * (index % 2))
        if index == count - 1:
            script.wait_until((index + 0.5) * tr)
            script.sample(np.pi * (index % 2))
        script.wait_until((index + 1) * tr)
    # Freeman and Hill's steady state just after a pulse, for a precession of `turn` between pulses.
    angle, turn, e1, e2 = math.radians(flip), 2 * np.pi * offsets * tr + np.pi, math.exp(-tr / t1), math.exp(-tr / t2)
    below = (1 - e1 * math.cos(angle)) * (1 - e2 * np.cos(turn)) - (e1 - math.cos(angle)) * (e2 - np.cos(turn)) * e2
    after = (1 - e1) * math.sin(angle) * (1 - e2 * np.exp(1j * turn)) / below
    expected = after * math.sqrt(e2) * np.exp(-1j * np.pi * offsets * tr)
    signal = solve(script, spins(np.zeros((21, 3)), t1=t1, t2=t2, b0=offsets), rf_relaxation=False)
    # The formula is for instant pulses; at 100 Hz, a spin turns by 1e-3 rad during one of 2 µs.
    assert error(signal[0], expected) <= solve.tolerance + (solve.model != "hard") * 1e-4
