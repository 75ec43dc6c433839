"""Small sequences and phantoms for the physics tests, and the measure of error."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

import pdgx
from pdgx.sequences._builder import Adc, Builder
from pdgx.sequences._gradients import trapezoid
from pdgx.sequences._parts import read_line, select
from pdgx.sequences._pulses import block_pulse
from pdgx.validation import bloch_signal

OBLIQUE = Rotation.from_euler("xyz", [25, -35, 15], degrees=True).as_matrix()
TILTED = Rotation.from_euler("xyz", [-40, 10, 70], degrees=True).as_matrix()


def error(signal, expected):
    signal, expected = np.asarray(signal), np.asarray(expected)
    assert signal.shape == expected.shape
    return np.linalg.norm(signal - expected) / np.linalg.norm(expected)


def assert_meets_reference(sequence, phantom, tolerance=1e-3, **physics):
    expected = bloch_signal(sequence, phantom, **physics)
    assert np.abs(expected).max() > 0.01, "the case has next to no signal"
    assert error(pdgx.simulate(sequence, phantom, tolerance=tolerance, **physics).signal, expected) <= tolerance


@dataclass(frozen=True)
class Solver:
    """`pdgx.simulate` with one RF model, or the isochromat reference, and the error that it is allowed."""

    model: str
    tolerance: float

    def __call__(self, sequence, phantom, **physics):
        sequence = sequence.sequence() if isinstance(sequence, Builder) else sequence
        if self.model == "isochromats":
            return bloch_signal(sequence, phantom, **physics)
        return pdgx.simulate(sequence, phantom, rf_model=self.model, tolerance=self.tolerance, **physics).signal

    def __str__(self):
        return f"{self.model}-{self.tolerance:g}"


REFERENCE = Solver("isochromats", 1e-5)
RESOLVED = [REFERENCE, Solver("profile", 1e-3), Solver("profile", 1e-5)]
GRAPHS = [*RESOLVED[1:], Solver("hard", 1e-5), Solver("local", 1e-4), Solver("taps", 1e-4)]


class Script(Builder):
    """A builder for textbook sequences. A kick and a sample each take a 10 µs block and happen in its middle."""

    def kick(self, flip, phase=0.0, **fields):
        self.block(block_pulse(flip, 2e-6, delay=4e-6, phase=phase, **fields))

    def sample(self, phase=0.0):
        self.block(Adc(1, 10e-6, phase=phase))

    def dephase(self, area, axis="x"):
        self.block(trapezoid(axis, area))

    def excite(self, flip, thickness=5e-3, axis="z", position=0.0, phase=0.0, duration=2e-3):
        selection = select(flip, thickness, duration, axis=axis)
        self.block(*selection.at([position], phase))
        self.dephase(selection.rephasing, axis)

    def refocus(self, flip, thickness, axis, position=0.0, crusher=600.0):
        self.dephase(crusher, axis)
        self.block(*select(flip, thickness, 3e-3, axis=axis, use="r").at([position], np.pi / 2))
        self.dephase(crusher, axis)

    def read(self, count=16, fov=0.064, phase=0.0):
        line = read_line(count, fov, 1e-3)
        self.dephase(line.prephasing)
        self.block(line.gradient, *line.receiver(phase))


def spins(positions=((0.0, 0.0, 0.0),), **fields):
    """Point voxels without relaxation, each with its own receiver."""
    defaults = {"voxel_shape": "point", "t1": math.inf, "t2": math.inf, "coils": np.eye(len(positions))}
    return pdgx.Phantom(positions=np.array(positions, float), **(defaults | fields))


def voxel(**fields):
    """A 1 mm cube at the centre."""
    return pdgx.Phantom(positions=np.zeros((1, 3)), **({"voxel_size": 1e-3, "t1": 0.8, "t2": 0.08} | fields))


def tissues(positions=None, **fields):
    """White matter, grey matter, CSF and fat in turn, each with its own off-resonance and transmit field."""
    if positions is None:
        positions = [[0.010, -0.014, 0.0], [-0.022, 0.006, 0.001], [0.002, 0.021, -0.0005], [0.017, 0.009, 0.0]]
    columns = {
        "pd": [0.7, 0.8, 1.0, 0.9],
        "t1": [0.83, 1.55, 4.16, 0.37],
        "t2": [0.075, 0.09, 1.65, 0.125],
        "b0": [9.0, -27.0, 41.0, 5.0],
        "chemical_shift": [0.0, 0.0, 0.0, -3.4],
        "b1": [1.0, 0.85, 1.15, 0.95],
    }
    defaults = {name: np.resize(values, len(positions)) for name, values in columns.items()}
    return pdgx.Phantom(positions=np.array(positions), **(defaults | {"voxel_size": (2e-3, 2e-3, 8e-3)} | fields))


def cloud(count, half_width, seed=0):
    """Random positions in a box around the centre."""
    return np.random.default_rng(seed).uniform(-1, 1, (count, 3)) * half_width
