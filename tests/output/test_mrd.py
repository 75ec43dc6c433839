import importlib.util
import os
import subprocess
import sys
import warnings

import ismrmrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import pdgx
from pdgx import sequences
from tests.output.scans import Script, error, ideal, line, scripted

OBLIQUE = Rotation.from_euler("zyx", [25, 20, -35], degrees=True).as_matrix()


def written(result, folder):
    result.save(folder / "raw.mrd")
    with warnings.catch_warnings(), ismrmrd.Dataset(folder / "raw.mrd", create_if_needed=False) as dataset:
        warnings.simplefilter("error")
        header = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header())
        return header, [dataset.read_acquisition(index) for index in range(dataset.number_of_acquisitions())]


def triple(value):
    return value.x, value.y, value.z


def span(limit):
    return limit.minimum, limit.maximum, limit.center


def test_header_of_a_labelled_volume(tmp_path):
    header, lines = written(ideal(sequences.flash(matrix=(4, 4, 2), fov=(0.2, 0.1, 0.02)), None), tmp_path)
    (encoding,) = header.encoding
    for space in (encoding.encodedSpace, encoding.reconSpace):
        assert triple(space.matrixSize) == (4, 4, 2)
        assert all(type(size) is int for size in triple(space.matrixSize))
        assert triple(space.fieldOfView_mm) == (200, 100, 20)
    assert span(encoding.encodingLimits.kspace_encoding_step_1) == (0, 3, 2)
    assert span(encoding.encodingLimits.kspace_encoding_step_2) == (0, 1, 1)
    assert encoding.trajectory.value == "cartesian"
    assert header.experimentalConditions.H1resonanceFrequency_Hz == 127_728_000
    for each in lines:
        steps = each.idx.kspace_encode_step_1 - 2, each.idx.kspace_encode_step_2 - 1
        np.testing.assert_allclose(each.traj, [[kx, *steps] for kx in range(-2, 2)], atol=1e-4)
        assert each.center_sample == 2


@pytest.mark.parametrize(
    ("protocol", "kind"),
    [(sequences.rare, "cartesian"), (sequences.epi, "epi"), (sequences.radial, "radial"), (sequences.spiral, "spiral")],
)
def test_data_trajectory_and_geometry(tmp_path, protocol, kind):
    sequence = protocol(matrix=8, rotation=OBLIQUE, slice_positions=(-0.01, 0.02), repetitions=2)
    result = ideal(sequence, OBLIQUE[:, 2], coils=(1, 2j))
    header, lines = written(result, tmp_path)
    assert header.encoding[0].trajectory.value == kind
    assert header.acquisitionSystemInformation.receiverChannels == 2
    np.testing.assert_array_equal(np.hstack([each.data for each in lines]).T, result.signal.astype(np.complex64))
    fov = 1e-3 * np.array(triple(header.encoding[0].encodedSpace.fieldOfView_mm))
    k = np.vstack([each.traj / fov @ [each.read_dir, each.phase_dir, each.slice_dir] for each in lines])
    np.testing.assert_allclose(k, result.kspace, atol=0.01)
    for each in lines:
        np.testing.assert_allclose(each.position, (-10, 20)[each.idx.slice] * OBLIQUE[:, 2], atol=0.01)
    assert len({(each.idx.repetition, each.idx.slice, each.idx.kspace_encode_step_1) for each in lines}) == len(lines)
    assert sum(each.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE) for each in lines) == 4
    assert lines[-1].is_flag_set(ismrmrd.ACQ_LAST_IN_MEASUREMENT)


def test_counters_and_flags_without_labels(tmp_path):
    script = Script()
    script.read(np.zeros((4, 3)))
    kx = np.arange(-8, 8) / 2
    script.shot(*(line(ky, kx=kx[:: (-1) ** index]) for index, ky in enumerate([0, 0, -1, 0, 1, 2, 3])))
    header, lines = written(ideal(script.sequence((0.256, 0.256, 0.005))), tmp_path)

    def flagged(flag):
        return [index for index, each in enumerate(lines) if each.is_flag_set(flag)]

    assert flagged(ismrmrd.ACQ_IS_NOISE_MEASUREMENT) == [0]
    assert flagged(ismrmrd.ACQ_IS_PHASECORR_DATA) == [1, 2]
    assert flagged(ismrmrd.ACQ_IS_REVERSE) == [2, 4, 6]
    assert [each.idx.kspace_encode_step_1 for each in lines[3:]] == [3, 4, 5, 6, 7]
    assert {each.center_sample for each in lines[1:]} == {8}
    (encoding,) = header.encoding
    assert span(encoding.encodingLimits.kspace_encoding_step_1) == (3, 7, 4)
    assert triple(encoding.encodedSpace.matrixSize) == (16, 8, 1)
    assert triple(encoding.encodedSpace.fieldOfView_mm) == (512, 256, 5)
    assert triple(encoding.reconSpace.matrixSize) == (8, 8, 1)


