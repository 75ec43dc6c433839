"""JEMRIS samples."""

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.phantom.fields import as_vector
from pdgx.phantom.formats.faults import has_density, reversible_time
from pdgx.phantom.formats.hdf5 import Store
from pdgx.phantom.grid import Grid, occupied_cells
from pdgx.phantom.limits import check_grid
from pdgx.phantom.model import Phantom
from pdgx.phantom.volume import as_double


def read_jemris(store: Store) -> Phantom:
    """Point voxels from [z, y, x, 5] or [y, x, 5] of M0, R1, R2, R2* (1/ms) and off-resonance (rad/s)."""
    name, shape = store.name, store.shape("/sample/data")
    if len(shape) == 5:
        raise PdgxError(f"{name}: has exchanging pools, which are not simulated; export each pool as its own sample.")
    if "/sample/resolution" not in store:
        raise PdgxError(f"{name}: has no /sample/resolution, so it is a spin list; export the sample on a grid.")
    if len(shape) not in (2, 3, 4) or shape[-1] != 5:
        raise PdgxError(f"{name}: /sample/data has shape {shape}; a sample is [z, y, x, 5] or [y, x, 5].")
    counts = (*shape[-2::-1], 1, 1)[:3]
    check_grid(counts, name)

    def lengths(key: str) -> np.ndarray:
        return 1e-3 * as_vector(store.array(key).squeeze(), f"{name}: {key}") if key in store else np.zeros(3)

    size = lengths("/sample/resolution")
    size[(size == 0) & (np.array(counts) == 1)] = 1e-3
    if (size <= 0).any():
        raise PdgxError(f"{name}: /sample/resolution is {(1e3 * size).tolist()}; give three positive lengths in mm.")
    origin = lengths("/sample/offset") - (np.array(counts) - 1) / 2 * size
    grid = Grid.from_affine(counts, np.column_stack([np.diag(size), origin]), name)
    maps = store.array("/sample/data").T.reshape(5, *counts)
    cells = occupied_cells(has_density(maps[0], f"{name}: M0"), name)
    pd, *rates, frequency = as_double(maps[:, cells[0], cells[1], cells[2]])
    for key, rate in zip(("R1", "R2", "R2*"), rates, strict=True):
        if not (good := (rate >= 0) & (rate < np.inf)).all():
            raise PdgxError(f"{name}: {key} is {rate[np.argmin(good)]:g} in /sample/data; give rates of at least 0.")
    if (typical := np.median(rates[0])) > 0.1:
        warn(f"{name}: R1 is typically {typical:g}; /sample/data holds rates in 1/ms, not times or rates in 1/s.")
    r1, r2, r2_star = 1e3 * np.abs(rates)
    return Phantom(
        grid.centres(cells),
        voxel_size=size,
        voxel_shape="point",
        pd=pd,
        t1=1 / r1,
        t2=1 / r2,
        t2dash=reversible_time(r2_star, r2),
        b0=frequency / (2 * np.pi),
        name=name,
    )
