"""Where the images of an acquisition lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.output.acquisition import Acquisition
from pdgx.output.frames import Frames, sort_frames
from pdgx.output.grid import Grid, choose_grid
from pdgx.output.grouping import combine, members
from pdgx.output.shift import receiver_shift

MAX_PIXELS = 2**29
"""The most values that one call reconstructs, over all frames and coils that it returns."""
_MOST_UNDERSAMPLING = 1000
_OFF_CENTRE = 0.1
"""Readouts miss the centre of k-space if they stay this share of their extent, and a step, from it."""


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

    @cached_property
    def _slices(self) -> list[np.ndarray]:
        imaging = np.flatnonzero(self.frames.imaging)
        return [imaging[chosen] for chosen in members(self.frames.slice[imaging])]

    def readouts_of(self, slice_index: int) -> np.ndarray:
        """The imaging readouts of one slice."""
        return self._slices[slice_index]

    @cached_property
    def images(self) -> dict[tuple[int, int, int], np.ndarray]:
        """The readouts of each (repetition, echo, slice) that has any."""
        imaging, counters = (
            np.flatnonzero(self.frames.imaging),
            (self.frames.repetition, self.frames.echo, self.frames.slice),
        )
        groups = (imaging[chosen] for chosen in members(combine(*counters)[imaging]))
        return {
            (int(counters[0][each[0]]), int(counters[1][each[0]]), int(counters[2][each[0]])): each for each in groups
        }

    def first_image(self, slice_index: int) -> np.ndarray:
        """The readouts of a slice's first image."""
        first, frames = self.readouts_of(slice_index)[0], self.frames
        return self.images[frames.repetition[first], frames.echo[first], slice_index]

    @cached_property
    def _guessed(self) -> np.ndarray:
        """(readouts,) the number of the image that each would belong to without the user's choice, or -1."""
        frames = self.frames if self.acquisition.chosen is None else sort_frames(replace(self.acquisition, chosen=None))
        return np.where(frames.imaging, combine(frames.repetition, frames.echo, frames.slice), -1)

    def skipped(self, readouts: np.ndarray) -> np.ndarray:
        """The other readouts of the image from which the user chose these."""
        if self.acquisition.chosen is None or np.ptp(image := self._guessed[readouts]) or image[0] < 0:
            return readouts[:0]
        return np.setdiff1d(np.flatnonzero(self._guessed == image[0]), readouts)

    @cached_property
    def _receiver_centres(self) -> np.ndarray:
        """(slices, 3) where the receiver's phase puts the centre, along each grid's axes in m."""
        return np.array(
            [receiver_shift(self.acquisition, grid, self.first_image(at)) for at, grid in enumerate(self.grids)]
        )

    def _selected(self, slice_index: int, kind: str) -> dict[int, float]:
        """The centre in m of the slice or slab, by the axis of this kind that it lies across, if there is one."""
        acquisition, grid, first = self.acquisition, self.grids[slice_index], self.readouts_of(slice_index)[0]
        cosines = acquisition.slice_normal[first] @ grid.directions
        places = [place for place in grid.places(kind) if abs(cosines[place]) > 0.99]
        return {place: acquisition.slice_position[first] / cosines[place] for place in places}

    def projected(self, slice_index: int) -> list[int]:
        """The axes of a slice's grid that are neither encoded nor selected."""
        return [at for at in self.grids[slice_index].places("none") if at not in self._selected(slice_index, "none")]

    def slab_offset(self, slice_index: int) -> np.ndarray:
        """(3,) in m, the move that centres an encoded slab where the sequence has not; the slab would else wrap."""
        offset = np.zeros(3)
        for place, position in self._selected(slice_index, "phase").items():
            offset[place] = position - self._receiver_centres[slice_index, place]
        return self.grids[slice_index].directions @ offset

    def slab_phasor(self, slice_index: int, k: np.ndarray) -> np.ndarray:
        """(samples, 1) the factor on samples at (samples, 3) k that makes that move, or (1, 1) if there is none."""
        offset = self.slab_offset(slice_index)
        return np.exp(2j * np.pi * k @ offset)[:, None] if offset.any() else np.ones((1, 1))

    def centre(self, slice_index: int) -> np.ndarray:
        """(3,) the centre of the field of view that the raw data have, on the physical axes in m."""
        centre = self._receiver_centres[slice_index].copy()
        for place, position in self._selected(slice_index, "none").items():
            centre[place] = position
        return self.grids[slice_index].directions @ centre

    def planes(self, unfolded: bool = False) -> list[tuple[int, int, np.ndarray]]:
        """The slice, the band and the centre in m of each image along the slice axis.

        Simultaneous slices share one image at the lowest of them, unless they are `unfolded` and sorted by position.
        """
        acquisition, planes, keys = self.acquisition, [], []
        for index in range(len(self.grids)):
            first, centre = self.readouts_of(index)[0], self.centre(index) + self.slab_offset(index)
            normal = acquisition.slice_normal[first]
            for band, offset in enumerate(
                acquisition.band_offset[first, : acquisition.bands[first] if unfolded else 1]
            ):
                planes.append((index, band, centre + offset * normal))
                keys.append((*normal.round(2), acquisition.slice_position[first] + offset))
        if len(planes) == len(self.grids):
            return planes
        return [planes[at] for at in sorted(range(len(planes)), key=keys.__getitem__)]

    def affines(self, unfolded: bool = False) -> np.ndarray:
        """(slices, 4, 4) from pixel indices to the physical axes, in m."""
        return np.array([self.grids[index].affine(centre, self.matrix) for index, _, centre in self.planes(unfolded)])

    @cached_property
    def _doubts(self) -> list[str]:
        acquisition, doubts = self.acquisition, list(self.frames.doubts)
        if acquisition.shared_echo[self.frames.imaging].any():
            doubts.append(
                "the echoes of two pathways overlap within one readout, and the image mixes them; "
                "move them apart, or give each an ADC event of its own."
            )
        readouts, echo = self.readouts_of(0), self.frames.echo
        landmarks = np.stack([acquisition.kspace_at(share)[readouts] for share in np.linspace(0, 1, 5)], axis=1)
        thickness = acquisition.slice_thickness[readouts].max()
        for chosen in members(echo[readouts]):
            if miss := _miss(self.grids[0], landmarks[chosen], thickness):
                doubts.append(
                    f"readouts of echo {echo[readouts[chosen[0]]]} lie {miss:.4g} cycles/m from the echo of the "
                    "pathway that they are taken to sample, so the image may be wrong; choose with readouts= and "
                    "pathway=."
                )
                break
        return doubts

    def warn_of_doubts(self) -> None:
        """Warn of each guess that may be wrong."""
        for doubt in self._doubts:
            warn(f"{self.acquisition.title}: {doubt}")


def _miss(grid: Grid, landmarks: np.ndarray, thickness: float) -> float:
    """How far (readouts, points, 3) paths stay from k = 0, or from each other along a line; zero if that is little."""
    for axis in grid.axes:
        k = landmarks @ axis.direction
        distance = max(k.min(), -k.max())
        if axis.kind == "read":
            order = np.argsort(k.min(axis=1))
            holes = k.min(axis=1)[order[1:]] - np.maximum.accumulate(k.max(axis=1)[order[:-1]])
            distance = max(distance, holes.max(initial=0.0))
        # Across a slice, one cycle leaves no signal.
        if distance * thickness > 1 if axis.kind == "none" else distance > _OFF_CENTRE * np.ptp(k) + 2 * axis.step:
            return float(distance)
    return 0.0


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


def lay_out(acquisition: Acquisition, fov: object = None, matrix: object = None, spectral: bool = False) -> Layout:
    """Sort an acquisition into images, or refuse if it makes none. A `spectral` image may have a single pixel."""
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
    if not spectral and all(axis.kind == "none" for grid in grids for axis in grid.axes):
        raise PdgxError(
            f"{acquisition.title} has no spatial encoding (k is the same for every sample), {advice} "
            "image(spectral=True) gives its spectrum."
        )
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
