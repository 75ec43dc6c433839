"""The built-in head phantom."""

from collections.abc import Sequence

import numpy as np

from pdgx.errors import PdgxError
from pdgx.phantom import anatomy
from pdgx.phantom.coils import receive_array
from pdgx.phantom.fields import as_count, as_number, as_numbers
from pdgx.phantom.limits import check_grid, check_voxels
from pdgx.phantom.model import Phantom

_COLUMNS = ("pd", "t1", "t2", "t2dash", "diffusion", "chemical_shift")
# Round values typical of 3 T. Air and bone give no signal and have no voxels.
_TISSUES = {
    anatomy.SKIN: (0.6, 1.2, 0.045, 0.05, 1.2e-9, 0.0),
    anatomy.MUSCLE: (0.6, 1.2, 0.045, 0.05, 1.2e-9, 0.0),
    anatomy.FAT: (0.9, 0.38, 0.11, 0.04, 0.05e-9, -3.4),
    anatomy.CSF: (1.0, 4.0, 1.8, 0.3, 3.0e-9, 0.0),
    anatomy.GREY: (0.82, 1.45, 0.095, 0.2, 0.85e-9, 0.0),
    anatomy.WHITE: (0.68, 0.85, 0.07, 0.17, 0.7e-9, 0.0),
    anatomy.DEEP_GREY: (0.78, 1.2, 0.075, 0.1, 0.75e-9, 0.0),
}
_REACH = 125.0  # mm; nothing of the head is further than this along any axis
_CHUNK = 2**15


def head_phantom(
    matrix: int | Sequence[int] = (128, 128),
    *,
    fov: float | Sequence[float] = 0.256,
    slice_thickness: float | None = None,
    coils: int | None = None,
) -> Phantom:
    """A head with scalp, fat, skull, CSF, grey and white matter, and smooth B0 and B1 maps, in box voxels.

    The nose points to +y. A round cyst in the frontal lobe and an oil capsule on the temple mark the subject's
    right, +x. Voxel N//2 of each axis is at the origin.

    Args:
        matrix: N or (Nx, Ny) for the slice at z = 0; (Nx, Ny, Nz) for a volume.
        fov: The grid's extent in m, one length or one per axis. The head keeps its size.
        slice_thickness: The voxels' height in m: by default 10 mm for a slice, and fov/Nz for a volume.
        coils: The number of loops in a receive array, or None for one uniform coil.
    """
    shape, size = _grid(matrix, fov, slice_thickness)
    axes = [(np.arange(count) - count // 2) * step for count, step in zip(shape, size, strict=True)]
    axes = [axis[np.abs(axis) * 1e3 < _REACH] for axis in axes]
    shape = tuple(axis.size for axis in axes)

    def centres(cells: np.ndarray) -> list[np.ndarray]:
        return [axis[index] for axis, index in zip(axes, np.unravel_index(cells, shape), strict=True)]

    labels = np.empty(np.prod(shape), np.uint8)
    for start in range(0, labels.size, _CHUNK):
        cells = np.arange(start, min(start + _CHUNK, labels.size))
        labels[cells] = anatomy.tissue_labels(*(1e3 * coordinate for coordinate in centres(cells)))
    cells = np.flatnonzero((labels != anatomy.AIR) & (labels != anatomy.BONE))
    check_voxels(cells.size, "head_phantom")
    positions = np.stack(centres(cells), axis=1)
    table = np.zeros((len(_COLUMNS), max(_TISSUES) + 1))
    table[:, list(_TISSUES)] = np.transpose(list(_TISSUES.values()))
    return Phantom(
        positions,
        voxel_size=size,
        b0=_off_resonance(positions),
        b1=_transmit_field(positions),
        coils=None if coils is None else receive_array(positions, coils),
        name="head",
        **dict(zip(_COLUMNS, table[:, labels[cells]], strict=True)),
    )


def _grid(
    matrix: int | Sequence[int], fov: float | Sequence[float], thickness: float | None
) -> tuple[tuple[int, ...], np.ndarray]:
    """The three voxel counts and edge lengths."""
    counts = list(matrix) if isinstance(matrix, tuple | list) or np.ndim(matrix) == 1 else [matrix, matrix]  # type: ignore[arg-type]
    if len(counts) not in (2, 3):
        raise PdgxError(f"head_phantom: matrix has {len(counts)} entries; give N, (Nx, Ny) or (Nx, Ny, Nz).")
    shape = (*(as_count(count, "head_phantom: matrix") for count in counts), 1)[:3]
    check_grid(shape, "head_phantom")
    extent = as_numbers(fov, "head_phantom: fov").astype(float)
    if extent.shape not in ((), (2,), (3,)) or not ((extent > 0) & (extent < 2)).all():
        raise PdgxError(f"head_phantom: fov is {extent.tolist()}; give one to three positive lengths in m, not mm.")
    size = np.resize(extent, 3) / shape
    if thickness is not None:
        size[2] = as_number(thickness, "head_phantom: slice_thickness", positive=True)
    elif shape[2] == 1 and extent.size < 3:
        size[2] = 0.01
    return shape, size


def _off_resonance(positions: np.ndarray) -> np.ndarray:
    """A shimmed field in Hz: a rise above the nasal cavity, a dip at each ear and a weak remainder."""
    x, y, z = positions.T

    def bump(dx: np.ndarray, dy: np.ndarray, dz: np.ndarray, width: float) -> np.ndarray:
        return np.exp(-(dx**2 + dy**2 + dz**2) / (2 * width**2))

    ears = bump(x - 0.065, y + 0.005, z + 0.04, 0.022) + bump(x + 0.065, y + 0.005, z + 0.04, 0.022)
    return 70 * bump(x, y - 0.06, z + 0.035, 0.028) - 40 * ears + 40 * x + 600 * (x**2 - y**2) - 60 * z


def _transmit_field(positions: np.ndarray) -> np.ndarray:
    """The relative field of a volume coil: brightest in the middle of the head."""
    x, y, z = positions.T
    return 0.82 + 0.3 * np.exp(-((x / 0.07) ** 2) - (y / 0.085) ** 2 - (z / 0.08) ** 2) + 0.2 * x
