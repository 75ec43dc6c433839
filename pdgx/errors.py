"""What pdgx raises and warns."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class PdgxError(Exception):
    """The base of every refusal. The message names the place, the cause and the way out."""


class PdgxWarning(UserWarning):
    """Something was left out, guessed, or not as accurate as asked."""


def warn(message: str) -> None:
    """Issue a `PdgxWarning` that points at the nearest caller outside pdgx."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    package = str(Path(__file__).parent / "_")[:-1]
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PdgxWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the messages of `warn` instead of issuing them. Unlike `catch_warnings`, this leaves other threads alone."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
