"""The hard-pulse model against MRzero, run as a black box on the same Pulseq file."""

import numpy as np
import pytest

import pdgx
from pdgx.sequences._gradients import trapezoid
from pdgx.sequences._parts import spoiling_phase
from tests.physics.scenes import Script, error, tissues


def gradient_echo(sign):
    script = Script()
    for index in range(16):
        phase = sign * spoiling_phase(index, 117)
        script.kick(30, phase)
        script.dephase((index - 8) / 0.064, "y")
        script.read(phase=phase)
        script.block(trapezoid("x", 1500, 2e-3), trapezoid("y", (8 - index) / 0.064, 2e-3))
        script.wait_until((index + 1) * 8e-3)
    return script


def diffusion_weighted_train(sign):
    script = Script()
    script.kick(90, sign * 0.3)
    script.block(trapezoid("y", 8000, 6e-3))
    for index in range(6):
        script.wait_until(0.01 + index * 0.02)
        script.kick(120, sign * (0.3 + np.pi / 2), use="r")
        script.block(trapezoid("y", 8000, 6e-3))
        script.wait_until(0.019 + index * 0.02)
        script.read(phase=sign * 0.1)
        script.dephase(-120)
        script.block(trapezoid("y", 8000, 6e-3))
    return script


@pytest.mark.parametrize("build", [gradient_echo, diffusion_weighted_train])
def test_hard_pulses_agree_with_mrzero(build, tmp_path):
    mrzero = pytest.importorskip("MRzeroCore", reason="needs the package mrzerocore")
    fields = {"t2dash": [0.03, 0.05, 0.2, 0.015], "diffusion": [0.7e-9, 0.9e-9, 3e-9, 0.1e-9]}
    phantom = tissues(chemical_shift=0.0, voxel_size=2e-3, **fields)
    build(-1).sequence(tmp_path / "mirrored.seq")  # MRzero counts RF and ADC phases the other way round
    sequence = mrzero.Sequence.import_file(str(tmp_path / "mirrored.seq"))
    data = mrzero.CustomVoxelPhantom(
        phantom.positions.tolist(),
        *(values.tolist() for values in (phantom.pd, phantom.t1, phantom.t2, phantom.t2dash)),
        *(values.tolist() for values in (phantom.diffusion * 1e9, phantom.b0, phantom.b1)),
        voxel_size=2e-3,
        voxel_shape="box",
    ).build()
    graph = mrzero.compute_graph(sequence, data, 5000, 1e-9)
    expected = mrzero.execute_graph(graph, sequence, data, 1e-8, 1e-8, print_progress=False).numpy()
    signal = pdgx.simulate(build(1).sequence(), phantom, rf_model="hard", tolerance=1e-5).signal
    assert error(signal, expected) <= 1e-3
