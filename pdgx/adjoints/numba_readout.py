"""`pdgx.adjoints.readout` for the CPU. It works on 16 voxels at a time, whose wave stays in the first-level cache."""

import math
from typing import Any

import numpy as np

from pdgx.adjoints.model import Cotangents, of_voxels
from pdgx.adjoints.numba_bloch import add
from pdgx.compute.backend import Backend
from pdgx.compute.kernel_cache import kernel
from pdgx.compute.simd import WIDTH, add_complex, aligned, cast, exp, inlined, load, load_complex, padded, phasor, store
from pdgx.graph.stepping import BLOCK, DIFFUSION, R2, R2DASH, cycles_at, diffusion_loss, pack_lanes, row_of
from pdgx.signal.rows import Rows, TermSums
from pdgx.signal.spectrum import Spectrum
from pdgx.signal.terms import B_VALUES, DEPHASING, TIME, term_wave
from pdgx.timeline.encoding import DURATION, FIRST_AXIS, SECOND_AXIS, b_element
from pdgx.voxels.model import Voxels

_OF_WAVES = frozenset(["position", "frequency", "r2", "r2dash", "diffusion"])
"""The fields of the voxels that the waves depend on."""


def _of_lanes(voxels: Voxels, place: np.ndarray, rates: np.ndarray) -> Cotangents:
    return of_voxels(place[:, : len(voxels)], rates[:, : len(voxels)], "r1", "r2", "r2dash")


def sum_terms(
    backend: Backend, sums: TermSums, amplitudes: np.ndarray, voxels: Voxels, bar: np.ndarray, wanted: frozenset
) -> Cotangents:
    """The cotangents of the amplitudes and the voxels."""
    (place, rates), amplitudes = pack_lanes(voxels, backend.real), padded(amplitudes, backend.complex)
    found = np.zeros_like(amplitudes), np.zeros(place.shape), np.zeros(rates.shape)
    terms = sums.start, sums.emission, np.ascontiguousarray(sums.table)
    _sum_terms(*terms, amplitudes, place, rates, padded(bar, backend.complex), bool(wanted & _OF_WAVES), *found)
    return _of_lanes(voxels, *found[1:]) | {"amplitudes": found[0][:, : len(voxels)]}


@kernel
def _sum_terms(
    start: np.ndarray,
    emission: np.ndarray,
    terms: np.ndarray,
    amplitudes: np.ndarray,
    place: np.ndarray,
    rates: np.ndarray,
    bar: np.ndarray,
    in_waves: bool,
    amplitudes_bar: np.ndarray,
    place_bar: np.ndarray,
    rates_bar: np.ndarray,
) -> None:
    width = place.shape[1]
    for row in range(len(start) - 1):
        for t in range(start[row], start[row + 1]):
            for lane in range(0, width, WIDTH):
                (er, ei), (br, bi) = term_wave(terms, t, place, rates, lane), load_complex(bar, row * width + lane)
                br, bi = br * er + bi * ei, bi * er - br * ei
                add_complex(amplitudes_bar, emission[t] * width + lane, br, bi)
                if in_waves:
                    ar, ai = load_complex(amplitudes, emission[t] * width + lane)
                    size, angle = br * ar + bi * ai, (bi * ar - br * ai) * (2 * math.pi)
                    for axis in range(TIME):
                        add(place_bar, axis * width + lane, angle * terms[t, axis])
                    add(rates_bar, R2 * width + lane, size * -terms[t, TIME])
                    add(rates_bar, R2DASH * width + lane, size * -terms[t, DEPHASING])
                    for element in range(len(rates) - DIFFUSION):
                        add(rates_bar, (DIFFUSION + element) * width + lane, size * -terms[t, B_VALUES + element])


