"""A prepared sequence: all that follows from the sequence and the shape of the voxels, whatever fills them."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdgx.graph.model import Steps
from pdgx.indexing import classes
from pdgx.options import Options
from pdgx.planning import budget
from pdgx.planning.excerpts import FEWEST_PERIODS, FEWEST_STEPS, WORTH_A_CUT, Excerpt, cut_excerpt, sample_whole
from pdgx.planning.merging import usual_shifts
from pdgx.planning.perturbation import perturb_views
from pdgx.planning.regions import Stack
from pdgx.rf.bank import Bank
from pdgx.rf.models import RF_MODELS, RfModel
from pdgx.rf.signature import PulseTable
from pdgx.signal.envelope import Envelope
from pdgx.signal.spot_check import choose_spots
from pdgx.signal.views import Views, find_views
from pdgx.timeline.periods import Repeat, find_repeats
from pdgx.timeline.spans import Spans
from pdgx.timeline.windows import Windows
from pdgx.voxels.model import Voxels
from pdgx.voxels.nodes import Nodes
from pdgx.voxels.shape import VoxelShape

_SHORTEST_SCAN = 1e-3
"""In s. It keeps the slowest rate that matters finite."""
_RETURNING = 3.0
"""States within this many steps' moments of the centre are about as likely to give an echo as those at it."""
_SAME_DAMPING = 0.05
"""Steps whose own gradients cost this much less or more of the signal by diffusion are not alike."""
_NEARLY_LINEAR, _NODES_PER_CYCLE, _SPARE_NODES = 0.02, 1.6, 3.0
"""A pulse that winds fewer cycles across a voxel needs two nodes; others need this many for each cycle, and more."""


