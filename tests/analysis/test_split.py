import numpy as np
import pytest

import pdgx
from pdgx import analysis, sequences
from pdgx.validation import bloch_signal
from tests.physics.scenes import Script, cloud, error, spins, tissues, voxel

RARE = sequences.rare(matrix=8, echoes=4, te=18e-3)
FLASH = sequences.flash(matrix=8, flip=40)


def total(split):
    return sum(part.signal for part in split.parts.values())


@pytest.mark.parametrize(
    ("split", "sequence", "model"),
    [
        (analysis.split_by_order, FLASH, "taps"),
        (analysis.split_by_pathway, FLASH, "taps"),
        (analysis.split_by_pathway, RARE, "profile"),
        (analysis.split_by_pathway, sequences.bssfp(matrix=8), "profile"),
        (analysis.split_by_species, RARE, "profile"),
    ],
)
def test_parts_add_up_to_the_isochromat_signal(split, sequence, model):
    positions = cloud(6, [0.05, 0.05, 0.002])
    positions[5, 2] = 0.012  # in a region of its own
    phantom = tissues(positions, coils=np.exp(1j * np.arange(12).reshape(2, 6)))
    parts = split(sequence, phantom, rf_model=model)
    assert error(total(parts), parts.whole.signal) < 1e-5
    assert error(total(parts), bloch_signal(sequence, phantom)) < 1e-3


@pytest.mark.parametrize("phantom", [spins(b0=35.0, t1=0.8, t2=0.08), voxel(b0=35.0, t2dash=1e9)], ids=["point", "box"])
def test_pathways_of_three_pulses_have_their_closed_forms(phantom):
    """Nothing dephases, so all eight echoes overlap and only their histories tell them apart."""
    script, flips, gap = Script("three"), np.radians([50.0, 70.0, 110.0]), 0.01
    for index, flip in enumerate(flips):
        script.kick(np.degrees(flip))
        script.wait_until((index + 1) * gap)
    script.sample()
    parts = analysis.split_by_pathway(script.sequence(), phantom, rf_model="hard", tolerance=1e-5).parts

    e1, turn = np.exp(-gap / 0.8), np.exp(-gap / 0.08 - 2j * np.pi * 35 * gap)
    sin, cos, kept, mirrored = np.sin(flips), np.cos(flips), np.cos(flips / 2) ** 2, -(np.sin(flips / 2) ** 2)
    first, z1 = sin[0] * turn, 1 + (cos[0] - 1) * e1
    free, echo = (kept[1] * first + sin[1] * z1) * turn, mirrored[1] * first.conjugate() * turn
    expected = {
        "free induction": kept[2] * free + sin[2] * (1 + (cos[1] * z1 - 1) * e1),
        "spin echo": kept[2] * echo + mirrored[2] * (free + echo).conjugate(),
        "stimulated echo": -sin[2] * sin[1] * first.real * e1,
    }
    for name, value in expected.items():
        assert parts[name].signal[0, 0] == pytest.approx(value * turn, abs=2e-5), name


def test_order_zero_is_the_mean_over_the_period():
    slab = voxel(voxel_size=(2e-3, 2e-3, 5e-3))
    split = analysis.split_by_order(FLASH, slab, bands=[0, 1], slice_padding=10e-3)
    assert list(split.parts) == ["n = 0", "|n| = 1", "|n| > 1"]
    first = slice(0, 8)  # later readouts hold spoiled states that lie between the orders
    period = bloch_signal(FLASH, slab.replace(voxel_size=(2e-3, 2e-3, 25e-3)))
    assert error(split.parts["n = 0"].signal[first], period[first]) < 2e-3


def test_species_are_the_signals_of_their_voxels():
    phantom = tissues(cloud(40, [0.05, 0.05, 0.001]))
    fat = phantom.chemical_shift != 0
    split = analysis.split_by_species(FLASH, phantom, tolerance=1e-4)
    assert list(split.parts) == ["-3.4 ppm", "0 ppm"]
    assert error(split.parts["-3.4 ppm"].signal, bloch_signal(FLASH, phantom[fat])) < 1e-3
    named = analysis.split_by_species(FLASH, phantom, species=np.where(fat, "fat", "water"), slice_samples=2)
    assert error(named.parts["fat"].signal, pdgx.simulate(FLASH, phantom[fat], slice_samples=2).signal) < 2e-3
    assert named.parts["fat"].image().shape == (8, 8)


@pytest.mark.parametrize(
    ("split", "keywords", "words"),
    [
        (analysis.split_by_order, {"bands": [4, 1]}, "increase"),
        (analysis.split_by_order, {"bands": [0.5]}, "whole numbers"),
        (analysis.split_by_order, {"rf_model": "profile"}, "taps"),
        (analysis.split_by_species, {"species": ["one"]}, "each of the 40"),
        (analysis.split_by_species, {"species": np.arange(40)}, "at most 32"),
        (analysis.split_by_pathway, {"backend": "torch"}, "backend"),
    ],
)
def test_refusals(split, keywords, words):
    with pytest.raises(pdgx.PdgxError, match=words):
        split(FLASH, tissues(cloud(40, 0.002)), **keywords)
