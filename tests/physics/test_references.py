"""The stored brute-force Bloch signals."""

from pathlib import Path

import numpy as np
import pytest

import pdgx
from tests.physics.scenes import error

FOLDER = Path(__file__).parents[1] / "data" / "reference"
NAMES = sorted(path.stem for path in FOLDER.glob("*.seq"))
PAPER = {"rf_model": "taps", "max_states": 300, "tap_energy": 1e-6, "slice_padding": 2.5e-3, "rf_relaxation": False}


def pair(name, **changes):
    """The sequence, the phantom and the stored signals."""
    with np.load(FOLDER / f"{name}.npz") as stored:
        fields = {key: stored[key] for key in ("positions", "voxel_size", "pd", "t1", "t2", "b0", "b1")}
        return FOLDER / f"{name}.seq", pdgx.Phantom(**fields, **changes), dict(stored)


def error_of(name, **options):
    sequence, phantom, stored = pair(name)
    result = pdgx.simulate(sequence, phantom, **options)
    expected = stored["signal_full" if result.report.options.rf_relaxation else "signal_split"].sum(axis=0)
    return error(result.signal[:, 0], expected), result.report


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("name", NAMES)
def test_tolerance_holds_and_the_estimate_is_near(name, tolerance):
    actual, report = error_of(name, tolerance=tolerance)
    assert actual <= tolerance
    assert actual / 3 <= report.error_estimate <= tolerance


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
@pytest.mark.parametrize("name", NAMES)
def test_split_relaxation(name, tolerance):
    assert error_of(name, rf_relaxation=False, tolerance=tolerance)[0] <= tolerance


@pytest.mark.filterwarnings("ignore:the estimated error")
def test_taps_at_the_papers_settings():
    assert error_of("flash_32", **PAPER)[0] <= 2e-3


@pytest.mark.filterwarnings("ignore:the estimated error")
@pytest.mark.parametrize("name", ["flash_32", "se_epi_fatsat"])
def test_taps_converge_as_their_limits_are_lifted(name):
    lifted = {"max_states": 5000, "tap_energy": 1e-14, "slice_padding": 0.01, "tolerance": 1e-5}
    assert error_of(name, **PAPER | lifted)[0] <= 1e-5 < error_of(name, **PAPER)[0]


@pytest.mark.parametrize("name", ["flash_32", "flash_two_slices", "se_epi_fatsat", "spiral"])
def test_default_taps_meet_the_tolerance(name):
    assert error_of(name, rf_model="taps")[0] <= 1e-3


@pytest.mark.filterwarnings("ignore:the estimated error")
def test_the_default_period_of_taps_shows_no_ghost_slice():
    sequence, phantom, stored = pair("rare_thin_voxels", coils=np.eye(4))
    # The cap keeps the test short, and changes neither the period nor the taps.
    signal, expected = (
        pdgx.simulate(sequence, phantom, rf_model="taps", max_states=3000).signal,
        stored["signal_full"].T,
    )
    outside = np.argmax(np.abs(phantom.positions[:, 2]))
    assert np.abs(signal - expected)[:, outside].max() <= 1e-3 * np.abs(expected).max()
    assert np.abs(signal).max() == pytest.approx(np.abs(expected).max(), rel=0.05)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"max_states": 8}, "max_states"), ({"max_memory": 3e5}, "max_memory"), (PAPER, "max_states")],
)
def test_a_cap_that_spoils_the_tolerance_is_named(options, remedy):
    with pytest.warns(pdgx.PdgxWarning, match=f"above the tolerance.*raise {remedy}"):
        actual, report = error_of("flash_128", **options)
    assert actual > 1e-3
    assert actual / 5 <= report.error_estimate <= actual * 5


def test_a_cap_that_does_not_bite_is_silent():
    assert error_of("flash_32", max_states=100)[0] <= 1e-3


def test_sampling_along_z_converges_to_the_slice_collapse():
    coarse, fine = (error_of("spiral", slice_samples=count)[0] for count in (8, 400))
    assert fine <= 2e-3 < coarse
