"""What a plan must serve, and what it holds."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdgx.graph.model import Graph
from pdgx.graph.prepass import Limits
from pdgx.planning import cost
from pdgx.planning.refinement import (
    Converged,
)
from pdgx.rf.operator import RfOperator
from pdgx.voxels.frequencies import FrequencyNodes
from pdgx.voxels.nodes import Nodes


@dataclass(frozen=True)
class PlanUse:
    """What a plan must serve besides the sum over the voxels that it is made for."""

    reusable: bool = False
    """Other phantoms within a range."""
    varied: frozenset[str] = frozenset()
    """Derivatives in these fields of `Voxels`, and in "pulses"."""
    each_voxel: bool = False
    """Each voxel's own signal."""
    loops: bool = True
    """Whether steps may share layers. A graph that is looked at needs a layer for each."""

    @property
    def differentiable(self) -> bool:
        """Whether any derivative is wanted."""
        return bool(self.varied)

    @property
    def needs_b1_margin(self) -> bool:
        """Whether other flip angles will be met, so that pathways which the present ones close must stay."""
        return self.reusable or self.differentiable


@dataclass(frozen=True, eq=False)
class Kept:
    """What a reusable plan needs to check other phantoms: its graphs before their loops were closed."""

    level: int
    full: Converged
    pruned: Graph
    fits: dict[bytes, Any] = field(default_factory=dict)
    """What the last step of an optimisation found out about interpolation; see `pdgx.engine.division`."""


@dataclass(frozen=True, eq=False)
class RegionPlan:
    """All that a replay and a readout need. Norms are of the signal of one voxel of unit weight."""

    operator: RfOperator
    graph: Graph
    nodes: Nodes
    frequencies: FrequencyNodes
    strength: np.ndarray
    """(states,) the root mean square of each one's emissions."""
    accuracy: np.ndarray
    """(states,) the relative error that each one's terms can bear."""
    peak: float
    """The strongest transverse state."""
    norm: float
    scale: float
    """The norm, or the floor against which the error of a vanishing signal counts."""
    allowed: float
    error: float
    limited_by: frozenset[str]
    """The options that may have kept the error above what is allowed."""
    merge_grid: np.ndarray
    kept: Kept | None
    ample: tuple[Limits, float] | None
    """See `Converged.ample`."""
    serves: bool
    """Whether its loops held on the whole scan."""
    correction: "RegionPlan | None" = None
    """Where intervals do not repeat: the plan of what frequency nodes add to this one's signal."""
    fits: dict[bytes, Any] | None = None
    """Those of the `Kept` plan that this one is, or was rechecked from."""

    @property
    def emits(self) -> bool:
        """Whether there is anything to read."""
        return bool(self.graph.emits.any())

    def errs_less_than(self, other: "RegionPlan") -> bool:
        """With their corrections."""
        own, others = (math.hypot(x.error, x.correction.error if x.correction else 0.0) for x in (self, other))
        return own < others

    @functools.cached_property
    def seconds_per_voxel(self) -> float:
        """What the replay costs."""
        return cost.replay_seconds(self.graph, self.operator, len(self.nodes), len(self.frequencies))

    @property
    def sizes(self) -> dict[str, float]:
        """What the tolerance led to."""
        operator, bins = self.operator, np.linalg.norm(self.merge_grid[0], axis=0)
        sizes = {
            "states": self.graph.widest,
            "edges": len(self.graph.parent),
            "nodes": len(self.nodes),
            "frequency_nodes": len(self.frequencies),
            "pulse_steps": max(operator.time_steps, default=0),
            "bank_bins": sum(len(bank.quaternions) for bank in operator.banks.values()),
            "taps": max((len(each.shifts) for each in operator.taps if each is not None), default=1),
        }
        widths = {name: 1 / x for name, x in (("merge_k", bins[:3].max()), ("merge_tau", bins[3])) if x}
        return {name: float(size) for name, size in (sizes | widths).items()}
