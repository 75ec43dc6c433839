"""MRzero's voxel-grid phantoms: the .npz of maps, and the .mat of one array."""

from typing import Any

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.phantom.fields import as_numbers, as_vector
from pdgx.phantom.formats.faults import diffusivity, has_density, positive_times
from pdgx.phantom.grid import Grid, occupied_cells
from pdgx.phantom.limits import check_channels
from pdgx.phantom.model import Phantom
from pdgx.phantom.volume import as_double

_TIMES = {"T1_map": "t1", "T2_map": "t2", "T2dash_map": "t2dash"}
_REQUIRED = ("PD_map", *_TIMES, "D_map")
KEYS = (*_REQUIRED, "B0_map", "B1_map", "FOV")
_LEAST_DENSITY = 1e-6


def from_archive(arrays: dict[str, Any], name: str) -> Phantom:
    """From maps indexed [x, y, z], under `KEYS`."""
    if missing := [key for key in _REQUIRED if key not in arrays]:
        raise PdgxError(f"{name}: {missing[0]} is missing; an MRzero phantom needs {', '.join(_REQUIRED)}.")
    fov = as_vector(arrays.get("FOV", 0.192), f"{name}: FOV", positive=True)
    density = as_numbers(arrays["PD_map"], f"{name}: PD_map")
    if density.ndim not in (2, 3) or density.size == 0:
        raise PdgxError(f"{name}: PD_map has shape {density.shape}; give a map indexed [x, y, z].")
    shape = (*density.shape, 1)[:3]
    grid = Grid.centred(shape, fov / shape, name)
    cells = occupied_cells(has_density(density.reshape(shape), f"{name}: PD_map", _LEAST_DENSITY), name)

    def values(key: str, default: float = 0.0) -> Any:
        if key not in arrays:
            return default
        place, channelled = f"{name}: {key}", key == "B1_map"
        array = as_numbers(arrays[key], place, complex_allowed=channelled)
        if array.shape == density.shape:
            return as_double(array.reshape(shape)[cells])
        if not channelled or array.shape[1:] != density.shape:
            raise PdgxError(f"{place} has shape {array.shape} but PD_map has {density.shape}; give maps on one grid.")
        check_channels(len(array), cells[0].size, place)
        return as_double(array.reshape(len(array), *shape)[:, cells[0], cells[1], cells[2]])

    fields: dict[str, Any] = {field: positive_times(values(key), f"{name}: {key}") for key, field in _TIMES.items()}
    phantom = Phantom(
        grid.centres(cells),
        pd=values("PD_map"),
        diffusion=diffusivity(values("D_map"), f"{name}: D_map"),
        b0=values("B0_map"),
        b1=values("B1_map", 1.0),
        name=name,
        **fields,
        **grid.geometry(),
    )
    if absent := [key for key in ("B0_map", "B1_map") if key not in arrays]:
        warn(f"{name} has no {' or '.join(absent)}; pdgx takes a uniform field where MRzero would make up maps.")
    return phantom


def from_matlab(array: np.ndarray, name: str) -> Phantom:
    """From density, T1, T2, B0 and B1 along the last axis, with the size, T2' and diffusion that MRzero supplies."""
    if array.ndim not in (3, 4) or array.shape[-1] != 5:
        raise PdgxError(
            f"{name}: its array has shape {array.shape}; an MRzero phantom is [x, y, 5] or [x, y, z, 5] (density, T1, "
            "T2, B0, B1). For other maps use Phantom.from_maps or Phantom.from_labels."
        )
    arrays = dict(zip(("PD_map", "T1_map", "T2_map", "B0_map", "B1_map"), np.moveaxis(array, -1, 0), strict=True))
    if np.iscomplexobj(array):  # one type serves all five maps, but only B1 has a phase
        arrays |= {key: value.real for key, value in arrays.items() if not value.imag.any()}
    uniform = {key: np.broadcast_to(value, array.shape[:-1]) for key, value in (("T2dash_map", 0.03), ("D_map", 1.0))}
    return from_archive(arrays | uniform | {"FOV": (0.2, 0.2, 0.008)}, name)
