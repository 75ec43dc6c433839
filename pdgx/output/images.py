"""Reconstructing every frame and combining its coils."""

import math

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.errors import PdgxError
from pdgx.output.grouping import combine, members
from pdgx.output.layout import Layout, check_size
from pdgx.output.transform import transform_frame
from pdgx.phantom.model import Phantom


def _phantom_maps(phantom: Phantom, layout: Layout) -> np.ndarray:
    """(slices, coils, x, y, z) the sensitivities of the voxel nearest to each pixel."""
    from scipy.spatial import KDTree

    coils = np.ones((1, len(phantom))) if phantom.coils is None else to_numpy(phantom.coils)
    tree, pixels = KDTree(to_numpy(phantom.positions)), np.moveaxis(np.indices(layout.matrix), 0, -1)
    return np.stack([coils[:, tree.query(pixels @ affine[:3, :3].T + affine[:3, 3])[1]] for affine in layout.affines()])


def _known_maps(coils: Array | Phantom, layout: Layout, count: int) -> np.ndarray:
    """(slices, coils, x, y, z) from a phantom or from a user's array."""
    maps = _phantom_maps(coils, layout) if isinstance(coils, Phantom) else to_numpy(coils)
    full = (len(layout.grids), count, *layout.matrix)
    plain = (count, *layout.matrix[: 2 if layout.matrix[2] == 1 else 3])
    if maps.shape not in (full, plain, (full[0], *plain)) or maps.dtype.kind not in "iufc":
        given = (
            f"a phantom with {maps.shape[1]} coils"
            if isinstance(coils, Phantom)
            else f"{maps.dtype} of shape {maps.shape}"
        )
        raise PdgxError(f"coils: the maps are {given}; give numbers of shape {plain}, or {(full[0], *plain)} by slice.")
    if not np.isfinite(maps).all():
        raise PdgxError("coils: the maps hold NaN or infinity; set them to zero where they are unknown.")
    return np.broadcast_to(maps.reshape(-1, *full[1:]), full)


def reconstruct(signal: np.ndarray, layout: Layout, coils: str | Array | Phantom = "rss") -> np.ndarray:
    """(repetitions, echoes, slices, coils, x, y, z); the coil axis has length one unless `coils` is "separate"."""
    if isinstance(coils, str) and coils not in ("rss", "separate"):
        raise PdgxError(f"coils={coils!r} is unknown; give 'rss', 'separate', sensitivity maps or the phantom.")
    mode = coils if isinstance(coils, str) else "maps"
    acquisition, frames, matrix = layout.acquisition, layout.frames, layout.matrix
    leading = (*frames.shape, signal.shape[1] if mode == "separate" else 1)
    check_size(layout, max(math.prod(leading), signal.shape[1]))
    if mode == "maps":
        maps = _known_maps(coils, layout, signal.shape[1])
    images = np.zeros((*leading, *matrix), float if mode == "rss" else complex)
    imaging = np.flatnonzero(frames.imaging)
    offsets = [layout.slab_offset(index) for index in range(len(layout.grids))]
    weights: dict[bytes, np.ndarray] = {}
    for chosen in members(combine(frames.repetition, frames.echo, frames.slice)[imaging]):
        readouts = imaging[chosen]
        repetition, echo, index = (counter[readouts[0]] for counter in (frames.repetition, frames.echo, frames.slice))
        grid = layout.grids[index]
        samples = acquisition.samples_of(readouts)
        values = signal[samples]
        if offsets[index].any():
            values = values * np.exp(2j * np.pi * acquisition.kspace[samples] @ offsets[index])[:, None]
        image = transform_frame(acquisition, grid, readouts, values, weights)
        before = [whole // 2 - own // 2 for whole, own in zip(matrix, grid.matrix, strict=True)]
        window = (slice(None), *(slice(start, start + own) for start, own in zip(before, grid.matrix, strict=True)))
        if mode == "rss":
            image = np.linalg.norm(image, axis=0, keepdims=True)
        elif mode == "maps":
            power = np.sum(np.abs(maps[index][window]) ** 2, axis=0, keepdims=True)
            image = np.sum(maps[index][window].conj() * image, axis=0, keepdims=True) / np.where(
                power > 0, power, np.inf
            )
        images[repetition, echo, index][window] = image
    return images
