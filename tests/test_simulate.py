"""What `pdgx.simulate` reports, warns of and refuses."""

import subprocess
import sys

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from tests.physics.scenes import cloud, tissues

FLASH = sequences.flash(matrix=8, fov=0.064)


@pytest.mark.parametrize(
    ("sequence", "changes"),
    [
        (FLASH, {"positions": cloud(4, 0.002) + np.array([0, 0, 0.05])}),
        (FLASH, {"b1": 0.0}),
        (sequences.epi(matrix=8, fat_saturation=True), {"positions": cloud(4, 0.002) + np.array([0, 0, 0.05])}),
    ],
    ids=["missed", "no b1", "missed after fat saturation"],
)
def test_a_sequence_that_excites_nothing_warns(sequence, changes):
    with pytest.warns(pdgx.PdgxWarning, match="excites none"):
        signal = pdgx.simulate(sequence, tissues().replace(**changes)).signal
    assert np.abs(signal).max() < 0.02


def test_the_report_holds_sizes_and_times():
    report = pdgx.simulate(FLASH, tissues()).report
    assert (report.options.backend, report.options.dtype) == ("numba", "float32")
    assert report.sizes["voxels"] == 4
    assert min(report.sizes[name] for name in ("states", "edges", "nodes", "merge_k", "pulse_steps")) > 0
    assert min(report.seconds[name] for name in ("spans", "rf", "prepass", "replay", "readout")) > 0
    assert 0 < report.error_estimate <= 1e-3


def test_noise_has_its_size_and_repeats_with_its_seed():
    sequence = sequences.flash(matrix=(64, 32))
    clean, first, again, other = (
        pdgx.simulate(sequence, tissues(), **options).signal
        for options in ({}, *({"noise": 0.1, "seed": seed} for seed in (1, 1, 2)))
    )
    np.testing.assert_array_equal(first, again)
    assert np.std((first - clean).view(np.float32)) == pytest.approx(0.1, rel=0.05)
    assert np.std((first - other).view(np.float32)) == pytest.approx(0.1 * 2**0.5, rel=0.05)


def test_a_slice_across_sinc_voxels_warns_and_uses_boxes():
    sequence = sequences.flash(matrix=8, fov=0.064, rotation="sagittal")
    with pytest.warns(pdgx.PdgxWarning, match="sinc voxels"):
        signal = pdgx.simulate(sequence, tissues(cloud(4, 0.002), voxel_shape="sinc")).signal
    assert np.abs(signal).max() > 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"rf_model": "soft"}, "rf_model"),
        ({"tolerence": 1e-3}, "unknown option"),
        ({"tap_energy": 1e-6}, "taps"),
        ({"initial": (0, 1)}, "initial"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(pdgx.PdgxError, match=words):
        pdgx.simulate(FLASH, tissues(), **options)


def test_progress_is_shown_on_request_only(capsys):
    pdgx.simulate(FLASH, tissues())
    assert not capsys.readouterr().err
    pdgx.simulate(FLASH, tissues(), progress=True)
    assert "simulating" in capsys.readouterr().err


def test_importing_pdgx_loads_nothing_heavy():
    code = "import sys, pdgx; print(*{'torch', 'cupy', 'matplotlib', 'dask', 'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
