"""Long trains against an extended phase graph that keeps every order."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from pdgx.sequences._gradients import trapezoid
from pdgx.sequences._parts import spoiling_phase
from tests.physics.scenes import GRAPHS, REFERENCE, Script, error, voxel

AREA = 4000.0
"""Cycles/m of one dephasing lobe: four whole cycles across the voxel."""
LOBE = trapezoid("x", AREA, 3e-3)


class FullGraph:
    """Orders −size..size of Mxy and Mz, in the convention of the signal."""

    def __init__(self, size, t1, t2, diffusion):
        self.order, self.t1, self.t2, self.diffusion = np.arange(-size, size + 1), t1, t2, diffusion
        self.transverse, self.longitudinal = np.zeros(2 * size + 1, complex), (self.order == 0) + 0j

    def kick(self, flip, phase):
        angle, turn = math.radians(flip), np.exp(-1j * phase)
        plus, minus, z = self.transverse / turn, np.conj(self.transverse[::-1] / turn), self.longitudinal
        self.transverse = turn * (
            math.cos(angle / 2) ** 2 * plus - math.sin(angle / 2) ** 2 * minus + math.sin(angle) * z
        )
        self.longitudinal = math.cos(angle) * z - math.sin(angle) * (plus + minus) / 2

    def wait(self, duration, mean_square=None):
        rate, e1 = (2 * np.pi * AREA) ** 2 * self.diffusion * duration, math.exp(-duration / self.t1)
        self.transverse *= np.exp(-duration / self.t2 - rate * (self.order**2 if mean_square is None else mean_square))
        self.longitudinal = self.longitudinal * e1 * np.exp(-rate * self.order**2) + (1 - e1) * (self.order == 0)

    def dephase(self):
        strength = np.interp(np.linspace(0, LOBE.corners[-1], 30001), LOBE.corners, LOBE.values)
        done = cumulative_trapezoid(strength, initial=0) / np.trapezoid(strength)
        self.wait(LOBE.duration, self.order**2 + self.order + np.trapezoid(done**2) / (len(done) - 1))
        self.transverse = np.roll(self.transverse, 1)

    @property
    def signal(self):
        return self.transverse[self.order == 0][0]


def play(pulses, t1, t2, diffusion, echo):
    """The sequence and its exact signal, for (flip, phase) pairs. `echo` samples between two lobes, as in CPMG."""
    script, graph, expected = Script(), FullGraph(2 * len(pulses), t1, t2, diffusion), []

    def dephase():
        script.block(LOBE)
        graph.dephase()

    for index, (flip, phase) in enumerate(pulses):
        script.kick(flip, phase)
        graph.wait(5e-6)
        graph.kick(flip, phase)
        graph.wait(5e-6)
        if echo and index:
            dephase()
        script.sample()
        graph.wait(5e-6)
        expected.append(graph.signal)
        graph.wait(5e-6)
        dephase()
    return script, np.array(expected)[:, None]


CASES = [(REFERENCE, 0.0), *((solver, diffusion) for solver in GRAPHS for diffusion in (0.0, 3e-9))]


@pytest.mark.parametrize(("solve", "diffusion"), CASES, ids=str)
@pytest.mark.parametrize(("t1", "t2"), [(0.8, 0.07), (4.0, 2.0)])
def test_high_flip_spoiled_gradient_echo(solve, diffusion, t1, t2):
    script, expected = play([(70, spoiling_phase(n, 117)) for n in range(120)], t1, t2, diffusion, echo=False)
    signal = solve(script, voxel(t1=t1, t2=t2, diffusion=diffusion), rf_relaxation=False)
    assert error(signal, expected) <= solve.tolerance


@pytest.mark.parametrize(("solve", "diffusion"), CASES, ids=str)
def test_crushed_spin_echo_train(solve, diffusion):
    script, expected = play([(90, 0.0)] + [(60, np.pi / 2)] * 24, 1.5, 0.3, diffusion, echo=True)
    signal = solve(script, voxel(t1=1.5, t2=0.3, diffusion=diffusion), rf_relaxation=False)
    assert error(signal, expected) <= solve.tolerance
