"""Preparing a sequence for a job's voxels, and refusing or warning of what the RF model cannot do."""

import functools
import math
from dataclasses import replace

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.options import Options
from pdgx.planning import budget, cost
from pdgx.planning.job import Job
from pdgx.planning.movement import furthest, kinks
from pdgx.planning.perturbation import perturb_pulses
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.regions import find_stacks
from pdgx.rf.frames import carry_pulses
from pdgx.rf.models import RF_MODELS
from pdgx.rf.signature import PulseTable
from pdgx.rf.tabulation import scaled, tabulate_pulses
from pdgx.timeline.drifts import Concomitant
from pdgx.timeline.spans import Spans, partition
from pdgx.timeline.turning import common_phase, turned_gradients
from pdgx.timeline.windows import cut_windows
from pdgx.voxels.model import Voxels
from pdgx.voxels.sampling import draw_by_weight
from pdgx.voxels.shape import VoxelShape

_LONGEST_WINDOW = 20.0
"""In units of the shortest T2', so that a window's rising and falling decays both stay within single precision."""
_SAME_PATH, _FURTHEST = 1e-7, 0.3
"""Paths this many cycles/m apart are always one; and the distance in m out to which a larger slack keeps its share."""
_PLACES = 63
"""On which motion during pulses is judged."""
_OBLIQUE_ROUNDING = 3e-6
"""What a file's rounding of an oblique gradient leaves on the other axes."""
_FOR_A_CHANGE = 1e-3
"""Cycles across an edge along which a gradient under a pulse may change: enough for the two nodes that this needs."""
_PROFILE_BLUR, _WORTH_A_WARNING = 0.07, 2e-3
"""The error of nodes that do not diffuse, per reach²·D·T1, as measured against `taps` on FLASH; and when it warns."""
_TILT_ERROR, _TILT_IN_A_SUM = 0.05, 0.004
"""The error from leaving out the tilt of a slice across a voxel, for each cycle of the pulse; and in a large sum."""


def prepare_sequence(job: Job, *, quiet: bool = False) -> PreparedSequence:
    """Partition the sequence and find its distinct pulses.

    `quiet` leaves out the warnings, for inputs that have had them.
    """
    sequence, options, geometry, voxels, movement = (
        job.sequence,
        job.options,
        job.geometry,
        job.host_voxels,
        job.movement,
    )
    model, slack, phase = RF_MODELS[options.rf_model], budget.PULSES * options.tolerance, None
    same_path = max(_SAME_PATH, budget.VIEWS * options.tolerance / (2 * math.pi * _FURTHEST))
    seen = sequence
    if movement.rigid:
        x, y, z = turned_gradients(sequence.gradients, movement.rigid, same_path)
        seen = replace(sequence, gradients=(x, y, z))
    cuts = kinks(movement, sequence, voxels, slack) if model.has_nodes else ()
    spans = partition(seen, instant=model.instant, rf_relaxation=options.rf_relaxation and not model.instant, cuts=cuts)
    live = tabulate_pulses(
        sequence,
        spans,
        options.larmor,
        whole=model.instant,
        steers=model.has_nodes or model.instant,
        selects=model.resolves_slice,
    )
    if movement.turning:
        from pdgx.planning import rotation  # it loads Torch

        live = rotation.tiltable(live) if model.has_nodes else live
    cycles = _cycles_across(live, geometry, options) if model.resolves_slice else np.zeros(3)
    if movement:
        rigid = movement.rigid if model.has_nodes else None
        if model.has_nodes or movement.drift:
            live = carry_pulses(live, spans, rigid, movement.drift, _places(job), slack)
        if movement.turning and model.has_nodes:
            live = rotation.with_tilt_change(live, movement.turning)
        if rigid:
            live, cycles = _with_tilt(job, live, cycles)
    if (beyond := spans.beyond_origin(seen.gradients)[1:]).any():
        live = live.split(np.rint(beyond * [*[1 / same_path] * 3, 1e10]).T, beyond=beyond)
        cycles = np.maximum(cycles, 2 * np.abs(beyond[:, :3] @ geometry.edges).max(axis=0) * (cycles > 0))
    if movement.rigid:
        phase = functools.partial(common_phase, sequence.gradients, seen.gradients, movement.rigid, spans.centre[0])
        steps = np.arange(len(spans))
        live = replace(live, phase=scaled(live.phase, steps, np.ones(len(steps)), -2 * np.pi * phase(spans.centre)))
    fresh = None if job.resets is None else np.diff(np.searchsorted(job.resets, spans.centre)) > 0
    live = live.after(spans.relaxation[:-1] if voxels.lineshapes else None, fresh)
    pulse_table, dephasing = live.on_host(), float(voxels.r2dash.max())
    prepared = PreparedSequence(
        options=options,
        duration=sequence.duration,
        spans=spans,
        pulse_table=perturb_pulses(live, job.varied),
        differentiable_pulses=live,
        stacks=find_stacks(pulse_table) if model.resolves_slice else (),
        windows=cut_windows(seen, spans, _LONGEST_WINDOW / max(dephasing, 1e-9), same_path),
        geometry=replace(geometry, sinc=geometry.sinc & (cycles == 0)),
        cycles=cycles,
        dephases=dephasing > 0,
        fastest_decay=dephasing + float(voxels.r2.max()),
        fastest_diffusion=float(voxels.diffusivity().max()),
        shift=spans.free.shift,
        nominal=spans.free.shift,
        followed=np.zeros(4, bool),
        pools=1 + len(voxels.lineshapes),
        common_phase=phase,
        moving=bool(movement),
    )
    if "timing" in job.varied and prepared.windows.samples:
        from pdgx.timeline.changes import find_changes  # it loads Torch

        in_pulses, diffuses = options.rf_relaxation and not model.instant, bool(voxels.diffusion.any())
        linked = rotation.turned_sequence(sequence, movement.turning) if movement.turning else sequence
        changes = find_changes(linked, spans, prepared.windows, in_pulses=in_pulses, diffuses=diffuses)
        prepared = replace(prepared, changes=changes)
    if not quiet:
        _check(job, prepared)
    return prepared.following(voxels, np.append(job.followed, False))


