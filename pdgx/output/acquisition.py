"""All that a reconstruction knows about the sequence."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat

from pdgx.arrays import to_numpy
from pdgx.output.grouping import cluster, combine
from pdgx.phantom.model import Phantom
from pdgx.sequence.bands import Bands, point_forward, pulse_bands
from pdgx.sequence.model import Sequence
from pdgx.sequence.moments import gradient_at
from pdgx.sequence.orders import echo_parts
from pdgx.sequence.trajectory import Trajectory, trace

_MOST_PLANES = 3
"""Selection along the readout in more directions than a localiser has belongs to the spokes of one volume."""
_ENOUGH_VOXELS = 4096
"""So many voxels tell where a phantom lies."""

Point = tuple[FiniteFloat, FiniteFloat, FiniteFloat]


class Subject(BaseModel):
    """What a result remembers of its phantom. Lengths are m."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    name: str
    voxels: int
    centre: Point
    """The centre of mass."""
    extent: Point
    """Of the box round the voxels' centres."""


def some_voxels(phantom: Phantom) -> tuple[np.ndarray, np.ndarray]:
    """The positions of a fair sample of the voxels, and their shares of its density."""
    index = np.arange(len(phantom))
    if len(index) > _ENOUGH_VOXELS:
        index = (np.arange(_ENOUGH_VOXELS) * 0.6180339887 % 1 * len(index)).astype(int)
    density = np.abs(to_numpy(phantom.pd)[index]) + 1e-300
    return to_numpy(phantom.positions)[index], density / density.sum()


def describe_subject(phantom: Phantom) -> Subject:
    """A phantom's name and whereabouts."""
    positions, shares = some_voxels(phantom)
    centre, extent = (shares @ positions).tolist(), np.ptp(positions, axis=0).tolist()
    return Subject(name=phantom.name, voxels=len(phantom), centre=centre, extent=extent)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The samples' places in k-space and time, and what each readout belongs to."""

    kspace: np.ndarray
    """(samples, 3) in cycles/m."""
    times: np.ndarray
    """(samples,) in s."""
    receiver_phase: np.ndarray
    """(samples,) ADC phase less the RF phase of the pathway, in radians. A shift d of the FOV shows as 2π·k·d."""
    count: np.ndarray
    """(readouts,) samples in each."""
    dwell: np.ndarray
    """(readouts,) in s."""
    shot: np.ndarray
    """(readouts,) the index of the pulse that excited each, or -1."""
    slice_normal: np.ndarray
    """(readouts, 3) unit vectors with the largest component positive; zero where no slice is selected."""
    slice_position: np.ndarray
    """(readouts,) in m along the normal; of simultaneous slices, the lowest."""
    slice_thickness: np.ndarray
    """(readouts,) in m; zero where no slice is selected."""
    labels: Mapping[str, np.ndarray]
    """Each (readouts,)."""
    name: str
    fov: tuple[float, float, float] | None
    definitions: Mapping[str, str]
    band_offset: np.ndarray
    """(readouts, bands) of each simultaneous slice from `slice_position`, in m, rising; zero beyond the last."""
    band_phase: np.ndarray
    """(readouts, bands) the RF phase of each, in radians, beside that which `receiver_phase` counts."""
    half_pulse: np.ndarray
    """(readouts,) the sign of the gradient under a half pulse; zero after any other."""
    shared_echo: np.ndarray
    """(readouts,) one where the echoes of two pathways lie within the readout."""
    refocused: np.ndarray
    """(readouts,) the time in s at which off-resonance has left no phase on the pathway."""
    chosen: np.ndarray | None = None
    """(readouts,) those that the user wants in the images; otherwise they are guessed."""
    subject: Subject | None = None

    @cached_property
    def bands(self) -> np.ndarray:
        """(readouts,) how many slices each holds at once."""
        return 1 + np.count_nonzero(self.band_offset, axis=1)

    @cached_property
    def first(self) -> np.ndarray:
        """(readouts,) the index of each one's first sample."""
        return np.cumsum(self.count) - self.count

    @cached_property
    def precession(self) -> np.ndarray:
        """(samples,) the time in s over which off-resonance has turned the pathway."""
        return self.times - np.repeat(self.refocused, self.count)

    @property
    def title(self) -> str:
        """How messages name the sequence."""
        return self.name or "the sequence"

    def label(self, name: str) -> np.ndarray:
        """(readouts,) values of a label; zero if the sequence never sets it."""
        return self.labels.get(name, np.zeros(len(self.count), int))

    def samples_of(self, readouts: np.ndarray) -> np.ndarray:
        """The indices of all samples of some readouts."""
        count = self.count[readouts]
        return np.arange(count.sum()) + np.repeat(self.first[readouts] - (np.cumsum(count) - count), count)

    def kspace_at(self, share: float) -> np.ndarray:
        """(readouts, 3) k at the sample that lies `share` of the way through each readout."""
        return self.kspace[self.first + np.rint(share * (self.count - 1)).astype(int)]


