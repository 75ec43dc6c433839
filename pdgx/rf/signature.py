"""Which RF spans are the same pulse.

A signature is a waveform with its gradients, stripped of phase, amplitude and frequency offset: it is prepared once.
A variant is a signature at one amplitude, frequency and shim. Steps of one variant differ only by a turn about z.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.compute.backend import Backend
from pdgx.indexing import distinct
from pdgx.sequence.model import Gradient
from pdgx.timeline.drifts import Concomitant, Drift, Paths
from pdgx.timeline.turning import ramps
from pdgx.voxels.model import Voxels

_SLIGHT_TURN = 0.2
"""In radians: steered pulses that stay this near their mean direction, as under head motion, still make slices."""
_PER_VARIANT = (
    "signature",
    "amplitude",
    "frequency",
    "axis",
    "shim",
    "frame",
    "lever",
    "times",
    "beyond",
    "wait",
    "fresh",
    "frequency_change",
    "apart",
    "tilt_change",
)
_SWEPT = 129
"""Corners that follow a gradient times a power of the time."""
GAUSS = np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])
"""Where in a pulse, from -1 to 1, moving spins are looked at."""


@dataclass(frozen=True, eq=False)
class Signature:
    """A pulse waveform and its gradients, on a clock that reads zero at the pulse's centre."""

    edges: np.ndarray
    """(cells + 1,)."""
    samples: Array
    """(cells,) complex."""
    gradients: tuple[Gradient, ...]
    excursions: np.ndarray
    """(times, 3) moments across the pulse, counted from its centre."""
    direction: np.ndarray | None
    """The unit vector along which the pulse selects; None if it has no gradient, or one that turns."""
    turns: bool
    steered: bool = False
    """Whether its variants play the gradient along other axes, as in ZTE. `direction` is then only the first one's."""
    sweeps: bool = False
    """Whether spins move along the gradient while it plays; see `pdgx.rf.frames`."""
    linked: Any = None
    """A `pdgx.rf.linked.LinkedSpan`, where its gradients or its duration record gradients."""
    changing_axes: np.ndarray = field(default_factory=lambda: np.zeros(3, bool))
    """The gradients that do."""

    @property
    def duration(self) -> float:
        """Length in s."""
        return float(self.edges[-1] - self.edges[0])

    @property
    def selective(self) -> bool:
        """Whether it plays under a gradient."""
        return self.turns or self.direction is not None or bool(self.changing_axes.any())

    @property
    def strength(self) -> float:
        """2π∫|b| dt at unit amplitude: a bound on the flip angle."""
        return float(2 * np.pi * np.sum(np.abs(to_numpy(self.samples)) * np.diff(self.edges)))

    def reach(self, axes: np.ndarray) -> np.ndarray:
        """The width in cycles/m of the pulse's path through k-space, along each column of `axes`."""
        return np.ptp(self.excursions @ axes, axis=0)

    def as_solved(self) -> "Signature":
        """With the gradients under which it is solved: g, g·u and g·u² if it sweeps."""
        if not self.sweeps or self.direction is None:
            return self
        corners = np.concatenate(
            [np.linspace(self.edges[0], self.edges[-1], _SWEPT), *(x.times for x in self.gradients)]
        )
        edges = np.unique(np.clip(corners, self.edges[0], self.edges[-1]))
        (value, slope), times = ramps(self.gradients, edges[:-1]) @ self.direction, np.repeat(edges, 2)[1:-1]
        along, u = np.column_stack([value, value + slope * np.diff(edges)]).ravel(), times / max(self.duration, 1e-30)
        return replace(self, gradients=tuple(Gradient(times, along * u**power) for power in range(3)))


