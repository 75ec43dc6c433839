"""The table of coefficients that the graph's edges point into, for some voxels and a run of steps at a time."""

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.indexing import members, starts_of
from pdgx.rf.operator import RfOperator, Solvable
from pdgx.rf.transitions import FROM_AFFINE, SP, SZ, TRANSITIONS
from pdgx.voxels.model import Voxels
from pdgx.voxels.pools import equilibrium

_BYTES_PER_SOLVE, _BYTES_IF_FUSED = 256, 96
"""Of the temporary arrays that lead from one lane's spin to its coefficients; and where one kernel does that."""


class Coefficients:
    """What the pulses do to some voxels, at nodes that lie at `offsets` from their centres, before RF phases.

    A solve has TRANSITIONS rows for each tap or pair of pools. A step's coefficients are the operator's `mixture` of
    its solves, which follow one another in the table. Variant -1 is the initial state.
    """

    def __init__(
        self,
        operator: RfOperator,
        backend: Backend,
        pulses: list[Solvable],
        voxels: Voxels,
        offsets: np.ndarray,
    ) -> None:
        self._operator, self._backend, self._pulses = operator, backend, pulses
        self._voxels, self._offsets = voxels, offsets
        self._whole: tuple[Array, np.ndarray] | None = None

    def of(self, variant: np.ndarray) -> tuple[Array, np.ndarray]:
        """A (rows, nodes, voxels) table for steps that play (steps,) `variant`, and each step's first row."""
        leader = self._operator.solves[0][variant + 1]
        if self._operator.keeps_table:
            self._whole = self._whole or self._table(np.flatnonzero(self._operator.solved_rows) - 1)
        table, solved = self._whole or self._table(np.unique(leader))
        return table, starts_of(self._operator.solved_rows[solved + 1])[np.searchsorted(solved, leader)]

    def mixed(self, variant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same on the host, with the solves of each variant mixed into one."""
        operator, (table, row_start) = self._operator, self.of(variant)
        if not operator.amplitudes:
            return table, row_start
        played, first, place = np.unique(variant, return_index=True, return_inverse=True)
        rows, counts, blocks = operator.row_count[played + 1], operator.solves[1][played + 1], []
        weights = operator.mixture(self._backend)[played + 1].astype(table.dtype)
        groups = members(row_start[first])
        for group in groups:
            start, count, size = row_start[first[group[0]]], counts[group[0]], rows[group[0]]
            blocks.append(weights[group, :count] @ table[start : start + count * size].reshape(count, -1))
        order, starts = np.concatenate(groups), np.empty(len(played), np.int64)
        starts[order] = starts_of(rows[order])[:-1]
        return np.concatenate([each.reshape(-1, *table.shape[1:]) for each in blocks]), starts[place]

    def _table(self, variants: np.ndarray) -> tuple[Array, np.ndarray]:
        """The solves of some sorted variants, and those variants."""
        backend, operator, count = self._backend, self._operator, len(self._voxels)
        signature, xp = np.append(-1, operator.pulse_table.signature)[variants + 1], backend.xp
        blocks, places, used = [], [], 0
        for group in members(signature):
            chosen, nodes = variants[group], operator.amplitudes.get(signature[group[0]])
            if chosen[0] < 0:
                points, node, own = self._offsets, np.arange(len(self._offsets)), [self._initial_state()]
            else:
                points, node = operator.distinct_nodes(signature[group[0]], self._offsets)
                amplitude = None if nodes is None else np.tile(nodes, len(chosen))
                own = self._direct(chosen if nodes is None else np.repeat(chosen, len(nodes)), amplitude, points)
            blocks += [xp.reshape(block, (-1, count)) for block in own]
            size = sum(block.shape[0] for block in blocks[-len(own) :])
            places.append((np.arange(used, used + size, len(points))[:, None] + node).ravel())
            used += size
        # Nodes that share a point are copied out last, so that the large table is written once.
        place = np.concatenate(places)
        table = blocks[0] if len(blocks) == 1 else xp.concat(blocks)
        table = table if len(place) == used else backend.take(table, place)
        return xp.reshape(table, (-1, len(self._offsets), count)), variants

    def _initial_state(self) -> Array:
        backend, xp = self._backend, self._backend.xp
        start = backend.array(FROM_AFFINE[:, :, 3]) @ xp.astype(self._voxels.initial, xp.complex128)
        if lineshapes := self._voxels.lineshapes:  # they start as the water does, and a semisolid has only Mz
            kept = np.zeros((1 + len(lineshapes), 1 + len(lineshapes), TRANSITIONS, 1))
            kept[:, 0, SZ], kept[:, 0, SP, 0] = 1.0, [each is None for each in (None, *lineshapes)]
            sizes = xp.astype(equilibrium(backend, self._voxels)[:, None, None, :] * backend.array(kept), xp.complex128)
            start = xp.reshape(sizes * start, (-1, len(self._voxels)))
        start = xp.astype(start, backend.complex)[:, None, :]
        return xp.concat([start] * len(self._offsets), axis=1)

    def _direct(self, variants: np.ndarray, amplitude: np.ndarray | None, offsets: np.ndarray) -> list[Array]:
        """Solve variants of one signature, as many at a time as memory allows."""
        operator, backend, table = self._operator, self._backend, self._operator.pulse_table
        signature = int(table.signature[variants[0]])
        taps = operator.taps[signature]
        lanes = operator.pools**2 * len(self._voxels) * (len(offsets) if taps is None else len(taps.grid))
        fused = backend.name == "numba" and backend.xp is np and operator.pools == 1 and table.drift is None
        size, blocks = max(backend.chunk_bytes // ((_BYTES_IF_FUSED if fused else _BYTES_PER_SOLVE) * lanes), 1), []
        for first in range(0, len(variants), size):
            part = slice(first, first + size)
            arguments = (backend, signature, self._pulses[signature], variants[part], self._voxels, offsets)
            given = None if amplitude is None else amplitude[part]
            if len(table.signature) > size:  # too many solves to keep a record of
                reads = table.amplitude if given is None else None, table.frequency_change, table.tilt_change
                blocks.append(backend.checkpoint(operator.transitions, *arguments, given, reads=reads))
            else:
                blocks.append(operator.transitions(*arguments, given))
        return blocks
