"""Fields given as Torch tensors stay tensors and keep their gradients."""

import numpy as np
import pytest

import pdgx
from pdgx import Phantom
from pdgx.arrays import to_numpy
from tests.phantom.files import FIELDS, FLIPPED, OBLIQUE, RAMP, assert_same, in_metres

torch = pytest.importorskip("torch")

BLOCK = Phantom.from_maps(RAMP + 1, in_metres(FLIPPED), b0=RAMP, coils=np.stack([RAMP, 1j * RAMP]) + 1)
CHANGES = {
    "as given": lambda p: p,
    "index": lambda p: p[[3, 3, 7]],
    "replace": lambda p: p.replace(name="other"),
    "slice": lambda p: p.slice(0.009),
    "extrude": lambda p: p.slice(0.009).extrude(3),
    "transform": lambda p: p.transform(OBLIQUE, (0.01, 0, 0)),
    "combine": lambda p: BLOCK.combine(p, p),
    "resample": lambda p: p.resample((3e-3, 4e-3, 7e-3)),
}


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def on_host(phantom):
    names = [name for name in ("positions", *FIELDS) if getattr(phantom, name) is not None]
    return phantom.replace(**{name: to_numpy(getattr(phantom, name)) for name in names})


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_values_and_gradients_pass_through(change):
    given = {"pd": BLOCK.pd, "t1": 0.9, "t2dash": 0.3, "b0": BLOCK.b0, "b1": 0.5 + 0.1j, "coils": BLOCK.coils}
    leaves = [leaf(value, torch.complex128 if np.iscomplexobj(value) else torch.float64) for value in given.values()]
    assert_same(on_host(change(BLOCK.replace(**dict(zip(given, leaves, strict=True))))), change(BLOCK.replace(**given)))

    def fields(scale):
        phantom = change(BLOCK.replace(**{name: value * scale[i] for i, (name, value) in enumerate(pairs)}))
        return torch.cat([(1 / (1 + getattr(phantom, name))).flatten().real for name in given])

    # Each tissue stays pure under these small steps, so the voxels keep their order.
    pairs = list(zip(given, leaves, strict=True))
    assert torch.autograd.gradcheck(fields, leaf([1.0] * len(given)), fast_mode=True)


def test_resampled_maps_depend_on_the_density_that_weights_them():
    t2dash = leaf([np.inf] * 24)

    def fields(pd):
        phantom = BLOCK.replace(pd=pd, t2dash=t2dash).resample(6e-3)
        return torch.cat([phantom.pd, phantom.b0, 1 / phantom.t2dash])

    assert torch.autograd.gradcheck(fields, leaf(BLOCK.pd))


@pytest.mark.parametrize("name", [name for name in CHANGES if name != "resample"])
def test_positions_keep_their_gradient_and_precision(name):
    positions = leaf(BLOCK.positions, torch.float32)
    phantom = CHANGES[name](BLOCK.replace(positions=positions))
    phantom.positions.sum().backward()
    assert phantom.positions.dtype == torch.float32
    assert positions.grad.abs().max() > 0.1


def test_maps_on_the_phantoms_grid():
    pd, t1 = leaf(RAMP), leaf(RAMP / 10)
    phantom = Phantom.from_maps(pd, voxel_size=1e-3, t1=t1)
    (phantom.pd * phantom.t1).sum().backward()
    np.testing.assert_allclose([pd.grad.numpy(), t1.grad.numpy()], [RAMP / 10, RAMP])


@pytest.mark.parametrize("name", ["b0", "t1", "coils"])
def test_maps_on_another_grid(name):
    fine, affine = BLOCK.resample((1.6e-3, 3e-3, 2.5e-3)), in_metres(FLIPPED)
    values = np.stack([RAMP, RAMP**2]) / 24 + 1 if name == "coils" else np.cos(RAMP) + 2

    def attached(source):
        return getattr(fine.with_maps(affine=affine, **{name: source}), name)

    np.testing.assert_allclose(to_numpy(attached(leaf(values))), attached(values))
    assert torch.autograd.gradcheck(attached, leaf(values), fast_mode=True)


def test_a_tissue_table():
    t1, b0 = leaf(0.8), leaf(5.0)
    tissues = {1: {"t1": t1, "t2": 0.1}, 2: {"t1": 2.0, "t2": 0.1, "b0": b0}}
    phantom = Phantom.from_labels([[1, 2], [0, 1]], tissues, voxel_size=1e-3, b0=np.ones((2, 2)))
    assert (phantom.t1.tolist(), phantom.b0.tolist()) == ([0.8, 2, 0.8], [1, 6, 1])
    (phantom.t1 + phantom.b0).sum().backward()
    assert (t1.grad, b0.grad) == (2, 1)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda: BLOCK.replace(voxel_size=leaf(1e-3)), "voxel_size"),
        (lambda: BLOCK.transform(shift=leaf([0.0, 0, 0])), "shift"),
        (lambda: BLOCK.transform(leaf(OBLIQUE)), "rotation"),
        (lambda: BLOCK.replace(positions=leaf(BLOCK.positions)).resample(4e-3), "positions"),
        (lambda: BLOCK.with_maps(t1=leaf(RAMP + np.inf), affine=in_metres(FLIPPED)), "t1"),
    ],
)
def test_a_gradient_that_is_cut_is_named(change, name):
    with pytest.warns(pdgx.PdgxWarning, match=f"{name}.* no gradient reaches it"):
        change()


@pytest.mark.parametrize("name", ["a.json", "a.npz"])
def test_tensors_are_checked_and_saved(tmp_path, name):
    with pytest.raises(pdgx.PdgxError, match="t1 is -1"):
        BLOCK.replace(t1=leaf(-1.0))
    BLOCK.replace(pd=leaf(BLOCK.pd)).save(tmp_path / name)
    assert_same(pdgx.read_phantom(tmp_path / name), BLOCK)
