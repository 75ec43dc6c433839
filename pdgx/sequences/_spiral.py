"""Spiral gradient echo."""

import math
from typing import Any

import numpy as np

from pdgx.errors import PdgxError
from pdgx.sequence.model import Sequence
from pdgx.sequences._builder import Adc
from pdgx.sequences._gradient_echo import SPOILER_CYCLES
from pdgx.sequences._gradients import MAX_GRADIENT, MAX_SLEW, RASTER, arbitrary_gradient, shortest, ticks, trapezoids
from pdgx.sequences._parts import select, spoiling_phase
from pdgx.sequences._scan import Brief, Count, Finite, Positive, Scan, protocol, settle


def _arm(radius: float, turns: float, steps: int) -> np.ndarray:
    """Gx + i·Gy on the raster edges of an Archimedean spiral out to `radius` (cycles/m), and of its ramp to zero."""
    time = np.arange(steps + 1) / steps
    # From rest, through a constant turning rate, to a constant speed.
    progress = time**2 / (time + 0.01) / np.sqrt(time + 0.1)
    progress /= progress[-1]
    gradient = np.gradient(radius * progress * np.exp(2j * np.pi * turns * progress), RASTER, edge_order=2)
    gradient[0] = 0
    ramp = max(1, ticks(abs(gradient[-1]) / MAX_SLEW))
    return np.concatenate([gradient, gradient[-1] * np.linspace(1, 0, ramp + 1)[1:]])


@protocol
def spiral(
    *,
    flip: Finite = 15.0,
    tr: Positive | None = None,
    te: Brief | None = None,
    readout: Brief = 20e-3,
    rf_spoiling: Finite = 117.0,
    interleaves: Count | None = None,
    **keywords: Any,
) -> Sequence:
    """Spoiled spiral-out gradient echo; TR is 100 ms and TE 3 ms unless given or too short.

    There is one interleave for every 32 pixels across unless `interleaves` is given. Otherwise as `flash`.
    """
    scan = Scan(**keywords)
    scan.require_round()
    size, fov, steps = scan.matrix[0], scan.fov[0], max(2, ticks(readout))
    interleaves = interleaves or math.ceil(size / 32)
    arm = _arm(size / 2 / fov, size / 2 / interleaves, steps)
    if np.abs(arm).max() > MAX_GRADIENT or np.abs(np.diff(arm)).max() > MAX_SLEW * RASTER * (1 + 1e-9):
        raise PdgxError("the arms need over 40 mT/m or 180 T/m/s; use more interleaves or a longer readout.")
    dwell = next((step for step in (10e-6, 5e-6, 2.5e-6, 2e-6) if step * np.abs(arm).max() * fov <= 1), 1e-6)
    count = round(steps * RASTER / dwell)
    selection = select(flip, scan.thickness)
    spoiler = SPOILER_CYCLES / scan.thickness
    before, after = shortest(selection.rephasing), shortest(abs(arm.sum()) * RASTER, spoiler)
    te = settle("te", te, 3e-3, selection.duration / 2 + before)
    start = round((selection.duration / 2 + te) / RASTER) * RASTER
    tr = settle("tr", tr, 100e-3, (start + (len(arm) - 1) * RASTER + after) * len(scan.groups))
    slot = math.floor(tr / len(scan.groups) / RASTER + 1e-6) * RASTER

    builder = scan.builder("spiral", te=te, tr=tr)
    for index, (repetition, shot) in enumerate(scan.shots(interleaves)):
        turned = arm * np.exp(2j * np.pi * shot / interleaves)
        gradients = arbitrary_gradient("x", turned.real), arbitrary_gradient("y", turned.imag)
        phase, origin = spoiling_phase(index, rf_spoiling), builder.time
        receiver = [] if repetition is None else [Adc(count, dwell, phase=phase)]
        for place, (label, positions) in enumerate(scan.groups):
            builder.wait_until(origin + place * slot)
            builder.block(*selection.at(positions, phase))
            builder.block(*trapezoids((0, 0, selection.rephasing), before))
            builder.wait_until(origin + place * slot + start)
            builder.block(*gradients, *receiver, LIN=shot, SLC=label, REP=repetition or 0)
            builder.block(*trapezoids((-gradients[0].area, -gradients[1].area, spoiler), after))
        builder.wait_until(origin + tr)
    return builder.sequence(scan.path)