def _places(job: Job) -> np.ndarray:
    """(3, places) corners of voxels that stand for all: drawn by weight, or the outermost if each one's signal
    counts."""
    voxels = job.host_voxels
    outermost = np.linalg.norm(voxels.position, axis=0).argmax()
    drawn = draw_by_weight(voxels.mass() + 1e-300, _PLACES)[: 0 if job.each_voxel else None]
    centres = voxels.position[:, [outermost, *drawn]]
    return centres + np.copysign(np.abs(job.geometry.edges).sum(axis=1, keepdims=True) / 2, centres)


def _cycles_across(pulse_table: PulseTable, geometry: VoxelShape, options: Options) -> np.ndarray:
    most = np.zeros(3)
    for index, signature in enumerate(pulse_table.signatures):
        cycles = pulse_table.reach(index, geometry.edges)
        if signature.turns and RF_MODELS[options.rf_model].has_taps:
            raise PdgxError(
                "the gradient turns during a pulse (2D-selective), which rf_model='taps' cannot follow; "
                "use rf_model='profile'."
            )
        if signature.turns and np.sort(cycles)[1] > 1:
            raise PdgxError(
                f"the gradient turns during a pulse (2D-selective) and winds {np.sort(cycles)[1]:.2g} cycles across "
                "two edges of a voxel; use point voxels, or voxels thin enough for less than one cycle."
            )
        if signature.changing_axes.any() and RF_MODELS[options.rf_model].has_taps:
            raise PdgxError("rf_model='taps' has no derivative in a gradient under a pulse; use rf_model='profile'.")
        changing = (signature.changing_axes @ np.abs(geometry.edges) > 0) & ~geometry.sinc
        most = np.maximum(most, _FOR_A_CHANGE * changing)
        negligible = max(budget.UNRESOLVED * options.tolerance, _OBLIQUE_ROUNDING * cycles.max())
        most = np.maximum(most, cycles * (cycles > negligible))
    return most


def _with_tilt(job: Job, table: PulseTable, still: np.ndarray) -> tuple[PulseTable, np.ndarray]:
    """The pulses and their cycles across a voxel that turns. A sinc has no finer structure for a tilt to act on."""
    tilted = _cycles_across(table, job.geometry, job.options)
    sums = not job.each_voxel and len(job.host_voxels) >= cost.MANY_VOXELS
    matters = tilted * (_TILT_IN_A_SUM if sums else _TILT_ERROR) > budget.NODES * job.options.tolerance
    cycles = tilted * ((still > 0) | (matters & ~job.geometry.sinc))
    return replace(table, upright=np.count_nonzero(cycles) == 1), cycles


