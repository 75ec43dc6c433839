"""Saving a phantom in the format that the file's name asks for."""

import os

from pdgx.errors import PdgxError
from pdgx.phantom.fields import as_path
from pdgx.phantom.formats.archive import write_archive
from pdgx.phantom.formats.bifti_write import write_bifti
from pdgx.phantom.model import Phantom


def write_phantom(phantom: Phantom, path: str | os.PathLike[str]) -> None:
    """See `Phantom.save`."""
    target = as_path(path, f"{phantom.label}: the place to save it", "a path")
    writer = {".json": write_bifti, ".npz": write_archive}.get(target.suffix.lower())
    if writer is None:
        raise PdgxError(f"{target}: a phantom is saved as .json (BIfTI) or .npz; use one of these suffixes.")
    writer(phantom, target)