def _selection(sequence: Sequence, bands: Bands, trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """For each readout, the pulse that selects its slice, and that pulse's gradient: zero if there is no slice."""
    readouts = sequence.readouts
    # Index -1, for no pulse, finds the row that is added here.
    gradients = np.vstack([bands.gradient, np.zeros(3)])
    selector = np.where(gradients[trajectory.excitation].any(axis=1), trajectory.excitation, trajectory.last_pulse)
    gradient = gradients[selector]
    strength = np.linalg.norm(gradient, axis=1)
    # A gradient that stays as it is from the pulse into the readout, as in ZTE, encodes and selects no slice.
    change = np.linalg.norm(gradient_at(sequence, readouts.start + readouts.dwell / 2) - gradient, axis=1)
    gradient[change <= 1e-3 * strength] = 0.0
    # Nor does one that turns with the spokes, and only limits the volume along each.
    read = gradient_at(sequence, readouts.start + readouts.dwell * readouts.count / 2)
    along = np.abs(np.sum(read * gradient, axis=1)) > 0.99 * strength * np.linalg.norm(read, axis=1)
    if along.any():
        directions = point_forward(gradient[along] / strength[along, None])
        if combine(*(cluster(part, 1e-4) for part in directions.T)).max() >= _MOST_PLANES:
            gradient[along] = 0.0
    return selector, gradient


def _cut(sequence: Sequence, times: np.ndarray, first: np.ndarray) -> Sequence:
    """The sequence with a readout from each of the samples `first` on. Their receiver's phases mean nothing."""
    readouts = sequence.readouts
    whole = np.searchsorted(np.cumsum(readouts.count), first, side="right")
    fields: dict[str, Any] = {
        name: values[whole] for name, values in vars(readouts).items() if isinstance(values, np.ndarray)
    }
    fields |= {"start": times[first] - fields["dwell"] / 2, "count": np.diff(first, append=len(times))}
    labels = {name: values[whole] for name, values in readouts.labels.items()}
    return replace(sequence, readouts=replace(readouts, labels=labels, **fields))


def describe_acquisition(sequence: Sequence, larmor: float, *, order: np.ndarray | None = None) -> Acquisition:
    """Work out the trajectory and the slices of a sequence. An ADC event with several echoes gives a readout for each.

    Args:
        larmor: The Larmor frequency in Hz.
        order: (readouts,) the configuration order that each samples, if that is not to be guessed.
    """
    bands, times = pulse_bands(sequence, larmor), sequence.readouts.sample_times()
    trajectory, receiver = trace(sequence, bands, times), sequence.readouts.sample_phases(larmor)
    if trajectory.apart.any():
        sequence = _cut(sequence, times, echo_parts(trajectory.kspace, sequence.readouts.count, trajectory.apart))
    if trajectory.apart.any() or order is not None:
        trajectory = trace(sequence, bands, times, order)
    readouts = sequence.readouts
    selector, gradient = _selection(sequence, bands, trajectory)

    def of_selector(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[selector]

    strength = np.linalg.norm(gradient, axis=1)
    metres_per_hertz = 1 / np.where(strength > 0, strength, np.inf)
    normal = point_forward(gradient * metres_per_hertz[:, None])
    sign = np.sign(np.sum(normal * gradient, axis=1))
    positions = of_selector(bands.frequency) * (sign * metres_per_hertz)[:, None] + 0.0
    further = np.arange(positions.shape[1]) < of_selector(bands.count)[:, None]
    return Acquisition(
        kspace=trajectory.kspace,
        times=times,
        receiver_phase=receiver - np.repeat(trajectory.phase[:, 0], readouts.count),
        count=np.asarray(readouts.count, int),
        dwell=readouts.dwell,
        shot=trajectory.excitation,
        slice_normal=normal,
        slice_position=positions[:, 0],
        slice_thickness=of_selector(bands.width) * metres_per_hertz,
        labels=dict(readouts.labels),
        name=sequence.name,
        fov=sequence.fov,
        definitions=dict(sequence.definitions),
        band_offset=(positions - positions[:, :1]) * further,
        band_phase=trajectory.phase[:, 1:] - trajectory.phase[:, :1],
        half_pulse=(sign * of_selector(bands.half)).astype(int),
        shared_echo=trajectory.shared.astype(int),
        refocused=trajectory.refocused,
    )
