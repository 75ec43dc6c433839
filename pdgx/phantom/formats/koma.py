"""KomaMRI's lists of spins."""

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.phantom.formats.faults import has_density, positive_times, reversible_time
from pdgx.phantom.formats.hdf5 import Store
from pdgx.phantom.grid import occupied_cells
from pdgx.phantom.limits import check_voxels
from pdgx.phantom.model import Phantom
from pdgx.phantom.volume import as_double

_NO_DECAY = 1e6  # s; KomaMRI's default time
_READ = ("ρ", "T1", "T2", "T2s", "Δw")
_DIFFUSION = ("Dλ1", "Dλ2", "Dθ")


def read_koma(store: Store) -> Phantom:
    """Point voxels without a size. Spins with no density are left out."""
    name, shape = store.name, store.shape("/position/x")
    if len(shape) != 1:
        raise PdgxError(f"{name}: /position/x has shape {shape}; give one value per spin.")
    check_voxels(shape[0], name)

    def vector(key: str, default: float) -> np.ndarray:
        if key not in store:
            return np.broadcast_to(default, shape)
        if store.shape(key) != shape:
            raise PdgxError(
                f"{name}: {key} has shape {store.shape(key)} but there are {shape[0]} spins; give one each."
            )
        return as_double(store.array(key))

    density = vector("/contrast/ρ", 1.0)
    spins = occupied_cells(has_density(density, f"{name}: ρ"), name)
    t1, t2 = (positive_times(vector(f"/contrast/{key}", _NO_DECAY)[spins], f"{name}: {key}") for key in ("T1", "T2"))
    t2_star = vector("/contrast/T2s", _NO_DECAY)[spins]
    if (t2_star < 0).any() or np.isnan(t2_star).any():
        raise PdgxError(f"{name}: T2s is negative or NaN; give times in s, or 0 for no reversible decay.")
    phantom = Phantom(
        np.stack([vector(f"/position/{axis}", 0.0)[spins] for axis in "xyz"], axis=1),
        voxel_size=0.0,
        voxel_shape="point",
        pd=density[spins],
        t1=t1,
        t2=t2,
        t2dash=reversible_time(np.where(t2_star > 0, 1 / t2_star, 0.0), 1 / t2),
        b0=vector("/contrast/Δw", 0.0)[spins] / (2 * np.pi),
        name=name,
    )
    if motions := store.names("/motion"):
        kinds = sorted({store.text(f"/motion/{motion}/action", "type") or motion for motion in motions})
        warn(f"{name}: its motion ({', '.join(kinds)}) is not simulated; the spins stay where they start.")
    others = [key for key in store.names("/contrast") if key not in _READ]
    others = [key for key in others if key not in _DIFFUSION or vector(f"/contrast/{key}", 0.0).any()]
    others += [key for key in store.names("/") if key not in ("position", "contrast", "motion")]
    if others:
        hint = "; set isotropic diffusion with phantom.replace(diffusion=...)" if set(others) & set(_DIFFUSION) else ""
        warn(f"{name}: {', '.join(map(repr, others))} is not simulated{hint}.")
    return phantom
