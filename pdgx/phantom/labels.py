"""Phantoms from a volume of labels and a table of tissues."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from pdgx.errors import PdgxError, warn
from pdgx.phantom.fields import as_path, like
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
    phantom = on_grid(grid, cells, columns, fields)
    if "b0" in fields and columns["b0"].any():
        return phantom.replace(b0=phantom.b0 + like(columns["b0"], phantom.b0))
    return phantom


def _table(tissues: Any) -> dict[int, Tissue]:
    place = "from_labels: tissues"
    if isinstance(tissues, str | os.PathLike):
        path = as_path(tissues, place, "a path")
        place, tissues = path.name, read_json(path)
    try:
        table = TypeAdapter(dict[int, Tissue]).validate_python(
            dict(tissues) if isinstance(tissues, Mapping) else tissues
        )
    except ValidationError as error:
        raise schema_refusal(error, place) from None
    for label, tissue in table.items():
        if tissue.pd > 0 and not (tissue.t1 and tissue.t2 and tissue.t2dash):
            raise PdgxError(f"{place}: label {label} needs positive times t1 and t2 in s; or give it pd=0.")
    return table
