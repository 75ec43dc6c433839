"""The kernel of the prepass: the probes' states grow from pulse to pulse, and the weak ones are dropped."""

import math
from typing import Any

import numpy as np

from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, cast, exp, inlined, load, phasor, store, total
from pdgx.graph.model import RELAXED
from pdgx.graph.spawning import merge, spawn
from pdgx.graph.stepping import (
    BLOCK,
    R1,
    R2,
    cycles_at,
    evolve,
    fill_decays,
    gather,
    rephase,
    row_of,
    settle,
)
from pdgx.rf.transitions import TRANSITIONS
from pdgx.timeline.encoding import COORDINATE

_WEAK_EDGE = 0.02
"""An edge that can carry no more than this share of the threshold is never made."""
_LEAST_PRIORITY = 0.003
"""However far out a state lies, it counts with this share of its magnitude under a cap: crushers do get rewound."""
MAGNITUDE, KIND, POOL, EDGES, _COLUMNS = range(2 * COORDINATE, 2 * COORDINATE + 5)
"""Columns of the kernel's table of states, after the coordinate and the merge residual."""
START, CHORD, RADIUS, REACHED, CORE, SWEEP_COLUMNS = 0, 3, 6, 7, 10, 11
"""Columns of the sweeps. A step reads within a radius of a chord, which starts at a k from its pulse. Then come the sum
of the moments before it, and the k within which states add up over the phantom."""
_AHEAD, _BRANCHING = 32, 0.02
"""Steps over which a transverse state is followed to see where it is read; and what it counts with wherever that is,
for the states that it may still give."""


@inlined
def _nearness(sweeps: np.ndarray, step: int, k: Any) -> float:
    """How near to the centre of k-space a transverse state will be read if no pulse moves it: one at the centre."""
    least = np.inf
    for later in range(step, min(step + _AHEAD, len(sweeps))):
        square = length = along = 0.0
        for axis in range(3):
            own = k[axis] + sweeps[later, REACHED + axis] - sweeps[step, REACHED + axis] + sweeps[later, START + axis]
            chord = sweeps[later, CHORD + axis]
            square, length, along = square + own * own, length + chord * chord, along - own * chord
        share = min(max(along / (length + 1e-30), 0.0), 1.0)
        least = min(least, math.sqrt(max(square - share * (2 * along - share * length), 0.0)) - sweeps[later, RADIUS])
    return 1 / (1 + max(least, 0.0) / sweeps[step, CORE])


