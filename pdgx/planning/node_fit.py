"""Fewer nodes for a plan: they are fitted on the profiles of other voxels, and checked on the probes."""

import math

import numpy as np

from pdgx.indexing import distinct, members
from pdgx.planning.trial import Outcome, Trials
from pdgx.signal.replayer import ProfileReplay
from pdgx.voxels.fitted_nodes import FittedNodes, fit_nodes, nearest_wave

_ROWS_PER_NODE, _FEWEST_ROWS = 3, 256
"""The profiles of a family are added up, with random phases, into so many."""
_SUMS_PER_ROW = 4
"""Each emission first gives a few random sums over the voxels: about this many for each of those in all."""
_FAMILIES, _SAME_FAMILY = 24, 0.25
"""The most waves with a fit of their own, and the cycles across the voxel within which waves count as one."""
_NOISE = 0.3
"""Each value counts as uncertain by this share of the relative target, which keeps the weights small."""
_ON_THE_FIT, _FINEST, _ATTEMPTS = 0.35, 0.1, 3
"""The share of the target that the first attempt leaves in the fitted profiles, and the least that any does."""
_IF_MOVING = 0.9
"""The first share under motion. Each step then gives other profiles, so the fit holds about as well for new ones."""
_LEAST_GAIN = 0.7
"""A fit must keep less than this share of the nodes."""


def with_fewer_nodes(trials: Trials, others: Trials, full: Outcome, target: float) -> Outcome:
    """An outcome within `target` of the `full` one, on nodes that are fitted for the probes of `others`, if any is."""
    others.level(full.graph)
    share = _IF_MOVING if trials.prepared.moving and not trials.each_alike else _ON_THE_FIT
    nodes, aim = _fit(others, full, target), share * target
    for _ in range(_ATTEMPTS * bool(nodes.errors[-1] <= target)):
        outcome = trials.run(full.graph, some := nodes.within(aim), full.frequencies)
        if (error := outcome.distance(full)) <= target:
            return outcome
        if len(some) == len(nodes):
            break
        aim = min(aim, float(nodes.errors[len(some) - 1])) * target / (2 * error)
    return full


def _fit(trials: Trials, full: Outcome, target: float) -> FittedNodes:
    """For the probes of some trials, with the weights in the signal that emissions have in an outcome."""
    graph, nodes, seen, random = full.graph, full.nodes, full.observation, np.random.default_rng(0)
    batches = trials.batches(graph, full.frequencies)
    states, cycles = (
        np.concatenate(x) for x in zip(*((y.waves.state, y.waves.cycles[y.waves.wave]) for y in batches), strict=True)
    )
    uses, (first, kind) = (
        np.bincount(states, minlength=len(seen.energy)).clip(1),
        distinct(*np.rint(cycles / _SAME_FAMILY).T),
    )
    waves = cycles[first[np.argsort(-np.bincount(kind, (seen.energy / uses)[states]), kind="stable")[:_FAMILIES]]]

    scale = np.tile(np.sqrt(trials.shares), len(full.frequencies.delays)) / math.sqrt(len(full.frequencies.delays))
    sketches = np.zeros((len(waves), max(_ROWS_PER_NODE * len(nodes), _FEWEST_ROWS), len(nodes)), complex)
    sums = int(np.clip(_SUMS_PER_ROW * math.prod(sketches.shape[:2]) // len(states), 2, 2 * len(scale)))
    replay = ProfileReplay(trials.replayer(nodes, full.frequencies), trials.probes, graph)
    for batch in trials.clock.paced(batches):
        parts, family = replay.advance(batch), nearest_wave(waves, batch.waves.cycles)[batch.waves.wave]
        weight = np.sqrt(seen.exposure / uses / sums)[batch.waves.state, None, None] * scale[:, None]
        phases = np.array([1, 1j, -1, -1j])[random.integers(4, size=(len(weight), len(scale), sums))]
        mixing = (weight * phases).astype(trials.backend.complex)
        profiles = np.concatenate([part @ mixing for part in parts], axis=1).mT
        for own in members(family):
            rows, sketch = profiles[own].reshape(-1, len(nodes)), sketches[family[own[0]]]
            for some in np.split(rows, range(len(sketch), len(rows), len(sketch))):
                sketch[random.permutation(len(sketch))[: len(some)]] += some

    grams = np.array([_gram(each) for each in sketches])
    noise = (_NOISE * target / (seen.norm + target)) ** 2 * np.einsum("faa->f", grams).real / len(nodes)
    grams += np.eye(len(nodes)) * (noise[:, None, None] + 1e-60)
    return fit_nodes(nodes, waves, grams, _FINEST * target, int(_LEAST_GAIN * len(nodes)))


def _gram(rows: np.ndarray) -> np.ndarray:
    """Xᴴ·X, through a real product whose symmetry NumPy knows."""
    parts = np.ascontiguousarray(rows).view(float)
    both = parts.T @ parts
    return both[::2, ::2] + both[1::2, 1::2] + 1j * (both[::2, 1::2] - both[1::2, ::2])
