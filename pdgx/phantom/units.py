"""Warnings for values that were probably given in the wrong unit."""

import math

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.errors import warn

# Field -> (above, below, unit, guess). Times past the upper end are taken to mean "no decay".
_SUSPECT = {
    "t1": (30.0, 1e4, "s", "if it is in ms, divide by 1000"),
    "t2": (10.0, 5e3, "s", "if it is in ms, divide by 1000"),
    "t2dash": (10.0, 5e3, "s", "if it is in ms, divide by 1000"),
    "diffusion": (1e-5, math.inf, "m²/s", "water has 3e-9; multiply mm²/s by 1e-6, and 1e-3 mm²/s by 1e-9"),
    "b0": (1e6, math.inf, "Hz", "give the offset from the Larmor frequency"),
    "chemical_shift": (50.0, math.inf, "ppm", "fat has -3.4; an offset in Hz belongs in b0"),
    "b1": (10.0, math.inf, "times the nominal field", "if it is in percent, divide by 100"),
}


def warn_of_unit_slip(name: str, value: Array, owner: str) -> None:
    """Warn if a stored field is far outside what an MRI object has. A few outliers in a map do not count."""
    if name in ("positions", "voxel_size"):
        host = to_numpy(value)
        largest = max(host.max(), -host.min())
        if largest >= (2.0 if name == "positions" else 0.5):
            warn(f"{owner}: {name} reaches {largest:g} m; if it is in mm, divide by 1000.")
    elif name in _SUSPECT:
        above, below, unit, guess = _SUSPECT[name]
        host = to_numpy(value)
        if host.dtype.kind != "c" and max(host.max(), -host.min()) <= above:
            return
        size = np.abs(host)
        suspect = size[(size > above) & (size < below)]
        if 2 * suspect.size >= np.count_nonzero((size > 0) & (size < below)) > 0:
            warn(f"{owner}: {name} is typically {np.median(suspect):g} {unit}; {guess}.")
