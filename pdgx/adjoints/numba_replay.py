"""`pdgx.adjoints.replay.replay` for the CPU: 16 voxels and a few nodes at a time.

The way there marks the states at the start of each stretch of steps. The way back runs a stretch again onto a tape, and
then walks it backwards.
"""

import math
from typing import Any

import numpy as np

from pdgx.adjoints.model import Cotangents, of_voxels
from pdgx.adjoints.numba_bloch import add
from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, add_complex, aligned, cast, exp, inlined, load, load_complex, padded, phasor, store
from pdgx.compute.simd import total as summed
from pdgx.graph.model import RELAXED, Playback
from pdgx.graph.stepping import (
    BLOCK,
    DIFFUSION,
    R1,
    R2,
    evolve,
    fill_decays,
    gather,
    pack_lanes,
    rephase,
    row_of,
    settle,
    transition_turns,
)
from pdgx.rf.transitions import CARRIES, TRANSITIONS, WINDING
from pdgx.timeline.encoding import (
    B_SCALE,
    COLUMNS,
    DURATION,
    FIRST_AXIS,
    K_INTEGRAL,
    K_PRODUCTS,
    SECOND_AXIS,
    b_element,
)
from pdgx.voxels.model import Voxels

_TAPE_BYTES, _MOST_BYTES = 2**23, 2**25
"""A tape may take the former to save the marks a pass. Tiles shrink to keep tape and marks within the latter."""
_TILES = 2, 16
"""The fewest and the most nodes of a tile."""
_FEWEST_UNMARKED = 4
"""Tiles shrink to so many nodes if the tape then holds all steps."""
_OF_SPANS = frozenset(["position", "frequency", "r1", "r2", "diffusion", "relaxation", "free"])
"""What a state's decay and merge residual depend on."""
_PHASE, _RELAXATION = COLUMNS, COLUMNS + 1
"""The columns of the sums for each step, after those of the free span's table."""


