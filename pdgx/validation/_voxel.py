"""One voxel's isochromats through a timeline."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from pdgx.validation._grid import FrequencyComb, gauss_legendre, polynomial_degree
from pdgx.validation._kernels import play, solve_pulse
from pdgx.validation._timeline import SteppedPulse, Stretches, Timeline

BLOCK_SPINS = 2**16
"""Spins played together."""
BLOCK_PROPAGATORS = 2**20
"""Pulse propagators held together, of 96 bytes each."""


@dataclass(frozen=True, eq=False)
class Voxel:
    centre: np.ndarray
    edges: np.ndarray
    """(3, 3); the columns are its edges in m."""
    t1: float
    t2: float
    t2dash: float
    frequency: float
    """Hz."""
    b1: np.ndarray
    """(channels,) complex."""
    initial: np.ndarray
    """(3,) in the right-handed frame."""
    counts: tuple[int, ...]
    comb: FrequencyComb | None


class _Propagator:
    """What one pulse does at the places in one voxel.

    Along a gradient of fixed direction that is a smooth function of one coordinate, with no more periods than the
    gradient sweeps. It is solved at enough Chebyshev points to be exact to about 1e-8, however many spins there are.
    """

    def __init__(self, pulse: SteppedPulse, voxel: Voxel, edges: np.ndarray, relax: bool) -> None:
        self.pulse, self.voxel, self.edges, self.relax = pulse, voxel, edges, relax
        self.varies = np.abs(np.cumsum(pulse.moments @ edges, axis=0)).max(axis=0) > 1e-8
        self.series: np.ndarray | None = None
        if pulse.direction is not None and self.varies.any():
            along = pulse.direction @ edges
            extent = np.abs(along).sum()
            self.coordinate = 2 * along / extent
            self.degree = polynomial_degree(np.abs(pulse.moments @ pulse.direction).sum() * extent)
            if np.prod(np.sort(voxel.counts)[self.varies], dtype=float) > self.degree:
                points = chebyshev.chebpts1(self.degree + 1)
                values = self._solve(np.outer(pulse.direction, points * extent / 2))
                self.series = values @ chebyshev.chebvander(points, self.degree) * (2 / len(points))
                self.series[:, 0] /= 2

    def _solve(self, offsets: np.ndarray) -> np.ndarray:
        pulse, voxel = self.pulse, self.voxel
        b1 = voxel.b1.sum() if pulse.shim is None else voxel.b1 @ pulse.shim
        nutation = 2 * np.pi * b1 * pulse.field * pulse.durations
        precession = 2 * np.pi * ((voxel.frequency - pulse.frequency) * pulse.durations + pulse.moments @ voxel.centre)
        r1, r2 = (1 / voxel.t1, 1 / voxel.t2) if self.relax else (0.0, 0.0)
        return solve_pulse(nutation, precession, 2 * np.pi * pulse.moments, pulse.durations, offsets, r1, r2)

    def table(self, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
        """(n0 or 1, n1 or 1, 12, n2) on a grid, with one entry along an outer axis that makes no difference."""
        axes = [axis if varies else np.zeros(1) for axis, varies in zip(nodes, self.varies, strict=True)]
        places = np.array(np.meshgrid(*axes, indexing="ij"))
        flat = places.reshape(3, -1)
        if self.series is None:
            values = self._solve(self.edges @ flat)
        else:
            values = self.series @ chebyshev.chebvander(self.coordinate @ flat, self.degree).T
        values = values.reshape(12, *places.shape[1:]).transpose(1, 2, 0, 3)
        return np.broadcast_to(values, (*values.shape[:3], len(nodes[2])))


def _blocks(sizes: list[int], spins: int) -> list[tuple[slice, ...]]:
    """A grid cut into boxes of about `spins` nodes, long along the last axis."""
    steps: list[int] = []
    for size in reversed(sizes):
        steps.insert(0, max(1, min(size, spins)))
        spins //= size
    cuts = [[slice(at, at + step) for at in range(0, size, step)] for size, step in zip(sizes, steps, strict=True)]
    return list(itertools.product(*cuts))


def _precession(stretches: Stretches, voxel: Voxel) -> np.ndarray:
    """What each stretch multiplies Mxy by at the voxel's centre."""
    cycles = stretches.phase + voxel.frequency * stretches.duration + stretches.moment @ voxel.centre
    return np.exp(2j * np.pi * cycles - stretches.relaxation / voxel.t2)


def run_voxel(timeline: Timeline, voxel: Voxel) -> tuple[np.ndarray, np.ndarray]:
    """At each time of interest, the mean of Mx + i·My over the voxel, and Mz of its first isochromat."""
    order = np.argsort(voxel.counts, kind="stable")
    edges = voxel.edges[:, order]
    rules = [gauss_legendre(voxel.counts[axis]) for axis in order]
    propagators = [_Propagator(pulse, voxel, edges, timeline.rf_relaxation) for pulse in timeline.distinct]
    gaps, probes, comb = timeline.gaps, timeline.probes, voxel.comb
    gap_cycles, probe_cycles = gaps.moment @ edges, probes.moment @ edges
    gap_turn, gap_e1 = _precession(gaps, voxel), np.exp(-gaps.relaxation / voxel.t1)

    sums = np.zeros((comb.count if comb else 1, len(probes.duration)), complex)
    spins = min(BLOCK_SPINS, BLOCK_PROPAGATORS // max(1, len(propagators)))
    for block in reversed(_blocks([len(nodes) for nodes, _ in rules], spins)):
        nodes, weights = (tuple(rule[part][cut] for rule, cut in zip(rules, block, strict=True)) for part in (0, 1))
        tables, layout, row = [np.empty((0, 12, len(nodes[2])))], np.empty((len(propagators), 3), np.int64), 0
        for index, propagator in enumerate(propagators):
            table = propagator.table(nodes)
            n0, n1 = table.shape[:2]
            tables.append(table.reshape(n0 * n1, 12, -1))
            layout[index], row = (row, n1 * (n0 > 1), n1 > 1), row + n0 * n1
        grid = nodes, weights, voxel.initial, np.ascontiguousarray(np.concatenate(tables)), layout[timeline.which]
        for tooth in reversed(range(len(sums))):
            turn = gap_turn * np.exp(2j * np.pi * comb.phases(tooth)) if comb else gap_turn
            transverse, longitudinal = play(*grid, gap_cycles, turn, gap_e1, probe_cycles, timeline.pulses_before)
            sums[tooth] += transverse
    mean = comb.combine(sums, probes.from_centre, voxel.t2dash) if comb else sums[0]
    return mean * _precession(probes, voxel), 1 + (longitudinal - 1) * np.exp(-probes.relaxation / voxel.t1)
