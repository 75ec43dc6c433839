import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import pdgx
from pdgx import analysis, plots, sequences
from tests.physics.scenes import OBLIQUE, cloud, spins, voxel

FLASH = sequences.flash(matrix=8, hard_pulses=True)


def test_a_voxel_at_plus_x_and_minus_y_is_drawn_right_and_low():
    phantom = pdgx.Phantom.from_maps(np.pad([[9.0]], [(6, 1), (1, 6)]) + 0.1, voxel_size=(0.032, 0.032, 0.005))
    for figure in (plots.images(pdgx.simulate(FLASH, phantom)), plots.phantom_maps(phantom)):
        picture = figure.axes[0].images[0]
        assert picture.origin == "lower"
        assert np.unravel_index(picture.get_array().argmax(), (8, 8)) == (1, 6)


def test_maps_of_turned_overlapping_and_scattered_voxels():
    head = pdgx.head_phantom((16, 16, 5))
    upright, turned, doubled = (
        plots.phantom_maps(each).axes[0].images[0].get_array().filled(0)
        for each in (head, head.transform(OBLIQUE), head.combine(head))
    )
    assert upright.sum() == pytest.approx(head.slice(0.0).pd.sum())
    assert turned == pytest.approx(upright)
    assert doubled == pytest.approx(2 * upright)
    scattered = plots.phantom_maps(spins(cloud(300, [0.1, 0.0, 0.1]), coils=None)).axes[0].images[0].get_array()
    assert scattered.sum() == pytest.approx(300)


def test_diagram_is_in_microtesla_and_millitesla_per_metre():
    result = pdgx.simulate(FLASH, voxel())
    rf, read, *_, signal = (axes.lines[0] for axes in plots.sequence_diagram(FLASH, result, stop=0.01).axes)
    assert rf.get_ydata().max() == pytest.approx(15 / 360 / 1e-4 / 42.576)
    assert np.interp(5.05, *read.get_data()) == pytest.approx(8 / 0.256 / 2e-3 / 42576, rel=1e-3)
    assert signal.get_ydata() == pytest.approx(np.abs(result.signal[:8, 0]))


def test_trajectory_has_three_views_only_in_3d():
    flat, solid = (plots.trajectory(sequences.flash(matrix=m, rotation="sagittal")) for m in (4, (4, 4, 4)))
    assert [axes.get_xlabel()[:2] for axes in flat.axes[:-1]] == ["ky"]
    assert len(solid.axes[:-1]) == 3


def test_names_are_not_parsed_as_formulas_and_subfigures_are_used():
    figure = Figure()
    left, right = figure.subfigures(1, 2)
    split = analysis.split_by_species(FLASH, voxel(), species=[r"$\nosuch{$"])
    assert split.plot(left) is left
    figure.savefig(io.BytesIO())
    assert left.axes[-1].get_title() == r"$\nosuch{$"
    assert not right.axes


def test_refusals():
    with pytest.raises(pdgx.PdgxError, match="start before stop"):
        plots.sequence_diagram(FLASH, start=1.0, stop=0.5)
    with pytest.raises(pdgx.PdgxError, match="64 samples"):
        plots.sequence_diagram(sequences.flash(matrix=4), pdgx.simulate(FLASH, voxel()))
    with pytest.raises(pdgx.PdgxError, match="Matplotlib figure"):
        plots.trajectory(FLASH, "k.png")
    with pytest.raises(pdgx.PdgxError, match="axis="):
        analysis.state_graph(FLASH, voxel()).plot(axis="z")
