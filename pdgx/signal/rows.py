"""Arranging terms for the readout, so that most of its work is a matrix product.

Within a window a term is (a factor per voxel) × (a wave per sample and voxel) × (a factor per sample). Terms that
differ only in the first are summed into a row. T2' decay, exp(-|τ|·R2'), has a rising and a falling branch, which are
two waves. Diffusion during a window depends on k, so rows share a wave only as far as their accuracy allows.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdgx.indexing import classes, distinct, expand, members, ranges, starts_of
from pdgx.signal.terms import B_VALUES, DEPHASING, SCALE, TAU, Terms
from pdgx.signal.views import Views
from pdgx.timeline.encoding import B_SCALE, FIRST_AXIS, SECOND_AXIS, Encoding

_ACCURACY_STEP = 4.0
"""Accuracies are rounded down to powers of this, so that terms of about one strength share a wave."""
_SAMPLE_LOAD = 8
"""The memory that a sample's own phases take, in terms."""


@dataclass(frozen=True)
class Losses:
    """What the readout must allow for in the phantom."""

    dephases: bool
    """Whether any voxel has a finite T2'."""
    diffusion: float
    """The largest diffusion coefficient."""
    elements: int
    """One for isotropic diffusion, or six for tensors."""
    dtype: str = "float64"
    """In which the voxel's response is taken."""


@dataclass(frozen=True, eq=False)
class Periods:
    """How a transform on a lattice tells one k from another: by its cycles from one point to the next, modulo one."""

    edges: np.ndarray
    """(3, 3); k @ edges gives those cycles."""
    cells: np.ndarray
    """(3,) the parts of a cycle that count as distinct."""
    rounding: np.ndarray
    """(states, 3) cycles that are added to each state's, within its accuracy, so that more of them are equal."""

    def cell_of(self, cycles: np.ndarray) -> np.ndarray:
        """Whole numbers that are equal for the rows of (…, 3) `cycles` that count as one."""
        return np.rint(cycles * self.cells) % self.cells


@dataclass(frozen=True, eq=False)
class TermSums:
    """Rows, each a sum of terms."""

    start: np.ndarray
    """(rows + 1,) where each row's terms start."""
    emission: np.ndarray
    """(terms,) row of the amplitudes."""
    table: np.ndarray
    """(terms, columns) with the columns of `pdgx.signal.terms`."""

    def __len__(self) -> int:
        return len(self.start) - 1


