"""`pdgx.rf.grid.transitions` for the CPU, where a kernel writes them straight into the table."""

import numpy as np

from pdgx.backends import numba_bank, numba_bloch, numba_series
from pdgx.compute.backend import Backend
from pdgx.compute.simd import WIDTH
from pdgx.rf.bank import Bank
from pdgx.rf.bloch import TimeSteps
from pdgx.rf.grid import SpinGrid, grid_of


def transitions(
    backend: Backend, pulse: TimeSteps | Bank, grid: SpinGrid, relaxation: bool, single: bool
) -> np.ndarray:
    """(variants, TRANSITIONS, points, voxels)."""
    variants, points, voxels = grid.shape
    if 2 * voxels <= WIDTH and variants * points > 1:  # so few voxels would leave most of a vector empty
        table = transitions(backend, pulse, grid_of(grid.spins(backend)), relaxation, single)
        return table.reshape(-1, *grid.shape).swapaxes(0, 1)
    if isinstance(pulse, Bank):
        return numba_bank.transitions(pulse, grid, backend.complex)
    single = single and backend.dtype == "float32"
    if single and (series := numba_series.transitions(pulse, grid, relaxation)) is not None:
        return series
    return numba_bloch.transitions(pulse, grid, relaxation, single).astype(backend.complex, copy=False)
