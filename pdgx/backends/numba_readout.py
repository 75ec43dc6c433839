"""`pdgx.signal.readout` for the CPU: the waves are made in cache, a tile of samples by voxels at a time."""

from typing import Any

import numpy as np

from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import (
    WIDTH,
    add_complex,
    aligned,
    cast,
    exp,
    inlined,
    load,
    load_complex,
    padded,
    phasor,
    store,
    total,
)
from pdgx.graph.stepping import BLOCK, R2, R2DASH, cycles_at, diffusion_loss, pack_lanes, row_of
from pdgx.indexing import starts_of
from pdgx.signal.rows import Rows, TermSums
from pdgx.signal.spectrum import Spectrum
from pdgx.signal.terms import term_wave
from pdgx.timeline.encoding import DURATION
from pdgx.voxels.model import Voxels

_VOXELS, _ELEMENTS = 512, 2**14
"""The most voxels, and the most samples times voxels, of a tile: half of a second-level cache."""
_MAPPED, _WAVES = 2**12, 2**19
"""Samples times voxels of a track's tile, which stays in the first-level cache; and of the waves that are held while
tracks go through a spectrum in its own order."""
_USUAL_WIDTH = 5
"""Of a spectrum's kernel at the default tolerance."""


def sum_terms(backend: Backend, sums: TermSums, amplitudes: np.ndarray, voxels: Voxels) -> np.ndarray:
    """(rows, voxels) complex."""
    place, rates = pack_lanes(voxels, backend.real)
    out = backend.zeros(len(sums), place.shape[1])
    table = np.ascontiguousarray(sums.table)
    _sum_terms(sums.start, sums.emission, table, padded(amplitudes, backend.complex), place, rates, out)
    return out[:, : len(voxels)]


@kernel
def _sum_terms(
    start: np.ndarray,
    emission: np.ndarray,
    terms: np.ndarray,
    amplitudes: np.ndarray,
    place: np.ndarray,
    rates: np.ndarray,
    out: np.ndarray,
) -> None:
    width = place.shape[1]
    for row in range(len(start) - 1):
        for t in range(start[row], start[row + 1]):
            for lane in range(0, width, WIDTH):
                real, imaginary = term_wave(terms, t, place, rates, lane)
                ar, ai = load_complex(amplitudes, emission[t] * width + lane)
                add_complex(out, row * width + lane, ar * real - ai * imaginary, ar * imaginary + ai * real)


