"""The head and the receive arrays."""

import numpy as np
import pytest

import pdgx
from pdgx.phantom.coils import loop_field, receive_array
from tests.phantom.files import assert_same, mass


def test_the_head_has_its_tissues_and_fields():
    head = pdgx.read_phantom("head")
    assert head.voxel_size.tolist() == [2e-3, 2e-3, 1e-2]
    assert not head.positions[:, 2].any()
    for low, high in ((0.3, 0.45), (0.7, 1.0), (1.3, 1.7), (3.5, 4.5)):  # fat, white, grey, CSF
        assert np.mean((head.t1 > low) & (head.t1 < high)) > 0.05
    np.testing.assert_array_equal(head.chemical_shift, np.where(head.t1 < 0.45, -3.4, 0))
    assert 20 < np.ptp(head.b0) < 100
    assert 0.8 < head.b1.min() < 1 < head.b1.max() < 1.2


def test_the_head_shows_its_front_and_its_right():
    head = pdgx.read_phantom("head")
    x, y, _ = head.positions.T
    assert y.max() > -y.min()
    for place, t1 in (((0.030, 0.044), 4.0), ((0.074, 0.046), 0.38)):  # the cyst and the capsule
        right, left = (np.hypot(x - side * place[0], y - place[1]) < 0.003 for side in (1, -1))
        assert set(head.t1[right]) == {t1}
        assert set(head.t1[left]) != {t1}


def test_the_slice_is_the_middle_of_the_volume():
    assert_same(pdgx.read_phantom("head3d").slice(), pdgx.head_phantom(slice_thickness=8e-3))


@pytest.mark.parametrize(("matrix", "fov"), [(64, 0.256), ((75, 111), (0.2, 0.3)), (200, 0.5)])
def test_the_head_keeps_its_size_at_any_matrix(matrix, fov):
    head = pdgx.head_phantom(matrix, fov=fov)
    assert mass(head) == pytest.approx(mass(pdgx.read_phantom("head")), rel=0.03)
    assert np.abs(head.positions).sum(axis=1).min() == 0


def test_the_smallest_head():
    assert len(pdgx.head_phantom(1)) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": 0}, "at least 1"),
        ({"matrix": 6.5}, "whole number"),
        ({"matrix": (8,) * 4}, "4 entries"),
        ({"matrix": (2000,) * 3}, "past the limit"),
        ({"fov": 256}, "not mm"),
        ({"coils": 0}, "at least 1"),
        ({"coils": 1000}, "past the limit"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        pdgx.head_phantom(**arguments)


def test_a_loop_follows_biot_and_savart():
    angles = np.arange(400) * 2 * np.pi / 400
    first, second = np.array([0.6, 0.8, 0]), np.array([0, 0, 1.0])
    wire = 0.05 * (np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second))
    normal = np.cross(first, second)
    points = np.vstack([np.random.default_rng(0).uniform(-0.1, 0.1, (20, 3)), 0.03 * normal, wire[0]])
    apart = points[:, None] - wire
    pieces = np.cross(np.cross(normal, wire), apart) / ((apart**2).sum(-1, keepdims=True) + 0.005**2) ** 1.5
    np.testing.assert_allclose(loop_field(points, normal, 0.05, 0.005), pieces.mean(axis=1) / 2, atol=1e-6)


@pytest.mark.parametrize("coils", [1, 3, 8, 32])
def test_an_array_is_normalised_at_its_centre(coils):
    maps = receive_array([[0.01, 0.02, 0.03]], coils, centre=(0.01, 0.02, 0.03))
    assert maps.shape == (coils, 1)
    np.testing.assert_allclose([np.linalg.norm(maps), *np.angle(maps).ravel()], [1] + [0] * coils, atol=1e-12)


@pytest.mark.parametrize("apart", [(0.1, 0, 0), (0, 0.1, 0), (0, 0, 0.06)])
def test_an_array_unfolds_along_every_axis(apart):
    maps = receive_array(np.array([0.01, -0.02, 0.0]) + np.outer([-0.5, 0.5], apart))
    products = maps.conj().T @ maps
    assert np.sqrt(np.linalg.inv(products).diagonal() * products.diagonal()).real.max() < 2  # the g-factor


def test_a_loop_is_most_sensitive_on_its_own_side():
    head = pdgx.head_phantom(32, coils=2)
    right = head.positions[:, 0] > 0
    assert np.abs(head.coils[0, right]).mean() > 2 * np.abs(head.coils[0, ~right]).mean()
    assert np.abs(head.coils[1, ~right]).mean() > 2 * np.abs(head.coils[1, right]).mean()
