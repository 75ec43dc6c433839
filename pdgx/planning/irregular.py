"""Sequences whose moments or intervals do not repeat, and so make more pathways than any graph can hold.

States are the Fourier dual of spins, and along such an axis spins are the fewer. For τ they are frequency nodes. In
space each voxel is divided into spins, where the phantom is small enough. In a large one most pathways cancel between
voxels, so the graph keeps those that count in the sum.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdgx.graph.model import Graph
from pdgx.graph.prepass import Limits
from pdgx.indexing import distinct
from pdgx.planning import budget as shares
from pdgx.planning import cost
from pdgx.planning.excerpts import cut_excerpt
from pdgx.planning.job import Job
from pdgx.planning.prepared import PreparedSequence
from pdgx.planning.probes import choose_probes, representatives
from pdgx.planning.pulses import choose_operator
from pdgx.planning.refinement import FIRST_CAP
from pdgx.planning.trial import Trials
from pdgx.signal.envelope import measure_envelope
from pdgx.timeline.encoding import FIRST_AXIS, SECOND_AXIS, encode
from pdgx.voxels.frequencies import FrequencyNodes

_FEW_VALUES = 6
"""An axis on which the free spans have at most this many shifts is regular."""
_TRIED_STEPS = 96
"""Pathways are countless if they outgrow the first cap within this many steps from the middle of the sequence."""
_MOST_VALUES, _FOR_TIMING = 2**18, 32
"""The most states times nodes with which a short train does without frequency nodes. Derivatives in the timing are
worth so many times the first cap, since those nodes serve them poorly."""
_WIDE = 0.1
"""Cycles across the voxel. Moments that scatter by less, as under motion, are served by merging on coarser grids."""
_WEAK_SELECTION = 0.05
"""Cycles across the voxel. What a pulse that winds fewer does within a voxel cancels in the sum as well."""
_MOST_TURNING, _FEWEST_CYCLES = 0.25, 1e-6
"""In cycles across the voxel: the most that lanes carry of a rotation in one step, and what gives an edge two nodes."""
_LIFETIMES, _SPARE_SPINS = 2.0, 3
"""Moments add up over this many of the longest T2; and the spins along an edge beyond those that its cycles need."""
_SPIN_STEP = 2e-7
"""Seconds for one spin and one step, with its pulse and readout, for each node across it."""


@dataclass(frozen=True, eq=False)
class Spins:
    """How many spins each voxel is divided into along each of its edges."""

    counts: np.ndarray
    """(3,) zero along an edge that is left whole."""
    most: float
    """The number in one voxel that can be afforded."""
    error: float
    """The relative error from leaving out diffusion along the divided edges, across steps."""


def allow_for_irregular(
    job: Job, prepared: PreparedSequence, *, sums: bool, turning: bool = True
) -> tuple[PreparedSequence, Spins | None]:
    """The prepared sequence for a graph that stays small, or the spins into which the voxels should be divided.

    `sums` says that only the sum over the job's voxels is wanted, and `turning` that a rotation may be the cause.
    """
    voxels, size = job.host_voxels, prepared.geometry.size
    shift = prepared.steps.shift[1:-1]
    shift = np.column_stack([shift[:, :3] @ prepared.geometry.axes, shift[:, 3]])
    irregular = np.array([len(np.unique(each.round(9))) > _FEW_VALUES for each in shift.T])
    irregular &= np.append(size > 0, voxels.r2dash.any())
    if not irregular.any() or not prepared.windows.samples or prepared.model.has_taps or not voxels.weight.any():
        return prepared, None
    trials = _short_trials(job, prepared, _sharpest_turn(job, prepared) if turning else None)
    limits = Limits(shares.THRESHOLD * prepared.options.tolerance, 0.0, FIRST_CAP)
    graph, capped = trials.build(limits)
    if not capped:
        return prepared, None
    if turning and (regular := _without_turning(job, prepared)) is not None:
        return allow_for_irregular(job, regular, sums=sums, turning=False)
    edges = irregular[:3] & ~prepared.geometry.sinc
    if edges.any() and not job.options.max_states:
        counts = np.where(edges, _spins_needed(prepared, shift[:, :3], float(voxels.r2.min())), 1)
        nodes = math.prod(
            n for n, kept in zip(prepared.first_nodes.counts, ~edges[prepared.cycles > 0], strict=False) if kept
        )
        most = (
            cost.COSTLY_SPINS * cost.patience(job.options.tolerance) / (_SPIN_STEP * nodes * len(voxels) * len(shift))
        )
        if (
            counts.prod() <= most
            and (error := _diffusion_error(trials, graph, edges)) < shares.SPINS * job.options.tolerance
        ):
            return prepared, Spins(np.maximum(counts // 2, 2) * edges, most, error)
    if irregular[3] and not _all_pathways_fit(job, prepared):
        prepared = prepared.following(voxels, prepared.followed | [False, False, False, True])
    wide = irregular[:3] & (shift[:, :3].std(axis=0) * size > _WIDE) & (prepared.cycles < _WEAK_SELECTION)
    if sums and not prepared.pulse_table.drift and wide.any() and len(voxels) >= cost.MANY_VOXELS:
        envelope = measure_envelope(job.host, voxels, prepared.geometry, wide, prepared.windows)
        prepared = replace(prepared, envelope=envelope, cycles=prepared.cycles * ~wide)
    return prepared, None


def _all_pathways_fit(job: Job, prepared: PreparedSequence) -> bool:
    """Whether a train is short enough for a state for each pathway. That is exact, and frequency nodes are not."""
    wanted = FIRST_CAP * cost.patience(job.options.tolerance) * (_FOR_TIMING if "timing" in job.varied else 1)
    states = min(wanted, _MOST_VALUES / (len(prepared.first_nodes) * prepared.pools))
    return len(prepared.steps) - 2 <= math.log(states, 3)


def _sharpest_turn(job: Job, prepared: PreparedSequence) -> int | None:
    """The step around which the phantom turns most; None if it does not turn."""
    if (rigid := job.movement.rigid) is None or rigid.rotation is None:
        return None
    angles = np.linalg.norm(np.diff(rigid.rotation_at(prepared.spans.centre), axis=0), axis=1)
    return int(np.convolve(angles, np.hanning(min(_TRIED_STEPS // 2, len(angles))), "same").argmax())


def _without_turning(job: Job, prepared: PreparedSequence) -> PreparedSequence | None:
    """With the graph of a still phantom, whose lanes carry what the rotation adds to the moments; None if that is
    large.

    Within a voxel it takes nodes to carry it, which each edge gets if they change the signal where it turns most.
    """
    if (step := _sharpest_turn(job, prepared)) is None:
        return None
    voxels, turned, origin = job.host_voxels, prepared.spans.free.shift, prepared.spans.origin
    still = encode(job.sequence.gradients, origin, np.append(origin[1:], origin[-1])).shift
    kind = distinct(*(replace(prepared, nominal=still).following(voxels, prepared.followed).shift + 0.0).T)[1]
    nominal = np.column_stack([np.bincount(kind, each) / np.bincount(kind) for each in turned.T])[kind]
    nominal[:, 3], size = turned[:, 3], prepared.geometry.size
    if np.abs((turned - nominal)[:, :3] @ prepared.geometry.edges).max() > _MOST_TURNING:
        return None
    prepared = replace(prepared, nominal=nominal).following(voxels, prepared.followed)
    trials, cycles = _short_trials(job, prepared, step), prepared.cycles.copy()
    graph = trials.build(Limits(shares.THRESHOLD * job.options.tolerance, 0.0, FIRST_CAP))[0]
    plain = trials.run(graph, prepared.first_nodes, FrequencyNodes())
    for edge in np.flatnonzero((cycles == 0) & (size > 0) & ~prepared.geometry.sinc):
        finer = replace(prepared, cycles=prepared.cycles + _FEWEST_CYCLES * np.eye(3)[edge])
        other = Trials(finer, trials.excerpt, job.host, trials.operator, trials.probes, trials.shares, job.clock)
        change = other.run(graph, finer.first_nodes, FrequencyNodes()).distance(plain)
        cycles[edge] = _FEWEST_CYCLES * (change > shares.NODES * job.options.tolerance * plain.observation.norm)
    return replace(prepared, cycles=cycles)


def _short_trials(job: Job, prepared: PreparedSequence, middle: int | None) -> Trials:
    """Trials on some steps around one, by default the middle of the sequence."""
    voxels, count = job.host_voxels, len(prepared.steps)
    some = representatives(prepared, job.host, voxels, np.arange(len(voxels)), np.sqrt(voxels.mass()))
    probes, weights = choose_probes(prepared, job.host, some, margin=False)
    length = min(count, _TRIED_STEPS)
    excerpt, skipped = (
        cut_excerpt([], length, 0),
        int(np.clip((count // 2 if middle is None else middle) - length // 2, 0, count - length)),
    )
    steps = excerpt.steps + skipped * (excerpt.steps > 0)
    excerpt = replace(excerpt, steps=steps, sampling=replace(excerpt.sampling, steps=steps))
    return Trials(
        prepared,
        excerpt,
        job.host,
        choose_operator(prepared, job.host, probes, some.position),
        probes,
        weights,
        job.clock,
    )


def _spins_needed(prepared: PreparedSequence, moments: np.ndarray, r2: float) -> np.ndarray:
    """(3,) the Gauss nodes that resolve the moments of a transverse state's lifetime, and the readouts."""
    interval = prepared.duration / len(prepared.steps)
    life = int(np.clip(_LIFETIMES / max(r2 * interval, 1e-9), 1, len(moments)))
    total = np.vstack([np.zeros(3), np.cumsum(moments, axis=0)])
    lags = np.unique(np.geomspace(1, life, 12).astype(int))
    reach = np.max([np.abs(total[lag:] - total[:-lag]).max(axis=0) for lag in lags], axis=0)
    reach = (
        np.maximum(reach, moments.std(axis=0) * math.sqrt(life))
        + prepared.k_extent @ np.abs(prepared.geometry.axes) / 2
    )
    return np.ceil(np.pi / 2 * reach * prepared.geometry.size).astype(int) + _SPARE_SPINS


def _diffusion_error(trials: Trials, graph: Graph, edges: np.ndarray) -> float:
    """The relative change of the signal if the states' k along some edges no longer makes them diffuse."""
    if not trials.probes.diffusion.any():
        return 0.0
    axes, nodes = trials.prepared.geometry.axes[:, ~edges], trials.prepared.first_nodes
    whole = trials.run(graph, nodes, FrequencyNodes())
    tensor = trials.probes.diffusion.max(axis=0) * (axes @ axes.T)[FIRST_AXIS, SECOND_AXIS, None]
    without = trials.with_probes(replace(trials.probes, diffusion=tensor), trials.shares).rerun(whole)
    return without.distance(whole) / max(whole.observation.norm, 1e-300)