def test_labels_that_count_downwards_turn_the_phase_direction(tmp_path):
    script = Script()
    for index in range(4):
        script.shot(line(2 - index), LIN=index)
    header, lines = written(ideal(script.sequence()), tmp_path)
    assert span(header.encoding[0].encodingLimits.kspace_encoding_step_1) == (0, 3, 2)
    assert [each.idx.kspace_encode_step_1 for each in lines] == [0, 1, 2, 3]
    assert list(lines[0].phase_dir) == [0, -1, 0]


def test_negative_labels_are_moved_with_a_warning(tmp_path):
    script = Script()
    for ky in range(-2, 2):
        script.shot(line(ky), LIN=ky)
    with pytest.warns(pdgx.PdgxWarning, match="kspace_encode_step_1"):
        header, lines = written(ideal(script.sequence()), tmp_path)
    assert [each.idx.kspace_encode_step_1 for each in lines] == [0, 1, 2, 3]
    assert span(header.encoding[0].encodingLimits.kspace_encoding_step_1) == (0, 3, 2)


def test_a_very_long_readout_without_encoding_is_kept_whole(tmp_path):
    steps = 70_001
    sequence = pdgx.sequence_from_arrays(np.eye(1, steps)[0], np.zeros((steps, 3)), np.arange(steps) > 0, 1e-6)
    _, lines = written(ideal(sequence), tmp_path)
    assert [(each.number_of_samples, each.idx.segment) for each in lines] == [(35_000, 0), (35_000, 1)]


def test_a_sequence_without_readouts(tmp_path):
    script = Script()
    script.pulse(90)
    assert written(ideal(script.sequence()), tmp_path)[1] == []


MRPRO = """
import sys, numpy, mrpro
from mrpro.data import traj_calculators
for path, kind in zip(sys.argv[1::2], sys.argv[2::2]):
    data = mrpro.data.KData.from_file(path, getattr(traj_calculators, kind)())
    image = mrpro.algorithms.reconstruction.DirectReconstruction(data, csm=None)(data)
    numpy.save(path + ".npy", image.rss().numpy().T.squeeze())
"""


def test_mrpro_reconstructs_our_image(tmp_path):
    python = os.environ.get("MRPRO_PYTHON") or (importlib.util.find_spec("mrpro") and sys.executable)
    if not python:
        pytest.skip("needs mrpro, here or in the interpreter that MRPRO_PYTHON names")
    kx = np.arange(-32, 32) / 2
    zigzag = scripted(line(ky, kx=kx[:: (-1) ** (ky % 2)]) for ky in range(-12, 16))
    cases = [
        (ideal(sequences.rare(matrix=(32, 24)), coils=(1, 2j)), "KTrajectoryCartesian", 1e-4),
        (ideal(sequences.flash(matrix=(12, 10, 8), fov=(0.256,) * 3), None), "KTrajectoryCartesian", 1e-4),
        (ideal(zigzag), "KTrajectoryCartesian", 1e-4),
        (ideal(zigzag), "KTrajectoryIsmrmrd", 1e-4),
        (ideal(sequences.epi(matrix=32)), "KTrajectoryIsmrmrd", 1e-3),
        # Off the grid, mrpro's cell areas lack our correction of the centre.
        (ideal(sequences.radial(matrix=32)), "KTrajectoryIsmrmrd", 0.1),
        (ideal(sequences.spiral(matrix=32, interleaves=4)), "KTrajectoryIsmrmrd", 0.1),
    ]
    arguments = []
    for index, (result, kind, _) in enumerate(cases):
        result.save(tmp_path / f"{index}.mrd")
        arguments += [tmp_path / f"{index}.mrd", kind]
    subprocess.run([python, "-c", MRPRO, *arguments], check=True)
    for index, (result, _, bound) in enumerate(cases):
        theirs, ours = np.load(tmp_path / f"{index}.mrd.npy"), result.image()
        assert error(theirs * np.vdot(theirs, ours) / np.vdot(theirs, theirs), ours) < bound, index
