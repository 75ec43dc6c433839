"""Which states are read in which windows. A term is one transverse state, seen in one view."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdgx.compute.simd import exp, inlined, phasor
from pdgx.graph.model import Graph
from pdgx.graph.stepping import DIFFUSION, R2, R2DASH, cycles_at, row_of
from pdgx.indexing import classes, expand, starts_of
from pdgx.signal.views import Views

TAU, TIME, DEPHASING, SCALE, B_VALUES = range(3, 8)
"""Columns of a table of terms, after k. With a voxel at r, a term is its emission times

    scale · exp(i2π·(k·r + τ·f) - time·R2 - dephasing·R2' - b_values·D).
"""


@inlined
def term_wave(table: np.ndarray, row: int, place: np.ndarray, rates: np.ndarray, lane: int) -> Any:
    """For kernels: the real and the imaginary part of that factor, for 16 voxels."""
    loss = row_of(rates, R2, lane) * -table[row, TIME] - row_of(rates, R2DASH, lane) * table[row, DEPHASING]
    for element in range(len(rates) - DIFFUSION):
        loss -= row_of(rates, DIFFUSION + element, lane) * table[row, B_VALUES + element]
    cosine, sine = phasor(cycles_at(place, lane, table[row, 0], table[row, 1], table[row, 2], table[row, TAU]), rates)
    decay = exp(loss) * table[row, SCALE]
    return cosine * decay, sine * decay


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms in time order, as they stand at the first sample of their windows. Every array is (terms, …)."""

    view: np.ndarray
    state: np.ndarray
    emission: np.ndarray
    """Row of the amplitudes."""
    table: np.ndarray
    """`DEPHASING` still has its sign here, and `SCALE` lacks the response along edges on which the path moves."""

    def __len__(self) -> int:
        return len(self.view)


@dataclass(frozen=True, eq=False)
class Waves:
    """The plane waves against which states are summed over the nodes: one for each emission."""

    step: np.ndarray
    """(emissions,) counted from the first of the steps."""
    state: np.ndarray
    wave: np.ndarray
    """(emissions,) row of `cycles`."""
    cycles: np.ndarray
    """(waves, 3) across the voxel's edges."""


def find_terms(
    graph: Graph, views: Views, first: int, last: int, delays: np.ndarray, elements: int, read: np.ndarray | bool = True
) -> tuple[Terms, Waves]:
    """Every state that emits in steps `first` to `last`, in every view of its step and at each of the `delays`.

    The amplitudes have a row for each emission and delay. Diffusion has one or six `elements`. Only the steps that
    are marked in `read` count.
    """
    (emitters, emitter_start), layer = graph.emitters, graph.schedule[first:last]
    windows, geometry, resolved = views.windows, views.geometry, views.resolved
    shift_start = np.searchsorted(views.shift_step, np.arange(first, last + 1))
    emitting, shifts = np.diff(emitter_start)[layer] * read, np.diff(shift_start)
    step, within = expand(emitting * shifts)
    state = emitters[emitter_start[layer[step]] + within // shifts[step]]
    cycles = np.take(graph.coordinate, state, axis=0)[:, :3] @ (geometry.edges * resolved)
    cycles += np.take(views.shift, shift_start[step] + within % shifts[step], axis=0)
    leader, wave = classes(np.zeros(len(cycles), bool), *np.round(cycles.T[resolved] / views.negligible))

    low, high = np.searchsorted(views.step, [first, last])
    own = views.step[low:high] - first
    view, slot = expand(emitting[own])
    first_emission = starts_of(emitting * shifts)[own] + views.view_shift[low:high] - shift_start[own]
    emission, view = first_emission[view] + slot * shifts[own][view], view + low
    window, read = views.window[view], state[emission]
    lead, start = windows.lead[window], np.take(graph.coordinate, read, axis=0)
    table = np.empty((len(view), B_VALUES + elements))
    table[:, :TIME] = start + lead.shift
    table[:, TIME], table[:, DEPHASING] = windows.relaxed[window], table[:, TAU]
    table[:, B_VALUES:] = lead.b_values(start[:, :3], elements)
    scale = np.ones(len(view)) if views.weigh is None else views.weigh(window, table[:, :TAU])
    for axis in np.flatnonzero(views.averaged & (geometry.size > 0) & ~views.moving.all(axis=0)).tolist():
        response = geometry.response(axis, table[:, :TAU] @ geometry.edges[:, axis])
        scale *= np.where(views.moving[windows.path[window], axis], 1.0, response)
    table[:, SCALE] = scale
    if (count := len(delays)) > 1:
        view, read, table = (np.repeat(each, count, axis=0) for each in (view, read, table))
        emission = (count * emission[:, None] + np.arange(count)).ravel()
        table[:, DEPHASING] += np.resize(delays, len(table))
    return Terms(view, read, emission, table), Waves(step, state, wave, cycles[leader])
