"""How much of each pixel each voxel of a phantom fills."""

import math

import numpy as np
from scipy.sparse import csr_array

from pdgx.arrays import to_numpy
from pdgx.indexing import expand
from pdgx.phantom.model import Phantom

_PIECES = 3
"""A voxel that is oblique to the grid is cut into this many pieces along each edge, which count as aligned boxes."""
_CHUNK = 2**16
"""Pieces of voxels that are spread at a time."""
_SLIVER = 1e-4
"""A smaller share of a voxel's edge within a pixel is rounding."""


def _spread(centres: np.ndarray, widths: np.ndarray, matrix: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The box, the flat pixel and the box's share in it, for (boxes, 3) centres and (3,) widths in pixels."""
    box, pixel, share = np.arange(len(centres)), np.zeros(len(centres), int), np.ones(len(centres))
    for axis, (width, size) in enumerate(zip(widths, matrix, strict=True)):
        low = centres[box, axis] + 0.5 - width / 2
        first = np.floor(low + _SLIVER * width).clip(0, size).astype(int)
        last = np.floor(low + (1 - _SLIVER) * width).clip(-1, size - 1).astype(int)
        entry, step = expand(np.maximum(last + 1 - first, 0))
        index, low = first[entry] + step, low[entry]
        part = (np.minimum(index + 1, low + width) - np.maximum(index, low)) / width if width else 1.0
        box, pixel, share = box[entry], pixel[entry] * size + index, share[entry] * part
    return box, pixel, share


def overlaps(phantom: Phantom, affine: np.ndarray, matrix: tuple[int, ...], projected: list[int]) -> csr_array:
    """(pixels, voxels) the share of each pixel that a voxel fills; one for a point. The `projected` axes are summed."""
    inverse, kept = np.linalg.inv(affine[:3, :3]), np.isin(range(3), projected, invert=True)
    centres = (to_numpy(phantom.positions) - affine[:3, 3]) @ inverse.T * kept
    edges = inverse @ (phantom.orientation * phantom.voxel_size) * (phantom.voxel_shape != "point")
    widths = np.linalg.norm(edges, axis=1)
    volume = abs(np.linalg.det(edges)) / math.prod(widths[~kept]) if edges.any() else 1.0
    pieces = 1 if np.allclose(np.abs(edges).max(axis=1), widths, rtol=1e-4) else _PIECES
    offsets = ((np.indices((pieces,) * 3).reshape(3, -1).T + 0.5) / pieces - 0.5) @ edges.T * kept
    near = np.flatnonzero(np.all((centres > -1 - widths) & (centres < np.add(matrix, widths)), axis=1))
    total = csr_array((math.prod(matrix), len(phantom)))
    for voxels in np.array_split(near, 1 + len(near) * len(offsets) // _CHUNK):
        box, pixel, share = _spread((centres[voxels, None] + offsets).reshape(-1, 3), widths * kept / pieces, matrix)
        total += csr_array((share * volume / len(offsets), (pixel, voxels[box // len(offsets)])), total.shape)
    return total
