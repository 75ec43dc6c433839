"""Pruning: silence the states that emit least, drop the edges with least latent signal, and measure what that cost."""

import numpy as np

from pdgx.graph.pruning import keep_edges
from pdgx.planning.trial import Outcome, Trials

_ATTEMPTS = 6
_EDGES, _EMISSIONS = 0.1, 0.4
"""The shares of the target's energy that the first attempt drops in edges and in emissions.

Dropped parts interfere, so their energies give only a guess at how much can go, and for edges a poor one.
"""
_OWED_TO_EDGES = 2.5
"""An error this many times the target is put down to the edges alone."""
_LITTLE_GAIN = 0.8
"""An attempt that fails although it kept this share of the edges is the last."""
_UNSTABLE = 100
"""An error this many times the target means that the pruned graph amplifies."""


def prune(trials: Trials, full: Outcome, target: float) -> Outcome:
    """The smallest graph tried whose signal is within `target` of the full one's."""
    graph, energy = full.graph, full.observation.energy
    by_state, latent = trials.latent_signal(full)
    emission_cut, spend = _Cuts(energy), target**2 * np.array([_EDGES, _EMISSIONS])
    # A rotation with an edge missing can amplify over a long train; one with a whole state missing cannot. A loop runs
    # far longer than it is tried here, so it never loses single edges.
    whole_states = bool(trials.excerpt.early)
    cut = _Cuts(by_state if whole_states else latent)
    for attempt in range(_ATTEMPTS):
        emits, least = energy > emission_cut.at(spend[1]), cut.at(spend[0])
        kept = np.repeat(by_state > least, np.diff(graph.edge_start)) if whole_states else latent > least
        outcome = trials.rerun(full, keep_edges(graph, kept, emits)[0])
        error = outcome.distance(full)
        if error <= target:
            return outcome
        if len(outcome.graph.parent) > _LITTLE_GAIN * len(graph.parent) and 2 * emits.sum() > graph.emits.sum():
            break
        if not (error < _UNSTABLE * target or whole_states):
            whole_states, cut = True, _Cuts(by_state)
        less = np.clip(0.4 * (target / error) ** 2.5, 0.01, 0.4) if np.isfinite(error) else 0.01
        spend *= [less, 1.0 if attempt < 2 and not error < _OWED_TO_EDGES * target else max(less, 0.4 ** (attempt + 1))]
    return full


class _Cuts:
    """Finds the level below which energies add up to a given sum, from a histogram of their logarithms."""

    def __init__(self, energy: np.ndarray) -> None:
        bits = energy.astype(np.float32).view(np.int32) >> 21  # the exponent and two bits of the mantissa
        self._below = np.cumsum(np.bincount(bits, energy, 1))

    def at(self, total: float) -> float:
        bins = np.searchsorted(self._below, total, side="right")
        return float(np.int32(max((int(bins) << 21) - 1, 0)).view(np.float32))