def readout(
    backend: Backend,
    rows: Rows,
    sums: np.ndarray,
    voxels: Voxels,
    spectrum: Spectrum | None,
    bar: np.ndarray,
    wanted: frozenset,
) -> Cotangents:
    """The cotangents of the sums, the voxels, and the spectrum's table."""
    place, rates = pack_lanes(voxels, backend.real)
    sums, weight, maps = padded(sums, backend.complex), padded(voxels.weight, backend.complex), None
    table_bar = np.zeros(spectrum.table.shape if spectrum and "table" in wanted else 0, backend.complex)
    if spectrum is not None:
        lookup, sizes = spectrum.look_up(rows), [len(axis.points) for axis in spectrum.axes]
        strides = np.cumprod([spectrum.table.shape[2], len(weight), sizes[2], sizes[1]])[::-1].copy()
        tables = np.ascontiguousarray(spectrum.table).reshape(-1), table_bar.reshape(-1)
        maps = (lookup.lines, lookup.strides, lookup.places, strides, *tables, *spectrum.weights)
    found = np.zeros_like(sums), np.zeros(weight.shape, complex), np.zeros(place.shape), np.zeros(rates.shape)
    _readout(
        (rows.wave_tracks, rows.wave_path, rows.wave_length, rows.wave_rises, rows.wave_k, rows.paths.table),
        (rows.track_rows, rows.target, rows.begin, rows.end, rows.factor_start, rows.factors),
        (sums, weight, place, rates),
        maps,
        np.ascontiguousarray(bar.T, backend.complex),
        (bool(wanted & _OF_WAVES), "sums" in wanted or "weight" in wanted, "diffusion" in wanted),
        aligned(4 * BLOCK * int(rows.wave_length.max()), backend.real).reshape(4, -1),
        found,
    )
    more = {"sums": found[0][:, : len(voxels)], "weight": found[1][:, : len(voxels)], "table": table_bar}
    return _of_lanes(voxels, *found[2:]) | more


@inlined
def _both(values: np.ndarray, sample: int) -> Any:
    return load(values, sample * BLOCK), load(values, sample * BLOCK + WIDTH)


@inlined
def _put(values: np.ndarray, sample: int, real: Any, imaginary: Any) -> None:
    store(values, sample * BLOCK, real)
    store(values, sample * BLOCK + WIDTH, imaginary)


@inlined
def _visit_maps(maps: Any, track: int, sample: int, first: int, back: bool, br: Any, bi: Any) -> Any:
    """The maps' transforms at a sample of a track, from place `first` of each point. `back` adds to their cotangent."""
    lines, moves, places, strides, table, table_bar, x, y, z = maps
    px, py = lines[track, 0] + moves[track, 0] * sample, lines[track, 1] + moves[track, 1] * sample
    pz, real, imaginary = lines[track, 2] + moves[track, 2] * sample, cast(0.0, table), cast(0.0, table)
    first += places[px, 0] * strides[0] + places[py, 0] * strides[1] + places[pz, 0] * strides[2]
    for i in range(x.shape[1]):
        for k in range(z.shape[1]):
            for j in range(y.shape[1]):
                at = first + i * strides[0] + j * strides[1] + k * strides[2]
                share = x[places[px, 1], i] * y[places[py, 1], j] * z[places[pz, 1], k]
                if back:
                    add_complex(table_bar, at, br * share, bi * share)
                else:
                    tr, ti = load_complex(table, at)
                    real, imaginary = real + tr * share, imaginary + ti * share
    return real, imaginary


