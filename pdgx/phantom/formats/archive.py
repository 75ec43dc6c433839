"""NumPy archives: our own, which holds `Phantom`'s arguments by name, and MRzero's."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.atomic import atomic_path
from pdgx.errors import PdgxError, warn
from pdgx.phantom.fields import CHANNEL_FIELDS
from pdgx.phantom.formats import mrzero
from pdgx.phantom.formats.faults import decoding
from pdgx.phantom.limits import check_channels, check_grid, check_unpacked, check_voxels
from pdgx.phantom.model import ARGUMENTS, Phantom

VERSION_KEY, VERSION = "pdgx_phantom_version", 1
_NO_PHYSICS = (VERSION_KEY, "signal", "tissue_")  # a signal kept with its phantom, and MRzero's tissue fractions


def read_archive(path: Path) -> Phantom:
    """The phantom in an .npz file of either layout. Nothing is unpickled."""
    with decoding(path.name, "a NumPy .npz file"), zipfile.ZipFile(path) as archive:
        keys = [member.removesuffix(".npy") for member in archive.namelist()]
        if (version := _load(archive, path, [VERSION_KEY]).get(VERSION_KEY, np.array(VERSION))).shape:
            raise ValueError("its version is not one number")
        if version.item() != VERSION:
            raise PdgxError(f"{path.name}: is in version {version!s:.20} of the format, not {VERSION}; upgrade pdgx.")
        if "positions" in keys:
            arrays = _load(archive, path, ARGUMENTS)
        elif "PD_map" in keys:
            arrays = _load(archive, path, mrzero.KEYS)
        else:
            raise PdgxError(
                f"{path.name}: holds no phantom, only {keys!r:.80}; give an archive with `positions` and other "
                "arguments of pdgx.Phantom, or with MRzero's `PD_map`."
            )
    if unused := [key for key in keys if key not in arrays and not key.startswith(_NO_PHYSICS)]:
        known = ", ".join(ARGUMENTS if "positions" in keys else mrzero.KEYS)
        warn(f"{path.name}: {', '.join(map(repr, unused)):.200} is not simulated; the keys that count are {known}.")
    if "positions" not in keys:
        return mrzero.from_archive(arrays, path.name)
    voxels = arrays["positions"].size // 3
    check_voxels(voxels, path.name)
    for key in CHANNEL_FIELDS:
        if key in arrays and arrays[key].ndim == 2 and arrays[key].shape[1] in (1, voxels):
            check_channels(len(arrays[key]), voxels, f"{path.name}: {key}")
    name = _text(arrays.pop("name", np.array("")))
    if "voxel_shape" in arrays:
        arrays["voxel_shape"] = _text(arrays["voxel_shape"])
    phantom = Phantom(**arrays, name=path.name)
    return phantom.replace(name=name) if name else phantom


def _text(value: np.ndarray) -> str:
    if value.size != 1 or value.dtype.kind not in "SU" or value.itemsize > 4096:
        return ""
    codec = "utf-8" if value.dtype.kind == "S" else "utf-32-be" if value.dtype.str[0] == ">" else "utf-32-le"
    return " ".join(value.tobytes().decode(codec, "replace").rstrip("\0").split())


def _load(archive: zipfile.ZipFile, path: Path, keys: Collection[str]) -> dict[str, Any]:
    members = {key: member for member in archive.infolist() if (key := member.filename.removesuffix(".npy")) in keys}
    check_unpacked(sum(member.file_size for member in members.values()), path.stat().st_size, path.name)
    arrays = {}
    for key, member in members.items():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("NumPy does not write this compression")
        with archive.open(member) as file:
            _check_header(file, member.file_size, f"{path.name}: {key}")
            file.seek(0)
            arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _check_header(file: IO[bytes], size: int, place: str) -> None:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise PdgxError(f"{place} holds pickled objects, which are never loaded; save it as an array of numbers.")
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        check_grid(shape, place)
        raise ValueError(f"an array of shape {shape} has {size} bytes")


def write_archive(phantom: Phantom, path: Path) -> None:
    """Every field, exactly."""
    arrays: dict[str, Any] = {
        name: to_numpy(value) for name in ARGUMENTS if (value := getattr(phantom, name)) is not None
    }
    arrays[VERSION_KEY] = VERSION
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)
