"""Writing files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pdgx.errors import PdgxError


def _refusal(path: str | os.PathLike[str], cause: str) -> PdgxError:
    return PdgxError(f"{os.fspath(path)}: cannot be written because {cause}; choose another place.")


def _prepare(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The file that `path` stands for, links followed, and a new empty folder beside it."""
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if target.is_dir():
            raise _refusal(path, "it is a folder")
        if not target.parent.is_dir():
            raise _refusal(path, f"there is no folder {Path(path).parent}")
        if target.exists() and not target.is_file():
            raise _refusal(path, "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise _refusal(path, "it is read-only")
        return target, Path(tempfile.mkdtemp(prefix=".pdgx-", dir=target.parent))
    except OSError as error:
        raise _refusal(path, f"the system says {error.strerror or error!s}") from None
    except ValueError:
        raise _refusal(repr(os.fspath(path)), "it is not a valid file name") from None


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `PdgxError` unless a file can be written at `path`. Nothing is left behind or changed."""
    with _scratch(path) as (_, scratch):
        scratch.touch()


@contextmanager
def _scratch(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    target, folder = _prepare(path)
    try:
        yield target, folder / Path(path).name
    except OSError as error:
        raise _refusal(path, f"the system says {error.strerror or ' '.join(str(error).split())}") from None
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path of the same file name, which replaces `path` once the block has ended without error.

    A file that is replaced keeps its permissions, and a link keeps pointing at it.
    """
    with _scratch(path) as (target, scratch):
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
