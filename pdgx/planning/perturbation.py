"""Planning for derivatives.

A pathway may be closed at the present values and open at first order around them: behind a pulse of no amplitude or
of exactly 180°, or where two others cancel. So the planner works a small step away, in a fixed random direction of
whatever records gradients, and holds that signal to the tolerance. The replay uses the values themselves.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pdgx.arrays import needs_gradient
from pdgx.indexing import distinct
from pdgx.rf.signature import PulseTable, Signature
from pdgx.signal.views import Views
from pdgx.timeline.encoding import Encoding
from pdgx.voxels.fields import FIELDS
from pdgx.voxels.model import Voxels

_STEP = 0.1
"""Relative, or in radians for angles beyond one."""
_LIKE_PHASES = frozenset(["timing", "path", "changing"])
"""Changes that turn each pathway by a phase of its own, as a change of the pulses' phases does."""


def perturb_pulses(live: PulseTable, varied: frozenset[str]) -> PulseTable:
    """The pulses on the host, moved in whichever of amplitudes, phases and samples are `varied`."""
    pulse_table = live.on_host()
    if not len(pulse_table.signature) or not varied & (_LIKE_PHASES | {"pulses"}):
        return pulse_table
    random, amplitude, phase = np.random.default_rng(0), pulse_table.amplitude, pulse_table.phase
    strength = np.array([each.strength for each in pulse_table.signatures])[pulse_table.signature]
    angle = np.abs(amplitude) * strength
    # A faint pulse is moved as far as a typical one, or its pathways would vanish beside theirs.
    played = angle[pulse_table.variant[1:]]
    played = played[played > 1e-3 * played.max()]
    step = _STEP * np.clip(angle, min(np.median(played), 1.0) if len(played) else 1.0, 1.0)
    signatures = list(pulse_table.signatures)
    for index, signature in enumerate(live.signatures):
        variants = pulse_table.variants_of(index)
        strongest = variants[np.abs(amplitude[variants]).argmax()]
        if needs_gradient(signature.samples) and amplitude[strongest]:
            signatures[index] = _roughened(signatures[index], step[strongest] / abs(amplitude[strongest]), random)
    if needs_gradient(live.amplitude) or "changing" in varied:
        amplitude = amplitude + _signed(random, len(step)) * step / np.where(strength > 0, strength, np.inf)
    if needs_gradient(live.phase) or needs_gradient(live.amplitude) or varied & _LIKE_PHASES:
        phase = phase + _STEP * np.append(0.0, _signed(random, len(phase) - 1))
    return replace(pulse_table, signatures=tuple(signatures), amplitude=amplitude, phase=phase)


def with_two_steps(perturbed: PulseTable, present: PulseTable) -> PulseTable:
    """With one step up and one down for all pulses that are equal at present, which then need only two solves.

    Pulses that cancel may get the same step, but their phases have moved apart too.
    """
    first, kind = distinct(present.signature, present.amplitude, perturbed.amplitude > present.amplitude)
    return replace(perturbed, amplitude=perturbed.amplitude[first[kind]])


def perturb_probes(probes: Voxels, varied: frozenset[str], slowest_rate: float) -> Voxels:
    """The probes, whose second half are copies of the first, with those copies moved in the `varied` fields."""
    return _moved(probes, varied, slowest_rate, np.arange(len(probes)) >= len(probes) // 2)


def perturb_voxels(voxels: Voxels, varied: frozenset[str], slowest_rate: float) -> Voxels:
    """All voxels moved in the `varied` fields, and by a share of their rates too, as a fit needs them."""
    scaled = {x.name: (1 + _STEP) * getattr(voxels, x.name) for x in FIELDS if x.name in varied and x.scale != "linear"}
    return _moved(replace(voxels, **scaled), varied, slowest_rate, np.ones(len(voxels), bool))


def perturb_views(views: Views, axes: tuple[int, ...]) -> Views:
    """The windows moved along those of the `axes` that are k, since a box is blind to whole cycles across it."""
    geometry, windows = views.geometry, views.windows
    boxes = (np.isin(np.arange(3), axes) @ np.abs(geometry.edges) > 0) & ~geometry.sinc
    cycles = _STEP * _signed(np.random.default_rng(0), 3) * boxes / np.where(boxes, geometry.size, 1.0)
    lead = windows.lead.table + np.pad(geometry.axes @ cycles, (0, windows.lead.table.shape[1] - 3))
    return replace(views, windows=replace(windows, lead=Encoding(lead)))


def _moved(probes: Voxels, varied: frozenset[str], slowest_rate: float, copies: np.ndarray) -> Voxels:
    random = np.random.default_rng(0)
    for field in (each for each in FIELDS if each.name in varied):
        values = getattr(probes, field.name)
        # Relaxation is always there, so its rates need only leave zero.
        step: Any = field.step * (slowest_rate if field.name in ("r1", "r2") else 1.0)
        if np.iscomplexobj(values):
            step = step * np.exp(2j * np.pi * random.random((len(values), 1)))
        elif field.name == "diffusion":  # along the diagonal
            step = step * (np.arange(len(values)) < 3)[:, None]
        elif values.ndim == 2 and field.scale == "linear":
            step = step * _signed(random, len(values))[:, None]
        probes = replace(probes, **{field.name: values + copies * step})
    return probes


def even_out(voxels: Voxels) -> Voxels:
    """The voxels with equal weights: the derivative in a density or a coil is as large where these are zero."""
    return replace(voxels, weight=np.ones((1, len(voxels)), complex))


def _signed(random: np.random.Generator, count: int) -> np.ndarray:
    """Numbers of either sign and a size between a half and one."""
    return random.uniform(0.5, 1.0, count) * random.choice([-1.0, 1.0], count)


def _roughened(signature: Signature, angle: float, random: np.random.Generator) -> Signature:
    """With white noise that tips spins by about `angle` at unit amplitude, at any frequency, as a lone sample does."""
    width = np.maximum(np.diff(signature.edges), 1e-30)
    noise = np.exp(2j * np.pi * random.random(len(width))) / np.sqrt(width * width.sum())
    return replace(signature, samples=signature.samples + angle / (2 * np.pi) * noise)
