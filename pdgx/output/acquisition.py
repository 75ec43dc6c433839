"""All that a reconstruction knows about the sequence."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdgx.sequence.bands import pulse_bands
from pdgx.sequence.model import GAMMA, Sequence
from pdgx.sequence.moments import gradient_at
from pdgx.sequence.trajectory import trace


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
    """(readouts,) in m along the normal."""
    slice_thickness: np.ndarray
    """(readouts,) in m; zero where no slice is selected."""
    labels: Mapping[str, np.ndarray]
    """Each (readouts,)."""
    name: str
    fov: tuple[float, float, float] | None
    definitions: Mapping[str, str]

    @property
    def first(self) -> np.ndarray:
        """(readouts,) the index of each one's first sample."""
        return np.cumsum(self.count) - self.count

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


def point_forward(vectors: np.ndarray) -> np.ndarray:
    """Vectors along the last axis, each turned round if its largest component is negative."""
    # The weights settle ties, such as at 45°, the same way whatever the rounding.
    largest = np.argmax(np.abs(vectors) * [1.002, 1.001, 1.0], axis=-1, keepdims=True)
    return np.where(np.take_along_axis(vectors, largest, axis=-1) < 0, -vectors, vectors) + 0.0


def describe_acquisition(sequence: Sequence, field_strength: float) -> Acquisition:
    """Work out the trajectory and the slices of a sequence at a field in T."""
    readouts, larmor = sequence.readouts, GAMMA * field_strength
    bands = pulse_bands(sequence, larmor)
    trajectory = trace(sequence, bands)

    # Index -1, for no pulse, finds the row that is added here.
    gradients = np.vstack([bands.gradient, np.zeros(3)])
    selector = np.where(gradients[trajectory.excitation].any(axis=1), trajectory.excitation, trajectory.last_pulse)
    gradient = gradients[selector]
    # A gradient that stays as it is from the pulse into the readout, as in ZTE, encodes and selects no slice.
    change = np.linalg.norm(gradient_at(sequence, readouts.start + readouts.dwell / 2) - gradient, axis=1)
    gradient = gradient * (change > 1e-3 * np.linalg.norm(gradient, axis=1))[:, None]
    strength = np.linalg.norm(gradient, axis=1)
    metres_per_hertz = 1 / np.where(strength > 0, strength, np.inf)
    direction = gradient * metres_per_hertz[:, None]
    normal = point_forward(direction)
    return Acquisition(
        kspace=trajectory.kspace,
        times=readouts.sample_times(),
        receiver_phase=readouts.sample_phases(larmor) - np.repeat(trajectory.phase, readouts.count),
        count=np.asarray(readouts.count, int),
        dwell=readouts.dwell,
        shot=trajectory.excitation,
        slice_normal=normal,
        slice_position=np.append(bands.frequency, 0.0)[selector]
        * metres_per_hertz
        * np.sum(normal * direction, axis=1),
        slice_thickness=np.append(bands.width, 0.0)[selector] * metres_per_hertz,
        labels=dict(readouts.labels),
        name=sequence.name,
        fov=sequence.fov,
        definitions=dict(sequence.definitions),
    )