def _check(job: Job, prepared: PreparedSequence) -> None:
    table, spans, voxels, tolerance = prepared.pulse_table, prepared.spans, job.host_voxels, job.options.tolerance
    _check_shims(table, len(voxels.b1))
    if (job.geometry.sinc & (prepared.cycles > 0)).any():
        warn(
            "a pulse selects along an in-plane axis of the sinc voxels, which have no slice profile there; "
            "they are simulated as boxes along that axis. voxel_shape='box' silences this."
        )
    if isinstance(table.drift, Concomitant):
        _check_concomitant(table.drift, prepared, voxels)
    if prepared.model.has_nodes:
        _check_diffusion(table, spans, voxels, tolerance)
    for index, signature in enumerate(table.signatures if job.movement and prepared.model.has_nodes else ()):
        if signature.turns:
            steps = 1 + np.flatnonzero(table.signature[table.variant[1:]] == index)
            moved = furthest(job.movement, spans.begin[steps], spans.end[steps], voxels)
            if (error := moved * float(np.linalg.norm(signature.reach(np.eye(3)))) / 2) > tolerance:
                warn(
                    f"the phantom moves by {moved * 1e3:.2g} mm during a 2D-selective pulse, which sees it where it "
                    f"is at the pulse's centre (an error of up to {min(error, 1):.0e})."
                )
                break


def _check_concomitant(fields: Concomitant, prepared: PreparedSequence, voxels: Voxels) -> None:
    """They act at each voxel's centre. The error is of first order along edges on which k-space is covered."""
    spans, windows, mass = prepared.spans, prepared.windows, voxels.mass()
    if not (len(windows) and mass.any()):
        return
    origins = spans.centre[windows.step]
    zz, rr, xz, yz = np.abs(
        fields.integrals(origins, origins + windows.lead.duration + windows.path_end.duration[windows.path])
    ).mean(axis=0)
    x, y, z = np.abs(voxels.position)
    cycles = np.abs(prepared.geometry.edges.T) @ [
        2 * rr * x + xz * z,
        2 * rr * y + yz * z,
        2 * zz * z + xz * x + yz * y,
    ]
    covered = np.minimum(prepared.k_extent @ np.abs(prepared.geometry.edges) / 2, 1.0) * ~prepared.geometry.sinc
    error = np.average(covered @ cycles + np.sum((np.pi * cycles) ** 2 / 6, axis=0), weights=mass)
    if error > prepared.options.tolerance:
        warn(
            f"concomitant fields act at each voxel's centre, and vary by up to {cycles.max():.1g} cycles across a "
            f"voxel (an error of about {min(error, 1):.0e}); use smaller voxels, or slice_samples."
        )


def _check_diffusion(pulse_table: PulseTable, spans: Spans, voxels: Voxels, tolerance: float) -> None:
    """Nodes do not diffuse into each other."""
    mass = voxels.mass()
    if not (voxels.diffusion.any() and mass.any()):
        return
    reach = max((np.linalg.norm(each.reach(np.eye(3))) for each in pulse_table.signatures), default=0.0)
    lifetime = 1 / np.maximum(voxels.r1, 1 / max(spans.centre[-1] - spans.centre[min(1, len(spans) - 1)], 1e-9))
    blur = _PROFILE_BLUR * reach**2 * np.average(voxels.diffusivity().max(axis=0) * lifetime, weights=mass)
    if blur > max(tolerance, _WORTH_A_WARNING):
        warn(
            f"diffusion blurs the profile of so thin a slice, which rf_model='profile' leaves out (an error of about "
            f"{min(blur, 1):.0e}); rf_model='taps' includes it."
        )


def _check_shims(pulse_table: PulseTable, channels: int) -> None:
    for count in sorted(
        {len(pulse_table.shims[shim]) for shim in np.unique(pulse_table.shim) if shim >= 0} - {channels}
    ):
        if channels > 1:
            raise PdgxError(
                f"an RF shim drives {count} transmit channels, but the phantom's b1 has {channels}; "
                f"give b1 the shape ({count}, voxels)."
            )
        warn(
            f"an RF shim drives {count} transmit channels, but the phantom has one B1 map, which is driven with the "
            f"mean of the weights; give b1 the shape ({count}, voxels) for parallel transmit."
        )
