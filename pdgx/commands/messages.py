"""Errors and warnings on standard error, one line each."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def printable(text: str) -> str:
    """`text` on one line, without control characters that a file could use to drive the terminal."""
    return "".join(each if each.isprintable() else "?" for each in " ".join(text.splitlines()).expandtabs(1))


def complain(kind: str, message: str) -> None:
    """Print an error or a warning."""
    print(f"pdgx: {kind}: {printable(message)}", file=sys.stderr)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """A stand-in for `warnings.showwarning`."""
    complain("warning", str(message))


@contextmanager
def held_warnings() -> Iterator[None]:
    """Show the block's warnings only once it has succeeded, so that a refusal stands alone."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        show_warning(warning.message)
