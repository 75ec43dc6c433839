"""The RF operator: how each distinct pulse is solved, and the transitions that it gives."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.indexing import distinct
from pdgx.rf.bank import Bank
from pdgx.rf.bloch import TimeSteps, discretise
from pdgx.rf.exchange import solve_pool_steps
from pdgx.rf.exchange_steps import PoolSteps, discretise_pools
from pdgx.rf.grid import SpinGrid, from_affine
from pdgx.rf.history import from_origin, with_history
from pdgx.rf.models import RfModel
from pdgx.rf.signature import PulseTable
from pdgx.rf.taps import Taps
from pdgx.rf.transitions import TRANSITIONS
from pdgx.voxels.model import Voxels
from pdgx.voxels.pools import pools_of

Solvable = TimeSteps | PoolSteps | Bank
"""A signature, ready to be solved."""
_FEW_VARIANTS, _OFTEN = 64, 3
"""A table of all variants is kept if they are this few, or if each is played this often on average."""
_TRIED_VARIANTS = 32
"""On which the precession during a pulse is measured, besides the extreme ones."""


@dataclass(frozen=True, eq=False)
class RfOperator:
    """How each signature is solved."""

    pulse_table: PulseTable
    model: RfModel
    relaxation: bool
    time_steps: tuple[int, ...]
    """Per signature: how finely it is cut."""
    taps: tuple[Taps | None, ...]
    """Per signature; None where the pulse keeps each state's order."""
    banks: Mapping[int, Bank] = field(default_factory=dict)
    """By signature; the others are solved for every lane."""
    amplitudes: Mapping[int, np.ndarray] = field(default_factory=dict)
    """By signature: the few amplitudes at which it is solved, where its many variants are interpolated from those."""
    shared: np.ndarray | None = field(default=None, kw_only=True)
    """(variants,) the variant whose solve each one uses, if not its own; see `sparing`."""
    pools: int = 1
    """With the water. Each pair of them has its own transitions, as each tap has."""
    single: frozenset[int] = frozenset()
    """The signatures for which a solve in single precision is exact enough."""

    @functools.cached_property
    def row_count(self) -> np.ndarray:
        """(variants + 1,) the rows of coefficients of the initial state and of each variant."""
        taps = np.array([1 if each is None else len(each.shifts) for each in self.taps], np.int64)
        return TRANSITIONS * self.pools**2 * np.append(1, taps[self.pulse_table.signature])

    def sparing(self, table: PulseTable) -> "RfOperator":
        """For the same variants on the host, where those that only derivatives tell apart share one solve."""
        family = replace(table, apart=None).family
        first, kind = distinct(family, table.amplitude)
        families, kinds = (np.bincount(table.signature[each]) for each in (distinct(family)[0], first))
        amplitudes = {i: x for i, x in self.amplitudes.items() if len(x) * families[i] < kinds[i]}
        return replace(self, pulse_table=replace(table, apart=None), amplitudes=amplitudes, shared=first[kind])

    @functools.cached_property
    def solves(self) -> tuple[np.ndarray, np.ndarray]:
        """(variants + 1,) for the initial state and each variant: the variant whose solves it uses, and their
        number."""
        table = self.pulse_table
        own = np.arange(len(table.signature)) if self.shared is None else self.shared
        counts = np.array([len(self.amplitudes.get(each, [0])) for each in range(len(self.taps))], np.int64)[
            table.signature
        ]
        leader = np.unique(table.family, return_index=True)[1][table.family]
        return np.append(-1, np.where(counts > 1, leader, own)), np.append(1, counts)

    @functools.cached_property
    def solved_rows(self) -> np.ndarray:
        """(variants + 1,) the rows of all its solves, for each variant that has its own; zero for the others."""
        leader, counts = self.solves
        return (leader == np.arange(-1, len(leader) - 1)) * counts * self.row_count

    @functools.cached_property
    def keeps_table(self) -> bool:
        """Whether the coefficients of all variants are worked out once, instead of for each run of steps."""
        return int(np.count_nonzero(self.solved_rows)) <= max(_FEW_VARIANTS, len(self.pulse_table.variant) / _OFTEN)

    def mixture(self, backend: Backend) -> Array:
        """(variants + 1, most solves) the weight of each solve: one, or those of the polynomial through the
        amplitudes."""
        xp, table, most = backend.xp, self.pulse_table, int(self.solves[1].max())
        amplitude, blocks = backend.array(table.amplitude, xp.float64), [backend.array(np.eye(1, most))]
        for signature in range(len(self.taps)) if most > 1 else ():
            nodes = self.amplitudes.get(signature, np.zeros(1))
            own = np.eye(len(nodes))
            slope = backend.array((1 - own) / (nodes[:, None] - nodes + own))
            distance = backend.take(amplitude, table.variants_of(signature))[:, None, None] - backend.array(nodes)
            blocks.append(
                xp.prod(distance * slope + backend.array(own), axis=2) @ backend.array(np.eye(len(nodes), most))
            )
        return xp.concat(blocks) if most > 1 else backend.array(np.ones((len(table.signature) + 1, 1)))

    def couplings(self, variant: int) -> np.ndarray:
        """(couplings, 3) what each set of a variant's transitions adds to the order, the pool that it feeds, and its
        parent's."""
        taps = None if variant < 0 else self.taps[self.pulse_table.signature[variant]]
        return np.array(
            list(itertools.product([0] if taps is None else taps.shifts, *[range(self.pools)] * 2)), np.int64
        )

    @functools.cached_property
    def lattice(self) -> np.ndarray:
        """(variants + 1, 3) the change in k per order of the taps."""
        each = np.array([np.zeros(3), *(np.zeros(3) if t is None else t.direction / t.length for t in self.taps)])
        return each[np.append(0, self.pulse_table.signature + 1)]

    def prepare(self, backend: Backend) -> list[Solvable]:
        """Every signature, cut into time steps on a back end."""
        return [self.cut(backend, signature) for signature in range(len(self.time_steps))]

    def cut(self, backend: Backend, signature: int, count: int = 0) -> Solvable:
        """One signature's bank, or its own or `count` time steps.

        A hard pulse is one step that holds its area, with no precession.
        """
        if signature in self.banks:
            return self.banks[signature].on(backend)
        pulse, count = self.pulse_table.signatures[signature], count or self.time_steps[signature]
        pulse = pulse.as_solved() if self.model.has_nodes else pulse
        if self.pools > 1:
            return discretise_pools(backend, pulse, count, self.model.instant)
        if not self.model.instant:
            return pulse.linked.cut(backend, pulse, count) if pulse.linked else discretise(backend, pulse, count)
        xp = backend.xp
        area = xp.sum(backend.array(pulse.samples, xp.complex128) * backend.array(np.diff(pulse.edges)))
        area = pulse.linked.area(backend, pulse) if pulse.linked else area
        return TimeSteps(area * backend.array(np.array([[1.0, 0.0]])), np.zeros((1, 7)), np.zeros(1))

    def transitions(
        self,
        backend: Backend,
        signature: int,
        steps: Solvable,
        variants: np.ndarray,
        voxels: Voxels,
        offsets: np.ndarray,
        amplitude: np.ndarray | None = None,
    ) -> Array:
        """(variants, couplings, TRANSITIONS, nodes, voxels) for some variants of one signature, perhaps at other
        amplitudes."""
        xp, table, taps, pools = backend.xp, self.pulse_table, self.taps[signature], self.pools
        (points, node), solved, copy = self._points(signature, offsets), variants, np.arange(len(variants))
        if table.origin is not None and amplitude is None:
            first, copy = distinct(table.origin[variants])
            solved = variants[first]
        grid = self._grid(backend, signature, solved, voxels, points, amplitude)
        if isinstance(steps, PoolSteps):
            lanes = pools_of(voxels).take(backend, np.tile(np.arange(len(voxels)), len(solved) * len(points)))
            affine = solve_pool_steps(backend, steps, grid.spins(backend), lanes, self.relaxation)
            block = from_affine(backend, affine, grid.shape)
        else:
            block = backend.transitions(backend, steps, grid, self.relaxation, signature in self.single)
        block = xp.reshape(block, (len(solved), pools, pools, TRANSITIONS, len(points), len(voxels)))
        block = with_history(
            backend, table, variants, voxels, block if len(solved) == len(variants) else backend.take(block, copy)
        )
        block = xp.reshape(block, (len(variants), pools**2, *block.shape[3:]))
        if taps is not None:
            block = backend.array(taps.transform, backend.complex) @ block[:, 0, ...]
            return xp.permute_dims(block, (0, 2, 1, 3))[:, :, :, None, :]
        block = block if np.array_equal(node, np.arange(len(points))) else backend.take(block, node, axis=3)
        return from_origin(backend, table, variants, voxels, offsets, block)

    def distinct_nodes(self, signature: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fewest offsets that give a signature's transitions at all nodes, and each node's place among them."""
        if self.taps[signature] is not None or self.pulse_table.beyond is not None:
            return offsets, np.arange(len(offsets))
        points, node = self._points(signature, offsets)
        return (points, node) if len(points) < len(offsets) else (offsets, np.arange(len(offsets)))

    def precession(self, host: Backend, signature: int, voxels: Voxels, offsets: np.ndarray) -> float:
        """The most cycles that a host voxel's nodes precess through during a pulse, there and back added up."""
        table, pulse, points = (
            self.pulse_table,
            self.pulse_table.signatures[signature],
            self._points(signature, offsets)[0],
        )
        variants, moves = table.variants_of(signature), np.diff(pulse.excursions, axis=0)
        variants = variants[np.unique(table.family[variants], return_index=True)[1]]
        variants = np.union1d(variants[:: -(-len(variants) // _TRIED_VARIANTS)], self.extremes(signature))
        ends = points[np.unique([each(points @ pulse.excursions[-1]) for each in (np.argmin, np.argmax)])]
        grid = self._grid(host, signature, variants, voxels, points if pulse.turns or pulse.steered else ends, None)
        spins = grid.spins(host)
        place = spins.position
        if pulse.sweeps and pulse.direction is not None:
            place = np.outer(pulse.direction, place[0])
        cycles = np.abs(moves @ place + spins.frequency * pulse.duration / len(moves)).sum(axis=0).max()
        return float(cycles + (np.abs(voxels.pool_shift).max() * pulse.duration if self.pools > 1 else 0))

    def extremes(self, signature: int) -> np.ndarray:
        """The variants of a signature that are hardest to solve."""
        table, variants = self.pulse_table, self.pulse_table.variants_of(signature)
        own = np.column_stack([np.abs(table.amplitude), table.frequency, -table.frequency])[variants]
        placed = np.abs(np.hstack([table.axis, table.frame[:, :, 3]])[variants]).argmax(axis=0)
        return variants[np.unique([*own.argmax(axis=0), len(variants) // 2, *placed])]

    def _resolves(self, signature: int) -> bool:
        """Whether a pulse is solved where each voxel is."""
        return self.model.has_nodes and self.pulse_table.signatures[signature].selective

    def _points(self, signature: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where about a voxel the model solves a pulse, and each node's point."""
        pulse, taps = self.pulse_table.signatures[signature], self.taps[signature]
        if self._resolves(signature):
            fixed = (self.pulse_table.upright or not pulse.steered) and not pulse.changing_axes.any()
            if pulse.direction is not None and fixed:
                offsets = np.outer(offsets @ pulse.direction, pulse.direction)
            first, node = distinct(*np.round(offsets, 13).T)
            return offsets[first], node
        return np.zeros((1, 3)) if taps is None else np.outer(taps.grid, taps.direction), np.zeros(
            len(offsets), np.int64
        )

    def _grid(
        self,
        backend: Backend,
        signature: int,
        variants: np.ndarray,
        voxels: Voxels,
        points: np.ndarray,
        amplitude: Array,
    ) -> SpinGrid:
        """The spins at some points about each voxel, as some variants see them."""
        xp, table = backend.xp, self.pulse_table
        shims, shim = np.unique(table.shim[variants], return_inverse=True)
        weights = np.array([table.shim_weights(each, voxels.b1.shape[0]) for each in shims], complex)[shim]
        if amplitude is None:
            amplitude = backend.take(backend.array(table.amplitude, xp.float64), variants)
        scale = backend.array(amplitude)[:, None] * (backend.array(weights) @ voxels.b1)
        carrier, frame = backend.array(table.frequency[variants]), table.frame[variants]
        centre = backend.array(np.zeros((len(variants), 3, len(voxels))))
        offset = backend.array(np.tile(points.T, (len(variants), 1, 1)))
        if table.frequency_change is not None:
            carrier = carrier + backend.take(backend.array(table.frequency_change), variants)
        if self._resolves(signature):
            centre = backend.array(frame[..., :3]) @ voxels.position + backend.array(frame[..., 3:])
            centre, offset = (
                centre + table.own_shifts(backend, variants, voxels),
                backend.array(frame[..., :3]) @ offset,
            )
            if table.tilt_change is not None:
                offset = offset + backend.take(backend.array(table.tilt_change), variants) @ backend.array(points.T)
        elif self.taps[signature] is None and table.signatures[signature].selective:
            carrier = (
                0 * carrier
            )  # the slice's centre, wherever it is, is where the gradient's field cancels the carrier
        frequency = voxels.frequency - carrier[:, None] + table.own_frequency(backend, variants, voxels)
        return SpinGrid(centre, offset, frequency, scale, voxels.r1, voxels.r2)
