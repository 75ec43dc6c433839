"""Reconstructing every frame and combining its coils."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pdgx.output import spectra
from pdgx.output.acquisition import Acquisition
from pdgx.output.grid import Grid
from pdgx.output.layout import Layout, check_size
from pdgx.output.partial_fourier import complete
from pdgx.output.request import Request
from pdgx.output.sensitivities import combine_coils, known_maps
from pdgx.output.transform import Transform


class _Reconstruction:
    """Makes the complex images of one slice after another. Their first axis is time, for spectra, or has length one."""

    def __init__(self, signal: np.ndarray, layout: Layout, request: Request, larmor: float) -> None:
        self.signal, self.layout, self.request, self.larmor = signal, layout, request, larmor
        self.planes, self.coils = layout.planes(request.unfolds), signal.shape[1]
        self.by_sample = request.spectral and spectra.stands_still(layout)
        self.scan: Acquisition = spectra.first_samples(layout.acquisition) if self.by_sample else layout.acquisition
        self.weights: dict[bytes, np.ndarray] = {}
        self.maps = None
        if request.combination == "maps":
            maps = known_maps(request.coils, layout, self.coils, request.unfolds)
            self.maps = np.broadcast_to(maps, (len(self.planes), *maps.shape[1:]))

    def values(self, index: int, readouts: np.ndarray) -> np.ndarray:
        """(samples, times, coils) of some readouts of one slice."""
        values = self.signal[self.layout.acquisition.samples_of(readouts)]
        values = values.reshape(len(readouts), -1, self.coils) if self.by_sample else values[:, None]
        return values * self.layout.slab_phasor(index, self.scan.kspace[self.scan.samples_of(readouts)])[:, None]

    def _maker(self, index: int, places: list[int]) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Grid]]:
        """From readouts and their values to (times, bands, coils, x, y, z), and the grid with what was sampled."""
        if self.request.unfolds:
            from pdgx.output.unfolding import Unfolding

            known = self.maps, self.larmor, self.weights
            return Unfolding(self.signal, self.layout, self.scan, self.request, index, places, *known)
        grid = self.layout.grids[index]

        def direct(readouts: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, Grid]:
            image = Transform(self.scan, grid, readouts, self.weights)(values.reshape(len(values), -1))
            return image.reshape(-1, 1, self.coils, *grid.matrix), grid

        return direct

    def frames(self) -> Iterator[tuple[tuple[int, int, int], Grid, np.ndarray]]:
        """Each (repetition, echo, plane) with its grid and its (times, coils, x, y, z) images."""
        request, (repetitions, echoes, slices) = self.request, self.layout.frames.shape
        by_echo = request.spectral and not self.by_sample
        for index in range(slices):
            places = [place for place, plane in enumerate(self.planes) if plane[0] == index]
            make = self._maker(index, places)
            for repetition, echo in np.ndindex(repetitions, 1 if by_echo else echoes):
                series = [
                    self.layout.images.get((repetition, each, index)) for each in (range(echoes) if by_echo else [echo])
                ]
                made = {}
                for time, readouts in enumerate(series):
                    if readouts is not None:
                        made[time], grid = make(readouts, self.values(index, readouts))
                if not made:
                    continue
                empty = np.zeros_like(next(iter(made.values())))
                images = np.concatenate([made.get(time, empty) for time in range(len(series))])
                images = complete(images, grid, self.scan.title) if request.partial_fourier else images
                images = spectra.spectrum(images) if request.spectral else images
                for band, place in enumerate(places):
                    yield (repetition, echo, place), grid, images[:, band]


def reconstruct(signal: np.ndarray, layout: Layout, request: Request, larmor: float) -> np.ndarray:
    """(repetitions, echoes, slices, coils, x, y, z, frequencies); the last has length one unless it is asked for."""
    mode, (repetitions, echoes, _), matrix = request.combination, layout.frames.shape, layout.matrix
    times = len(spectra.frequencies(layout)) if request.spectral else 1
    if not request.spectral:
        spectra.warn_if_mean_cancels(signal, layout)
    elif not spectra.stands_still(layout):
        echoes = 1
    leading = (repetitions, echoes, len(layout.planes(request.unfolds)), signal.shape[1] if mode == "separate" else 1)
    check_size(layout, times * max(math.prod(leading), signal.shape[1]))
    work = _Reconstruction(signal, layout, request, larmor)
    images = np.zeros((*leading, *matrix, times), float if mode == "rss" else complex)
    for frame, grid, image in work.frames():
        window = grid.window(matrix)
        if mode == "rss":
            image = np.linalg.norm(image, axis=1, keepdims=True)
        elif work.maps is not None:
            image = combine_coils(image, work.maps[frame[2]][:, *window])
        images[frame][:, *window] = np.moveaxis(image, 0, -1)
    return images
