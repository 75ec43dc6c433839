"""The signal of a few voxels, each on its own, at a few samples: the planner's measure of error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, add_complex, cast, exp, load, load_complex, padded, phasor, total
from pdgx.graph.stepping import DIFFUSION, R2, R2DASH, cycles_at, diffusion_loss, pack_lanes, row_of
from pdgx.indexing import expand
from pdgx.signal.batches import Batch
from pdgx.signal.envelope import Envelope
from pdgx.signal.terms import B_VALUES, DEPHASING, SCALE, TAU, TIME
from pdgx.signal.views import Views, find_views, steadied
from pdgx.timeline.encoding import DURATION
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import GOLDEN
from pdgx.voxels.shape import SINC_CUTOFF

_PER_CYCLE, _PER_DECAY, _FEWEST_SPOTS = 4, 2, 32
"""Spots for each cycle across the voxel and each decay time, so that no echo slips between them; and in all."""
_NO_CYCLES = 3e-6
"""Across a voxel. Below, its response is nearer to one than a sum of two sines would give it."""


@dataclass(frozen=True, eq=False)
class Observation:
    """Spot samples, weighted so that their norm estimates that of the whole signal of a typical voxel."""

    signal: np.ndarray
    """(spots, voxels), without the phase that all states of a voxel share."""
    energy: np.ndarray
    """(states,) what each state's terms would give alone."""
    exposure: np.ndarray
    """(states,) the same for emissions of one."""

    @property
    def norm(self) -> float:
        """The signal's norm."""
        return float(np.linalg.norm(self.signal))

    def distance(self, other: "Observation") -> float:
        """The norm of the difference."""
        return float(np.linalg.norm(self.signal - other.signal))


