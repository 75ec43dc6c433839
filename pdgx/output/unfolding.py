"""Unfolding: the readouts that a scan skipped are predicted from those that it took, with the coils' maps."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdgx.errors import warn
from pdgx.output.acquisition import Acquisition
from pdgx.output.full_scan import full_scan
from pdgx.output.grid import Grid, choose_grid
from pdgx.output.layout import Layout
from pdgx.output.request import Request
from pdgx.output.sense import REGULARISATION, Encoding, fit, most_iterations, sample_weights, total
from pdgx.output.sources import Slab, Source, map_source, phantom_sources, sampled_fov
from pdgx.output.transform import Transform
from pdgx.phantom.model import Phantom

_UNSURE_LINES = 4
"""The guess of an accelerated scan's matrix may be off by this many lines, and then the user's counts instead."""
_SAME_TIME = 1e-6
"""Frames whose samples agree in time to this many seconds, and in k, share their model."""


def band_phasors(acquisition: Acquisition, readouts: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(samples, bands) what the pulse, the blips and the receiver put on the signal of grids at (bands, 3) centres."""
    samples = acquisition.samples_of(readouts)
    k = acquisition.kspace[samples]
    # The receiver's phase at the centre of k-space stays in the image, as it does for a single slice.
    receiver = acquisition.receiver_phase[samples]
    receiver = receiver - 2 * np.pi * k @ centres[0]
    receiver -= receiver[np.linalg.norm(k, axis=1).argmin()]
    own = np.repeat(acquisition.band_phase[readouts, : len(centres)], acquisition.count[readouts], axis=0)
    return np.exp(1j * (receiver[:, None] - own - 2 * np.pi * k @ (centres - centres[0]).T))


class _Model(NamedTuple):
    """All that the frames of one trajectory share."""

    measured: list[Encoding]
    """From each source to the samples that were taken."""
    weights: np.ndarray
    complete: list[list[Encoding]]
    """For each band, from its sources to the samples of the full scan."""
    transform: Transform
    """Of the full scan, on the image's grid."""
    kept: bool
    """Whether the full scan begins with the samples that were taken."""
    iterations: int


class Unfolding:
    """Makes the coil images that the full scan would give, for one slice or one set of simultaneous slices.

    Args:
        scan: The layout's acquisition, or that of its first samples for spectra.
        places: The planes of the layout that belong to slice `index`.
        maps: (planes, coils, x, y, z) those that the user gave as an array.
        weights: Keeps density weights between slices.
    """

    def __init__(
        self,
        signal: np.ndarray,
        layout: Layout,
        scan: Acquisition,
        request: Request,
        index: int,
        places: list[int],
        maps: np.ndarray | None,
        larmor: float,
        weights: dict[bytes, np.ndarray],
    ) -> None:
        self.signal, self.layout, self.scan, self.request = signal, layout, scan, request
        self.index, self.places, self.maps, self.larmor = index, places, maps, larmor
        self.planes, self.grid = layout.planes(unfolded=True), layout.grids[index]
        natural = self.covered = self.grid
        if request.fov is not None or request.matrix is not None:
            # The full scan is that of the sequence, whatever part of it the user looks at and however finely.
            natural = choose_grid(layout.acquisition, layout.readouts_of(index))
            whole = choose_grid(layout.acquisition, layout.readouts_of(index), np.maximum(natural.fov, self.grid.fov))
            if np.abs(whole.fov / self.grid.pixel - whole.matrix).max() > _UNSURE_LINES:
                self.covered = whole
            else:
                self.covered = self.grid.widened(natural.fov)
        self._known: tuple[bytes, _Model] | None = None
        self._weights = weights
        self._warn_if_underdetermined(natural)

    def _warn_if_underdetermined(self, grid: Grid) -> None:
        lines = math.prod((grid.axes[at].high - grid.axes[at].low) * grid.fov[at] + 1 for at in grid.places("phase"))
        factor = len(self.places) * lines / len(Transform(self.scan, grid, self.layout.first_image(self.index)).nodes)
        if factor > self.signal.shape[1] + 0.4:
            warn(
                f"{self.scan.title} is about {factor:.2g} times undersampled, which {self.signal.shape[1]} coil(s) "
                "cannot unfold; simulate with more coils."
            )

    def _sources(self, place: int, full: Acquisition, grid: Grid) -> list[Source]:
        _, band, centre = self.planes[place]
        if isinstance(phantom := self.request.coils, Phantom):
            scan, first = self.scan, self.layout.readouts_of(self.index)[0]
            position = scan.slice_position[first] + scan.band_offset[first, band]
            slab = Slab(scan.slice_normal[first], position, scan.slice_thickness[first])
            return phantom_sources(phantom, self.larmor, full, grid, centre, slab)
        if self.maps is not None:
            return [map_source(self.maps[place][:, *self.grid.window(self.layout.matrix)], self.grid, grid)]
        from pdgx.output.calibration import calibrated_maps

        wide = self.grid.widened(sampled_fov(grid))
        return [map_source(calibrated_maps(self.layout, self.signal, self.index, band, wide), wide, grid)]

    def _model(self, readouts: np.ndarray, phasors: np.ndarray) -> _Model:
        full, axes, kept = full_scan(self.scan, self.covered, readouts, self.layout.skipped(readouts))
        grid, everything = replace(self.covered, axes=axes), np.arange(len(full.count))
        measured, complete, overlapping = [], [], False
        for place, phasor in zip(self.places, phasors.T, strict=True):
            sources = self._sources(place, full, grid)
            overlapping |= sources[0].overlapping
            measured += [source.encoding(self.scan, self.grid.axes, readouts, phasor) for source in sources]
            complete.append([source.encoding(full, axes, everything) for source in sources])
        weights = sample_weights(Transform(self.scan, self.covered, readouts))
        transform = Transform(full, replace(self.grid, axes=axes), everything, self._weights)
        return _Model(measured, weights, complete, transform, kept, most_iterations(self.covered, overlapping))

    def __call__(self, readouts: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, Grid]:
        """(times, bands, coils, x, y, z) from a frame's (samples, times, coils) values, and the full scan's grid."""
        samples, phasors = self.scan.samples_of(readouts), np.ones((len(values), 1))
        k, times = self.scan.kspace[samples], self.scan.precession[samples]
        if len(self.places) > 1:
            phasors = band_phasors(self.scan, readouts, np.array([self.planes[place][2] for place in self.places]))
            phasors *= self.layout.slab_phasor(self.index, k)
        traits = np.column_stack([100 * k, (times - times[0]) / _SAME_TIME, 1000 * phasors.real, 1000 * phasors.imag])
        key = np.rint(traits + 0.3).astype(int).tobytes()
        if self._known is None or self._known[0] != key:
            self._known = key, self._model(readouts, phasors)
        model, weight = self._known[1], self.request.regularisation
        weight = REGULARISATION if weight is None else weight
        images = []
        for taken in values.transpose(1, 2, 0):
            found = iter(fit(model.measured, model.weights, taken, weight, model.iterations))
            for sources in model.complete:
                predicted = total(source(next(found)) for source in sources)
                if model.kept and len(self.places) == 1:
                    predicted[:, : len(samples)] = taken
                images.append(model.transform(predicted.T))
        return np.reshape(images, (-1, len(self.places), *images[0].shape)), model.transform.grid
