"""Which image each readout belongs to: by its labels, and by the trajectory where labels are silent."""

from dataclasses import dataclass

import numpy as np

from pdgx.output.acquisition import Acquisition, point_forward
from pdgx.output.grouping import cluster, combine, members, occurrence

SAME_PLACE = 0.1
"""Points of k-space closer than this many cycles/m differ by rounding only."""


@dataclass(frozen=True, eq=False)
class Frames:
    """Every array is (readouts,). The counters start at zero, and are zero where `imaging` is false."""

    imaging: np.ndarray
    repetition: np.ndarray
    echo: np.ndarray
    slice: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of repetitions, echoes and slices."""
        return int(self.repetition.max()) + 1, int(self.echo.max()) + 1, int(self.slice.max()) + 1


def _candidates(acquisition: Acquisition) -> np.ndarray:
    """The readouts that follow an excitation and are neither marked nor recognisable as navigators or noise."""
    imaging = (acquisition.shot >= 0) & (acquisition.label("NOISE") == 0) & (acquisition.label("NAV") == 0)
    start = acquisition.kspace_at(0.0)
    moving = sum(np.linalg.norm(acquisition.kspace_at(share) - start, axis=1) for share in (0.4, 1.0)) > SAME_PLACE
    for preferred in (acquisition.label("OFF") == 0, moving):
        if (imaging & preferred).any():
            imaging &= preferred
    return np.flatnonzero(imaging)


def _paths(acquisition: Acquisition, readouts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers that are equal for readouts along one path through k-space: whichever way round, and the same way."""
    start, end = acquisition.kspace_at(0.2)[readouts], acquisition.kspace_at(0.8)[readouts]
    length = np.linalg.norm(end - start, axis=1)
    heading = (end - start) / np.where(length > SAME_PLACE, length, np.inf)[:, None]
    axis, middle = point_forward(heading), (start + end) / 2
    along = np.sum(middle * axis, axis=1)
    direction = combine(*(cluster(part, 1e-4) for part in axis.T))
    across = (cluster(part, SAME_PLACE) for part in (middle - along[:, None] * axis).T)
    path = combine(direction, cluster(along, max(0.4 * np.median(length), SAME_PLACE)), *across)
    # Opposite spokes of a radial scan make one image; a Cartesian line is the same line either way round.
    return path, combine(path, np.sum(heading * axis, axis=1) > 0) if direction.any() else path


def _navigators(line: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """Unlabelled navigators: one line read several times on end, in a scan that otherwise moves on."""
    repeated = (line[1:] == line[:-1]) & (shot[1:] == shot[:-1])
    in_run = np.append(repeated, False) | np.append(False, repeated)
    if in_run.mean() >= 0.5:
        return np.zeros(len(line), bool)
    # A train that starts at the centre line follows its navigators without a step.
    only_copy = ~np.isin(line, line[~in_run]) & ~np.append(repeated, False)
    return in_run & ~only_copy


def _passes(line: np.ndarray, scope: np.ndarray) -> np.ndarray:
    """Split each scope into as many passes as most of its lines are read; further copies of a line join a pass."""
    passes = np.zeros(len(line), int)
    for chosen in members(scope):
        _, place, counts = np.unique(line[chosen], return_inverse=True, return_counts=True)
        usual = np.sort(counts)[(len(counts) - 1) // 2]
        passes[chosen] = occurrence(place) * usual // np.maximum(counts[place], usual)
    return passes


def sort_frames(acquisition: Acquisition) -> Frames:
    """Sort readouts into repetitions, echoes and slices. Copies of a line within one of these are averages."""
    imaging = np.zeros(len(acquisition.count), bool)
    counters = np.zeros((3, len(imaging)), int)
    readouts = _candidates(acquisition)
    if len(readouts):

        def label(name: str) -> np.ndarray:
            return acquisition.label(name)[readouts]

        normal = acquisition.slice_normal[readouts]
        slices = combine(
            label("SLC"),
            *(cluster(part, 1e-3) for part in normal.T),
            cluster(acquisition.slice_position[readouts], 1e-5),
        )
        path, directed_path = _paths(acquisition, readouts)
        scope = combine(slices, label("REP"), label("SET"), label("PHS"), label("ECO"))
        line, shot = combine(scope, path), acquisition.shot[readouts]
        calibration = (label("REF") != 0) & (label("IMA") == 0)
        keep = ~_navigators(line, shot) & ~(calibration & np.isin(line, line[~calibration]))

        readouts, slices, scope, line, shot = readouts[keep], slices[keep], scope[keep], line[keep], shot[keep]
        echo = _passes(combine(line, shot, label("AVG")), scope)
        repetition = _passes(combine(directed_path[keep], label("AVG")), combine(scope, echo))
        imaging[readouts] = True
        counters[:, readouts] = (
            combine(label("REP"), label("SET"), label("PHS"), repetition),
            combine(label("ECO"), echo),
            combine(slices),
        )
    return Frames(imaging, *counters)
