"""`pdgx.graph.replay.replay` for the CPU: 16 voxels and a few nodes at a time through all steps, in cache."""

import numpy as np

from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, add_complex, aligned, cast, exp, load, load_complex, padded, phasor, store
from pdgx.graph.model import RELAXED, SOURCE, Playback
from pdgx.graph.stepping import (
    BLOCK,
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
from pdgx.voxels.model import Voxels

_CACHE_BYTES = 2**17
"""For the states of one step on a tile of nodes. Those of two steps then stay in the second-level cache."""
_TILES = 16, 48
"""The fewest nodes that repay a state's decay and edges being worked out, and the most whose coefficients stay near."""


def replay(
    backend: Backend,
    playback: Playback,
    coefficients: np.ndarray,
    row_start: np.ndarray,
    drift: np.ndarray,
    voxels: Voxels,
    states: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(emissions, voxels) amplitudes, and (slots, nodes, voxels) states."""
    graph, steps, emissions, nodes = playback.graph, playback.steps, playback.emissions, len(playback.offsets)
    place, rates = pack_lanes(voxels, backend.real)
    widths = graph.state_start[playback.layer + 1] - graph.state_start[playback.layer]
    out = backend.zeros(len(emissions), place.shape[1])
    after = np.zeros((widths[-1], nodes, place.shape[1]), backend.complex)
    most = int(np.clip(_CACHE_BYTES // (widths.mean() * WIDTH * out.itemsize), *_TILES))
    tile = min(-(-nodes // -(-nodes // most)) + 1 & -2, nodes)
    slots = max(int(widths.max()), len(states))
    buffers = [aligned(rows * tile * BLOCK, backend.real) for rows in (slots, slots, int(playback.row_count.max()))]
    mixture = playback.mixture.astype(backend.real)
    starts = np.searchsorted(emissions.step, np.arange(len(steps) + 1))
    _replay(
        (playback.layer, row_start, playback.row_count, playback.solves, mixture, steps.relaxation, steps.free.table),
        (graph.state_start, graph.rows_used, graph.transverse, graph.coordinate, graph.merge_residual, graph.shifted),
        (graph.edge_start, graph.parent, graph.code),
        (starts, emissions.slot, emissions.weight, np.ascontiguousarray(emissions.weights, backend.complex)),
        (transition_turns(steps.phase, backend.complex), playback.node_turns.astype(backend.complex), padded(drift)),
        padded(coefficients, backend.complex),
        (place, rates, np.ascontiguousarray(playback.offsets)),
        bool(voxels.diffusion.any()),
        tile,
        *buffers,
        aligned(slots * WIDTH, backend.real),
        padded(states, backend.complex),
        after,
        out,
    )
    return out[:, : len(voxels)], after[..., : len(voxels)]


@kernel
def _replay(
    steps: tuple[np.ndarray, ...],
    states: tuple[np.ndarray, ...],
    edges: tuple[np.ndarray, ...],
    emissions: tuple[np.ndarray, ...],
    phases: tuple[np.ndarray, ...],
    table: np.ndarray,
    lanes: tuple[np.ndarray, ...],
    diffuses: bool,
    tile: int,
    parents: np.ndarray,
    children: np.ndarray,
    local: np.ndarray,
    decays: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    out: np.ndarray,
) -> None:
    layer, row_start, row_count, solves, mixture, relaxation, free = steps
    state_start, rows_used, transverse, coordinate, residual, shifted = states
    edge_start, parent, code = edges
    emission_start, emission_slot, weight, weights = emissions
    turns, node_turns, drift = phases
    place, rates, offsets = lanes
    width, one = place.shape[1], cast(1.0, local)
    for lane in range(0, width, WIDTH):
        r1, r2 = row_of(rates, R1, lane), row_of(rates, R2, lane)
        for node in range(0, len(offsets), tile):
            nodes, emission = min(tile, len(offsets) - node), 0
            for kept in range(len(before)):
                for q in range(nodes):
                    real, imaginary = load_complex(before, (kept * len(offsets) + node + q) * width + lane)
                    store(parents, (kept * nodes + q) * BLOCK, real)
                    store(parents, (kept * nodes + q) * BLOCK + WIDTH, imaginary)
            for step in range(len(layer)):
                turn, used = phasor(row_of(drift, step, lane), local), rows_used[layer[step]]
                rephase(
                    table,
                    row_start[step],
                    row_count[step],
                    mixture,
                    solves[step],
                    used,
                    node,
                    nodes,
                    lane,
                    turns,
                    node_turns,
                    step,
                    turn,
                    local,
                )
                e1, e2 = exp(r1 * -relaxation[step]), exp(r2 * -relaxation[step])
                first, last = np.uint64(state_start[layer[step]]), np.uint64(state_start[layer[step] + 1])
                fill_decays(coordinate, transverse, first, last, e1, e2, free, step, rates, lane, diffuses, decays)
                stop = emission_start[step + 1]
                for state in range(first, last):
                    slot, low, high = np.int64(state - first), edge_start[state], edge_start[state + np.uint64(1)]
                    decay, emits = load(decays, slot * WIDTH), emission < stop and emission_slot[emission] == slot
                    if not (emits or shifted[state] or slot <= RELAXED):
                        gather(local, parents, parent, code, low, high, nodes, decay, children, slot)
                        continue
                    gather(local, parents, parent, code, low, high, nodes, one, children, slot)
                    settle(children, slot, nodes)
                    while emission < stop and emission_slot[emission] == slot:
                        real = imaginary = cast(0.0, local)
                        for q in range(nodes):
                            w, at = (
                                weights[np.uint64(weight[emission]), np.uint64(node + q)],
                                (slot * nodes + q) * BLOCK,
                            )
                            vr, vi = load(children, at), load(children, at + WIDTH)
                            real += vr * w.real - vi * w.imag
                            imaginary += vr * w.imag + vi * w.real
                        add_complex(out, emission * width + lane, real, imaginary)
                        emission += 1
                    if slot != SOURCE:
                        evolve(children, slot, decay, residual, state, place, lane, offsets, node, nodes)
                parents, children = children, parents
            for kept in range(len(after)):
                for q in range(nodes):
                    held, to = (kept * nodes + q) * BLOCK, (kept * len(offsets) + node + q) * width + lane
                    add_complex(after, to, load(parents, held), load(parents, held + WIDTH))
