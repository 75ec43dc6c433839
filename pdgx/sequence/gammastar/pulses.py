"""The RF pulses of a raw list."""

from dataclasses import dataclass

import numpy as np

from pdgx.errors import PdgxError
from pdgx.sequence.check import check_order
from pdgx.sequence.corners import ragged_indices
from pdgx.sequence.envelope import ShapeLibrary, make_shape
from pdgx.sequence.gammastar.schema import GAMMA, Block
from pdgx.sequence.limits import Budget
from pdgx.sequence.model import Pulses, PulseShape
from pdgx.sequence.options import ReadOptions

_USES = {"excitation": "e", "spinecho": "r", "refocusing": "r", "inversion": "i", "saturation": "s"}
_ROUNDING = 1.5e-6 * 1e-6 * GAMMA
"""In Hz: how far two copies of an envelope, each written with six decimals of a µT, can differ."""
_PHASE_STEP = 0.05
"""In rad: the most that frequency modulation turns within one cell, which keeps its amplitude to 1e-4."""


@dataclass(frozen=True)
class _Waveform:
    shape: PulseShape
    frequency: float
    """A constant `fm`, in Hz."""
    shim: np.ndarray | None


def _channels(block: Block, place: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The amplitude in Hz and frequency that all channels share, and each channel's weight if there are several."""
    am = np.array([channel.am for channel in block.rf_v]) * (1e-6 * GAMMA)
    fm = np.array([channel.fm or np.zeros(am.shape[1]) for channel in block.rf_v])
    strongest = int(np.argmax(np.abs(am).max(axis=1)))
    if len(am) == 1:
        return am[0], fm[0], None
    weights = am @ am[strongest] / (am[strongest] @ am[strongest] or 1)
    if np.abs(am - np.outer(weights, am[strongest])).max() > _ROUNDING or (fm != fm[strongest])[weights != 0].any():
        raise PdgxError(
            f"{place}: the transmit channels in rf_v have different waveforms, and pdgx simulates one waveform "
            "with a weight for each channel; use a static RF shim."
        )
    return am[strongest], fm[strongest], weights.astype(complex)


def _waveform(block: Block, options: ReadOptions, budget: Budget, place: str) -> _Waveform:
    am, fm, shim = _channels(block, place)
    fm, length = fm * options.fm_sign, (block.rf_dur or 0) / 1e6
    edges = np.linspace(0, length, len(am) + 1)
    if block.rf_t:
        edges[1:-1] = np.add(block.rf_t[1:], block.rf_t[:-1]) / 2e6
    centre = block.rf_asym * length
    if (fm == fm[0]).all():
        return _Waveform(make_shape(edges, am, centre), float(fm[0]), shim)

    widths = np.diff(edges)
    phases = np.concatenate([[0], np.cumsum(2 * np.pi * fm * widths)])
    phases -= np.interp(centre if options.rf_reference == "centre" else 0, edges, phases)
    parts = np.maximum(np.ceil(np.abs(np.diff(phases)) / _PHASE_STEP), 1)
    budget.spend(parts.sum(), place, weight=2)
    parts = parts.astype(np.int64)
    cell, part = np.repeat(np.arange(len(am)), parts), ragged_indices(np.zeros_like(parts), parts)
    fine = np.append(edges[cell] + widths[cell] * part / parts[cell], length)
    samples = am[cell] * np.exp(1j * np.interp((fine[1:] + fine[:-1]) / 2, edges, phases))
    return _Waveform(make_shape(fine, samples, centre), 0.0, shim)


def read_pulses(blocks: list[Block], file: str, options: ReadOptions, budget: Budget) -> Pulses:
    """The pulses in time order, with phases that count from each pulse's start."""
    events = sorted((block.tstart + (block.rf_tstart or 0), index) for index, block in enumerate(blocks) if block.rf_v)
    played = [blocks[index] for _, index in events]
    waveforms: list[_Waveform] = []
    latest: dict[float | None, tuple[tuple[object, ...], int]] = {}
    chosen = np.zeros(len(events), int)
    for position, (block, (_, index)) in enumerate(zip(played, events, strict=True)):
        key = block.rf_dur, block.rf_asym, block.rf_t, [(channel.am, channel.fm) for channel in block.rf_v]
        if block.rf_id not in latest or latest[block.rf_id][0] != key:
            latest[block.rf_id] = key, len(waveforms)
            waveforms.append(_waveform(block, options, budget, f"{file}, block {index + 1}"))
        chosen[position] = latest[block.rf_id][1]

    # The strongest copy of an envelope has the most digits, so it goes in first.
    library, shape, factor = ShapeLibrary(), np.zeros(len(waveforms), int), np.zeros(len(waveforms), complex)
    for index in np.argsort([-np.abs(waveform.shape.samples).max() for waveform in waveforms], kind="stable"):
        shape[index], factor[index] = library.add(waveforms[index].shape, _ROUNDING)
    shimmed = np.array([waveform.shim is not None for waveform in waveforms], bool)

    frequency = np.array([block.rf_frq for block in played]) + np.array([each.frequency for each in waveforms])[chosen]
    phase = np.array([block.rf_phs for block in played]) + np.angle(factor)[chosen]
    if options.rf_reference == "centre":
        phase -= 2 * np.pi * frequency * np.array([waveform.shape.centre for waveform in waveforms])[chosen]
    pulses = Pulses(
        start=np.array([start for start, _ in events]) / 1e6,
        shape=shape[chosen],
        amplitude=np.abs(factor)[chosen],
        phase=phase,
        frequency=frequency,
        phase_ppm=np.zeros(len(events)),
        frequency_ppm=np.zeros(len(events)),
        use=np.array([_USES.get(block.rf_type.lower(), "u") for block in played], "U1"),
        shim=np.where(shimmed, np.cumsum(shimmed) - 1, -1)[chosen],
        shapes=tuple(library.shapes),
        shims=tuple(waveform.shim for waveform in waveforms if waveform.shim is not None),
    )
    check_order(pulses.begin, pulses.end, "RF pulse", lambda position: f"{file}, block {events[position][1] + 1}")
    return pulses
