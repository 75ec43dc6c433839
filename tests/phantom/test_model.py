import numpy as np
import pytest

import pdgx
from pdgx import Phantom
from tests.phantom.files import every_field

TWO = np.zeros((2, 3))


def test_numbers_spread_over_the_voxels_and_arrays_are_copied():
    t1 = np.array([1.0, 2.0])
    phantom = Phantom(TWO, t1=t1, t2=0.05, b1=[[0.5j, 1]], coils=[1, 2])
    t1[0] = 3
    assert (phantom.t1.tolist(), phantom.t2.tolist(), phantom.b1.tolist()) == ([1, 2], [0.05, 0.05], [0.5j, 1])
    assert phantom.coils.tolist() == [[1, 2]]
    assert repr(phantom) == "Phantom(2 box voxels of 1 x 1 x 1 mm, 1 coil)"


@pytest.mark.parametrize("index", [1, -1, slice(1, None), [1], np.array([False, True])])
def test_indexing_takes_every_field_along(index):
    part = every_field()[index]
    assert (part.positions.tolist(), part.b0.tolist()) == ([[-0.04, 0.05, 0]], [-3])
    assert (part.b1.tolist(), part.coils.tolist()) == ([[0.5j], [-0.1]], [[2j], [4], [0]])


def test_replace_checks_and_leaves_the_original():
    phantom = every_field()
    assert (phantom.replace(t2=1).t2.tolist(), phantom.t2.tolist()) == ([1, 1], [0.08, 0.3])
    for changes, message in (({"T2": 1}, "no field 'T2'"), ({"positions": np.zeros((3, 3))}, "there are 3 voxels")):
        with pytest.raises(pdgx.PdgxError, match=f"knöchel: .*{message}"):
            phantom.replace(**changes)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"positions": np.zeros((3, 5))}, "transpose it"),
        ({"positions": np.zeros((0, 3))}, "positions is empty"),
        ({"positions": [[0, 0, 0], [0, np.nan, 0]]}, "at voxel 1"),
        ({"t1": [1, -1]}, "t1 is -1 at voxel 1"),
        ({"t2": 0}, "t2 is 0"),
        ({"t2dash": np.nan}, "t2dash is NaN"),
        ({"pd": [1, 1, 1]}, r"pd has shape \(3,\) but there are 2 voxels"),
        ({"pd": 1j}, "pd is complex"),
        ({"diffusion": -1e-9}, "diffusion is -1e-09"),
        ({"b0": np.inf}, "b0 is inf"),
        ({"b0": 1e308}, r"b0 is 1e\+308"),
        ({"b0": "3"}, "b0 must be a number"),
        ({"b0": np.ma.masked_invalid([1, np.nan])}, "masked"),
        ({"coils": np.ones((2, 4))}, r"\(channels, 2\)"),
        ({"b1": [[1, 2], [3]]}, "not a regular array"),
        ({"voxel_size": (1e-3, 1e-3)}, "one number or three"),
        ({"voxel_size": 0}, "0 only with"),
        ({"voxel_shape": "ball"}, "voxel_shape is 'ball'"),
        ({"orientation": 2 * np.eye(3)}, "unit columns"),
    ],
)
def test_refusals_name_the_field(fields, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        Phantom(**({"positions": TWO} | fields))


@pytest.mark.parametrize(
    ("name", "value", "guess"),
    [
        ("positions", [[10, 0, 0]], "mm"),
        ("voxel_size", (2, 2, 5), "mm"),
        ("t1", [830, 4000], "ms"),
        ("t2", 80, "ms"),
        ("t2dash", [30, np.inf], "ms"),
        ("diffusion", 0.8e-3, "mm²/s"),
        ("chemical_shift", [0, -440], "Hz"),
        ("b0", 128e6, "Larmor"),
        ("b1", 95, "percent"),
    ],
)
def test_unit_slips_warn(name, value, guess):
    with pytest.warns(pdgx.PdgxWarning, match=f"Phantom: {name} .*{guess}"):
        Phantom(**({"positions": TWO, name: value}))


def test_outliers_and_endless_times_are_no_slip():
    phantom = Phantom(np.zeros((5, 3)), t1=[1, 1, 1, 1, 900], t2=1e6, t2dash=np.inf)
    assert phantom.t1.max() == 900
