"""A whole `Result` as an .npz file of plain arrays."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat, ValidationError

from pdgx.arrays import to_numpy
from pdgx.errors import PdgxError, warn
from pdgx.options import Options
from pdgx.output.acquisition import Acquisition, Subject
from pdgx.output.report import Report
from pdgx.output.request import Request
from pdgx.output.result import Result

FORMAT_VERSION = 1
_VERSION_KEY = "pdgx_result_version"
_LABEL = "label_"
_ARRAYS = {
    "kspace": ("samples", (3,), float),
    "times": ("samples", (), float),
    "receiver_phase": ("samples", (), float),
    "count": ("readouts", (), int),
    "dwell": ("readouts", (), float),
    "shot": ("readouts", (), int),
    "slice_normal": ("readouts", (3,), float),
    "slice_position": ("readouts", (), float),
    "slice_thickness": ("readouts", (), float),
}
"""The fields of `Acquisition` that are stored under their own names: first axis, further axes and type."""
_OPTIONAL = {"band_offset": float, "band_phase": float, "half_pulse": int, "shared_echo": int, "chosen": bool}
"""Fields by readout that are stored only where they are not all zero. The first two have an axis of bands."""
_MAX_INFLATION = 100
"""A file that unpacks to over 256 MB may be at most this many times smaller than its content."""
_DAMAGE = (
    ValueError, EOFError, MemoryError, RuntimeError, SyntaxError, TypeError, TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class _Metadata(BaseModel):
    """The JSON text under the key `metadata`."""

    model_config = ConfigDict(defer_build=True)

    name: str
    fov: tuple[FiniteFloat, FiniteFloat, FiniteFloat] | None
    definitions: dict[str, str]
    report: dict[str, Any]
    phantom: Subject | None = None


def write(result: Result, path: Path, request: Request) -> None:
    """Write every array at full precision, uncompressed."""
    acquisition = result._acquisition_for(request)
    metadata = {
        "name": acquisition.name,
        "fov": None if acquisition.fov is None else [float(size) for size in acquisition.fov],
        "definitions": dict(acquisition.definitions),
        "report": result.report.model_dump(),
        "phantom": None if acquisition.subject is None else acquisition.subject.model_dump(),
    }
    arrays: dict[str, Any] = {_VERSION_KEY: FORMAT_VERSION, "signal": to_numpy(result.signal)}
    arrays |= {name: getattr(acquisition, name) for name in (*_ARRAYS, "refocused")}
    arrays |= {name: values for name in _OPTIONAL if np.any(values := getattr(acquisition, name))}
    arrays |= {_LABEL + name: values for name, values in acquisition.labels.items()}
    with path.open("wb") as file:
        np.savez(file, metadata=json.dumps(metadata, default=float), **arrays)


def has_array(path: str | os.PathLike[str], name: str) -> bool:
    """Whether `path` is an .npz with an array of that name, such as the version of one of our formats."""
    try:
        if not Path(path).is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            return f"{name}.npy" in archive.namelist()
    except (OSError, *_DAMAGE):
        return False


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is an archive that claims to hold a result."""
    return has_array(path, _VERSION_KEY)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        if not path.is_file():
            raise PdgxError(f"{path}: no such file; give an .npz that pdgx wrote.")
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > max(2**28, _MAX_INFLATION * path.stat().st_size):
                raise PdgxError(f"{path}: unpacks to {size} bytes, far beyond its size; store it uncompressed.")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except (OSError, *_DAMAGE) as error:
        cause = " ".join(str(error).split())
        raise PdgxError(f"{path}: not a readable .npz of plain arrays ({cause}); save the result again.") from None


def _read_report(fields: dict[str, Any], path: Path) -> Report:
    options = fields.get("options")
    if isinstance(options, dict) and (unknown := [name for name in options if name not in Options.model_fields]):
        warn(f"{path}: the settings {', '.join(map(repr, unknown))} are from a newer pdgx and are left out.")
        fields = fields | {"options": {name: value for name, value in options.items() if name not in unknown}}
    return Report.model_validate(fields)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote as .npz. Nothing is unpickled."""
    if not isinstance(path, str | os.PathLike):
        raise PdgxError(f"{path!r} is not a path; give the name of an .npz that pdgx wrote.")
    file = Path(os.path.expanduser(path))
    arrays = _read_arrays(file)

    def damaged(cause: str) -> PdgxError:
        return PdgxError(f"{file}: {cause}; save the result again.")

    def take(name: str, shape: tuple[int, ...], kind: type) -> np.ndarray:
        if name not in arrays:
            raise damaged(f"the array {name!r} is missing")
        values = arrays[name]
        if values.shape != shape or not np.can_cast(values.dtype, kind, "same_kind"):
            raise damaged(f"{name!r} is {values.dtype} {values.shape} where {kind.__name__} {shape} is needed")
        if not np.isfinite(values).all():
            raise damaged(f"{name!r} holds NaN or infinity")
        return values.astype(kind, copy=False)

    if _VERSION_KEY not in arrays:
        raise PdgxError(f"{file}: not a pdgx result, as it has no {_VERSION_KEY!r}; give a file that save() wrote.")
    if (version := int(take(_VERSION_KEY, (), int))) != FORMAT_VERSION:
        raise PdgxError(f"{file}: result format {version}, but this pdgx reads format {FORMAT_VERSION}; upgrade pdgx.")
    signal = arrays.get("signal", np.zeros(()))
    if signal.ndim != 2 or signal.dtype.kind != "c" or signal.shape[1] == 0:
        raise damaged("'signal' is not a complex array of (samples, coils)")
    lengths = {"samples": len(signal), "readouts": np.size(arrays.get("count", ()))}
    fields = {name: take(name, (lengths[axis], *rest), kind) for name, (axis, rest, kind) in _ARRAYS.items()}
    if np.any(fields["count"] < 1) or fields["count"].sum(dtype=float) != len(signal):
        raise damaged(f"'count' does not add up to the {len(signal)} samples of 'signal'")
    bands = np.shape(arrays.get("band_offset", 0.0))[1:2] or (1,)
    for name, kind in _OPTIONAL.items():
        shape = (lengths["readouts"], *(max(size, 1) for size in bands if kind is float))
        if name in arrays or name != "chosen":
            fields[name] = take(name, shape, kind) if name in arrays else np.zeros(shape, kind)
    if "refocused" in arrays:
        fields["refocused"] = take("refocused", (lengths["readouts"],), float)
    else:
        # Without it, each shot counts from its first sample.
        _, leaders, shot = np.unique(fields["shot"], return_index=True, return_inverse=True)
        fields["refocused"] = fields["times"][(np.cumsum(fields["count"]) - fields["count"])[leaders]][shot]
    labels = {
        name.removeprefix(_LABEL): take(name, (lengths["readouts"],), int) for name in arrays if name.startswith(_LABEL)
    }
    try:
        metadata = _Metadata.model_validate(json.loads(str(arrays.get("metadata"))))
        report = _read_report(metadata.report, file)
    except ValidationError as error:
        problem = error.errors()[0]
        raise damaged(f"metadata {'.'.join(map(str, problem['loc']))!r}: {problem['msg']}") from None
    except (ValueError, RecursionError):
        raise damaged("'metadata' is missing or not JSON") from None
    acquisition = Acquisition(
        **fields,
        labels=labels,
        name=metadata.name,
        fov=metadata.fov,
        definitions=metadata.definitions,
        subject=metadata.phantom,
    )
    return Result(signal, report, acquisition, metadata.phantom)
