"""Readouts whose paths all differ a little, as those of a phantom that turns."""

import numpy as np

import pdgx
from pdgx import sequences
from pdgx.indexing import alike
from pdgx.planning.preparation import prepare_sequence
from pdgx.timeline.windows import PathSamples
from pdgx.validation import bloch_signal
from tests.physics.scenes import OBLIQUE, cloud, error, tissues

SERIES = sequences.epi(matrix=8, tr=0.2, slice_positions=[0, 4e-3], slice_thickness=3e-3, repetitions=2)
NOD = pdgx.Motion([0, SERIES.duration], rotation=[[0.01, -0.02, 0.01], [0.012, -0.023, 0.02]])


def test_rows_that_drift_are_grouped_within_the_tolerance():
    rows = np.outer(np.linspace(0, 1, 20000), [1, -0.7, 0.2])
    first, group = alike(rows, 1e-3)
    assert np.abs(rows - rows[first[group]]).max() <= 1e-3
    assert len(first) < 2500


def test_paths_that_are_not_kept_give_the_same_signal(monkeypatch):
    made = []
    monkeypatch.setattr(
        "pdgx.planning.planner.prepare_sequence", lambda *x, **y: made.append(prepare_sequence(*x, **y)) or made[-1]
    )
    for name, value in {"windows._MOST_KEPT": 0, "windows._AT_A_TIME": 50, "turning._PIECES": 7}.items():
        monkeypatch.setattr(f"pdgx.timeline.{name}", value)
    for orientation in (np.eye(3), OBLIQUE):
        phantom = tissues(cloud(2, [0.02, 0.02, 0.002]), motion=NOD, voxel_size=1e-3, orientation=orientation)
        assert error(pdgx.simulate(SERIES, phantom).signal, bloch_signal(SERIES, phantom)) <= 1e-3
        assert isinstance(made[-1].windows.paths, PathSamples)
    assert len(np.unique(made[0].views.blend_start)) < len(made[0].windows)  # paths share their blends
