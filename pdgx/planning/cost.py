"""What work costs, roughly, in seconds of one core, and from where a method repays its set-up.

The figures are those of the Numba kernels. They serve every back end, so that all make the same choices.
"""

import numpy as np

from pdgx.graph.model import Graph
from pdgx.rf.operator import RfOperator

EDGE = 0.2e-9
"""One edge on one lane. An emission, or a row of coefficients, costs about the same."""
STATE = 1.5e-9
"""The decay and the bookkeeping of one state of one voxel."""
TIME_STEP, SOLVE, LOOK_UP = 3.5e-9, 2e-8, 1e-7
"""One time step of one lane's Bloch solve in single precision, which is half of one in double; the rest of a solve;
and a look into a bank."""
TERM = 1.5e-9
"""The phase and decay of one term, or of one sample of a wave, for one voxel."""
MIXED_TERM = 8e-9
"""The same with its amplitude's interpolation."""
PRODUCT = 0.15e-9
"""One complex multiply-add of a matrix product."""
TAP = 0.08e-9
"""One point of the transform's kernel, for one map."""

WORTH_INTERPOLATING, FEWEST_VOXELS = 0.015, 400
"""Of a replay and readout of all voxels; and the voxels, of which the support would otherwise be most."""
MANY_VOXELS = 200
"""From here on, what cancels between voxels can be relied on."""
DEAR_VOXEL, VERY_DEAR_VOXEL = 1e-4, 1e-3
"""From the first replay of one voxel on, a group whose fit fails is split by T2; from the second, it is split at
once."""
DEAR_FITS = (0.02, 1.5)
"""From each of these replays for all fits of a region on, they start with half as many voxels."""
SUPPORT_PER_SECOND = 1e8
"""A kernel with this many support voxels for each second of a voxel's replay costs as much as that replay."""
KERNEL_SEARCH = 0.02
"""What finding the widths of an interpolation's kernel costs."""
SKELETON_SET_UP = 0.015
"""What finding a skeleton costs at the least."""
WORTH_A_SPLIT = 0.5
"""From this work for all voxels of a region on, by its first graph and nodes, those of short T2 are planned apart."""
WORTH_FITTING, NODE_FIT = 12, 0.01
"""From so many nodes on, fewer can be fitted; and what that costs besides replays."""
MANY_TERMS = 60
"""From so many states on that are read in one step, as in bSSFP, they largely cancel, and their sum is most of the
work."""
SAVED_BY_A_FIT, SPENT_ON_A_FIT = 0.6, 25
"""The share of a replay that fitted nodes usually save, and the voxels that are replayed to find them."""
USUAL_SUPPORT = 200
"""Voxels that interpolation replays for a slice."""
LARGE_TRIAL = (20_000, 3_000)
"""A graph with more states is pruned a little before the nodes are refined; the latter under large flip angles, which
take many trials of nodes."""
MORE_PROBES, MORE_PROBES_IF_ROUGH = 0.006, 0.08
"""What a trial on more probes may take."""
CHEAP_DERIVATIVES = 12_000
"""Voxels times steps, below which a run with derivatives can afford a finer plan than a plain one."""
WORTH_A_BANK = 30_000
"""Lanes that a pulse is solved for."""
SMALL_GRAPH = 2_000_000
"""Edges. Regions are planned side by side while their graphs stay below it, which bounds the memory."""
SMALL_REGION = 30_000
"""Voxels. The parts of a smaller region run side by side, for the same reason."""
COSTLY_STATES = 1_200_000
"""At the default tolerance, a graph that converges too slowly is not grown beyond this many states."""
COSTLY_SPINS = 15.0
"""At the default tolerance, voxels are not divided into more spins than can be run in this time."""
DEFAULT_TOLERANCE = 1e-3
"""The two limits above rise as the tolerance falls below it."""


def patience(tolerance: float) -> float:
    """By how much a user who asks for this tolerance is taken to wait longer than at the default."""
    return max(DEFAULT_TOLERANCE / tolerance, 1.0)


def replay_seconds(graph: Graph, operator: RfOperator, nodes: int, frequencies: int = 1) -> float:
    """The pulses and the replay of one voxel."""
    table = operator.pulse_table
    points = np.array([nodes if taps is None else len(taps.grid) for taps in operator.taps])
    steps = [count * (1 if i in operator.single else 2) for i, count in enumerate(operator.time_steps)]
    each = np.array([LOOK_UP if i in operator.banks else SOLVE + TIME_STEP * n for i, n in enumerate(steps)])
    each *= operator.pools**2
    own = operator.solves[1][1:] * (operator.solved_rows[1:] > 0)
    solved = np.bincount(table.signature, own, minlength=len(each))
    edges = graph.uses @ (graph.layer_edges + np.diff(graph.emitters[1]) + 8)
    states = graph.uses @ np.diff(graph.state_start)
    return float(frequencies * (EDGE * nodes * edges + STATE * states) + np.sum(points * each * solved))
