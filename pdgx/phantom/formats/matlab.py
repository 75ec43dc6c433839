"""The one numeric array of a MATLAB file.

SciPy's reader cannot be given a size limit and trusts the type codes in a file, so the level 5 layout is read here.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdgx.errors import PdgxError
from pdgx.phantom.formats import mrzero
from pdgx.phantom.formats.faults import decoding
from pdgx.phantom.formats.hdf5 import open_hdf5
from pdgx.phantom.limits import check_unpacked
from pdgx.phantom.model import Phantom

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800


def read_matlab(path: Path) -> Phantom:
    """An MRzero phantom from a .mat file of version 5 to 7.3."""
    with decoding(path.name, "a MATLAB file"):
        with path.open("rb") as file:
            header = file.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if order is None:
            raise ValueError("it has no header")
        if struct.unpack(order + "H", header[124:126])[0] == 0x200:
            with open_hdf5(path) as store:
                names = [name for name in store.names("/") if not name.startswith("#")]
                _check_single(len(names), path.name)
                array = store.array(names[0]).T
        else:
            array = _level_5(path, order)
    return mrzero.from_matlab(array, path.name)


def _check_single(count: int, name: str) -> None:
    if count != 1:
        raise PdgxError(
            f"{name}: holds {'several variables' if count else 'no variable'}; an MRzero phantom is one array. "
            "For other maps use Phantom.from_maps or Phantom.from_labels."
        )


def _level_5(path: Path, order: str) -> np.ndarray:
    stored = path.stat().st_size
    check_unpacked(stored, stored, path.name)
    variables = _elements(memoryview(path.read_bytes())[128:], order)
    found = [variable for variable in (next(variables, None), next(variables, None)) if variable]
    _check_single(len(found), path.name)
    kind, content = found[0]
    if kind == _COMPRESSED:
        stream = zlib.decompressobj()
        kind, size = struct.unpack(order + "II", stream.decompress(content, 8))
        check_unpacked(size, stored, path.name)
        content = memoryview(stream.decompress(stream.unconsumed_tail, size + 8))
        if not stream.eof:
            raise ValueError("its compressed data does not end where it should")
    parts = _elements(content, order)

    def numbers() -> np.ndarray:
        code, data = next(parts, (0, content))
        if code not in _TYPES:
            raise ValueError("a part of its array is missing")
        return np.frombuffer(data, order + _TYPES[code])

    if kind != _MATRIX or (flags := int(numbers()[0])) % 256 not in _NUMERIC_CLASSES:
        raise PdgxError(f"{path.name}: its variable is not a numeric array; save the maps as one array [x, y, 5].")
    shape = numbers()[:32].tolist()
    numbers()  # the variable's name
    values = numbers()
    if values.size != math.prod(shape):
        raise ValueError(f"an array of shape {shape} has {values.size} values")
    if flags & _COMPLEX_FLAG:
        check_unpacked(16 * values.size, stored, path.name)
        values = values + 1j * numbers()
    return values.reshape(shape, order="F")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and the content of each tagged element."""
    while len(data) >= 8:
        code, size = struct.unpack_from(order + "II", data)
        if code >> 16:  # up to four bytes share the tag
            yield code % 2**16, data[4 : 4 + (code >> 16)]
            data = data[8:]
            continue
        if size > len(data) - 8:
            raise ValueError("it ends before its last value")
        yield code, data[8 : 8 + size]
        data = data[8 + size + (0 if code == _COMPRESSED else -size % 8) :]
