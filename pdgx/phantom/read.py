"""Reading a phantom from whatever names one."""

import os
from pathlib import Path

import numpy as np

from pdgx.errors import PdgxError
from pdgx.phantom.head import head_phantom
from pdgx.phantom.model import ARGUMENTS, Phantom

BUILT_IN = {"head": (128, 128), "head3d": (128, 128, 32)}


def read_phantom(source: str | os.PathLike[str] | Phantom) -> Phantom:
    """A phantom from a file or a built-in name ("head", "head3d"). A `Phantom` is returned as it is."""
    if isinstance(source, Phantom):
        return source
    if isinstance(source, str) and source in BUILT_IN:
        return head_phantom(BUILT_IN[source])
    if not isinstance(source, str | os.PathLike) or not Path(source).is_file():
        raise PdgxError(f"{source}: no such file; give a phantom file or one of {', '.join(BUILT_IN)}.")
    with np.load(source) as arrays:
        return Phantom(**{name: arrays[name] for name in ARGUMENTS if name in arrays}, name=Path(source).name)
