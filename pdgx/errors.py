"""What pdgx raises and warns."""

import inspect
import warnings
from pathlib import Path


class PdgxError(Exception):
    """The base of every refusal. The message names the place, the cause and the way out."""


class PdgxWarning(UserWarning):
    """Something was left out, guessed, or not as accurate as asked."""


def warn(message: str) -> None:
    """Issue a `PdgxWarning` that points at the nearest caller outside pdgx."""
    package = str(Path(__file__).parent / "_")[:-1]
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PdgxWarning, stacklevel=level)
