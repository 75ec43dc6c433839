"""Receive sensitivities on an image's grid, from a phantom or from a user's array."""

import numpy as np

from pdgx.arrays import Array, needs_gradient, to_numpy
from pdgx.errors import PdgxError
from pdgx.output.layout import Layout
from pdgx.phantom.model import Phantom


def _pixels(affine: np.ndarray, matrix: tuple[int, ...]) -> np.ndarray:
    """(pixels, 3) in m."""
    return np.indices(matrix).reshape(3, -1).T @ affine[:3, :3].T + affine[:3, 3]


def phantom_maps(phantom: Phantom, affines: np.ndarray, matrix: tuple[int, ...], keep_gradient: bool = False) -> Array:
    """(slices, coils, x, y, z) the sensitivities of the voxel nearest to each pixel."""
    from scipy.spatial import KDTree

    if phantom.coils is None:
        return np.ones((len(affines), 1, *matrix))
    coils = phantom.coils if keep_gradient and needs_gradient(phantom.coils) else to_numpy(phantom.coils)
    nearest = KDTree(to_numpy(phantom.positions)).query([_pixels(affine, matrix) for affine in affines])[1]
    return coils[:, nearest].reshape(-1, len(affines), *matrix).swapaxes(0, 1)


def known_maps(
    coils: Array | Phantom, layout: Layout, count: int, unfolded: bool, keep_gradient: bool = False
) -> Array:
    """(slices or 1, coils, x, y, z) on the layout's matrix."""
    if isinstance(coils, Phantom):
        if (own := 1 if coils.coils is None else coils.coils.shape[0]) != count:
            raise PdgxError(f"coils: the phantom has {own} coil(s) and the signal {count}; give the one simulated.")
        return phantom_maps(coils, layout.affines(unfolded), layout.matrix, keep_gradient)
    maps, slices = to_numpy(coils), len(layout.planes(unfolded))
    plain = (count, *layout.matrix[: 2 if layout.matrix[2] == 1 else 3])
    shapes = [(slices, count, *layout.matrix), (slices, *plain), *[plain] * (slices == len(layout.grids))]
    if maps.shape not in shapes or maps.dtype.kind not in "iufc":
        wanted = f"{plain}, or {shapes[1]} by slice" if plain in shapes else f"{shapes[1]}, for the {slices} slices"
        raise PdgxError(f"coils: the maps are {maps.dtype} of shape {maps.shape}; give numbers of shape {wanted}.")
    if not np.isfinite(maps).all():
        raise PdgxError("coils: the maps hold NaN or infinity; set them to zero where they are unknown.")
    return (coils if keep_gradient and needs_gradient(coils) else maps).reshape(-1, count, *layout.matrix)


def combine_coils(images: Array, maps: Array) -> Array:
    """Σ conj(map)·image / Σ |map|² over the coil axis of (..., coils, x, y, z), which is kept."""
    power = (maps.conj() * maps).real.sum(axis=-4, keepdims=True)
    return (maps.conj() * images).sum(axis=-4, keepdims=True) / (power + (power == 0))
