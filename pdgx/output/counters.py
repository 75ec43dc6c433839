"""An acquisition in a scanner's terms: read, phase and slice axes, encoding counters and matrices."""

from dataclasses import dataclass

import numpy as np

from pdgx.errors import PdgxError
from pdgx.output.acquisition import Acquisition
from pdgx.output.encoding import Axis
from pdgx.output.frames import Frames, sort_frames
from pdgx.output.grid import Grid, line_count
from pdgx.output.grouping import combine, occurrence
from pdgx.output.layout import lay_out

_STEP_LABELS = {1: "LIN", 2: "PAR"}


@dataclass(frozen=True, eq=False)
class ScannerView:
    """Triples are in the order read, phase, slice; lengths are m."""

    frames: Frames
    cartesian: bool
    directions: np.ndarray
    """(readouts, 3, 3); row a is the unit vector of logical axis a."""
    position: np.ndarray
    """(readouts, 3) the centre of the field of view."""
    steps: np.ndarray
    """(readouts, 2) the counters along the phase and the slice axis."""
    centre_steps: tuple[int, ...]
    encoded_fov: np.ndarray
    encoded_matrix: tuple[int, ...]
    fov: np.ndarray
    matrix: tuple[int, ...]


def _logical(grid: Grid, acquisition: Acquisition, readouts: np.ndarray) -> Grid:
    """The grid with its axes in the order read, phase, slice. LIN and PAR tell two phase axes apart."""
    rank = {"read": 0, "free": 1, "phase": 2, "none": 3}
    middles = acquisition.kspace_at(0.5)[readouts]

    def follows(name: str, axis: Axis) -> bool:
        label = acquisition.label(name)[readouts]
        return (
            axis.kind == "phase"
            and np.ptp(label) > 0
            and abs(np.corrcoef(label, middles @ axis.direction)[0, 1]) > 0.99
        )

    def key(place: int) -> tuple[int, int]:
        return rank[grid.axes[place].kind], int(follows("PAR", grid.axes[place])) - int(
            follows("LIN", grid.axes[place])
        )

    order = sorted(range(3), key=key)
    return Grid(tuple(grid.axes[at] for at in order), grid.fov[order], tuple(grid.matrix[at] for at in order))


def _encoded_space(grid: Grid) -> tuple[np.ndarray, list[int]]:
    """FOV and matrix with oversampling, and with the lines that acceleration and partial Fourier skip."""
    fov, matrix = grid.fov.copy(), list(grid.matrix)
    for place in grid.places("read", "phase"):
        axis = grid.axes[place]
        if axis.step * fov[place] < 0.99:
            matrix[place] = round(matrix[place] / (axis.step * fov[place]))
            fov[place] = matrix[place] * grid.pixel[place]
        elif axis.kind == "phase":
            matrix[place] = line_count(axis, fov[place])
    return fov, matrix


def _without_images(acquisition: Acquisition) -> ScannerView:
    """For spectroscopy and the like: the labels as they are, on the physical axes."""
    frames, readouts = sort_frames(acquisition), len(acquisition.count)
    steps = np.column_stack([acquisition.label(name) for name in _STEP_LABELS.values()])
    matrix = (int(acquisition.count.max(initial=1)), *(int(size) + 1 for size in steps.max(axis=0, initial=0)))
    fov = np.array(acquisition.fov or (1.0, 1.0, 1.0))
    return ScannerView(
        frames=frames,
        cartesian=True,
        directions=np.tile(np.eye(3), (readouts, 1, 1)),
        position=acquisition.slice_normal * acquisition.slice_position[:, None],
        steps=steps,
        centre_steps=(matrix[1] // 2, matrix[2] // 2),
        encoded_fov=fov,
        encoded_matrix=matrix,
        fov=fov,
        matrix=matrix,
    )


def scanner_view(acquisition: Acquisition) -> ScannerView:
    """Counters are the LIN and PAR labels where those vary, and else come from the trajectory."""
    try:
        layout = lay_out(acquisition)
    except PdgxError:
        return _without_images(acquisition)
    frames, imaging = layout.frames, layout.frames.imaging
    grids = [_logical(grid, acquisition, layout.readouts_of(index)) for index, grid in enumerate(layout.grids)]
    grid = grids[0]
    encoded_fov, encoded_matrix = _encoded_space(grid)
    directions = np.array([each.directions.T for each in grids])[frames.slice]
    middles = np.einsum("rab,rb->ra", directions, acquisition.kspace_at(0.5)) * encoded_fov

    if grid.axes[0].kind == "read":
        heading = np.sum((acquisition.kspace_at(1.0) - acquisition.kspace_at(0.0)) * directions[:, 0], axis=1)
        forward = np.where(acquisition.label("REV") != 0, -heading, heading)
        for index in range(len(grids)):
            directions[frames.slice == index, 0] *= -1 if forward[layout.readouts_of(index)[0]] < 0 else 1

    steps, centres = np.zeros((len(imaging), 2), int), [0, 0]
    for place, name in _STEP_LABELS.items():
        label, k = acquisition.label(name), middles[:, place]
        if np.ptp(label[imaging]) > 0:
            steps[:, place - 1], centres[place - 1] = label, (label[imaging].max() + 1) // 2
            if grid.axes[place].kind == "phase":
                slope, centre = np.polyfit(k[imaging], label[imaging], 1)
                if np.abs(slope * k + centre - label)[imaging].max() < 0.5:
                    directions[:, place] *= np.sign(slope)
                    centres[place - 1] = int(np.floor(centre + 0.75))
        elif grid.axes[place].kind == "phase":
            lines = np.floor(k + 0.25).astype(int)
            centres[place - 1] = max(encoded_matrix[place] // 2, -lines[imaging].min())
            steps[:, place - 1] = np.maximum(lines + centres[place - 1], 0)
        elif place == 1 and grid.axes[place].kind == "free":
            partition = np.floor(middles[:, 2] + 0.25) * (grid.axes[2].kind == "phase")
            frame = combine(imaging, frames.repetition, frames.echo, frames.slice, acquisition.label("AVG"), partition)
            steps[:, 0] = occurrence(frame) * imaging
    return ScannerView(
        frames=frames,
        cartesian=not grid.places("free"),
        directions=directions + 0.0,
        position=np.array([layout.centre(index) for index in range(len(grids))])[frames.slice],
        steps=steps,
        centre_steps=tuple(int(centre) for centre in centres),
        encoded_fov=encoded_fov,
        encoded_matrix=tuple(encoded_matrix),
        fov=grid.fov,
        matrix=grid.matrix,
    )
