"""The prepass: run a few probe voxels through the steps, and record the states and edges that they need."""

import math
from dataclasses import dataclass

import numpy as np

from pdgx.clock import Clock
from pdgx.compute.simd import WIDTH, padded
from pdgx.graph.growth import EDGES, KIND, MAGNITUDE, POOL, grow
from pdgx.graph.model import RELAXED, Graph, Steps
from pdgx.graph.stepping import (
    BLOCK,
    pack_lanes,
    transition_turns,
)
from pdgx.indexing import starts_of
from pdgx.rf.coefficients import Coefficients
from pdgx.rf.operator import RfOperator
from pdgx.rf.transitions import TRANSITIONS, with_fresh_spins
from pdgx.timeline.encoding import COORDINATE
from pdgx.voxels.model import Voxels
from pdgx.voxels.nodes import Nodes

_FEWEST_STATES = 32
"""No cap on memory goes below this: two smaller graphs would say nothing about each other's error."""
_STATE_BYTES, _ROW_BYTES = 600, 12
"""What a transverse and a longitudinal state take while a graph is built and pruned, and their edges for each row."""
_CALL_STATES, _CALL_STEPS = 2**18, 256
"""The most of each in one call of the kernel, so that it returns within a fraction of a second."""
_PASSES = 8
"""Planning a region takes about as long as this many prepasses."""


@dataclass(frozen=True)
class Limits:
    """Which states the prepass keeps."""

    relative: float
    """Threshold, as a share of the strongest transverse state so far."""
    absolute: float
    """Threshold in units of the equilibrium magnetisation; the higher of the two holds."""
    states: int
    """Cap per step on the states of each kind."""
    fineness: float = 1.0
    """By how much the merge grid is finer than at first."""
    focus: float = math.inf
    """In cycles/m. Under a cap, states count the less the further their k lies beyond it, since they are less likely to
    return."""

    def finer(self, relative: float | None = None, ceiling: int = 2**30) -> "Limits":
        """The next level of refinement: a sixth of the threshold, four times the cap, and a finer grid."""
        states = ceiling if 8 * self.states > ceiling else 4 * self.states
        return Limits(relative or self.relative / 6, self.absolute / 6, states, 1.4 * self.fineness, self.focus)


def affordable_states(operator: RfOperator, steps: Steps, memory: float) -> int:
    """The states of each kind per step that fit into `memory` bytes, with their edges."""
    size = np.sum(_STATE_BYTES + _ROW_BYTES * operator.row_count[steps.variant + 1] / operator.pools)
    return max(int(min(memory / size, 2**30)), _FEWEST_STATES)


def build_graph(
    steps: Steps,
    operator: RfOperator,
    coefficients: Coefficients,
    probes: Voxels,
    shares: np.ndarray,
    nodes: Nodes,
    grid: np.ndarray,
    limits: Limits,
    clock: Clock,
    sweeps: np.ndarray | None = None,
) -> tuple[Graph, bool]:
    """The graph for at most 16 probes with weights `shares`, and whether the cap kept states out.

    States merge where `coordinate @ grid[0]` rounds to the same integers, and under a cap on the coarser grids too.
    With `sweeps`, a cap keeps the transverse states that will be read near the centre of k-space.
    """
    real = coefficients.of(steps.variant[:1])[0].real.dtype
    values = np.zeros((RELAXED + 1, len(nodes) * BLOCK), real)
    values[0].reshape(-1, 2, WIDTH)[:, 0] = 1.0
    front = (
        values,
        np.zeros((1, 3), np.int64),
        np.zeros((1, COORDINATE)),
        np.zeros(1, bool),
        np.zeros(1, np.int64),
        np.ones(1),
    )
    running, sweeps = np.zeros(3), np.zeros((0, 0)) if sweeps is None else sweeps
    parts: dict[str, list[np.ndarray]] = {}
    lattice = operator.lattice[np.append(steps.variant, steps.variant[-1]) + 1]
    lanes = (
        *pack_lanes(probes, real),
        np.ascontiguousarray(nodes.offsets),
        padded(np.outer(nodes.shares, shares), real),
    )
    # A far τ is as unlikely to return as a far k, so under a cap it counts with the decay that T2' would give it.
    scalars = (
        limits.relative,
        limits.absolute,
        limits.focus**-2.0,
        float(probes.r2dash.min()),
        float(probes.diffusion.any()),
    )
    size = int(np.clip(_CALL_STATES // limits.states, 4, _CALL_STEPS))
    for first in clock.paced(range(0, len(steps), size), _PASSES):
        some = steps[first : first + size]
        with clock.stage("rf"):
            table, row_start = coefficients.mixed(some.variant)
        played, place = np.unique(some.variant, return_index=True)
        couplings, gain = (
            np.resize(operator.couplings(-1), (len(table) // TRANSITIONS, 3)),
            np.abs(table).max(axis=(1, 2)).astype(float),
        )
        gain = gain if probes.renewal is None else with_fresh_spins(gain)
        for variant, row in zip(played, row_start[place] // TRANSITIONS, strict=True) if any(operator.taps) else ():
            couplings[row : row + operator.row_count[variant + 1] // TRANSITIONS] = operator.couplings(variant)
        node_turns = np.exp(2j * np.pi * some.residual[:, :3] @ nodes.offsets.T).astype(table.dtype)
        *part, front = grow(
            (row_start, operator.row_count[some.variant + 1], couplings, lattice[first : first + size + 1]),
            (some.residual, some.shift, some.free.table, some.relaxation, sweeps[first:]),
            (padded(table, table.dtype), gain, transition_turns(some.phase, table.dtype), node_turns),
            lanes,
            grid,
            scalars,
            limits.states,
            front,
            running,
        )
        for name, column in _columns(*part).items():
            parts.setdefault(name, []).append(column)
    whole = {name: np.concatenate(parts.pop(name)) for name in list(parts)}  # one at a time, to hold no second graph
    whole |= {name: starts_of(whole[name]) for name in ("state_start", "edge_start")}
    return Graph(schedule=np.arange(len(steps)), emits=whole["transverse"].copy(), **whole), bool(running[2])


def _columns(counts: np.ndarray, states: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    """The kernel's tables as fields of `Graph`, with counts in the place of starts."""
    return {
        "state_start": counts,
        "transverse": states[:, KIND] != 0,
        "pool": states[:, POOL].astype(np.int8),
        "coordinate": states[:, :COORDINATE].copy(),
        "merge_residual": states[:, COORDINATE:MAGNITUDE].copy(),
        "magnitude": states[:, MAGNITUDE].copy(),
        "edge_start": states[:, EDGES].astype(np.int64),
        "parent": edges[:, 0].copy(),
        "code": edges[:, 1].copy(),
    }
