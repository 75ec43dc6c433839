"""Slices in any direction, on voxels of any orientation."""

from dataclasses import replace

import numpy as np
import pytest

from pdgx import sequences
from pdgx.sequence.moments import gradient_at, moment_at
from pdgx.sequences._scan import ORIENTATIONS
from tests.physics.scenes import OBLIQUE, RESOLVED, TILTED, assert_meets_reference, cloud, error, tissues

SMALL = {"matrix": (8, 6), "fov": 0.064}
PROTOCOLS = {
    "flash": lambda **keywords: sequences.flash(**SMALL, flip=35, **keywords),
    "rare": lambda **keywords: sequences.rare(**SMALL, echoes=3, **keywords),
}
ROTATIONS = {"oblique": OBLIQUE, **{name: np.array(matrix) for name, matrix in ORIENTATIONS.items()}}
VOXELS = {"upright": np.eye(3), "tilted": TILTED, "flipped": np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1.0]])}


def in_slice(rotation, **fields):
    """Voxels in and at the edge of a slice through the centre."""
    return tissues(cloud(4, [0.02, 0.02, 0.003], seed=1) @ rotation.T, voxel_size=(1.5e-3, 2e-3, 4e-3), **fields)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    ("plane", "voxels"),
    [
        ("sagittal", "upright"),
        ("coronal", "upright"),
        ("oblique", "upright"),
        ("axial", "tilted"),
        ("oblique", "tilted"),
        ("sagittal", "flipped"),
    ],
)
def test_any_slice_through_any_voxels(protocol, plane, voxels):
    sequence = PROTOCOLS[protocol](rotation=ROTATIONS[plane], slice_positions=[1e-3])
    assert_meets_reference(sequence, in_slice(ROTATIONS[plane], orientation=VOXELS[voxels]))


def test_an_oblique_slice_through_point_voxels():
    assert_meets_reference(PROTOCOLS["flash"](rotation=OBLIQUE), in_slice(OBLIQUE, voxel_shape="point"))


@pytest.mark.parametrize("solve", RESOLVED[:2], ids=str)
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("plane", ["sagittal", "oblique"])
def test_rotating_sequence_and_phantom_together_changes_nothing(solve, protocol, plane):
    rotation = ROTATIONS[plane]
    upright = solve(PROTOCOLS[protocol](), in_slice(np.eye(3)))
    rotated = solve(PROTOCOLS[protocol](rotation=rotation), in_slice(rotation, orientation=rotation))
    assert error(rotated, upright) <= solve.tolerance


def test_rotation_changes_nothing_for_sinc_voxels_with_diffusion_and_t2dash():
    solve, fields = RESOLVED[1], {"voxel_shape": "sinc", "diffusion": 2e-9, "t2dash": 0.04}
    upright = solve(PROTOCOLS["rare"](), in_slice(np.eye(3), **fields))
    rotated = solve(PROTOCOLS["rare"](rotation=OBLIQUE), in_slice(OBLIQUE, orientation=OBLIQUE, **fields))
    assert error(rotated, upright) <= solve.tolerance


def shifted(sequence, shift):
    """The sequence with RF and receiver following the phase of a spin at `shift`, as Pulseq's TransformFOV has it."""

    def follow(events, begin):
        frequency = gradient_at(sequence, begin + 1e-9) @ shift
        cycles = moment_at(sequence, begin) @ shift - frequency * (begin - events.start)
        return replace(events, frequency=events.frequency + frequency, phase=events.phase + 2 * np.pi * cycles)

    pulses, readouts = sequence.pulses, sequence.readouts
    return replace(sequence, pulses=follow(pulses, pulses.begin), readouts=follow(readouts, readouts.start))


@pytest.mark.parametrize("solve", RESOLVED[:2], ids=str)
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("plane", ["axial", "oblique"])
def test_shifting_sequence_and_phantom_together_changes_nothing(solve, protocol, plane):
    rotation, shift = ROTATIONS[plane], np.array([0.031, -0.017, 0.043])
    sequence, phantom = PROTOCOLS[protocol](rotation=rotation), in_slice(rotation, orientation=rotation)
    moved = solve(shifted(sequence, shift), phantom.replace(positions=phantom.positions + shift))
    assert error(moved, solve(sequence, phantom)) <= solve.tolerance


@pytest.mark.parametrize(
    "build",
    [
        lambda **keywords: sequences.flash(matrix=(8, 6), flip=50, **keywords),
        lambda **keywords: sequences.se_epi(matrix=8, tr=0.3, repetitions=2, **keywords),
    ],
    ids=["flash", "se_epi"],
)
def test_interleaved_slices_with_cross_talk(build):
    positions = [-6e-3, -2e-3, 2e-3, 6e-3]  # 5 mm slices, 4 mm apart
    places = cloud(8, [0.05, 0.05, 0.0]) + np.outer(np.linspace(-7e-3, 7e-3, 8), [0, 0, 1])
    assert_meets_reference(build(slice_positions=positions), tissues(places, voxel_size=2e-3))