def readout(backend: Backend, rows: Rows, sums: np.ndarray, voxels: Voxels, spectrum: Spectrum | None) -> np.ndarray:
    """(samples, coils) complex."""
    weight = padded(voxels.weight, backend.complex)
    out = np.zeros((rows.samples, len(weight)), backend.complex)
    arguments = (
        (rows.wave_tracks, rows.wave_path, rows.wave_length, rows.wave_rises, rows.wave_k, rows.paths.table),
        (rows.track_rows, rows.target, rows.begin, rows.end, rows.factor_start, rows.factors.astype(backend.real)),
        (padded(sums, backend.complex), weight, *pack_lanes(voxels, backend.real)),
        aligned(4 * _VOXELS, backend.real),
        out.view(backend.real),
    )
    if spectrum is None:
        _read_voxels(*arguments, aligned(2 * _ELEMENTS, backend.real))
        return out
    lookup, sizes, count = spectrum.look_up(rows), [len(axis.points) for axis in spectrum.axes], weight.shape[1]
    strides = 2 * np.cumprod([spectrum.table.shape[2], len(weight), sizes[2], sizes[1]])[::-1]
    table = spectrum.table.reshape(-1).view(backend.real)
    maps = (lookup.lines, lookup.strides, lookup.places, tuple(strides), table, *spectrum.weights)

    # A spectrum is far larger than any cache, so the tracks of as many waves as can be held go by their place in it.
    first = starts_of(rows.wave_length)
    block = first[:-1] * min(count, _VOXELS) // _WAVES
    blocks = np.append(np.flatnonzero(np.diff(block, prepend=-1)), len(block))
    middle = lookup.places[lookup.lines + lookup.strides * (rows.wave_length[rows.track_wave, None] // 2), 0]
    order = np.lexsort((middle[:, 1], middle[:, 0], block[rows.track_wave]))
    waves = aligned(2 * int(np.diff(first[blocks]).max()) * min(count, _VOXELS), backend.real)
    _read_maps(*arguments, maps, (blocks, first, order, rows.track_wave), waves, aligned(2 * _MAPPED, backend.real))
    return out


@inlined
def _fill_wave(waves: Any, wave: int, low: int, high: int, lanes: Any, tile: Any, out: np.ndarray, start: int) -> None:
    """Samples `low` to `high` of a wave for a `tile` of voxels: [sample, block of voxels, real | imaginary]."""
    (_, path, length, rises, k, paths), (_, _, place, rates), (lane, count) = waves, lanes, tile
    for sample in range(low, high):
        row = path[wave] + sample
        time = paths[row, DURATION]
        dephasing = paths[path[wave] + length[wave] - 1, DURATION] - time if rises[wave] else time
        for v in range(lane, lane + count, WIDTH):
            cosine, sine = phasor(cycles_at(place, v, paths[row, 0], paths[row, 1], paths[row, 2], time), out)
            loss = diffusion_loss(paths, row, k[wave, 0], k[wave, 1], k[wave, 2], 1.0, rates, v)
            decay = exp(row_of(rates, R2, v) * -time - row_of(rates, R2DASH, v) * dephasing - loss)
            at = start + 2 * ((sample - low) * count + v - lane)
            store(out, at, cosine * decay)
            store(out, at + WIDTH, sine * decay)


@inlined
def _apply_maps(maps: Any, widths: Any, track: int, coil: int, samples: Any, tile: Any, wave: Any, out: Any) -> None:
    """A wave, given as an array and where its sample zero lies there, times the maps' transforms along a track.

    The kernel's `widths` are constants where this is inlined, so that its short loops unroll.
    """
    (lines, moves, places, (dx, dy, dz, dc), table, x, y, z), (lane, count), (low, high) = maps, tile, samples
    lx, ly, lz = lines[track, 0], lines[track, 1], lines[track, 2]
    mx, my, mz = moves[track, 0], moves[track, 1], moves[track, 2]
    for sample in range(low, high):
        px, py, pz = np.uint64(lx + mx * sample), np.uint64(ly + my * sample), np.uint64(lz + mz * sample)
        first = places[px, 0] * dx + places[py, 0] * dy + places[pz, 0] * dz + coil * dc + 2 * lane
        sx, sy, sz = np.uint64(places[px, 1]), np.uint64(places[py, 1]), np.uint64(places[pz, 1])
        for v in range(0, 2 * count, BLOCK):
            lower = upper = cast(0.0, out)  # real and imaginary parts take turns in these
            for i in range(widths[0]):
                for j in range(widths[1]):
                    at = first + v + i * dx + j * dy
                    near, far = load(table, at), load(table, at + WIDTH)
                    if widths[2] > 1:
                        near, far = near * z[sz, 0], far * z[sz, 0]
                    for k in range(1, widths[2]):
                        near += load(table, at + k * dz) * z[sz, np.uint64(k)]
                        far += load(table, at + k * dz + WIDTH) * z[sz, np.uint64(k)]
                    if widths[0] * widths[1] == 1:
                        lower, upper = near, far
                    else:
                        share = x[sx, np.uint64(i)] * y[sy, np.uint64(j)]
                        lower, upper = lower + near * share, upper + far * share
            to, own = 2 * (sample - low) * count + v, wave[1] + 2 * sample * count + v
            store(out, to, lower)
            store(out, to + WIDTH, upper)
            (hr, hi), er, ei = load_complex(out, to), load(wave[0], own), load(wave[0], own + WIDTH)
            store(out, to, hr * er - hi * ei)
            store(out, to + WIDTH, hr * ei + hi * er)


@inlined
def _add(out: np.ndarray, sample: int, coil: int, real: Any, imaginary: Any, factor: Any) -> None:
    out[np.uint64(sample), np.uint64(2 * coil)] += total(real) * factor
    out[np.uint64(sample), np.uint64(2 * coil + 1)] += total(imaginary) * factor


@inlined
def _multiply(
    along: np.ndarray, low: int, high: int, count: int, pair: np.ndarray, rows: Any, both: Any, out: np.ndarray
) -> None:
    """Add the products of two (row, coil) with the tile to their samples. A second row of -1 is none."""
    _, target, begin, end, factor_start, factors = rows
    (a, coil_a), (b, coil_b) = both
    begin_a, end_a, target_a, factor_a = begin[a], end[a], target[a], factor_start[a]
    if b < 0:
        for sample in range(max(low, begin_a), min(high, end_a)):
            ar = ai = br = bi = cast(0.0, along)
            base = 2 * (sample - low) * count
            for at in range(0, 2 * count, BLOCK):
                er, ei = load(along, base + at), load(along, base + at + WIDTH)
                wr, wi = load(pair, at), load(pair, at + WIDTH)
                ar, ai, br, bi = ar + er * wr, ai + er * wi, br + ei * wi, bi + ei * wr
            _add(out, target_a + sample, coil_a, ar - br, ai + bi, factors[np.uint64(factor_a + sample)])
        return
    begin_b, end_b, target_b, factor_b = begin[b], end[b], target[b], factor_start[b]
    for sample in range(max(low, min(begin_a, begin_b)), min(high, max(end_a, end_b))):
        ar = ai = br = bi = cast(0.0, along)
        base = 2 * (sample - low) * count
        for at in range(0, 2 * count, BLOCK):
            er, ei = load(along, base + at), load(along, base + at + WIDTH)
            wr, wi = load(pair, at), load(pair, at + WIDTH)
            ar, ai = ar + er * wr - ei * wi, ai + er * wi + ei * wr
            wr, wi = load(pair, 2 * _VOXELS + at), load(pair, 2 * _VOXELS + at + WIDTH)
            br, bi = br + er * wr - ei * wi, bi + er * wi + ei * wr
        if begin_a <= sample < end_a:
            _add(out, target_a + sample, coil_a, ar, ai, factors[np.uint64(factor_a + sample)])
        if begin_b <= sample < end_b:
            _add(out, target_b + sample, coil_b, br, bi, factors[np.uint64(factor_b + sample)])


@inlined
def _read_track(
    along: np.ndarray, low: int, high: int, tile: Any, track: int, coils: Any, given: Any, pair: np.ndarray, out: Any
) -> None:
    """Add what a track's rows give in a run of (first, count) `coils`, two at a time."""
    (rows, (sums, weight, _, _)), (lane, count), width = given, tile, given[1][0].shape[1]
    waiting, last = (-1, 0), rows[0][track + 1] * coils[1] - 1
    for entry in range(rows[0][track] * coils[1], last + 1):
        row, coil, side = entry // coils[1], coils[0] + entry % coils[1], 2 * _VOXELS * (waiting[0] >= 0)
        for v in range(0, count, WIDTH):
            real, imaginary = load_complex(sums, row * width + lane + v)
            wr, wi = load_complex(weight, coil * width + lane + v)
            store(pair, side + 2 * v, real * wr - imaginary * wi)
            store(pair, side + 2 * v + WIDTH, real * wi + imaginary * wr)
        if side or entry == last:
            _multiply(
                along, low, high, count, pair, rows, (waiting, (row, coil)) if side else ((row, coil), waiting), out
            )
        waiting = (-1, 0) if side else (row, coil)


@kernel
def _read_voxels(waves: Any, rows: Any, lanes: Any, pair: np.ndarray, out: np.ndarray, along: np.ndarray) -> None:
    wave_tracks, wave_length, (coils, width) = waves[0], waves[2], lanes[1].shape
    for lane in range(0, width, _VOXELS):
        tile = lane, min(_VOXELS, width - lane)
        for wave in range(len(wave_length)):
            for low in range(0, wave_length[wave], _ELEMENTS // tile[1]):
                high = min(low + _ELEMENTS // tile[1], wave_length[wave])
                _fill_wave(waves, wave, low, high, lanes, tile, along, 0)
                for track in range(wave_tracks[wave], wave_tracks[wave + 1]):
                    _read_track(along, low, high, tile, track, (0, coils), (rows, lanes), pair, out)


@kernel
def _read_maps(
    waves: Any,
    rows: Any,
    lanes: Any,
    pair: np.ndarray,
    out: np.ndarray,
    maps: Any,
    ordering: Any,
    held: np.ndarray,
    along: np.ndarray,
) -> None:
    wave_tracks, wave_length, (coils, width) = waves[0], waves[2], lanes[1].shape
    (track_rows, _, begin, end, _, _), (blocks, wave_first, order, track_wave) = rows, ordering
    wx, wy, wz = maps[5].shape[1], maps[6].shape[1], maps[7].shape[1]
    for lane in range(0, width, _VOXELS):
        tile = lane, min(_VOXELS, width - lane)
        for block in range(len(blocks) - 1):
            skipped, size = wave_first[blocks[block]], _MAPPED // tile[1]
            for wave in range(blocks[block], blocks[block + 1]):
                _fill_wave(
                    waves, wave, 0, wave_length[wave], lanes, tile, held, 2 * tile[1] * (wave_first[wave] - skipped)
                )
            for place in range(wave_tracks[blocks[block]], wave_tracks[blocks[block + 1]]):
                track, first, last = order[place], 2**30, 0
                for row in range(track_rows[track], track_rows[track + 1]):
                    first, last = min(first, begin[row]), max(last, end[row])
                start = 2 * tile[1] * (wave_first[track_wave[track]] - skipped)
                for low in range(first, last, size):
                    for coil in range(coils):
                        samples = low, min(low + size, last)
                        if wx * wy * wz == 1:
                            _apply_maps(maps, (1, 1, 1), track, coil, samples, tile, (held, start), along)
                        elif wx * wy == 1 and wz == _USUAL_WIDTH:
                            _apply_maps(maps, (1, 1, _USUAL_WIDTH), track, coil, samples, tile, (held, start), along)
                        elif wz == _USUAL_WIDTH:
                            _apply_maps(maps, (wx, wy, _USUAL_WIDTH), track, coil, samples, tile, (held, start), along)
                        else:
                            _apply_maps(maps, (wx, wy, wz), track, coil, samples, tile, (held, start), along)
                        _read_track(along, low, samples[1], tile, track, (coil, 1), (rows, lanes), pair, out)
