"""Convergence by refinement: more nodes, then more states, until the scouts' signal stops changing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdgx.graph.prepass import Limits
from pdgx.planning.trial import Outcome, Trials
from pdgx.signal.nodes import Nodes

NODE_SHARE, GRAPH_SHARE = 0.2, 0.4
"""The changes, as parts of the allowed error, at which refinement stops."""
_MOST_NODES, _MOST_LEVELS = 2048, 8
_FAINTEST = 1e-4
"""A signal below this share of the strongest state is held to the error of one that strong."""


@dataclass(frozen=True)
class Budget:
    """The error that a region may have, per unit of its weight."""

    relative: float
    absolute: float = 0.0

    def allowed(self, outcome: Outcome, trials: Trials) -> float:
        """The norm of the error allowed for a signal like this one, never below the rounding error of its terms."""
        graph, terms = outcome.graph, outcome.terms
        faintest = _FAINTEST * graph.peak * math.sqrt(trials.course.windows.samples)
        strength = math.sqrt(outcome.seen.exposure @ graph.magnitude[terms.emission_state[terms.emission]] ** 2)
        rounding = 40 * float(np.finfo(trials.backend.real).eps) * strength
        return max(self.relative * max(outcome.seen.norm, faintest), self.absolute, rounding, 1e-30)


@dataclass(frozen=True, eq=False)
class Converged:
    """The finest outcome, what is left of its error, and the options that held it back."""

    outcome: Outcome
    error: float
    fineness: float
    limited_by: frozenset[str] = frozenset()


def converge(trials: Trials, budget: Budget) -> Converged:
    """A graph and nodes whose signal is within about a third of the allowed error."""
    options, root = trials.course.options, math.sqrt(trials.course.windows.samples)
    limits, fineness = Limits(0.3 * budget.relative, 0.3 * budget.absolute / root, 256, options.max_memory), 1.0
    graph, terms, capped = trials.build(limits, fineness)
    coarse, node_error = refine_nodes(trials, trials.run(graph, terms, trials.course.first_nodes), budget)
    for level in range(1, _MOST_LEVELS):
        peak = max(coarse.graph.peak, 1e-30)
        wanted = 0.1 * budget.allowed(coarse, trials) / (root * peak)
        relative = max(min(limits.relative / 6, wanted), limits.relative / 100)
        limits = replace(limits, relative=relative, absolute=limits.absolute / 6, states=4 * limits.states)
        stuck, fineness = capped == "memory", fineness * 1.4
        if stuck:  # nothing finer fits, so the error is judged from a coarser graph
            graph, terms, _ = trials.build(replace(limits, states=max(coarse.graph.widest // 2, 1)), fineness / 1.4)
            fine, change = coarse, 2 * trials.run(graph, terms, coarse.nodes).distance(coarse)
            break
        graph, terms, capped = trials.build(limits, fineness)
        fine = trials.run(graph, terms, coarse.nodes)
        change, allowed = fine.distance(coarse), budget.allowed(fine, trials)
        grew = capped != "memory" or fine.graph.widest > 1.5 * coarse.graph.widest
        if change <= GRAPH_SHARE * allowed and grew:
            break
        coarse = fine
        if level == 1 or change > 3 * allowed:  # the new states may hold finer detail
            coarse, node_error = refine_nodes(trials, fine, budget)
    limited = {"max_memory"} if capped == "memory" or node_error > NODE_SHARE * budget.allowed(fine, trials) else set()
    return Converged(fine, math.hypot(change / 2, node_error), fineness, frozenset(limited))


def refine_nodes(trials: Trials, outcome: Outcome, budget: Budget) -> tuple[Outcome, float]:
    """Add nodes along each axis in turn until half as many again change little. Also gives that change."""
    changes = np.zeros(len(outcome.nodes.counts))
    for axis in range(len(changes)):
        while True:
            counts = list(outcome.nodes.counts)
            counts[axis] = 2 * math.ceil(0.7 * counts[axis])
            # The scouts' coefficients and the weights of the emissions grow with the nodes.
            size = math.prod(counts) * 16 * (16 * int(trials.mixer.rows[-1]) + 2 * len(outcome.terms.cycles))
            if changes[axis] and (counts[axis] > _MOST_NODES or size > trials.course.options.max_memory):
                break
            finer = trials.run(outcome.graph, outcome.terms, replace(outcome.nodes, counts=tuple(counts)))
            changes[axis] = finer.distance(outcome)
            if changes[axis] <= NODE_SHARE * budget.allowed(finer, trials) / math.sqrt(len(changes)):
                break
            outcome = finer
    return outcome, float(np.linalg.norm(changes))


def capped_graph(trials: Trials, budget: Budget, states: int, nodes: Nodes, fineness: float) -> Outcome:
    """The outcome with the user's cap on the states."""
    root, options = math.sqrt(trials.course.windows.samples), trials.course.options
    limits = Limits(0.02 * budget.relative, 0.02 * budget.absolute / root, states, options.max_memory)
    graph, terms, _ = trials.build(limits, fineness)
    return trials.run(graph, terms, nodes)
