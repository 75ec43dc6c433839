"""Reading a phantom from whatever names one."""

import math
import os
from pathlib import Path

from pdgx.errors import PdgxError, warn
from pdgx.phantom.fields import as_path
from pdgx.phantom.formats.faults import decoding
from pdgx.phantom.head import head_phantom
from pdgx.phantom.model import Phantom

BUILT_IN = {"head": (128, 128), "head3d": (128, 128, 32)}
SUFFIXES = (".json", ".npz", ".mat", ".h5", ".hdf5", ".phantom")


def read_phantom(source: str | os.PathLike[str] | Phantom, *, field_strength: float | None = None) -> Phantom:
    """A phantom from a file or by a built-in name. A `Phantom` is returned as it is.

    Args:
        source: "head" or "head3d"; or the path of a BIfTI .json, our own or MRzero's .npz, MRzero's .mat,
            a JEMRIS .h5 or a KomaMRI .phantom.
        field_strength: The field in T that it will be simulated at. A phantom made for another one warns.
    """
    if isinstance(source, Phantom):
        phantom = source
    elif isinstance(source, str) and source in BUILT_IN:
        phantom = head_phantom(BUILT_IN[source])
    else:
        phantom = _read_file(as_path(source, "phantom", "a path, a built-in name or a pdgx.Phantom"))
    own = phantom.field_strength
    if own and field_strength and not math.isclose(own, field_strength, rel_tol=0.05):
        warn(
            f"{phantom.label}: its off-resonance in Hz and its relaxation are for {own:g} T, and are not scaled to "
            f"{field_strength:g} T; simulate with field_strength={own:g}."
        )
    return phantom


def _read_file(path: Path) -> Phantom:
    """Binary formats are known by their content. Each reader is imported when needed, to keep start-up short."""
    if os.path.isdir(path):
        raise PdgxError(f"{path}: is a folder; give the phantom's file in it, which for BIfTI is the .json.")
    if not os.path.isfile(path):
        raise PdgxError(f"{path}: no such file; give a phantom file, or one of the names {', '.join(BUILT_IN)}.")
    with decoding(path.name, "a phantom"), path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if not start:
        raise PdgxError(f"{path.name}: is empty; copy or export it again.")
    if start.startswith(b"PK") or suffix == ".npz":
        from pdgx.phantom.formats.archive import read_archive

        return read_archive(path)
    if start.startswith(b"\x89HDF") or suffix in (".h5", ".hdf5", ".phantom"):
        return _read_hdf5(path)
    if start.startswith(b"MATLAB") or suffix == ".mat":
        from pdgx.phantom.formats.matlab import read_matlab

        return read_matlab(path)
    if suffix == ".json" or start.lstrip().startswith(b"{"):
        from pdgx.phantom.formats.bifti_read import read_bifti

        return read_bifti(path)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        raise PdgxError(
            f"{path.name}: a NIfTI file alone names no tissues; give its BIfTI .json, or use Phantom.from_maps or "
            "Phantom.from_labels."
        )
    raise PdgxError(f"{path.name}: is not a known kind of phantom; give one of {', '.join(SUFFIXES)}.")


def _read_hdf5(path: Path) -> Phantom:
    from pdgx.phantom.formats.hdf5 import open_hdf5
    from pdgx.phantom.formats.jemris import read_jemris
    from pdgx.phantom.formats.koma import read_koma

    with open_hdf5(path) as store:
        if "/sample" in store:
            return read_jemris(store)
        if "/position" in store:
            return read_koma(store)
    raise PdgxError(f"{path.name}: has neither JEMRIS's /sample nor KomaMRI's /position; give a phantom of either.")