@kernel
def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    if rows <= len(array):
        return array
    grown = np.zeros((rows + rows // 2, array.shape[1]), array.dtype)
    for row in range(len(array)):
        for column in range(array.shape[1]):
            grown[row, column] = array[row, column]
    return grown


@inlined
def _cutoff(priority: np.ndarray, children: np.ndarray, kind: int, low: float, cap: int) -> float:
    """The lowest threshold from `low` up that leaves at most `cap` children of a kind, by bisection."""
    high, trial = 1e9, low
    for attempt in range(24):
        count = 0
        for child in range(RELAXED + 1, len(children)):
            count += children[child, 3] == kind and priority[child] > trial
        if count == cap or (count < cap and attempt == 0):
            return trial
        low, high = (trial, high) if count > cap else (low, trial)
        trial = math.sqrt(max(low, 1e-30) * high)
    return high


@kernel
def grow(
    pulses: tuple[np.ndarray, ...],
    spans: tuple[np.ndarray, ...],
    coefficients: tuple[np.ndarray, ...],
    lanes: tuple[np.ndarray, ...],
    grid: np.ndarray,
    scalars: tuple[float, ...],
    cap: int,
    front: tuple[np.ndarray, ...],
    running: np.ndarray,
) -> tuple[Any, ...]:
    """Some steps, from and to the `front`: the states as they reach a pulse, with their bins.

    The spans' `sweeps` are given only where the sum over a large phantom counts, and go on beyond these steps.
    `running` carries the strongest transverse state, the pressure of the cap, and whether the cap has kept states out.
    """
    row_start, row_count, couplings, lattice = pulses
    residual, shift, free, relaxation, sweeps = spans
    table, gain, turns, node_turns = coefficients
    position, rates, offsets, shares = lanes
    relative, absolute, focus, dephasing, diffuses = scalars
    parents, place, centres, transverse, pool, strength = front
    peak, pressure, capped = running[0], running[1], running[2] != 0
    nodes = len(offsets)
    size = nodes * BLOCK
    counts = np.zeros(len(row_start), np.int64)
    states, edges = np.zeros((1024, _COLUMNS)), np.zeros((1024, 2), np.int32)
    values, local = np.zeros((4, size), shares.dtype), np.zeros((TRANSITIONS, size), shares.dtype)
    first, made = 0, 0

    for step in range(len(row_start)):
        row, rows = row_start[step], row_count[step]
        floor = max(_WEAK_EDGE * max(absolute, relative * peak), 1e-15)
        own = couplings[row // TRANSITIONS : (row + rows) // TRANSITIONS]
        children, child_start, parent, code = spawn(
            place, transverse, pool, strength, own, gain[row : row + rows], floor
        )
        local, values = _with_room(local, rows), _with_room(values, len(children))
        drift = cycles_at(position, 0, residual[step, 0], residual[step, 1], residual[step, 2], residual[step, 3])
        rephase(table, row, rows, shift, 1, -1, 0, nodes, 0, turns, node_turns, step, phasor(drift, local), local)
        magnitude, priority = np.zeros(len(children)), np.zeros(len(children))
        for child in range(len(children)):
            low, high = child_start[child], child_start[child + 1]
            gather(local, parents, parent, code, low, high, nodes, cast(1.0, local), values, child)
            settle(values, child, nodes)
            energy = cast(0.0, local)
            for q in range(nodes):
                real, imaginary = load(values, child * size + q * BLOCK), load(values, child * size + q * BLOCK + WIDTH)
                energy += (real * real + imaginary * imaginary) * load(shares, q * WIDTH)
            magnitude[child], found = math.sqrt(total(energy)), children[child, 0]
            distance = centres[found, 0] ** 2 + centres[found, 1] ** 2 + centres[found, 2] ** 2
            returning = math.exp(-dephasing * abs(centres[found, 3])) / (1 + focus * distance)
            if len(sweeps) and children[child, 3] and magnitude[child] > max(absolute, relative * peak):
                k = (
                    children[child, 1] * centres[found, 0],
                    children[child, 1] * centres[found, 1],
                    children[child, 1] * centres[found, 2],
                )
                seen = math.exp(-dephasing * abs(centres[found, 3])) * _nearness(sweeps, step, k)
                returning = max(_BRANCHING * returning, seen) / _BRANCHING
            priority[child] = magnitude[child] * max(returning, _LEAST_PRIORITY)
            peak = max(peak, magnitude[child] * children[child, 3])

        threshold = max(absolute, relative * peak, 1e-14)
        for child in range(len(children)):
            priority[child] *= magnitude[child] > threshold
        lowest = threshold * _LEAST_PRIORITY / 2
        cutoffs = (_cutoff(priority, children, 0, lowest, cap - 1), _cutoff(priority, children, 1, lowest, cap))
        capped |= max(cutoffs[0], cutoffs[1]) > lowest
        states, edges = _with_room(states, first + len(children)), _with_room(edges, made + len(parent))
        parents, count = _with_room(parents, len(children)), 0
        for child in range(len(children)):
            if child > RELAXED and priority[child] <= cutoffs[children[child, 3]]:
                continue
            state = first + count
            for axis in range(COORDINATE):
                states[state, axis] = children[child, 1] * centres[children[child, 0], axis]
                if axis < 3:
                    states[state, axis] += children[child, 2] * lattice[step, axis]
            states[state, MAGNITUDE], states[state, KIND] = magnitude[child], children[child, 3]
            states[state, POOL] = children[child, 4]
            states[state, EDGES] = child_start[child + 1] - child_start[child]
            for edge in range(child_start[child], child_start[child + 1]):
                edges[made, 0], edges[made, 1] = parent[edge], code[edge]
                made += 1
            for at in range(0, size, WIDTH):
                store(parents, count * size + at, load(values, child * size + at))
            count += 1

        arrival, lost = np.zeros((count, COORDINATE)), np.zeros((count, COORDINATE))
        transverse, pool, strength = np.zeros(count, np.bool_), np.zeros(count, np.int64), np.zeros(count)
        for slot in range(count):
            transverse[slot], pool[slot] = states[first + slot, KIND] != 0, states[first + slot, POOL]
            strength[slot] = max(states[first + slot, MAGNITUDE], 1.0 * (slot <= RELAXED))
            for axis in range(COORDINATE):
                arrival[slot, axis] = states[first + slot, axis] + transverse[slot] * shift[step, axis]
        # Under a cap, bins weaker than `pressure` will be dropped. Merging with an error of that size keeps it low.
        pressure = pressure / 1.2 if pressure > threshold / 64 else 0.0
        while True:
            place, centres, strongest = merge(arrival, strength, lattice[step + 1], grid, pressure, lost)
            crowd = 0
            for each in strongest:
                crowd += each > pressure
            if 2 * crowd <= cap or len(grid) == 1:
                break
            pressure, capped = max(1.5 * pressure, threshold / 32), True
        e1, e2 = exp(row_of(rates, R1, 0) * -relaxation[step]), exp(row_of(rates, R2, 0) * -relaxation[step])
        fill_decays(states[first:], transverse, 0, count, e1, e2, free, step, rates, 0, diffuses != 0, values)
        for slot in range(RELAXED, count):
            for axis in range(COORDINATE):
                states[first + slot, COORDINATE + axis] = lost[slot, axis]
            evolve(parents, slot, load(values, slot * WIDTH), lost, slot, position, 0, offsets, 0, nodes)
        counts[step] = count
        first += count

    running[0], running[1], running[2] = peak, pressure, capped
    return counts, states[:first], edges[:made], (parents, place, centres, transverse, pool, strength)
