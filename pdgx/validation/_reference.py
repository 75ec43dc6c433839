"""The public calls of the isochromat reference: what they accept, what they refuse, and their sign convention."""

import functools
import math
import os
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.errors import PdgxError
from pdgx.options import parse_options
from pdgx.phantom.model import Phantom
from pdgx.phantom.read import read_phantom
from pdgx.sequence.model import GAMMA, Sequence
from pdgx.sequence.read import read_sequence
from pdgx.validation._grid import converged_counts, frequency_comb
from pdgx.validation._timeline import Timeline, build_timeline

if TYPE_CHECKING:
    from pdgx.validation._voxel import Voxel

IGNORABLE = ("diffusion", "sinc", "t2dash")
MAX_COMB_VALUES = 30_000_000
"""Frequency isochromats times samples, which are held in memory together."""


def bloch_signal(
    sequence: Any,
    phantom: Any,
    *,
    isochromats: tuple[int, int, int] | None = None,
    rf_relaxation: bool = True,
    field_strength: float = 3.0,
    initial: Array = None,
    ignore: Collection[str] = (),
    max_isochromats: float = 5e7,
) -> np.ndarray:
    """(samples, coils) signal from isochromats, with the arguments and conventions of `pdgx.simulate`.

    `isochromats` counts Gauss-Legendre nodes along the voxel's own axes; by default each voxel gets enough for an
    error of about 1e-8 of its magnetisation, and more than `max_isochromats` in one voxel are refused.
    `initial` is (Mx, My, Mz) at time zero as a share of `pd`, (3,) or (voxels, 3), where Mx + i·My is the signal.
    Diffusion and sinc voxels are refused unless `ignore` holds "diffusion" or "sinc", which makes the voxels boxes;
    with "t2dash" in it, T2' is left out too.
    """
    sequence, phantom, larmor = _read(sequence, phantom, rf_relaxation, field_strength)
    ignored = _check_physics(phantom, ignore)
    timeline = build_timeline(sequence, sequence.readouts.sample_times(), larmor, rf_relaxation)
    point = phantom.voxel_shape == "point"
    counts = None if isochromats is None else _check_counts(isochromats)
    voxels = _voxels(timeline, phantom, larmor, initial, point, counts, with_t2dash="t2dash" not in ignored)
    coils = np.ones((1, len(phantom))) if phantom.coils is None else to_numpy(phantom.coils)
    gains = (coils * to_numpy(phantom.pd)).T
    heard = np.flatnonzero(gains.any(axis=1)).tolist()
    for index in heard:
        _check_size(voxels[index], index, len(timeline.pulses_before), max_isochromats)

    signal = np.zeros((len(timeline.pulses_before), len(coils)), complex)
    for gain, (transverse, _) in zip(gains[heard], _run(timeline, [voxels[index] for index in heard]), strict=True):
        signal += np.outer(transverse, gain)
    return signal * np.exp(1j * sequence.readouts.sample_phases(larmor))[:, None]


def bloch_magnetisation(
    sequence: Any,
    phantom: Any,
    times: Array,
    *,
    rf_relaxation: bool = True,
    field_strength: float = 3.0,
    initial: Array = None,
    ignore: Collection[str] = (),
) -> np.ndarray:
    """(times, voxels, 3): Mx, My and Mz of one spin at each voxel's centre, as a share of `pd`.

    `times` are seconds, in any order and outside the pulses. Mx + i·My is what a readout of phase zero would receive.
    A single spin has no T2' and no voxel shape. The keywords are those of `bloch_signal`.
    """
    sequence, phantom, larmor = _read(sequence, phantom, rf_relaxation, field_strength)
    _check_physics(phantom, ignore, single_spins=True)
    times = np.atleast_1d(np.asarray(times, float))
    if times.ndim != 1 or not np.all(np.isfinite(times) & (times >= 0)):
        raise PdgxError("times must be a list of seconds from the start of the sequence, finite and not negative.")
    order = np.argsort(times)
    timeline = build_timeline(sequence, times[order], larmor, rf_relaxation)
    voxels = _voxels(timeline, phantom, larmor, initial, True, None, with_t2dash=False)
    magnetisation = np.empty((len(times), len(voxels), 3))
    for index, (transverse, longitudinal) in enumerate(_run(timeline, voxels)):
        magnetisation[order, index] = np.column_stack([transverse.real, transverse.imag, longitudinal])
    return magnetisation


def isochromat_counts(sequence: Any, phantom: Any, *, rf_relaxation: bool = True) -> tuple[int, ...]:
    """The nodes along each axis that `bloch_signal` gives the voxel of longest T2, starting from equilibrium."""
    sequence, phantom, larmor = _read(sequence, phantom, rf_relaxation, 3.0)
    timeline = build_timeline(sequence, sequence.readouts.sample_times(), larmor, rf_relaxation)
    edges = _edges(phantom, phantom.voxel_shape == "point")
    return converged_counts(timeline, edges, float(to_numpy(phantom.t2).max()), transverse_start=False)


def _read(sequence: Any, phantom: Any, rf_relaxation: bool, field_strength: float) -> tuple[Sequence, Phantom, float]:
    options = parse_options({"rf_relaxation": rf_relaxation, "field_strength": field_strength})
    return read_sequence(sequence), read_phantom(phantom), GAMMA * options.field_strength