def choose_spots(
    views: Views,
    accuracy: float,
    fastest_decay: float,
    steps: np.ndarray,
    places: np.ndarray,
    shares: np.ndarray,
    envelope: Envelope | None,
) -> Views:
    """A few samples from the windows of some `steps` of the sequence.

    Each step is read at its sorted place in the graph's schedule, and stands for a share of all steps.
    """
    windows, sweep = views.windows, views.sweep

    def spots(cycles: np.ndarray, duration: np.ndarray) -> np.ndarray:
        wanted = 1 + _PER_CYCLE * cycles + _PER_DECAY * fastest_decay * duration
        return np.ceil(np.minimum(wanted, 2**30)).astype(np.int64)

    low, high = np.searchsorted(windows.step, steps), np.searchsorted(windows.step, steps, side="right")
    read, starts = high > low, np.flatnonzero(np.diff(windows.step, prepend=-1))
    middle = (windows.lead.moment + windows.path_mean.moment[windows.path]) @ views.geometry.edges
    # Windows are told apart by how much further their middles range than their own paths do.
    travel = np.maximum.reduceat(middle, starts) - np.minimum.reduceat(middle, starts)
    travel = np.maximum(travel - np.maximum.reduceat(sweep[windows.path], starts), 0).max(axis=1)
    lasts = np.maximum.reduceat(windows.lead.duration, starts) - windows.lead.duration[starts]
    wanted = spots(travel, lasts * (1 - 1e-9))[np.minimum(np.searchsorted(starts, low), len(starts) - 1)]
    counts = np.where(read, np.minimum(wanted, high - low) if envelope is None else high - low, 0)
    owner, within = expand(counts)
    chosen = low[owner] + ((within + owner * GOLDEN % 1) * (high - low)[owner] / counts[owner]).astype(np.int64)

    samples = spots(sweep.max(axis=1) * (envelope is None), windows.path_end.duration)
    samples = np.maximum(samples, _FEWEST_SPOTS // len(chosen))
    samples = np.minimum(samples, windows.path_length)
    weight = np.sqrt(
        (shares * (high - low) / np.maximum(counts, 1))[owner] * (windows.path_length / samples)[windows.path[chosen]]
    )
    some = steadied(windows.some(chosen, places[owner], samples), views.geometry, views.resolved)
    found = find_views(some, views.geometry, views.resolved, accuracy)
    averaged = found.averaged if envelope is None else found.averaged & ~envelope.edges
    return replace(
        found, averaged=averaged, weigh=_Weights(weight, chosen, None if envelope is None else envelope.gain)
    )


@dataclass(frozen=True, eq=False)
class _Weights:
    weight: np.ndarray
    original: np.ndarray
    gain: Callable[[np.ndarray, np.ndarray], np.ndarray] | None

    def __call__(self, window: np.ndarray, k: np.ndarray) -> np.ndarray:
        return self.weight[window] * (1.0 if self.gain is None else self.gain(self.original[window], k))


def observe(batch: Batch, amplitudes: np.ndarray, voxels: Voxels, shares: np.ndarray, into: Observation) -> None:
    """Read a batch's (emissions, voxels) `amplitudes` out, weighting each voxel's energy by its share.

    The signal of `into` has a whole number of vectors of voxels.
    """
    views, windows, terms = batch.views, batch.views.windows, batch.terms
    paths = windows.paths[np.arange(windows.path_start[-1])]
    cycles = paths.moment @ views.geometry.edges
    waves = np.stack([cycles, np.cos(np.pi * cycles), np.sin(np.pi * cycles)], axis=2)
    _observe(
        (terms.view, terms.state, terms.emission, terms.table),
        (views.window, views.blend_start, views.blend, waves, views.moving & views.averaged),
        (views.geometry.edges, views.geometry.sinc),
        (windows.path, windows.path_start, windows.first, paths.table),
        padded(amplitudes, into.signal.dtype),
        *pack_lanes(voxels, into.signal.real.dtype),
        padded(np.sqrt(shares)),
        into.signal,
        into.energy,
        into.exposure,
    )


@kernel
def _observe(
    terms: tuple[np.ndarray, ...],
    views: tuple[np.ndarray, ...],
    geometry: tuple[np.ndarray, ...],
    windows: tuple[np.ndarray, ...],
    amplitudes: np.ndarray,
    place: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    signal: np.ndarray,
    energy: np.ndarray,
    exposure: np.ndarray,
) -> None:
    term_view, state, emission, table = terms
    view_window, blend_start, blend, waves, varies = views
    edges, sinc = geometry
    window_path, path_start, first, paths = windows
    width, entry = place.shape[1], np.full((3, 3), np.nan)  # as a row of `waves`, for the k at which a term enters
    for lane in range(0, width, WIDTH):
        r2, r2dash, weight = row_of(rates, R2, lane), row_of(rates, R2DASH, lane), cast(load(weights, lane), signal)
        for term in range(len(term_view)):
            if table[term, SCALE] == 0:
                continue
            view, kx, ky, kz = term_view[term], table[term, 0], table[term, 1], table[term, 2]
            window = view_window[view]
            path, before = window_path[window], r2 * table[term, TIME]
            for element in range(len(rates) - DIFFUSION):
                before += row_of(rates, DIFFUSION + element, lane) * table[term, B_VALUES + element]
            ar, ai = load_complex(amplitudes, emission[term] * width + lane)
            cosine, sine = phasor(cycles_at(place, lane, kx, ky, kz, table[term, TAU]), signal)
            real, imaginary, seen = ar * cosine - ai * sine, ar * sine + ai * cosine, cast(0.0, signal)
            for axis in range(3):
                own = kx * edges[0, axis] + ky * edges[1, axis] + kz * edges[2, axis]
                if varies[path, axis] and own != entry[axis, 0]:
                    entry[axis, 0], entry[axis, 1], entry[axis, 2] = (
                        own,
                        math.cos(math.pi * own),
                        math.sin(math.pi * own),
                    )
            for spot in range(path_start[path + 1] - path_start[path]):
                row, factor = path_start[path] + spot, table[term, SCALE] * blend[blend_start[view] + spot]
                for axis in range(3):
                    across = entry[axis, 0] + waves[row, axis, 0]
                    if varies[path, axis] and sinc[axis]:
                        factor *= abs(across) <= SINC_CUTOFF
                    elif varies[path, axis] and abs(across) > _NO_CYCLES:
                        wave = entry[axis, 2] * waves[row, axis, 1] + entry[axis, 1] * waves[row, axis, 2]
                        factor *= wave / (math.pi * across)
                time = paths[row, DURATION]
                loss = before + r2 * time + r2dash * abs(table[term, DEPHASING] + time)
                decay = exp(0.0 - loss - diffusion_loss(paths, row, kx, ky, kz, 1.0, rates, lane)) * weight * factor
                seen += decay * decay
                add_complex(signal, (first[window] + spot) * width + lane, real * decay, imaginary * decay)
            energy[state[term]] += total(seen * (ar * ar + ai * ai))
            exposure[state[term]] += total(seen)
