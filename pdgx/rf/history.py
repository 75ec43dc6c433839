"""What has happened to a voxel since the pulse before, as a change of the next pulse's transitions.

The replay knows relaxation, diffusion and precession. Whatever else acts between two pulses is linear in the states
too, so it goes into their coefficients. Transitions are (variants, to, from, TRANSITIONS, points, voxels), between
pools.
"""

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.rf.exchange import free_pools
from pdgx.rf.signature import PulseTable
from pdgx.rf.transitions import CARRIES, MP, MZ, PP, PZ, SP, SZ, TRANSITIONS, WINDING, ZP, ZZ
from pdgx.timeline.drifts import turns_between
from pdgx.voxels.model import Voxels
from pdgx.voxels.pools import equilibrium, pools_of


def with_history(backend: Backend, table: PulseTable, variants: np.ndarray, voxels: Voxels, block: Array) -> Array:
    """The transitions of some variants after the voxels' own phases, fresh spins, and exchange between pools."""
    xp, turn = backend.xp, None
    if table.drift is not None and table.times is not None:
        turn = turns_between(table.drift, backend, table.times[variants, 0], table.times[variants, 1], voxels)
    if table.fresh is not None and table.fresh[variants].any():
        kept = backend.array(~table.fresh[variants, None], backend.complex)
        turn = kept if turn is None else kept * turn
    if turn is not None:
        turn, rows = turn[:, None, None, None, :], list(xp.unstack(block, axis=3))
        for row in np.flatnonzero(CARRIES).tolist():
            rows[row] = rows[row] * (turn if CARRIES[row] > 0 else xp.conj(turn))
        if voxels.renewal is not None or table.fresh is not None:
            fresh = xp.astype(turn == 0, backend.complex)
            _feed(backend, rows, rows, fresh * xp.astype(equilibrium(backend, voxels), backend.complex)[:, None, :])
            rows[ZP], rows[ZZ] = rows[ZP] * (1 - fresh), rows[ZZ] * (1 - fresh)
        block = xp.stack(rows, axis=3)
    return block if table.wait is None else _exchanged(backend, block, table.wait[variants], voxels)


def from_origin(
    backend: Backend, table: PulseTable, variants: np.ndarray, voxels: Voxels, offsets: np.ndarray, block: Array
) -> Array:
    """(variants, couplings, TRANSITIONS, nodes, voxels) transitions, for states that count from the step's origin.

    Precession up to the centre, and back after the pulse, does to each lane what a change of the RF phase does.
    """
    if table.beyond is None or not (beyond := table.beyond[variants]).any():
        return block
    centres = backend.array(beyond) @ backend.xp.concat([voxels.position, voxels.frequency[None, :]])
    cycles = centres[:, None, :] + backend.array(beyond[:, :3] @ offsets.T)[:, :, None]
    return block * backend.phasor(cycles[:, None, None, :, :] * backend.array(-1.0 * WINDING[:, None, None]))


def _feed(backend: Backend, rows: list[Array], before: list[Array], mz: Array) -> None:
    """Add to the source's `rows` what the transitions `before` make of some Mz in each pool."""
    water = backend.array(np.eye(rows[0].shape[2], 1)[..., None], backend.complex)
    for row, source in ((ZP, SP), (ZZ, SZ)):
        rows[source] = rows[source] + water * backend.xp.sum(before[row] * mz, axis=2, keepdims=True)


def _exchanged(backend: Backend, block: Array, wait: np.ndarray, voxels: Voxels) -> Array:
    xp, (waits, which), before = (
        backend.xp,
        np.unique(wait, return_inverse=True),
        list(backend.xp.unstack(block, axis=3)),
    )
    maps = free_pools(backend, voxels.r1, voxels.r2, pools_of(voxels), waits)
    across, along = (backend.take(xp.astype(each, backend.complex), which)[:, None, :, :, None, :] for each in maps)
    mirrored, mixing = xp.conj(across), along[:, :, :, :-1, ...]
    factors, rows = {PP: across, PZ: across, MP: mirrored, MZ: mirrored, ZP: mixing, ZZ: mixing}, list(before)
    for row in (each for each in range(TRANSITIONS) if each in factors):
        rows[row] = sum(before[row][:, :, k : k + 1, ...] * factors[row][:, :, k, ...] for k in range(block.shape[2]))
    _feed(backend, rows, before, along[:, :, :, -1, ...])
    return xp.stack(rows, axis=3)