@dataclass(frozen=True, eq=False)
class PulseTable:
    """The distinct pulses of a sequence."""

    signatures: tuple[Signature, ...]
    signature: np.ndarray
    """(variants,), sorted."""
    amplitude: Array
    frequency: np.ndarray
    axis: np.ndarray
    """(variants, 3) along which a steered pulse selects, scaled by its gradient over the signature's."""
    shim: np.ndarray
    shims: tuple[np.ndarray, ...]
    variant: np.ndarray
    """(steps,); -1 for step 0."""
    phase: Array
    """(steps,) RF phase at the centre."""
    frame: np.ndarray
    """(variants, 3, 4). A spin that rests at r sees a variant as one at frame @ (r, 1) sees its signature."""
    upright: bool = False
    """Whether steered pulses tilt so little that within a voxel they vary along their signature's direction alone."""
    drift: Drift | None = None
    """With one, each step is a variant of its own."""
    lever: np.ndarray | None = None
    """(variants, 3, 9) what a voxel's own shifts at the `GAUSS` nodes add to that place."""
    times: np.ndarray | None = None
    """(variants, 4) for a drift: the centre of the pulse before, and this one's centre, beginning and end."""
    beyond: np.ndarray | None = None
    """(variants, 4) for the pieces of a cut pulse; see `Spans.beyond_origin`."""
    wait: np.ndarray | None = None
    """(variants,) with pools: how long they have relaxed and exchanged since the pulse before."""
    fresh: np.ndarray | None = None
    """(variants,) whether all voxels have returned to equilibrium since then."""
    origin: np.ndarray | None = None
    """(variants,) numbers those that differ only in the last two."""
    frequency_change: Array = None
    """(variants,) where the frequencies record gradients."""
    apart: np.ndarray | None = None
    """(variants,) then tells those apart that share a frequency only for the present."""
    tilt_change: Array = None
    """(variants, 3, 3) where a rotation records gradients: the change of `frame` for the points within a voxel."""

    @property
    def tensors(self) -> tuple[Array, ...]:
        """What may record gradients, but for the signatures. None of them is computed from another."""
        return self.amplitude, self.phase, self.frequency_change, self.tilt_change

    def split(self, keys: Iterable[np.ndarray], **values: np.ndarray) -> "PulseTable":
        """With a variant for each one's steps whose `keys` agree, and some new `values`.

        Both have a row for each pulse.
        """
        played = self.variant[1:]
        first, variant = distinct(values.get("signature", self.signature[played]), played, *keys)
        old = {name: x[played[first]] for name in _PER_VARIANT if (x := getattr(self, name)) is not None}
        return replace(self, variant=np.append(-1, variant), **old | {name: x[first] for name, x in values.items()})

    def after(self, wait: np.ndarray | None, fresh: np.ndarray | None) -> "PulseTable":
        """With the `wait` and the flag `fresh` of each step but the first, or without."""
        given = {name: x for name, x in (("wait", wait), ("fresh", fresh)) if x is not None}
        keys = [np.rint(x * 1e10) for x in given.values()]
        return self.split(keys, origin=self.variant[1:], **given) if given and len(self.signature) else self

    def variants_of(self, signature: int) -> np.ndarray:
        """The variants that share a signature."""
        return np.arange(*np.searchsorted(self.signature, [signature, signature + 1]))

    @functools.cached_property
    def family(self) -> np.ndarray:
        """(variants,) numbers those that differ only in amplitude."""
        own = self.frame.reshape(-1, 12).T if self.drift is None else [np.arange(len(self.signature))]
        return distinct(
            self.signature,
            self.frequency,
            self.shim,
            *own,
            *(() if self.beyond is None else self.beyond.T),
            *(x for x in (self.wait, self.fresh, self.apart) if x is not None),
        )[1]

    def reach(self, signature: int, axes: np.ndarray) -> np.ndarray:
        """`Signature.reach` of the variant that reaches furthest."""
        pulse = self.signatures[signature]
        if not pulse.steered or pulse.direction is None:
            return pulse.reach(axes)
        return pulse.reach(pulse.direction) * np.abs(self.axis[self.variants_of(signature)] @ axes).max(axis=0)

    def mean_direction(self, signature: int) -> np.ndarray | None:
        """The direction along which all variants select, at least roughly; None if there is none."""
        pulse = self.signatures[signature]
        if not pulse.steered:
            return pulse.direction
        axes = self.axis[self.variants_of(signature)]
        mean = axes.mean(axis=0)
        return mean / np.linalg.norm(mean) if np.linalg.norm(axes - mean, axis=1).max() < _SLIGHT_TURN else None

    def shim_weights(self, shim: int, channels: int) -> np.ndarray:
        """(channels,) weights. A phantom with one B1 map shares it equally among a shim's channels."""
        if shim < 0:
            return np.ones(channels)
        return self.shims[shim].mean(keepdims=True) if channels == 1 else self.shims[shim]

    def own_shifts(self, backend: Backend, variants: np.ndarray, voxels: Voxels) -> Array:
        """(variants, 3, voxels) what each voxel's path adds to its place, or zero."""
        if not isinstance(self.drift, Paths) or self.times is None or self.lever is None:
            return 0.0
        _, centre, begin, end = self.times[variants].T
        times = (begin + end)[:, None] / 2 + np.outer((end - begin) / 2, GAUSS)
        shifts = self.drift.shifts(backend, times.ravel(), np.repeat(centre, len(GAUSS)), voxels)
        return backend.array(self.lever[variants]) @ backend.xp.reshape(shifts, (len(variants), -1, len(voxels)))

    def own_frequency(self, backend: Backend, variants: np.ndarray, voxels: Voxels) -> Array:
        """(variants, voxels) the mean concomitant field during the pulse, or zero."""
        if not isinstance(self.drift, Concomitant) or self.times is None:
            return 0.0
        begin, end = self.times[variants, 2:].T
        return self.drift.phases(backend, begin, end, voxels) / backend.array(np.maximum(end - begin, 1e-30)[:, None])

    def on_host(self) -> "PulseTable":
        """The same pulses as NumPy arrays, cut off from any gradient."""
        signatures = tuple(replace(each, samples=to_numpy(each.samples), linked=None) for each in self.signatures)
        amplitude, phase = to_numpy(self.amplitude), to_numpy(self.phase)
        return replace(
            self, signatures=signatures, amplitude=amplitude, phase=phase, frequency_change=None, tilt_change=None
        )
