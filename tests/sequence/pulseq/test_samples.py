"""Other people's files, against the blocks that KomaMRI's reader tests expect of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import pdgx
from pdgx.sequence.moments import gradient_at
from tests.sequence.files import rf_at

KOMA_GAMMA = 42.5774688e6
EVENTS = "gr-time-shaped gr-trapezoidal gr-uniformly-shaped rf-pulse rf-time-shaped rf-uniformly-shaped"
WITH_MAT = {
    "v1.2": "epi_JEMRIS fid",
    "v1.3": "epi fid spiral",
    "v1.4": "fid-gammaSTAR gr-time-shaped",
    "v1.5": f"epi fid spiral {EVENTS}",
}


@pytest.mark.filterwarnings("ignore:.*signature does not match")
@pytest.mark.parametrize("name", [f"{folder}/{name}" for folder, names in WITH_MAT.items() for name in names.split()])
def test_agrees_with_the_mat_beside_it(shared, name):
    path = shared / "samples" / "pulseq" / f"{name}.seq"
    sequence = pdgx.read_sequence(path)
    blocks = np.atleast_1d(loadmat(path.with_suffix(".mat"), simplify_cells=True)["sequence"])
    pulse, samples = 0, [np.zeros(0)]
    for block in blocks:
        for axis, key in enumerate(("gx", "gy", "gz")):
            times, values = block[key]["t"][1:-1], block[key]["A"][1:-1] * KOMA_GAMMA
            if len(times):
                inside = np.clip(times, block[key]["t"][0] + 1e-13, block[key]["t"][-1] - 1e-13)
                assert_allclose(gradient_at(sequence, inside)[:, axis], values, atol=2e-5 * np.abs(values).max() + 1e-6)
        if len(block["rf"]["t"]):
            times, values = block["rf"]["t"][1:-1], block["rf"]["A"][1:-1] * KOMA_GAMMA
            frequency = sequence.pulses.frequency[pulse]
            assert frequency == pytest.approx(block["df"]["A"][1])
            if name == "v1.5/rf-time-shaped":  # compare in the middle of raster cells
                cells = np.arange(times[0] + 0.5e-6, times[-1], 1e-6)
                times, values = cells, np.interp(cells, times, values)
            times = np.clip(times, times[0] + 1e-12, times[-1] - 1e-12)
            carrier = np.exp(2j * np.pi * frequency * (times - sequence.pulses.start[pulse]))
            assert_allclose(rf_at(sequence, pulse, times) / carrier, values, atol=1e-6 * np.abs(values).max())
            pulse += 1
        samples.append(block["adc"]["t"])
    assert pulse == len(sequence.pulses)
    assert_allclose(sequence.readouts.sample_times(), np.concatenate(samples), rtol=0, atol=1e-10)
