"""From an excerpt to the whole scan: a graph's loops are closed, and checked against a finer one that loops later."""

import math
from dataclasses import dataclass

import numpy as np

from pdgx.graph.loops import close_loops
from pdgx.planning import budget as shares
from pdgx.planning.budget import Budget
from pdgx.planning.refinement import Converged, refine_nodes
from pdgx.planning.trial import Outcome, Trials


@dataclass(frozen=True, eq=False)
class Closed:
    """An outcome on all steps, and how far it is from the finest that was run on them."""

    outcome: Outcome
    reference: Outcome
    error: float
    holds: bool
    energy: np.ndarray
    """(states,) what each one's terms give in one step."""
    unit_energy: np.ndarray
    """(states,) the same for emissions of one."""


def close(trials: Trials, full: Converged, chosen: Outcome, budget: Budget) -> Closed:
    """The `chosen` outcome for the whole scan, on more nodes if its late steps need them."""
    excerpt, grid, on_excerpt = trials.excerpt, trials.merge_grid(full.fineness)[0], chosen.distance(full.outcome)
    if not excerpt.early:
        return Closed(chosen, full.outcome, on_excerpt, True, chosen.observation.energy, chosen.observation.exposure)
    late = close_loops(full.outcome.graph, excerpt.late, grid)[0]
    reference = trials.run(late, full.outcome.nodes.finer(), full.outcome.frequencies)
    limit = max(shares.LOOPS * trials.allowed(budget, reference), shares.STILL_PRUNED * on_excerpt)
    graph, origin = close_loops(chosen.graph, excerpt.early, grid)
    outcome = trials.rerun(chosen, graph)
    error = outcome.distance(reference)
    holds = error <= limit
    if not holds and len(outcome.nodes) > 1:  # a profile may go on sharpening long after the excerpt
        finer = trials.run(graph, reference.nodes, outcome.frequencies)
        if holds := finer.distance(reference) <= limit:
            refined = refine_nodes(trials, Converged(finer, finer.distance(reference), full.fineness), budget)
            outcome, error = refined.outcome, refined.error
    seen, weight = chosen.observation, excerpt.shares[chosen.graph.layer]
    error = error if math.isfinite(error) else math.inf
    return Closed(outcome, reference, error, holds, (seen.energy / weight)[origin], (seen.exposure / weight)[origin])
