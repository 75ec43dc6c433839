"""Folded readouts give the plain matrix product's signal."""

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.backends import folding, numba_readout
from tests.physics.scenes import OBLIQUE, cloud, error, tissues

SCANS = {
    "flash": lambda: sequences.flash(matrix=(56, 6), fov=0.128),
    "oblique spin echoes": lambda: sequences.rare(matrix=(64, 4), fov=0.128, echoes=4, rotation=OBLIQUE),
}


@pytest.fixture
def folds(monkeypatch):
    """Whether each track was folded, with folding allowed however small the work."""
    found = []

    def recorded(*arguments):
        fold = folding.fold_track(*arguments)
        found.append(fold is not None)
        return fold

    monkeypatch.setattr(folding, "_LEAST_WORK", 0)
    monkeypatch.setattr(numba_readout, "fold_track", recorded)
    return found


def crowd(rotation):
    coils = np.exp(1j * np.outer([0.01, 0.3], np.arange(1501)))
    return tissues(
        cloud(1501, [0.02, 0.05, 0]) @ rotation.T, voxel_size=1e-3, t2dash=0.004, diffusion=1e-9, coils=coils
    )


@pytest.mark.parametrize(("dtype", "bound"), [("float32", 5e-6), ("float64", 1e-9)])
@pytest.mark.parametrize("scan", SCANS)
def test_straight_readouts_fold_to_the_same_signal(scan, dtype, bound, folds):
    sequence, phantom = SCANS[scan](), crowd(np.eye(3) if scan == "flash" else OBLIQUE)
    folded, plain = (
        pdgx.simulate(sequence, phantom, backend=x, dtype=dtype, rf_model="hard").signal for x in ("numba", "numpy")
    )
    assert any(folds)
    assert error(folded, plain) <= bound


def test_curved_readouts_do_not_fold(folds):
    pdgx.simulate(sequences.spiral(matrix=32, interleaves=2), crowd(np.eye(3)), rf_model="hard")
    assert folds
    assert not any(folds)
