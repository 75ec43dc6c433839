"""The disk cache of the Numba kernels.

Numba's own has two drawbacks here. It watches only the file that defines a kernel, and not those it draws on. And it
sets the whole compiler up before it loads a kernel, which takes a third of a short run.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from pdgx\.([\w.]+) import", re.MULTILINE)
_WITHOUT_KERNELS = ("phantom", "sequence", "options", "errors", "arrays", "indexing", "clock")
"""Packages and modules below the kernels. They hold types and host code, of which nothing is compiled in."""
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""No kernel is called from C, so that wrapper would only add to the time of compiling."""


@functools.cache
def _sources(path: Path) -> frozenset[Path]:
    """A file, and all files of the core that it imports, directly or not."""
    names = [name for name in _IMPORT.findall(path.read_text("utf-8")) if not name.startswith(_WITHOUT_KERNELS)]
    return frozenset([path]).union(*(_sources(_PACKAGE / f"{name.replace('.', '/')}.py") for name in names))


@functools.cache
def _digest(file: str) -> str:
    return hashlib.sha256(b"".join(each.read_bytes() for each in sorted(_sources(Path(file))))).hexdigest()


class _Cache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _digest(self._py_func.__code__.co_filename))


def kernel(function: Callable[..., Any]) -> Any:
    """The decorator of every compiled function: cached on disk, and free to run on several threads."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written to, so each process compiles for itself
        if all(hasattr(FunctionCache, name) for name in ("_guard_against_spurious_io_errors", "_load_overload")):
            compiled._cache = _Cache(function)
        else:  # a Numba whose cache is built otherwise
            compiled.enable_caching()
    return compiled
