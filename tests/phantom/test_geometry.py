"""Cutting, resampling, stacking, moving and joining keep everything where it is in the world."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import pdgx
from pdgx import Phantom, sequences
from pdgx.validation import bloch_signal
from tests.phantom.files import AFFINES, OBLIQUE, RAMP, affine_of, assert_same, centre_of_mass, centres, in_metres, mass


def block(kind="flipped"):
    return Phantom.from_maps(RAMP + 1, in_metres(AFFINES[kind]), b0=RAMP)


def extent(phantom):
    half = np.abs(phantom.orientation * phantom.voxel_size).sum(axis=1) / 2
    return phantom.positions.min(axis=0) - half, phantom.positions.max(axis=0) + half


def signal(phantom):
    """A right-angle pulse, then a wandering gradient."""
    gradients = np.vstack([np.zeros(3), np.random.default_rng(0).normal(size=(11, 3)) * 3e5])
    sequence = pdgx.sequence_from_arrays([2500] + [0] * 11, gradients, np.arange(12) > 0, 1e-4)
    return bloch_signal(sequence, phantom)


@pytest.mark.parametrize("kind", AFFINES)
@pytest.mark.parametrize("parts", [(2, 3, 5), (4, 1, 2)])
def test_an_off_centre_marker_keeps_its_position_and_extent(kind, parts):
    marker = Phantom.from_maps(RAMP == 19, in_metres(AFFINES[kind]))
    fine = marker.resample(marker.voxel_size / parts)
    assert len(fine) == np.prod(parts)
    np.testing.assert_allclose(fine.pd, 1)
    np.testing.assert_allclose(centre_of_mass(fine), centres(AFFINES[kind])[3, 0, 1], atol=1e-12)
    np.testing.assert_allclose(extent(fine), extent(marker), atol=1e-12)


@pytest.mark.parametrize("kind", AFFINES)
def test_split_voxels_give_the_same_signal_and_join_again(kind):
    phantom = block(kind)[[0, 9, 23]]
    fine = phantom.resample(phantom.voxel_size / (2, 1, 2))
    np.testing.assert_allclose(signal(fine) / 4, signal(phantom), atol=1e-5)
    assert_same(fine.resample(phantom), phantom)


@pytest.mark.parametrize("seed", range(8))
def test_any_voxel_size_keeps_the_amount_and_its_centre(seed):
    phantom = block(list(AFFINES)[seed % 4])
    size = np.random.default_rng(seed).uniform(0.4e-3, 4e-3, 3)
    moved = phantom.resample(size)
    assert mass(moved) == pytest.approx(mass(phantom))
    assert np.linalg.norm(centre_of_mass(moved) - centre_of_mass(phantom)) < 0.15 * size.max()
    assert moved.pd @ moved.b0 / moved.pd.sum() == pytest.approx(phantom.pd @ phantom.b0 / phantom.pd.sum())


def test_resampling_to_an_oblique_grid_allows_combining():
    first, second = block("oblique"), block().resample(1e-3)
    with pytest.raises(pdgx.PdgxError, match=r"second\.resample\(first\)"):
        first.combine(second)
    moved = second.resample(first)
    assert mass(moved) == pytest.approx(mass(second), rel=0.01)
    np.testing.assert_allclose(centre_of_mass(moved), centre_of_mass(second), atol=2e-4)
    assert len(first.combine(moved)) == len(first) + len(moved)


def test_resampling_keeps_tissues_apart():
    head = pdgx.head_phantom(32)
    coarse = head.resample((0.02, 0.02))
    assert coarse.voxel_size.tolist() == pytest.approx([0.02, 0.02, 0.01])
    assert set(coarse.t2) == set(head.t2)
    for t2 in set(head.t2):
        assert mass(coarse[coarse.t2 == t2]) == pytest.approx(mass(head[head.t2 == t2]))
    assert set(coarse.chemical_shift) == {0, -3.4}


def test_rough_maps_are_averaged_as_rates_but_a_shift_in_b0_is_not():
    t2 = np.linspace(0.02, 0.2, 100).reshape(10, 10)
    water = Phantom.from_maps(np.ones((10, 10)), voxel_size=1e-3, t2=t2)
    one = water.combine(water[:50].replace(b0=-420)).resample((0.01, 0.01))
    np.testing.assert_allclose([one.pd, one.b0], [[0.5, 1], [-420, 0]])
    np.testing.assert_allclose(1 / one.t2, [np.mean(1 / t2[:5]), np.mean(1 / t2)])


def test_points_without_a_size_are_gathered_into_cells():
    points = Phantom(np.random.default_rng(0).uniform(-0.01, 0.01, (200, 3)), voxel_size=0, voxel_shape="point")
    gathered = points.resample(5e-3)
    assert gathered.pd.sum() == pytest.approx(200)
    np.testing.assert_allclose(centre_of_mass(gathered), centre_of_mass(points), atol=4e-4)


@pytest.mark.parametrize(
    ("arguments", "normal", "levels"),
    [
        ((0.005,), "z", [0.004]),
        ((0.0065,), "z", [0.009]),
        ((0.004, 0.005), "z", [0.004]),
        ((0.004, 0.006), "z", [0.004, 0.009]),
        ((0.007, 0.002), "x", [0.006, 0.008]),
        ((0.017,), (0, -2, 0), [-0.017]),
    ],
)
def test_a_slice_keeps_whole_voxels_in_place(arguments, normal, levels):
    phantom = block()
    axis = "xyz".index(normal) if isinstance(normal, str) else 1
    expected = phantom[np.isin(phantom.positions[:, axis].round(6), levels)]
    assert_same(phantom.slice(*arguments, normal=normal), expected, 0)


def test_a_slice_of_an_oblique_phantom_is_one_layer():
    phantom, normal = block("oblique"), OBLIQUE[:, 2]
    assert_same(phantom.slice(phantom.positions[1] @ normal, normal=normal), phantom[1::2], 0)


@pytest.mark.parametrize("kind", AFFINES)
def test_extruded_layers_fill_a_thick_voxel(kind):
    layer = block(kind)[[1, 23]]
    stack = layer.extrude(3, layer.voxel_size[2] / 3)
    np.testing.assert_allclose(signal(stack) / 3, signal(layer), atol=1e-5)
    np.testing.assert_array_equal(layer.extrude(4).positions[4:6], layer.positions)


def test_transform_turns_then_moves():
    phantom = Phantom([0.01, 0, 0.002], voxel_size=(1e-3, 2e-3, 5e-3), b0=3)
    turned = phantom.transform(Rotation.from_euler("z", 90, degrees=True), (0.001, 0, 0))
    assert_same(turned, Phantom([0.001, 0.01, 0.002], voxel_size=(2e-3, 1e-3, 5e-3), b0=3))
    assert_same(block().transform(OBLIQUE).transform(OBLIQUE.T), block())


def test_the_signals_of_combined_phantoms_add():
    first = block()[:2].replace(coils=0.5j)
    second = Phantom([0.01, 0, 0], voxel_size=(3e-3, 2e-3, 5e-3), orientation=np.eye(3)[[1, 0, 2]], t2=0.01)
    np.testing.assert_allclose(signal(first.combine(second)), signal(first) + signal(second), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.slice(5), r"no voxel at 5 m; centres run from 0\.004 to 0\.009"),
        (lambda p: p.slice(normal="w"), "normal"),
        (lambda p: p.slice(normal=(0, 0, 0)), "no direction"),
        (lambda p: p.extrude(2), "more than one layer"),
        (lambda p: p[0].extrude(0), "at least 1"),
        (lambda p: p[0].extrude(10**10), "past the limit"),
        (lambda p: p.resample(1e-8), "past the limit"),
        (lambda p: p.resample(1e-300), "past the limit|no volume"),
        (lambda p: p.resample(0), "positive"),
        (lambda p: p.transform(2 * np.eye(3)), "orthogonal"),
        (lambda p: p.transform(shift=0.01), "give three"),
        (lambda p: p.combine(p.replace(voxel_shape="sinc")), "one shape"),
        (lambda p: p.combine(p.replace(coils=[[1], [2]])), "channels of coils"),
        (lambda p: p.replace(field_strength=3).combine(p.replace(field_strength=7)), "different fields"),
        (lambda p: p.combine("head"), "not str"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        change(block())


def test_a_marker_is_imaged_in_its_place_after_resampling_and_saving(tmp_path):
    affine = in_metres(affine_of((-8, 16, 5), (40, -64, 0)))
    Phantom.from_maps(RAMP[..., 0] == 8, affine).resample((4e-3, 4e-3)).save(tmp_path / "marker.json")
    image = pdgx.simulate(sequences.flash(matrix=16, fov=0.256), tmp_path / "marker.json").image()
    assert np.unravel_index(image.argmax(), image.shape) == (8 + 2, 8 - 3)  # (32, -48) mm
