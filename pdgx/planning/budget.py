"""How the tolerance is shared out among the approximations.

Each share is a part of the error that a region is allowed. Errors of different causes add in quadrature, so the shares
may sum to more than one: those that are measured and spent in full come to about 0.7.
"""

import math
from dataclasses import dataclass

import numpy as np

PULSES = 0.05
"""Time steps, banks and taps, judged on one pulse. Small, since a train repeats the same error."""
AMPLITUDES = 0.005
"""The polynomial in a pulse's amplitude, whose weakest variants have the least signal to set an error against."""
TAP_WINDOW = 0.01
"""What the fading of the profile beyond the voxels may change within them."""
NODES = 0.3
"""The change from one count of nodes to the next; it is about the error of the lower one."""
FITTED_NODES, FITTED_IF_MOVING = 0.25, 0.4
"""What a few nodes with fitted weights change, on other voxels than they were fitted for. Where a fit pays under
motion, every voxel is usually replayed, which leaves the shares of interpolation and the skeleton unspent."""
FREQUENCY_NODES = 0.35
"""Likewise. T2' decay has a kink, so these converge slowly, and each costs a whole replay."""
ROUGH, ROUGH_NODES = 10.0, 3.0
"""The errors of the graph and the nodes on which frequency nodes are tried: they correct it by a few per cent only."""
GRAPH, CAPPED_GRAPH = 0.2, 0.6
"""Thresholds and merging. A graph under a cap converges so slowly that it gets the largest share."""
THRESHOLD = 0.3
"""The first threshold on a state's magnitude, and the first width of a merge bin in cycles across the voxel."""
SAME_MOMENT = 0.06
"""Moments this many cycles across the voxel apart count as one; their difference still acts as a phase."""
PRUNING, FIRST_PRUNING = 0.35, 0.08
"""Edges and emissions, measured against the whole graph. The first pruning only makes further trials cheap."""
STILL_PRUNED = 1.3
"""A pruning stands on other steps or voxels while it errs by this many times as much there."""
LEAST_PRUNING = 0.2
"""What pruning keeps of its share where a capped graph has spent most of the tolerance."""
LONG_PRUNING, LONG_STEPS = 0.5, 1000
"""From so many steps on. The weak terms that a readout must keep fall as the square of this share."""
LOOPS = 0.6
"""Pruning, nodes and loops together, measured over the whole of a sequence that was planned on an excerpt."""
OTHER_PATHS = 0.75
"""What a graph may miss of moving voxels that were not among its probes."""
INTERPOLATION, ALL_MEASURED = (0.3, 0.6), 0.7
"""Across voxels, measured on held-out ones. Within this range it gets what the plan and a skeleton leave of the
second."""
AT_THE_MOST = 0.9
"""In place of the latter, for a fit that has stalled, or that held on the first steps and is checked on all."""
BASIS, BASIS_FOR_DERIVATIVES = 0.1, 0.03
"""The part of an interpolation's error for reducing the support to a basis. Derivatives need more of the support than
the signal shows, even a step away."""
SKELETON, SKELETON_AT_THE_MOST = 0.4, 0.45
"""Reading a few voxels in place of all, measured on held-out samples; and on held-out voxels too."""
TRANSFORM = 0.1
"""The kernel and the rounding of k in the Fourier transform. It holds for every sample, so the mean is lower."""
READOUT = 0.1
"""Diffusion within a window, shared equally among the terms."""
VIEWS = 0.02
"""The motion of k along the nodes within a window, and paths that count as one, relative to each state."""
UNRESOLVED = 0.05
"""A pulse that winds fewer cycles than this share of the tolerance across an edge of a voxel needs no nodes there."""
FAINT_REGIONS = 0.5
"""What faint regions may err by in all, relative to the signal of those before them."""
SPLIT = 0.7
"""Each half of a region that is split by T2: both halves together then keep its budget."""
DERIVATIVES = 0.01, 0.1
"""Under differentiation, since faint pathways can have large derivatives: for a small run, and at most without
interpolation. The share rises to one with the work, and for voxels enough to interpolate, whose fit errs as much."""
FINE_ENOUGH = 1e-7
"""Below this error the larger of the two shares will do. The smaller would only chase rounding errors."""
EACH_VOXEL = 0.4
"""Where the tolerance holds for each voxel: the worst of them errs by more than the probes' mean."""
SPINS, EACH_SPIN = 0.5, 0.3
"""The change from one count of spins in a voxel to the next; and each spin's own run, whose signals partly cancel."""

_FAINTEST = 1e-4
"""A signal below this share of the strongest state is held to the error of one that strong."""
_ROUNDING = 40
"""The rounding error of a signal, in units of the last place of its terms."""


@dataclass(frozen=True)
class Budget:
    """The error that a region may have, per unit of its weight."""

    relative: float
    absolute: float = 0.0

    def allowed(self, norm: float, peak_norm: float, terms_norm: float, real: type) -> float:
        """The norm of the error allowed for a signal with this `norm`.

        `peak_norm` is the norm that the strongest state would give in every sample, and `terms_norm` that of the terms
        without their interference.
        """
        rounding = _ROUNDING * float(np.finfo(real).eps) * terms_norm
        return max(self.relative * max(norm, _FAINTEST * peak_norm), self.absolute, rounding, 1e-30)

    def times(self, share: float) -> "Budget":
        """A share of it."""
        return Budget(share * self.relative, share * self.absolute)

    def thresholds(self, share: float, samples: int) -> tuple[float, float]:
        """The relative and absolute magnitude below which a state adds less than a share of it."""
        return share * self.relative, share * self.absolute / math.sqrt(samples)