@dataclass(frozen=True, eq=False)
class PreparedSequence:
    """A sequence, cut up for one RF model and one voxel shape."""

    options: Options
    duration: float
    spans: Spans
    pulse_table: PulseTable
    """On the host, for planning; perturbed where it records gradients."""
    differentiable_pulses: PulseTable
    """As the sequence gave it, perhaps with tensors that record gradients."""
    stacks: tuple[Stack, ...]
    windows: Windows
    geometry: VoxelShape
    cycles: np.ndarray
    """(3,) the most cycles that a pulse winds across each edge of a voxel; zero where that is negligible."""
    dephases: bool
    """Whether any voxel has a finite T2'."""
    fastest_decay: float
    fastest_diffusion: float
    shift: np.ndarray
    """(steps, 4) what the graph adds to the coordinates over each free span; see `usual_shifts`."""
    nominal: np.ndarray
    """(steps, 4) what those are taken from: the free spans' own, or their means over a rotation."""
    followed: np.ndarray
    """(4,) the voxel's edges along which spins, and whether frequency nodes, carry what does not repeat."""
    banks: Mapping[int, Bank] = field(default_factory=dict)
    pools: int = 1
    """With the water."""
    common_phase: Callable[[np.ndarray], np.ndarray] | None = None
    """Under rigid motion: from rising times to the cycles that all spins have gained. The pulses' phases allow for
    it."""
    moving: bool = False
    """Whether steps differ by a motion or a drift, so that none can stand for another."""
    envelope: Envelope | None = None
    """Where it is set, errors are measured on the sum over the phantom."""
    changes: Any = None
    """A `pdgx.timeline.changes.Changes`, where the timing or the gradients record gradients."""
    pruning: float = 1.0
    """A factor on pruning's share of the tolerance."""

    WHOLE = 40
    """The level of an excerpt that leaves nothing out."""

    @property
    def model(self) -> RfModel:
        """How the pulses act."""
        return RF_MODELS[self.options.rf_model]

    @property
    def slowest_rate(self) -> float:
        """In 1/s. Anything slower is barely felt within the sequence."""
        return 1 / max(self.duration, _SHORTEST_SCAN)

    @functools.cached_property
    def focus(self) -> float:
        """See `Limits.focus`: a few of the usual moment, or one where only the sum counts."""
        usual = float(np.median(np.linalg.norm(self.shift[:, :3], axis=1)))
        return usual * (_RETURNING if self.envelope is None else 1) or math.inf

    def following(self, voxels: Voxels, followed: np.ndarray) -> "PreparedSequence":
        """With the usual shifts for some host voxels and `followed` axes."""
        shift = usual_shifts(self.nominal, self.first_nodes, voxels, self.duration, self.options.tolerance, followed)
        return replace(self, shift=shift, followed=followed)

    @functools.cached_property
    def present_pulses(self) -> PulseTable:
        """As the sequence gave them, on the host."""
        return self.differentiable_pulses.on_host()

    @functools.cached_property
    def steps(self) -> Steps:
        """All steps, with the phases of `pulse_table`."""
        spans, table = self.spans, self.pulse_table
        residual = np.roll(spans.free.shift - self.shift, 1, axis=0)
        # Pools relax within the coefficients of the next pulse.
        return Steps(table.variant, table.phase, residual, self.shift, spans.free, spans.relaxation * (self.pools == 1))

    @functools.cached_property
    def first_nodes(self) -> Nodes:
        """Enough nodes for the profile of one pulse. Trains of pulses sharpen it, and the planner then adds more."""
        resolved = (self.cycles > 0) & self.model.has_nodes
        direction, cycles = None, self.cycles[resolved]
        if (
            resolved.sum() > 1
            and len(self.stacks) == 1
            and not self.moving
            and not any(x.turns or x.steered or x.changing_axes.any() for x in self.pulse_table.signatures)
        ):
            direction, cycles = self.stacks[0].direction, cycles.sum(keepdims=True)
        counts = (2 if x < _NEARLY_LINEAR else 2 * math.ceil((_NODES_PER_CYCLE * x + _SPARE_NODES) / 2) for x in cycles)
        return Nodes(self.geometry, resolved, tuple(counts), direction)

    @functools.cached_property
    def views(self) -> Views:
        """How the windows see the nodes."""
        return find_views(self.windows, self.geometry, self.first_nodes.resolved, budget.VIEWS * self.options.tolerance)

    @functools.cached_property
    def repeats(self) -> list[Repeat]:
        """The stretches in which pulses, free spans and the number of windows repeat."""
        if self.moving:
            return []
        table, count = self.present_pulses, len(self.spans)
        variant = np.append(-1, classes(table.family, table.amplitude.view(np.int64))[1])[table.variant + 1]
        damping = self.spans.free.b_values(np.zeros((count, 3)), 1)[:, 0] * self.fastest_diffusion / _SAME_DAMPING
        read = np.bincount(self.windows.step, minlength=count)
        kind = classes(variant, np.floor(damping), read, *(self.shift + 0.0).view(np.int64).T)[1]
        return find_repeats(kind, table.phase, int(WORTH_A_CUT * FEWEST_STEPS), math.ceil(WORTH_A_CUT * FEWEST_PERIODS))

    @functools.cached_property
    def _made(self) -> dict[Any, Any]:
        return {}

    def excerpt(self, level: int) -> Excerpt:
        """The steps that are planned on. Each level doubles them."""
        return self._made.get(level) or self._made.setdefault(level, cut_excerpt(self.repeats, len(self.spans), level))

    def spots(self, excerpt: Excerpt, whole: bool) -> Views:
        """The samples on which errors are measured: in an excerpt, or in the `whole` sequence that it stands for."""
        if (excerpt, whole) not in self._made:
            sampling = sample_whole(excerpt, len(self.spans)) if whole else excerpt.sampling
            accuracy, chosen = budget.VIEWS * self.options.tolerance, (sampling.steps, sampling.places, sampling.shares)
            # The spots get blends of their own, so those of all windows are not worked out here.
            views = find_views(self.windows, self.geometry, np.zeros(3, bool), accuracy)
            views = replace(views, resolved=self.first_nodes.resolved)
            views = perturb_views(views, self.changes.axes) if self.changes else views
            self._made[excerpt, whole] = choose_spots(views, accuracy, self.fastest_decay, *chosen, self.envelope)
        return self._made[excerpt, whole]

    @functools.cached_property
    def k_extent(self) -> np.ndarray:
        """(3,) in cycles/m: about how far k-space is covered, which is one over the size of a pixel."""
        return np.ptp(self.windows.lead.moment, axis=0) + np.ptp(self.windows.path_range(np.eye(3)), axis=(0, 1))

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """(3, directions) in cycles/m: how fast the pulses vary in space."""
        table = self.pulse_table
        columns = [x.direction * max(table.reach(each, x.direction) for each in x.signatures) for x in self.stacks]
        stacked = {each for stack in self.stacks for each in stack.signatures}
        if self.model.resolves_slice and (
            others := [
                table.reach(i, np.eye(3))
                for i, x in enumerate(table.signatures)
                if x.turns or (x.steered and i not in stacked)
            ]
        ):
            columns += list(np.diag(np.max(others, axis=0)))
        return np.reshape(columns, (-1, 3)).T
