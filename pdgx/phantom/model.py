"""The voxel model."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pdgx.arrays import Array, is_foreign


@dataclass(frozen=True, eq=False, kw_only=True)
class Phantom:
    """A list of voxels of one size and shape. Voxels may overlap, as water and fat do.

    After construction every per-voxel field has its full shape, and Torch or CuPy arrays are still that.
    """

    positions: Array
    """(voxels, 3) centres in m."""
    voxel_size: Array = (1e-3, 1e-3, 1e-3)
    """(3,) in m along the voxel's own axes."""
    voxel_shape: Literal["box", "sinc", "point"] = "box"
    orientation: Array = None
    """(3, 3); column a is the unit vector of the voxel's axis a. The identity by default."""
    pd: Array = 1.0
    t1: Array = 1.0
    t2: Array = 0.1
    t2dash: Array = math.inf
    diffusion: Array = 0.0
    b0: Array = 0.0
    chemical_shift: Array = 0.0
    b1: Array = 1.0
    """Stored as (voxels,) for one channel or (channels, voxels); real or complex."""
    coils: Array = None
    """None, or (coils, voxels)."""
    name: str = ""

    def __post_init__(self) -> None:
        def put(name: str, value: Array) -> None:
            object.__setattr__(self, name, value)

        if not is_foreign(self.positions):
            put("positions", np.asarray(self.positions, float).reshape(-1, 3))
        put("voxel_size", np.broadcast_to(np.asarray(self.voxel_size, float), 3))
        put("orientation", np.eye(3) if self.orientation is None else np.asarray(self.orientation, float))
        for name in ("pd", "t1", "t2", "t2dash", "diffusion", "b0", "chemical_shift", "b1"):
            value = getattr(self, name)
            if not is_foreign(value):
                put(name, np.asarray(value) + np.zeros(len(self)))

    def __len__(self) -> int:
        return int(self.positions.shape[0])
