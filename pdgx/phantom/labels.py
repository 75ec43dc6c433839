"""Phantoms from a volume of labels and a table of tissues."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from pdgx.arrays import Array, is_foreign, to_numpy
from pdgx.errors import PdgxError, warn
from pdgx.phantom.fields import as_path, join_voxels, take_voxels
from pdgx.phantom.formats.faults import schema_refusal
from pdgx.phantom.grid import occupied_cells
from pdgx.phantom.maps import leading_map, on_grid
from pdgx.phantom.model import Phantom
from pdgx.text import read_json


class Tissue(BaseModel):
    """One row of a tissue table, in the units of `Phantom`. Only a tissue with density needs its times."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str = ""
    pd: float = Field(1.0, ge=0, allow_inf_nan=False)
    t1: float | None = Field(None, ge=0)
    t2: float | None = Field(None, ge=0)
    t2dash: float = Field(math.inf, ge=0)
    diffusion: float = Field(0.0, ge=0, allow_inf_nan=False)
    b0: float = Field(0.0, allow_inf_nan=False)
    chemical_shift: float = Field(0.0, allow_inf_nan=False)


def from_labels(labels: Any, tissues: Any, affine: Any, voxel_size: Any, fields: dict[str, Any]) -> Phantom:
    """See `Phantom.from_labels`."""
    tissues, arrays = _without_arrays(tissues)
    table = _table(tissues)
    volume, grid, place = leading_map(labels, affine, voxel_size, "from_labels: labels")
    present = np.unique(volume)
    if np.iscomplexobj(present) or not np.isfinite(present).all() or np.abs(present - np.rint(present)).max() > 1e-3:
        raise PdgxError(f"{place} holds values that are not whole numbers; for densities use Phantom.from_maps.")
    numbers = [round(float(label)) for label in present]
    if unknown := [number for number in numbers if number not in table and number != 0]:
        warn(f"{place}: the labels {unknown!r:.80} are not in the tissue table and are left out; pd=0 says so.")
    rows = [table.get(number, Tissue.model_validate({"pd": 0})) for number in numbers]
    cells = occupied_cells(np.isin(volume, present[[row.pd > 0 for row in rows]]), place)
    row_of_cell = np.searchsorted(present, volume[cells])
    columns = {
        key: np.array([getattr(row, key) for row in rows], float)[row_of_cell]
        for key in Tissue.model_fields
        if key != "name"
    }
    for key, given in arrays.items():
        entries = [
            given.get(number, np.array([getattr(row, key)], float)) for number, row in zip(numbers, rows, strict=True)
        ]
        columns[key] = take_voxels(join_voxels(entries, 0), row_of_cell, 0)
    phantom = on_grid(grid, cells, columns, fields)
    if "b0" not in fields:
        return phantom
    both = join_voxels([phantom.b0[None, :], columns["b0"][None, :]], 0)
    return phantom.replace(b0=both[0, :] + both[1, :])


def _without_arrays(tissues: Any) -> tuple[Any, dict[str, dict[int, Array]]]:
    """The table with plain numbers for its Torch or CuPy scalars, and those by field and label, each as (1,)."""
    arrays: dict[str, dict[int, Array]] = {}
    if not isinstance(tissues, Mapping):
        return tissues, arrays
    plain = {label: dict(row) if isinstance(row, Mapping) else row for label, row in tissues.items()}
    for label, row in plain.items():
        for key, value in row.items() if isinstance(row, dict) else ():
            if is_foreign(value) and value.ndim == 0 and str(label).lstrip("-").isdecimal():
                row[key] = to_numpy(value).item()
                arrays.setdefault(key, {})[int(label)] = value[None]
    return plain, arrays


def _table(tissues: Any) -> dict[int, Tissue]:
    place = "from_labels: tissues"
    if isinstance(tissues, str | os.PathLike):
        path = as_path(tissues, place, "a path")
        place, tissues = path.name, read_json(path)
    try:
        table = TypeAdapter(dict[int, Tissue]).validate_python(tissues)
    except ValidationError as error:
        raise schema_refusal(error, place) from None
    for label, tissue in table.items():
        if tissue.pd > 0 and not (tissue.t1 and tissue.t2 and tissue.t2dash):
            raise PdgxError(f"{place}: label {label} needs positive times t1 and t2 in s; or give it pd=0.")
    return table