def replay(
    backend: Backend,
    playback: Playback,
    coefficients: np.ndarray,
    row_start: np.ndarray,
    drift: np.ndarray,
    voxels: Voxels,
    states: np.ndarray,
    amplitudes_bar: np.ndarray,
    states_bar: np.ndarray,
    axes: tuple[int, ...],
    wanted: frozenset,
) -> Cotangents:
    """The cotangents by name."""
    graph, steps, emissions, nodes = playback.graph, playback.steps, playback.emissions, len(playback.offsets)
    (place, rates), count, copies = pack_lanes(voxels, backend.real), len(steps), len(axes) + 1
    slots = max(int(np.diff(graph.state_start)[playback.layer].max()), len(states), RELAXED + 1)
    rows, diffuses = int(playback.row_count.max()), bool(voxels.diffusion.any())
    tile, length = _tape_shape(count, nodes, (slots + rows) * WIDTH * backend.itemsize)
    mixture, starts = playback.mixture.astype(backend.real), np.searchsorted(emissions.step, np.arange(count + 1))
    shared = (
        (playback.layer, row_start, playback.row_count, playback.solves, mixture, steps.relaxation, steps.free.table),
        (graph.state_start, graph.rows_used, graph.transverse, graph.coordinate, graph.merge_residual, graph.shifted),
        (graph.edge_start, graph.parent, graph.code),
        (starts, emissions.slot, emissions.weight, np.ascontiguousarray(emissions.weights, backend.complex)),
        (transition_turns(steps.phase, backend.complex), playback.node_turns.astype(backend.complex)),
        (np.ascontiguousarray(playback.offsets), np.array(axes, np.int64)),
        (diffuses, "diffusion" in wanted, diffuses and "free" in wanted, "mixture" in wanted, bool(wanted & _OF_SPANS)),
        tile,
    )

    def buffer(number: int, size: int) -> np.ndarray:
        return aligned(number * size, backend.real).reshape(number, size)

    def vector(first: int) -> tuple[np.ndarray, ...]:
        """Each vector of voxels gets arrays of its own, since rows that lie far apart would not stay in the cache."""
        own, size = slice(first, first + WIDTH), slots * tile * BLOCK
        table, *given = (
            padded(x[..., own], backend.complex) for x in (coefficients, states, amplitudes_bar, states_bar)
        )
        found = (
            np.zeros((count, _RELAXATION + 1)),
            np.zeros(playback.mixture.shape),
            np.zeros(table.shape if "coefficients" in wanted else (0, 0, WIDTH), backend.complex),
            np.zeros((copies, len(states), nodes, WIDTH), backend.complex),
            *(np.zeros((len(each), WIDTH)) for each in (drift, place, rates)),
        )
        _replay(
            *shared,
            (table, padded(drift[:, own]), padded(place[:, own]), padded(rates[:, own], backend.real)),
            (buffer(-(-count // length), size), buffer(length + 1, size), buffer(length, rows * tile * BLOCK)),
            (buffer(length, slots * WIDTH), buffer(2 * copies, size), aligned(rows * tile * BLOCK, backend.real)),
            tuple(given),
            found,
        )
        return found

    of_steps, of_mixtures, *of_lanes = zip(*backend.map(vector, range(0, len(voxels), WIDTH)), strict=True)
    table_bar, before_bar, drift_bar, *rest = (np.concatenate(x, axis=-1)[..., : len(voxels)] for x in of_lanes)
    per_step = np.sum(of_steps, axis=0)
    return of_voxels(rest[0], rest[1], "r1", "r2", "r2dash") | {
        "coefficients": table_bar,
        "states": before_bar,
        "drift": drift_bar,
        "mixture": np.sum(of_mixtures, axis=0),
        "phase": per_step[:, _PHASE],
        "relaxation": per_step[:, _RELAXATION],
        "free": per_step[:, :COLUMNS],
    }


def _tape_shape(steps: int, nodes: int, size: int) -> tuple[int, int]:
    """The nodes of a tile and the steps of a stretch, where one node's states take `size` bytes."""
    root, whole = math.isqrt(steps) + 1, _TAPE_BYTES // (steps * size)
    most = whole if whole >= _FEWEST_UNMARKED else _MOST_BYTES // (2 * root * size)
    tile = -(-nodes // -(-nodes // int(np.clip(most, *_TILES))))
    return tile, -(-steps // -(-steps // max(_TAPE_BYTES // (tile * size), root)))


@inlined
def _both(values: np.ndarray, at: int) -> Any:
    return load(values, at), load(values, at + WIDTH)


@inlined
def _fetch(source: np.ndarray, first: int, slots: int, node: int, nodes: int, out: np.ndarray, to: int) -> None:
    """A tile of the complex (…, slots, nodes, voxels) states from slot `first` on, counted over all leading axes."""
    for slot in range(slots):
        for q in range(nodes):
            real, imaginary = load_complex(source, ((first + slot) * source.shape[-2] + node + q) * WIDTH)
            store(out, to + (slot * nodes + q) * BLOCK, real)
            store(out, to + (slot * nodes + q) * BLOCK + WIDTH, imaginary)


@inlined
def _overlap(bars: np.ndarray, first: int, values: np.ndarray, at: int, nodes: int, rest: float) -> Any:
    """Σ over nodes of cotangent · conj(value - rest): the derivatives in the log of the size, and in the phase."""
    size = angle = cast(0.0, bars)
    for q in range(0, nodes * BLOCK, BLOCK):
        (br, bi), (vr, vi) = _both(bars, first + q), _both(values, at + q)
        size, angle = size + br * (vr - rest) + bi * vi, angle + bi * (vr - rest) - br * vi
    return size, angle


@inlined
def _diffusion(
    free: np.ndarray,
    step: int,
    k: Any,
    moves: float,
    rates: np.ndarray,
    size: Any,
    timed: bool,
    rates_bar: np.ndarray,
    per_step: np.ndarray,
) -> Any:
    """Add one state's part to the cotangents of D and of the free span. Gives the slope of b·D along each axis of k."""
    isotropic, x = len(rates) == DIFFUSION + 1, cast(0.0, rates)
    y = z = x
    for element in range(3 if isotropic else 6):
        a, b, row = FIRST_AXIS[element], SECOND_AXIS[element], DIFFUSION + (0 if isotropic else element)
        count = 1.0 + (a != b)
        add(
            rates_bar,
            row * WIDTH,
            size * (-count * b_element(free, step, element, a, b, k[a], k[b], moves)),
        )
        if timed:
            scaled = row_of(rates, row, 0) * (count * B_SCALE)
            loss = -summed(size * scaled)
            per_step[step, DURATION] += loss * k[a] * k[b]
            per_step[step, K_INTEGRAL + a] += loss * k[b] * moves
            per_step[step, K_INTEGRAL + b] += loss * k[a] * moves
            per_step[step, K_PRODUCTS + element] += loss * moves
            on_a = k[b] * free[step, DURATION] + moves * free[step, K_INTEGRAL + b]
            on_b = k[a] * free[step, DURATION] + moves * free[step, K_INTEGRAL + a]
            x += scaled * (on_a * (a == 0) + on_b * (b == 0))
            y += scaled * (on_a * (a == 1) + on_b * (b == 1))
            z += scaled * (on_a * (a == 2) + on_b * (b == 2))
    return x, y, z


@inlined
def _unmix(
    table: np.ndarray,
    row: int,
    rows: int,
    mixture: np.ndarray,
    solves: int,
    used: int,
    node: int,
    nodes: int,
    turns: np.ndarray,
    node_turns: np.ndarray,
    step: int,
    drift: Any,
    local: np.ndarray,
    local_bar: np.ndarray,
    mixes: bool,
    table_bar: np.ndarray,
    mixture_bar: np.ndarray,
) -> Any:
    """The adjoint of `rephase`, which clears `local_bar`. Gives the cotangents of the RF phase and of the drift."""
    phase = carried = cast(0.0, local)
    for own in range(rows):
        if not (used >> (own & 63)) & 1:
            continue
        turn, carries, first = turns[step, own % TRANSITIONS], CARRIES[own % TRANSITIONS], own * nodes * BLOCK
        angle = _overlap(local_bar, first, local, first, nodes, 0.0)[1]
        phase, carried = phase + angle * WINDING[own % TRANSITIONS], carried + angle * carries
        if len(table_bar) or (mixes and solves > 1):
            tr, ti = cast(turn.real, local), cast(turn.imag, local)
            if carries:
                tr, ti = tr * drift[0] - ti * drift[1] * carries, tr * drift[1] * carries + ti * drift[0]
            for q in range(nodes):
                br, bi = _both(local_bar, first + q * BLOCK)
                br, bi = br * tr + bi * ti, bi * tr - br * ti
                if carries and node_turns[step, node + q].imag != 0:
                    c, s = node_turns[step, node + q].real, node_turns[step, node + q].imag * carries
                    br, bi = br * c + bi * s, bi * c - br * s
                store(local_bar, first + q * BLOCK, br)
                store(local_bar, first + q * BLOCK + WIDTH, bi)
            for solve in range(solves):
                weight, overlap = mixture[step, solve] if solves > 1 else 1.0, cast(0.0, local)
                for q in range(nodes):
                    at = ((row + solve * rows + own) * table.shape[1] + node + q) * WIDTH
                    (br, bi), (cr, ci) = _both(local_bar, first + q * BLOCK), load_complex(table, at)
                    overlap += br * cr + bi * ci
                    if len(table_bar):
                        add_complex(table_bar, at, br * weight, bi * weight)
                mixture_bar[step, solve] += summed(overlap) * (solves > 1)
        for at in range(first, first + nodes * BLOCK, WIDTH):
            store(local_bar, at, 0.0)
    return phase, carried * (2 * math.pi)


@kernel
def _replay(
    steps: tuple[np.ndarray, ...],
    states: tuple[np.ndarray, ...],
    edges: tuple[np.ndarray, ...],
    emissions: tuple[np.ndarray, ...],
    phases: tuple[np.ndarray, ...],
    points: tuple[np.ndarray, ...],
    flags: tuple[bool, ...],
    tile: int,
    lanes: tuple[np.ndarray, ...],
    tapes: tuple[np.ndarray, ...],
    work: tuple[np.ndarray, ...],
    given: tuple[np.ndarray, ...],
    found: tuple[np.ndarray, ...],
) -> None:
    layer, row_start, row_count, solves, mixture, relaxation, free = steps
    state_start, rows_used, transverse, coordinate, residual, shifted = states
    edge_start, parent, code = edges
    emission_start, emission_slot, weight, weights = emissions
    (turns, node_turns), (offsets, axes) = phases, points
    diffuses, in_diffusion, timed, mixes, in_spans = flags
    table, drift, place, rates = lanes
    marks, tape, locals_ = tapes
    decays, bars, local_bar = work
    before, amplitudes_bar, after_bar = given
    per_step, mixture_bar, table_bar, before_bar, drift_bar, place_bar, rates_bar = found
    copies, size, length = len(axes) + 1, tape.shape[1], len(locals_)
    zero, one = cast(0.0, tape), cast(1.0, tape)
    r1, r2 = row_of(rates, R1, 0), row_of(rates, R2, 0)
    for node in range(0, len(offsets), tile):
        nodes = min(tile, len(offsets) - node)
        stride, here, there = nodes * BLOCK, 0, copies * size
        _fetch(before, 0, len(before), node, nodes, marks, 0)
        for copy in range(copies):
            _fetch(after_bar, copy * after_bar.shape[1], after_bar.shape[1], node, nodes, bars, copy * size)
        for sweep in range(2 * len(marks) - 1):
            stretch = min(sweep, 2 * len(marks) - 2 - sweep)
            begin, end = stretch * length, min((stretch + 1) * length, len(layer))
            for at in range(0, size, WIDTH):
                store(tape, at, load(marks, stretch * size + at))
            for step in range(begin, end):
                parents, children = tape[step - begin], tape[step - begin + 1]
                local, decay = locals_[step - begin], decays[step - begin]
                turn, used = phasor(row_of(drift, step, 0), tape), rows_used[layer[step]]
                rows, count = row_count[step], solves[step]
                rephase(
                    table, row_start[step], rows, mixture, count, used, node, nodes, 0, turns, node_turns, step,
                    turn, local,
                )  # fmt: skip
                e1, e2 = exp(r1 * -relaxation[step]), exp(r2 * -relaxation[step])
                first, last = state_start[layer[step]], state_start[layer[step] + 1]
                fill_decays(coordinate, transverse, first, last, e1, e2, free, step, rates, 0, diffuses, decay)
                for state in range(first, last):
                    slot, low, high = state - first, edge_start[state], edge_start[state + 1]
                    plain, factor = slot > RELAXED and not shifted[state], load(decay, slot * WIDTH)
                    gather(local, parents, parent, code, low, high, nodes, factor if plain else one, children, slot)
                    settle(children, slot, nodes)
                    if slot >= RELAXED and not plain:
                        evolve(children, slot, factor, residual, state, place, 0, offsets, node, nodes)
            if sweep < len(marks) - 1:
                for at in range(0, size, WIDTH):
                    store(marks, (stretch + 1) * size + at, load(tape, length * size + at))
                continue

            for step in range(end - 1, begin - 1, -1):
                parents, children, local = tape[step - begin], tape[step - begin + 1], locals_[step - begin]
                first, last, emission = state_start[layer[step]], state_start[layer[step] + 1], emission_start[step]
                slots = state_start[layer[step - 1] + 1] - state_start[layer[step - 1]] if step else len(before)
                for copy in range(copies):
                    for at in range(there + copy * size, there + copy * size + slots * stride, WIDTH):
                        store(bars, at, 0.0)
                along = across = zero
                while emission < emission_start[step + 1] and emission_slot[emission] < RELAXED:
                    emission += 1
                for state in range(first + RELAXED, last):
                    slot, moves = state - first, 1.0 * transverse[state]
                    own, rest = here + slot * stride, 1.0 * (slot == RELAXED)
                    factor = load(decays, (step - begin) * decays.shape[1] + slot * WIDTH)
                    loss, angle = _overlap(bars, own, children, slot * stride, nodes * in_spans, rest)
                    along, across, slopes = along - loss * (1 - moves), across - loss * moves, (zero, zero, zero)
                    if slot > RELAXED and (in_diffusion or timed):
                        k = (coordinate[state, 0], coordinate[state, 1], coordinate[state, 2])
                        slopes = _diffusion(free, step, k, moves, rates, loss, timed, rates_bar, per_step)
                    for copy in range(1, copies if moves else 1):
                        fed = _overlap(bars, own + copy * size, children, slot * stride, nodes, 0.0)[1]
                        per_step[step, axes[copy - 1]] += summed(fed)
                    if slot > RELAXED and shifted[state]:
                        for axis in range(4):
                            add(place_bar, axis * WIDTH, angle * (2 * math.pi * residual[state, axis]))
                        for copy in range(copies):  # conj(factor) · bar is the conjugate of factor · conj(bar)
                            row = bars[here // size + copy]
                            for side in range(2):
                                for at in range(slot * stride + WIDTH, (slot + 1) * stride, BLOCK):
                                    store(row, at, 0.0 - load(row, at))
                                if side == 0:
                                    evolve(row, slot, one, residual, state, place, 0, offsets, node, nodes)
                    stop = emission
                    while stop < emission_start[step + 1] and emission_slot[stop] == slot:
                        stop += 1
                    for copy in range(copies - 1, -1, -1):  # the companions need the states' own as it came
                        mine, couples = own + copy * size, timed and copy > 0 and axes[copy - 1] < DURATION
                        slope = slopes[axes[copy - 1]] if couples else zero
                        for q in range(0, stride, BLOCK):
                            br, bi = _both(bars, mine + q)
                            if couples:
                                br, bi = br + slope * load(bars, own + q + WIDTH), bi - slope * load(bars, own + q)
                            store(bars, mine + q, br * factor)
                            store(bars, mine + q + WIDTH, bi * factor)
                        for read in range(emission, stop):
                            ar, ai = load_complex(amplitudes_bar, (copy * len(weight) + read) * WIDTH)
                            for q in range(nodes):
                                w = weights[np.uint64(weight[read]), np.uint64(node + q)]
                                add(bars, mine + q * BLOCK, ar * w.real + ai * w.imag)
                                add(bars, mine + q * BLOCK + WIDTH, ai * w.real - ar * w.imag)
                        for q in range(0, stride if slot == RELAXED else 0, BLOCK):
                            store(bars, mine + q + WIDTH, 0.0)
                        for edge in range(np.uint64(edge_start[state]), np.uint64(edge_start[state + 1])):
                            c, p = (code[edge] >> 1) * stride, parent[edge] * stride
                            sign, to = cast(1 - 2 * (code[edge] & 1), tape), there + copy * size + p
                            for q in range(0, stride, BLOCK):
                                (br, bi), (cr, ci) = _both(bars, mine + q), _both(local, c + q)
                                add(bars, to + q, cr * br + ci * bi)
                                add(bars, to + q + WIDTH, (cr * bi - ci * br) * sign)
                                if copy == 0:
                                    pr, pi = load(parents, p + q), load(parents, p + q + WIDTH) * sign
                                    add(local_bar, c + q, pr * br + pi * bi)
                                    add(local_bar, c + q + WIDTH, pr * bi - pi * br)
                    emission = stop
                add(rates_bar, R1 * WIDTH, along * relaxation[step])
                add(rates_bar, R2 * WIDTH, across * relaxation[step])
                per_step[step, _RELAXATION] += summed(along * r1 + across * r2)
                phase, carried = _unmix(
                    table, row_start[step], row_count[step], mixture, solves[step], rows_used[layer[step]], node,
                    nodes, turns, node_turns, step, phasor(row_of(drift, step, 0), tape), local, local_bar,
                    mixes, table_bar, mixture_bar,
                )  # fmt: skip
                per_step[step, _PHASE] += summed(phase)
                add(drift_bar, step * WIDTH, carried)
                here, there = there, here
        for copy in range(copies):
            for slot in range(len(before)):
                for q in range(nodes):
                    real, imaginary = _both(bars, here + copy * size + slot * stride + q * BLOCK)
                    at = ((copy * len(before) + slot) * len(offsets) + node + q) * WIDTH
                    add_complex(before_bar, at, real, imaginary)