@kernel
def _readout(
    waves: tuple[np.ndarray, ...],
    rows: tuple[np.ndarray, ...],
    lanes: tuple[np.ndarray, ...],
    maps: tuple[np.ndarray, ...] | None,
    bar: np.ndarray,
    flags: tuple[bool, ...],
    work: np.ndarray,
    found: tuple[np.ndarray, ...],
) -> None:
    wave_tracks, path, length, rises, k, paths = waves
    track_rows, target, begin, end, factor_start, factors = rows
    sums, weight, place, rates = lanes
    in_waves, in_sums, in_diffusion = flags
    sums_bar, weight_bar, place_bar, rates_bar = found
    plain, products, width, zero = work[0], work[1], sums.shape[1], cast(0.0, work)
    # Without maps, a track's wave is the plain one, and its cotangent adds up over the tracks.
    along, along_bar, in_table = (plain, products, False) if maps is None else (work[2], work[3], len(maps[5]) > 0)
    for wave in range(len(length)):
        span = paths[path[wave] + length[wave] - 1, DURATION]
        for lane in range(0, width, WIDTH):
            for sample in range(length[wave]):
                at = path[wave] + sample
                time = paths[at, DURATION]
                cosine, sine = phasor(cycles_at(place, lane, paths[at, 0], paths[at, 1], paths[at, 2], time), work)
                loss = diffusion_loss(paths, at, k[wave, 0], k[wave, 1], k[wave, 2], 1.0, rates, lane)
                loss += row_of(rates, R2DASH, lane) * (span - time if rises[wave] else time)
                decay = exp(row_of(rates, R2, lane) * -time - loss)
                _put(plain, sample, cosine * decay, sine * decay)
                _put(products, sample, zero, zero)
            for task in range(wave_tracks[wave] * len(weight), wave_tracks[wave + 1] * len(weight)):
                track, coil = task // len(weight), task % len(weight)
                if maps is not None:
                    for sample in range(length[wave]):
                        hr = hi = zero
                        if in_sums or in_waves:
                            hr, hi = _visit_maps(maps, track, sample, coil * maps[3][3] + lane, False, zero, zero)
                        er, ei = _both(plain, sample)
                        _put(along, sample, hr * er - hi * ei, hr * ei + hi * er)
                        _put(along_bar, sample, zero, zero)
                wr, wi = load_complex(weight, coil * width + lane)
                for row in range(track_rows[track], track_rows[track + 1]):
                    sr, si = load_complex(sums, row * width + lane)
                    pr, pi, a, b, c, d = sr * wr - si * wi, sr * wi + si * wr, zero, zero, zero, zero
                    for sample in range(begin[row], end[row]):
                        value, factor = (
                            bar[coil, np.uint64(target[row] + sample)],
                            factors[np.uint64(factor_start[row] + sample)],
                        )
                        gr, gi = cast(value.real * factor, work), cast(value.imag * factor, work)
                        er, ei = _both(along, sample)
                        a, b, c, d = a + gr * er, b + gi * ei, c + gi * er, d + gr * ei
                        if in_waves or in_table:
                            er, ei = _both(along_bar, sample)
                            _put(along_bar, sample, er + gr * pr + gi * pi, ei + gi * pr - gr * pi)
                    a, c = a + b, c - d
                    add_complex(sums_bar, row * width + lane, a * wr + c * wi, c * wr - a * wi)
                    add_complex(weight_bar, coil * width + lane, a * sr + c * si, c * sr - a * si)
                if maps is not None:
                    for sample in range(length[wave] if in_waves or in_table else 0):
                        (br, bi), (er, ei), (hr, hi) = (
                            _both(along_bar, sample),
                            _both(plain, sample),
                            _both(along, sample),
                        )
                        a, b = _both(products, sample)
                        _put(products, sample, a + br * hr + bi * hi, b + bi * hr - br * hi)
                        if in_table:
                            first = coil * maps[3][3] + lane
                            _visit_maps(maps, track, sample, first, True, br * er + bi * ei, bi * er - br * ei)
            for sample in range(length[wave] if in_waves else 0):
                at, (size, angle) = path[wave] + sample, _both(products, sample)
                if maps is None:
                    er, ei = _both(plain, sample)
                    size, angle = size * er + angle * ei, angle * er - size * ei
                for axis in range(DURATION + 1):
                    add(place_bar, axis * width + lane, angle * (2 * math.pi * paths[at, axis]))
                time, isotropic = paths[at, DURATION], len(rates) == DIFFUSION + 1
                add(rates_bar, R2 * width + lane, size * -time)
                add(rates_bar, R2DASH * width + lane, size * (time - span if rises[wave] else -time))
                for element in range((3 if isotropic else 6) if in_diffusion else 0):
                    i, j = FIRST_AXIS[element], SECOND_AXIS[element]
                    b_value = b_element(paths, at, element, i, j, k[wave, i], k[wave, j], 1.0) * (1 + (i != j))
                    add(rates_bar, (DIFFUSION + (0 if isotropic else element)) * width + lane, size * -b_value)
