"""NIfTI volumes. nibabel decodes the header; the voxels are read here, once their size has been checked."""

import gzip
import math
from pathlib import Path
from typing import Any

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.phantom.formats.faults import decoding
from pdgx.phantom.grid import Grid
from pdgx.phantom.limits import MAX_CHANNELS, MAX_TISSUES, check_grid, check_unpacked
from pdgx.phantom.volume import Volumes

_METRES = {1: 1.0, 3: 1e-6}  # by the header's code; anything else is mm
_BLOCK = 2**24


def read_nifti(path: Path, *, before: tuple[int, int] = (0, 0)) -> Volumes:
    """A single-file NIfTI-1 or NIfTI-2, compressed or not whatever its name says.

    `before` is the unpacked and the stored size of files that share this one's allowance.
    """
    name = path.name
    with decoding(name, "a NIfTI file"):
        if not path.is_file():
            raise PdgxError(f"{path}: no such file; check the name and its folder.")
        with path.open("rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            file: Any = gzip.GzipFile(fileobj=raw) if packed else raw
            header = _header(file.read(540))
            shape, dtype = (*map(int, header.get_data_shape()), 1, 1, 1), header.get_data_dtype()
            maps = math.prod(shape[3:])
            if min(shape) < 1 or dtype.kind not in "iufc":
                raise ValueError(f"it holds {dtype} of shape {shape[:-3]}")
            check_grid(shape[:3], name)
            size = math.prod(shape) * dtype.itemsize
            check_unpacked(before[0] + size, before[1] + path.stat().st_size, name)
            if maps > MAX_TISSUES * MAX_CHANNELS:
                raise PdgxError(f"{name}: {maps:,} volumes are past the limit of {MAX_TISSUES * MAX_CHANNELS:,}.")
            grid = _grid(header, shape[:3], name)
            start = header.get_data_offset() or header.single_vox_offset
            if not header.sizeof_hdr <= start <= _BLOCK:
                raise ValueError(f"its voxels start at byte {start}")
            file.seek(start)
            stored = _voxels(file, size).view(dtype).reshape(maps, *shape[2::-1]).transpose(0, 3, 2, 1)
        slope, intercept = header.get_slope_inter()
    return Volumes(stored, grid, name, 1.0 if slope is None else slope, intercept or 0.0)


def _header(start: bytes) -> Any:
    import nibabel

    for kind, magic, at in ((nibabel.Nifti1Header, b"n+1", 344), (nibabel.Nifti2Header, b"n+2", 4)):
        if start[at : at + 3] == magic:
            return kind(start[: kind.sizeof_hdr], check=False)
    raise ValueError("it has no single-file NIfTI header")


def length_unit(header: Any) -> float:
    """What an image's affine counts in, in m. Only a NIfTI header can name another unit than mm."""
    return _METRES.get(int(header["xyzt_units"]) % 8, 1e-3) if hasattr(header, "get_xyzt_units") else 1e-3


def _grid(header: Any, shape: tuple[int, ...], name: str) -> Grid:
    unit = length_unit(header)
    if header["sform_code"] > 0:
        return Grid.from_affine(shape, header.get_sform(), name, unit)
    spacing = np.abs(header["pixdim"][1:4]).astype(float)
    spacing[(spacing == 0) & (np.array(shape) == 1)] = 1
    if header["qform_code"] > 0:
        header["pixdim"][:4] = (-1 if header["pixdim"][0] < 0 else 1, *spacing)
        return Grid.from_affine(shape, header.get_qform(), name, unit)
    warn(f"{name} has neither an sform nor a qform; its axes are taken as x, y and z, with voxel N//2 at the origin.")
    return Grid.centred(shape, spacing * unit, name)


def _voxels(file: Any, size: int) -> np.ndarray:
    buffer = np.empty(size, np.uint8)
    for start in range(0, size, _BLOCK):
        part = buffer[start : start + _BLOCK]
        if file.readinto(part) < part.size:
            raise ValueError("it ends before its last voxel")
    file.read(_BLOCK)  # gzip checks its sum on reaching the end
    return buffer


def nifti_bytes(volumes: list[np.ndarray], grid: Grid) -> bytes:
    """A gzipped 4D NIfTI-1 file in mm. The same maps always give the same bytes."""
    import nibabel

    affine = np.eye(4)
    affine[:3] = 1e3 * np.column_stack([grid.steps, grid.origin])
    image = nibabel.Nifti1Image(np.stack(volumes, axis=-1), affine)
    image.header.set_xyzt_units("mm")
    return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)