def _edges(phantom: Phantom, point: bool) -> np.ndarray:
    return np.zeros((3, 3)) if point else to_numpy(phantom.orientation) * to_numpy(phantom.voxel_size)


def _check_physics(phantom: Phantom, ignore: Collection[str], single_spins: bool = False) -> set[str]:
    ignored = {ignore} if isinstance(ignore, str) else set(ignore)
    if not ignored <= set(IGNORABLE):
        raise PdgxError(f"ignore={ignore!r}: the isochromat reference can ignore only {', '.join(IGNORABLE)}.")
    present = {
        "diffusion": ("diffusion", to_numpy(phantom.diffusion).any()),
        "sinc": ("sinc voxels", phantom.voxel_shape == "sinc" and not single_spins),
    }
    missing = {key: name for key, (name, found) in present.items() if found and key not in ignored}
    if missing:
        raise PdgxError(
            f"the phantom has {' and '.join(missing.values())}, which the isochromat reference does not model; "
            f"pass ignore={sorted(ignored | set(missing))} to go on without."
        )
    return ignored


def _check_counts(isochromats: Any) -> tuple[int, ...]:
    counts = np.asarray(isochromats)
    if counts.shape != (3,) or counts.dtype.kind not in "iu" or counts.min() < 1:
        raise PdgxError(f"isochromats={isochromats!r}: give three positive whole numbers, or None to have them chosen.")
    return tuple(counts.tolist())


def _check_size(voxel: "Voxel", index: int, samples: int, limit: float) -> None:
    spins, grid = math.prod(voxel.counts), " x ".join(map(str, voxel.counts))
    if spins > limit:
        raise PdgxError(
            f"voxel {index} needs {grid} isochromats, over max_isochromats={limit:g}; "
            "raise that, or use smaller voxels, a shorter sequence or fewer isochromats."
        )
    if voxel.comb and (spins * voxel.comb.count > limit or voxel.comb.count * samples > MAX_COMB_VALUES):
        raise PdgxError(
            f"voxel {index} needs {voxel.comb.count} frequencies for T2' at each of {grid} isochromats, which is too "
            "many; pass ignore=['t2dash'], or use a shorter sequence with evenly spaced pulses."
        )


def _initial_state(initial: Array, voxels: int) -> np.ndarray:
    """(voxels, 3) in the right-handed frame, whose Mxy is −i times the conjugate of ours."""
    state = to_numpy((0.0, 0.0, 1.0) if initial is None else initial)
    if state.shape not in ((3,), (voxels, 3)) or state.dtype.kind not in "iuf" or not np.isfinite(state).all():
        raise PdgxError(f"initial must be real, finite Mx, My and Mz of shape (3,) or ({voxels}, 3).")
    return np.ascontiguousarray(np.broadcast_to(state, (voxels, 3))[:, [1, 0, 2]] * [-1.0, -1.0, 1.0])


def _voxels(
    timeline: Timeline,
    phantom: Phantom,
    larmor: float,
    initial: Array,
    point: bool,
    counts: tuple[int, ...] | None,
    with_t2dash: bool,
) -> list["Voxel"]:
    from pdgx.validation._voxel import Voxel

    b1 = np.atleast_2d(to_numpy(phantom.b1)).astype(complex).T
    for pulse in timeline.distinct:
        if pulse.shim is not None and len(pulse.shim) != b1.shape[1]:
            raise PdgxError(
                f"an RF shim drives {len(pulse.shim)} channels but the phantom's b1 has {b1.shape[1]}; "
                "give b1 the shape (channels, voxels)."
            )
    state = _initial_state(initial, len(phantom))
    transverse_start, edges = bool(state[:, :2].any()), _edges(phantom, point)
    positions, t1, t2, t2dash, b0, shift = (
        to_numpy(getattr(phantom, name)).astype(float)
        for name in ("positions", "t1", "t2", "t2dash", "b0", "chemical_shift")
    )
    counts = (1, 1, 1) if point else counts
    counts_for = functools.cache(lambda time: counts or converged_counts(timeline, edges, time, transverse_start))
    comb_for = functools.cache(lambda time: frequency_comb(timeline, time, transverse_start))
    return [
        Voxel(
            centre=positions[index],
            edges=edges,
            t1=t1[index],
            t2=t2[index],
            t2dash=t2dash[index],
            frequency=b0[index] + shift[index] * 1e-6 * larmor,
            b1=b1[index],
            initial=state[index],
            counts=counts_for(t2[index]),
            comb=comb_for(t2[index]) if with_t2dash and math.isfinite(t2dash[index]) else None,
        )
        for index in range(len(phantom))
    ]


def _run(timeline: Timeline, voxels: list["Voxel"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Mxy in the signal's convention, and Mz, for one voxel after another."""
    from threadpoolctl import threadpool_limits

    from pdgx.validation._voxel import run_voxel

    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(voxels), 16 * threads):
            batch = voxels[first : first + 16 * threads]
            for transverse, longitudinal in pool.map(functools.partial(run_voxel, timeline), batch):
                yield np.conj(1j * transverse), longitudinal
