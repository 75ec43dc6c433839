"""Where the images of an acquisition lie."""

from dataclasses import dataclass

import numpy as np

from pdgx.errors import PdgxError
from pdgx.output.acquisition import Acquisition
from pdgx.output.frames import Frames, sort_frames
from pdgx.output.grid import Grid, choose_grid
from pdgx.output.grouping import members
from pdgx.output.transform import transform_frame

MAX_PIXELS = 2**29
"""The most values that one call reconstructs, over all frames and coils that it returns."""
_MOST_UNDERSAMPLING = 1000


@dataclass(frozen=True, eq=False)
class Layout:
    """The frames of an acquisition, and a grid for each slice."""

    acquisition: Acquisition
    frames: Frames
    grids: tuple[Grid, ...]

    @property
    def matrix(self) -> tuple[int, ...]:
        """The (x, y, z) size that holds every slice; smaller ones are padded about their centres."""
        return tuple(int(size) for size in np.max([grid.matrix for grid in self.grids], axis=0))

    def readouts_of(self, slice_index: int) -> np.ndarray:
        """The imaging readouts of one slice."""
        return np.flatnonzero(self.frames.imaging & (self.frames.slice == slice_index))

    def _receiver_centre(self, slice_index: int) -> np.ndarray:
        """(3,) where the receiver's phase puts the centre, along the grid's axes in m."""
        readouts, frames = self.readouts_of(slice_index), self.frames
        first = readouts[0]
        alike = (frames.echo[readouts] == frames.echo[first]) & (
            frames.repetition[readouts] == frames.repetition[first]
        )
        return _receiver_shift(self.acquisition, self.grids[slice_index], readouts[alike])

    def _selected(self, slice_index: int, kind: str) -> dict[int, float]:
        """The centre in m of the slice or slab, by the axis of this kind that it lies across, if there is one."""
        acquisition, grid, first = self.acquisition, self.grids[slice_index], self.readouts_of(slice_index)[0]
        cosines = acquisition.slice_normal[first] @ grid.directions
        places = [place for place in grid.places(kind) if abs(cosines[place]) > 0.99]
        return {place: acquisition.slice_position[first] / cosines[place] for place in places}

    def slab_offset(self, slice_index: int) -> np.ndarray:
        """(3,) in m, the move that centres an encoded slab where the sequence has not; the slab would else wrap."""
        offset = np.zeros(3)
        for place, position in self._selected(slice_index, "phase").items():
            offset[place] = position - self._receiver_centre(slice_index)[place]
        return self.grids[slice_index].directions @ offset

    def centre(self, slice_index: int) -> np.ndarray:
        """(3,) the centre of the field of view that the raw data have, on the physical axes in m."""
        centre = self._receiver_centre(slice_index)
        for place, position in self._selected(slice_index, "none").items():
            centre[place] = position
        return self.grids[slice_index].directions @ centre

    def affines(self) -> np.ndarray:
        """(slices, 4, 4) from pixel indices to the physical axes, in m."""
        affines = np.tile(np.eye(4), (len(self.grids), 1, 1))
        for index, grid in enumerate(self.grids):
            affines[index, :3, :3] = grid.directions * grid.pixel
            centre = self.centre(index) + self.slab_offset(index)
            affines[index, :3, 3] = centre - affines[index, :3, :3] @ (np.array(self.matrix) // 2)
        return affines


def _receiver_shift(acquisition: Acquisition, grid: Grid, readouts: np.ndarray) -> np.ndarray:
    """(3,) the shift d along the grid's axes for which the receiver's phase is 2π·k·d; zero if there is none."""
    samples = acquisition.samples_of(readouts)
    phasor = np.exp(-1j * acquisition.receiver_phase[samples])
    k = (acquisition.kspace[samples] @ grid.directions) * [axis.kind != "none" for axis in grid.axes]
    if np.abs(phasor - phasor[0]).max() < 1e-3:
        return np.zeros(3)
    # The phasor is the signal of a point at d: find it in an image of all that the sampling tells apart.
    fov = np.array([1 / axis.step if axis.kind in ("read", "phase") else 0.0 for axis in grid.axes])
    fov = np.where(fov > 0, np.minimum(fov, 2 * grid.fov), grid.fov)
    search = Grid(grid.axes, fov, tuple(int(size) for size in np.ceil(fov / grid.pixel - 1e-6)))
    image = np.abs(transform_frame(acquisition, search, readouts, phasor[:, None], {})[0])
    shift = np.array(
        [search.positions(at)[pixel] for at, pixel in enumerate(np.unravel_index(image.argmax(), image.shape))]
    )
    for _ in range(3):
        rest = phasor * np.exp(2j * np.pi * k @ shift)
        slope = np.linalg.lstsq(k - k.mean(axis=0), np.angle(rest * rest.mean().conj()), rcond=1e-6)[0]
        shift -= slope / (2 * np.pi)
    coherence = abs(np.mean(phasor * np.exp(2j * np.pi * k @ shift)))
    if coherence < 0.9:
        return np.zeros(3)
    # Samples tell d only up to whole periods; along a readout, the receiver's frequency tells which.
    for place in grid.places("read"):
        axis, line = grid.axes[place], slice(acquisition.count[readouts[0]])
        if not axis.ramped and len(k[line]) > 1:
            turns = np.diff(acquisition.receiver_phase[samples[line]]) / (2 * np.pi)
            rate = np.median(turns) / (np.median(np.diff(k[line, place])) or np.inf)
            shift[place] += np.rint((rate - shift[place]) * axis.step) / axis.step
    return np.round(shift, 7)


def _sizes(name: str, value: object, whole: bool) -> np.ndarray | None:
    """A user's number, or one per axis, as an array."""
    if value is None:
        return None
    try:
        sizes = np.asarray(value, float)
    except (TypeError, ValueError):
        sizes = np.zeros(1)
    valid = sizes.ndim <= 1 and 1 <= sizes.size <= 3 and np.all(np.isfinite(sizes) & (sizes > 0))
    if not valid or (whole and np.any(sizes % 1)):
        kind = "whole number" if whole else "length in m"
        raise PdgxError(f"{name}={value!r} is not a size; give one positive {kind}, or one per image axis.")
    return np.full(3, sizes) if sizes.ndim == 0 else sizes


def lay_out(acquisition: Acquisition, fov: object = None, matrix: object = None) -> Layout:
    """Sort an acquisition into images, or refuse if it makes none."""
    sizes, counts = _sizes("fov", fov, whole=False), _sizes("matrix", matrix, whole=True)
    if len(acquisition.count) == 0:
        raise PdgxError(f"{acquisition.title} has no ADC events, so there is no image; add a readout.")
    frames = sort_frames(acquisition)
    advice = "so there is no image; use the signal, or save it as .npz or .mrd."
    if not frames.imaging.any():
        raise PdgxError(
            f"{acquisition.title} has only noise scans, navigators or readouts before any excitation, {advice}"
        )
    imaging = np.flatnonzero(frames.imaging)
    grids = tuple(choose_grid(acquisition, imaging[chosen], sizes, counts) for chosen in members(frames.slice[imaging]))
    if all(axis.kind == "none" for grid in grids for axis in grid.axes):
        raise PdgxError(f"{acquisition.title} has no spatial encoding (k is the same for every sample), {advice}")
    layout = Layout(acquisition, frames, grids)
    check_size(layout, 1)
    pixels, samples = np.prod(layout.matrix), acquisition.count[imaging].sum()
    if counts is None and pixels > max(2**18, _MOST_UNDERSAMPLING * samples):
        raise PdgxError(
            f"{acquisition.title}: {samples} samples are too few for the {' x '.join(map(str, layout.matrix))} pixels "
            "that they span; give image() a matrix, or save the signal as .npz or .mrd."
        )
    return layout


def check_size(layout: Layout, images: int) -> None:
    """Refuse to hold this many images of the layout's matrix at once if they pass `MAX_PIXELS`."""
    if images * np.prod(layout.matrix, dtype=float) > MAX_PIXELS:
        size = " x ".join(map(str, layout.matrix))
        raise PdgxError(
            f"{layout.acquisition.title}: {images} image(s) of {size} pass the limit of {MAX_PIXELS} pixels; "
            "give image() a smaller matrix, or save the signal as .npz or .mrd."
        )
