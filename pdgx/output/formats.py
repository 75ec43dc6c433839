"""Choosing a writer by the suffix of a path."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from pdgx.atomic import atomic_path, check_writable
from pdgx.errors import PdgxError

if TYPE_CHECKING:
    from pdgx.output.result import Result

WRITERS = {".npz": "archive", ".mrd": "mrd", ".h5": "mrd", ".png": "png", ".nii": "nifti", ".nii.gz": "nifti"}
"""The module of this package whose `write(result, path)` serves each suffix. It is imported only when needed."""


def _writer(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise PdgxError(f"{path!r} is not a path; give a file name that ends in one of {', '.join(WRITERS)}.")
    for suffix, writer in WRITERS.items():
        if os.fsdecode(path).lower().endswith(suffix):
            return writer
    raise PdgxError(f"{os.fsdecode(path)}: the suffix names no output format; use one of {', '.join(WRITERS)}.")


def holds_images(path: str | os.PathLike[str]) -> bool:
    """Whether the format of `path` needs a reconstruction."""
    return _writer(path) in ("png", "nifti")


def check_target(path: str | os.PathLike[str]) -> None:
    """Raise `PdgxError` unless `path` has a known suffix and can be written."""
    _writer(path)
    check_writable(path)


def save(result: "Result", path: str | os.PathLike[str]) -> None:
    """Write `result` atomically, in the format that the suffix names."""
    write = import_module(f"pdgx.output.{_writer(path)}").write
    with atomic_path(path) as scratch:
        write(result, scratch)