@dataclass(frozen=True, eq=False)
class Rows:
    """A batch of rows. Rows on the same wave whose k is the same for a transform make a track.

    With W the rows' sums per voxel and E[sample, voxel] the wave, each row adds to its samples from `begin` to `end`:

        signal[target + sample, coil] += factors[factor_start + sample] · Σ over voxels of weight[coil] · W · E[sample]
    """

    sums: TermSums
    samples: int
    target: np.ndarray
    """(rows,) counted from the batch's first sample."""
    begin: np.ndarray
    end: np.ndarray
    factor_start: np.ndarray
    factors: np.ndarray

    track_rows: np.ndarray
    """(tracks + 1,) where each track's rows start."""
    track_cycles: np.ndarray
    """(tracks, 3) k at the first sample, in cycles from one point of the lattice to the next."""

    wave_tracks: np.ndarray
    """(waves + 1,) where each wave's tracks start."""
    wave_path: np.ndarray
    """(waves,) the first of its rows in `paths`."""
    wave_length: np.ndarray
    wave_rises: np.ndarray
    """Whether T2' decay counts back from the last sample."""
    wave_k: np.ndarray
    """(waves, 3) at the first sample, for diffusion."""
    paths: Encoding

    def wave_table(self, wave: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Some samples of some waves, with the columns of `pdgx.signal.terms`."""
        along, elements = self.paths[self.wave_path[wave] + sample], self.sums.table.shape[1] - B_VALUES
        span = self.paths.duration[self.wave_path[wave] + self.wave_length[wave] - 1]
        dephasing = np.where(self.wave_rises[wave], span - along.duration, along.duration)
        b_values = along.b_values(self.wave_k[wave], elements)
        return np.column_stack([along.shift, along.duration, dephasing, np.ones(len(wave)), b_values])

    @functools.cached_property
    def track_wave(self) -> np.ndarray:
        """(tracks,)."""
        return expand(np.diff(self.wave_tracks))[0]

    @functools.cached_property
    def row_track(self) -> np.ndarray:
        """(rows,)."""
        return expand(np.diff(self.track_rows))[0]

    @functools.cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a readout that works out all samples of every row, one row after another.

        Gives the places in that list that count, sorted by sample, their factors, and how many each sample has.
        """
        row, sample = expand(self.end - self.begin)
        sample += self.begin[row]
        target, first = self.target[row] + sample, starts_of(self.wave_length[self.track_wave[self.row_track]])
        order, factor = np.argsort(target, kind="stable"), self.factors[self.factor_start[row] + sample]
        return (first[row] + sample)[order], factor[order], np.bincount(target, minlength=self.samples)


def arrange_rows(
    terms: Terms, views: Views, samples: slice, losses: Losses, accuracy: np.ndarray, periods: Periods | None
) -> Rows:
    """The rows of terms that lie within `samples`. Those of each state can bear a relative error of its `accuracy`.

    Without the `periods` of a transform, each wave has one track.
    """
    accuracy = accuracy[terms.state]
    windows, geometry = views.windows, views.geometry
    strongest = np.argsort(accuracy, kind="stable")  # rows, tracks and waves take their k from their first term
    path = windows.path[views.window[terms.view[strongest]]]
    length, span = windows.path_length[path], windows.path_end.duration[path]

    # A term whose τ changes sign in the window is entered twice, each time for its side of the echo.
    dwell = np.maximum(span / np.maximum(length - 1, 1), 1e-30)
    turn = np.ceil(np.clip(-terms.table[strongest, DEPHASING] / dwell, 0, length)).astype(np.int64) * losses.dephases
    rising, falling = np.flatnonzero(turn > 0), np.flatnonzero(turn < length)
    twice, rises = np.concatenate([falling, rising]), np.arange(len(falling) + len(rising)) >= len(falling)
    term, path, length, span, turn = (each[twice] for each in (strongest, path, length, span, turn))
    view, table = terms.view[term], np.take(terms.table, term, axis=0)
    table[:, DEPHASING] = np.where(rises, -(table[:, DEPHASING] + span), table[:, DEPHASING]) * losses.dephases
    k = table[:, :TAU]

    wave_first, wave = classes(path, rises, *_diffusion_keys(k, views, path, losses, accuracy[term]))
    if losses.diffusion:  # what a term's own k adds to the wave's diffusion counts with its mean over the window
        mean = windows.path_mean[path]
        table[:, B_VALUES:] += mean.b_values(k, losses.elements) - mean.b_values(k[wave_first][wave], losses.elements)
    turns = np.zeros_like(k) if periods is None else k @ periods.edges + periods.rounding[terms.state[term]]
    cell = () if periods is None else periods.cell_of(turns).T
    track_first, track = distinct(wave, classes(wave, *cell)[1])
    varies = views.moving[path] & views.averaged
    cycles = k @ geometry.edges * varies
    response_first, response = classes(path, views.blend_start[view], *np.rint(cycles / views.negligible).T)
    first, row = distinct(track, classes(view, turn, response)[1])
    order = np.argsort(row, kind="stable")

    used = np.unique(path[wave_first])
    paths, path_start = windows.along(used)
    path_start = path_start[np.searchsorted(used, path)]
    responses = (each[response_first] for each in (view, path_start, length, cycles, varies))
    factors, factor_start = _factors(views, paths, losses.dtype, *responses)
    return Rows(
        sums=TermSums(starts_of(np.bincount(row)), terms.emission[term[order]], np.take(table, order, axis=0)),
        samples=samples.stop - samples.start,
        target=windows.first[views.window[view[first]]] - samples.start,
        begin=np.where(rises[first], 0, turn[first]),
        end=np.where(rises[first], turn[first], length[first]),
        factor_start=factor_start[response[first]],
        factors=factors,
        track_rows=starts_of(np.bincount(track[first])),
        track_cycles=turns[track_first],
        wave_tracks=starts_of(np.bincount(wave[track_first])),
        wave_path=path_start[wave_first],
        wave_length=length[wave_first],
        wave_rises=rises[wave_first],
        wave_k=k[wave_first],
        paths=paths,
    )


def _factors(
    views: Views,
    paths: Encoding,
    real: str,
    view: np.ndarray,
    start: np.ndarray,
    length: np.ndarray,
    cycles: np.ndarray,
    varies: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each view's blend times the voxel's response along its path, and where each one's samples start.

    A state enters its path at (views, 3) `cycles` across the edges along which the response `varies`.
    """
    geometry = views.geometry
    along = {axis: paths.moment @ geometry.edges[:, axis] for axis in np.flatnonzero(varies.any(axis=0)).tolist()}
    blocks, factor_start, used = [np.zeros(0)], np.zeros(len(view), np.int64), 0
    for own in members(length):
        count = int(length[own[0]])
        first, same = classes(start[own], *np.rint(cycles[own] / views.negligible).T)
        response, leaders = np.ones((len(first), count), real), own[first]
        for axis, values in along.items():
            across = sliding_window_view(values, count)[start[leaders]] + cycles[leaders, axis, None]
            across[~varies[leaders, axis]] = 0.0
            response *= geometry.response(axis, across if geometry.sinc[axis] else across.astype(real))
        blend = sliding_window_view(views.blend, count)[views.blend_start[view[own]]]
        blocks.append((blend * response[same]).ravel())
        factor_start[own], used = used + count * np.arange(len(own)), used + blend.size
    return np.concatenate(blocks), factor_start


def _diffusion_keys(
    k: np.ndarray, views: Views, path: np.ndarray, losses: Losses, accuracy: np.ndarray
) -> list[np.ndarray]:
    """Whole numbers that are equal for terms whose diffusion during the window differs by less than their accuracy."""
    if not losses.diffusion:
        return []
    windows = views.windows
    span, lever = windows.path_end.duration[path, None], windows.path_lever[path]
    squares = (k * k) @ np.ones((3, 1)) if losses.elements == 1 else k[:, FIRST_AXIS] * k[:, SECOND_AXIS]
    linear = 2 * k * (lever if losses.elements == 1 else lever.max(axis=1, keepdims=True))
    level = np.floor(np.log(accuracy) / np.log(_ACCURACY_STEP))
    # A difference counts half, since its mean is taken out.
    keys = np.rint(
        np.hstack([squares * span, linear]) * (B_SCALE * losses.diffusion / 2 / _ACCURACY_STEP**level)[:, None]
    )
    return [level * keys.any(axis=1), *keys.T]


def sum_windows(terms: Terms, views: Views, windows: slice) -> TermSums:
    """A row for each of some windows: the signal at its first sample. Each has only that one."""
    table, window = terms.table.copy(), views.window[terms.view] - windows.start
    table[:, DEPHASING] = np.abs(table[:, DEPHASING])
    return TermSums(starts_of(np.bincount(window, minlength=windows.stop - windows.start)), terms.emission, table)


def at_samples(rows: Rows, row: np.ndarray, sample: np.ndarray, scale: np.ndarray) -> TermSums:
    """Some rows times their waves, each at one sample and times `scale`."""
    counts = np.diff(rows.sums.start)[row]
    term, owner = ranges(rows.sums.start[row], counts), expand(counts)[0]
    table = rows.sums.table[term] + rows.wave_table(rows.track_wave[rows.row_track[row]], sample)[owner]
    table[:, SCALE] = rows.sums.table[term, SCALE] * scale[owner]
    return TermSums(starts_of(counts), rows.sums.emission[term], table)


def by_sample(rows: Rows, most: int) -> Iterator[tuple[np.ndarray, TermSums]]:
    """All samples of a batch in runs of about `most` terms, with a sum for each: its signal, without the weights."""
    row, sample = expand(rows.end - rows.begin)
    sample += rows.begin[row]
    factor, target = rows.factors[rows.factor_start[row] + sample], rows.target[row] + sample
    order = np.flatnonzero(factor)[np.argsort(target[factor != 0], kind="stable")]
    first = np.searchsorted(target[order], np.arange(rows.samples + 1))
    load = starts_of(np.diff(rows.sums.start)[row[order]])[first[:-1]] + _SAMPLE_LOAD * np.arange(rows.samples)
    for samples in members(load // most):
        slots = order[first[samples[0]] : first[samples[-1] + 1]]
        sums = at_samples(rows, row[slots], sample[slots], factor[slots])
        yield samples, replace(sums, start=sums.start[first[samples[0] : samples[-1] + 2] - first[samples[0]]])
