"""Receive sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker et al., MRM 71:990, 2014)."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdgx.errors import PdgxError
from pdgx.output.grid import Grid, choose_grid, line_count
from pdgx.output.layout import Layout
from pdgx.output.sense import REGULARISATION, Encoding, fit, sample_weights
from pdgx.output.transform import Transform, along_axes, waves

_REACH = 12
"""The calibration region spans at most this many steps to either side of the centre."""
_LEAST_LINES = 6
_KERNEL = {1: 6, 2: 6, 3: 4}
"""The width of a kernel, by the number of encoded axes."""
_COARSE = {1: 256, 2: 64, 3: 24}
"""Eigenvectors are found at this many points along each axis, and interpolated between."""
_SQUARINGS = 5
"""The 32nd power of a matrix leaves 3% of an eigenvalue of 0.9."""
_ITERATIONS = 40
"""Of the fit of a coarse image to spokes."""
_LEAST_SIGNAL = 5e-3
"""Singular values under this share of the largest belong to the null space, as do those of the noise."""
_NOISE_MARGIN = 2.0
"""How far above the lower quartile of the singular values those of noise reach."""


def _calibration_readouts(layout: Layout, index: int, band: int) -> np.ndarray:
    """The readouts that show one slice alone: those marked REF if there are any, and else those of its first echo."""
    acquisition, frames, first = layout.acquisition, layout.frames, layout.readouts_of(index)[0]
    position = acquisition.slice_position[first] + acquisition.band_offset[first, band]
    alone = (acquisition.bands == 1) & (acquisition.label("NAV") == 0) & (acquisition.label("NOISE") == 0)
    alone &= np.linalg.norm(acquisition.slice_normal - acquisition.slice_normal[first], axis=1) < 0.01
    alone &= np.abs(acquisition.slice_position - position) <= 0.1 * acquisition.slice_thickness[first]
    marked = alone & (acquisition.label("REF") != 0)
    if marked.any():
        echo = np.where(frames.imaging, frames.echo, acquisition.label("ECO"))
        marked &= echo == echo[marked].min()
    # Calibration lines that are part of the image share the centre with its own lines.
    if (marked & ~frames.imaging).any():
        return np.flatnonzero(marked & ~frames.imaging)
    return np.flatnonzero(alone & frames.imaging & (frames.echo == 0))


def _full_box(cells: np.ndarray) -> list[np.ndarray]:
    """The steps along each axis of a large box about the centre, every cell of which is among (samples, 3) cells."""
    filled = np.zeros((2 * _REACH + 3,) * 3, bool)
    filled[tuple(cells[np.abs(cells).max(axis=1) <= _REACH].T + _REACH + 1)] = True
    bounds = np.tile([_REACH + 1, _REACH + 2], (3, 1))
    for _ in range(_REACH):
        for axis, side in np.ndindex(3, 2):
            grown = bounds.copy()
            grown[axis, side] += 2 * side - 1
            bounds = grown if filled[tuple(slice(*ends) for ends in grown)].all() else bounds
    return [np.arange(*ends) - _REACH - 1 for ends in bounds]


def _support(grid: Grid) -> np.ndarray:
    """(x, y, z) one within the disc or ball that samples off the grid can tell from its aliases, and else zero."""
    places = grid.places("free")
    squares = np.ix_(*(grid.positions(at) ** 2 * (at in places) for at in range(3)))
    radius = 0.5 / grid.axes[places[0]].step if places else 0.0
    return np.where(sum(squares) <= radius**2, 1.0, 0.0)


def _centre(
    layout: Layout, signal: np.ndarray, index: int, band: int, grid: Grid
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The (x, y, z, coils) calibration region of k-space, and its k along each axis."""
    acquisition, readouts = layout.acquisition, _calibration_readouts(layout, index, band)
    refusal = PdgxError(
        f"{acquisition.title} has no fully sampled centre of k-space, of {_LEAST_LINES} lines or more for each slice "
        "alone, to take the coils' maps from; give coils=phantom or the maps."
    )
    if not len(readouts):
        raise refusal
    own = choose_grid(acquisition, readouts)
    if np.abs(own.directions - grid.directions).max() > 0.01 or own.places("none") != grid.places("none"):
        raise refusal
    fov = np.array(
        [1 / axis.step if axis.kind == "phase" else size for axis, size in zip(own.axes, grid.fov, strict=True)]
    )
    own = replace(own, fov=fov, matrix=tuple(line_count(axis, size) for axis, size in zip(own.axes, fov, strict=True)))
    transform = Transform(acquisition, own, readouts)
    k = acquisition.kspace[transform.samples]
    offsets = np.array(
        [axis.low - axis.step * round(axis.low / axis.step) if axis.kind == "phase" else 0.0 for axis in own.axes]
    )
    encoded = np.array([axis.kind != "none" for axis in own.axes])
    steps = _full_box(np.floor((k @ own.directions - offsets) * fov * encoded + 0.501).astype(int))
    if np.any(fov < 0.9 * grid.fov) or any(len(steps[at]) < min(_LEAST_LINES, grid.matrix[at]) for at in range(3)):
        raise refusal
    values = signal[transform.samples] * layout.slab_phasor(index, k)
    if free := own.places("free"):
        # Gridding errs where spokes are few, so each coil's coarse image is fitted to its samples.
        own = replace(own, matrix=tuple(min(n, 4 * _REACH) if at in free else n for at, n in enumerate(own.matrix)))
        transform, support = Transform(acquisition, own, readouts), _support(own)[None]
        encoding = Encoding(transform, support, support, np.ones((1, len(k))))
        weights = sample_weights(transform) * (np.abs(transform.k * own.pixel[free]).max(axis=1) <= 0.5)
        weights /= weights.sum()
        image = np.array([fit([encoding], weights, coil[None], REGULARISATION, _ITERATIONS)[0] for coil in values.T])
    else:
        image = transform(values)
    centre = [each / size + offset for each, size, offset in zip(steps, fov, offsets, strict=True)]
    return along_axes([waves(own, at, centre[at]).conj() for at in range(3)], np.moveaxis(image, 0, -1)), centre


def _lags(region: np.ndarray, kernel: list[int]) -> np.ndarray:
    """(lags along x, y and z, coils, coils) the convolution that projects k-space on the span of its patches."""
    coils = region.shape[-1]
    patches = np.moveaxis(sliding_window_view(region, kernel, (0, 1, 2)), 3, -1).reshape(-1, math.prod(kernel) * coils)
    energies, vectors = np.linalg.eigh(patches.T @ patches.conj())
    singular = np.sqrt(energies.clip(0))
    noise = np.quantile(singular[-len(patches) :], 0.25)
    span = vectors[:, singular > min(max(_LEAST_SIGNAL * singular[-1], _NOISE_MARGIN * noise), 0.05 * singular[-1])]
    projector = (span @ span.conj().T).reshape(*kernel, coils, *kernel, coils) / math.prod(kernel)
    lags = np.zeros((*(2 * width - 1 for width in kernel), coils, coils), complex)
    for other in np.ndindex(*kernel):
        window = tuple(slice(width - 1 - at, 2 * width - 1 - at) for width, at in zip(kernel, other, strict=True))
        lags[window] += projector[:, :, :, :, other[0], other[1], other[2]]
    return lags


def calibrated_maps(layout: Layout, signal: np.ndarray, index: int, band: int, grid: Grid) -> np.ndarray:
    """(coils, x, y, z) on a grid, with a root sum of squares of one, and the phase of a coarse image."""
    region, k = _centre(layout, signal, index, band, grid)
    axes = max(1, sum(len(each) > 1 for each in k))
    kernel = [min(_KERNEL[axes], (len(each) + 1) // 2) for each in k]
    to_points, to_pixels, to_image = [], [], []
    for at, (along, width) in enumerate(zip(k, kernel, strict=True)):
        pixels = grid.positions(at)
        points = np.linspace(pixels[0], pixels[-1], min(len(pixels), _COARSE[axes]))
        lags = np.arange(1 - width, width) * (along[1] - along[0] if width > 1 else 0.0)
        to_points.append(np.exp(2j * np.pi * np.outer(points, lags)))
        to_pixels.append(
            np.column_stack([np.interp(pixels, points, unit) for unit in np.eye(len(points))]).astype("c8")
        )
        to_image.append((waves(grid, at, along).T * np.hanning(len(along) + 2)[1:-1]).astype("c8"))
    # An eigenvector's phase is arbitrary, and several may come near the top. So the projector on those is what is
    # interpolated, and it is applied to a coarse image.
    projector = along_axes(to_points, _lags(region, kernel)).astype("c8")
    for _ in range(_SQUARINGS):
        projector = projector @ projector
        projector /= np.maximum(np.einsum("...cc", projector).real, 1e-30)[..., None, None]
    coarse = along_axes(to_image, (region / (np.abs(region).max() or 1.0)).astype("c8"))
    maps = np.zeros_like(coarse)
    for coil in range(region.shape[-1]):
        maps += along_axes(to_pixels, projector[..., coil]) * coarse[..., coil, None]
    size = np.linalg.norm(maps, axis=-1, keepdims=True)
    return np.moveaxis(maps / np.where(size > 0, size, np.inf), -1, 0) * _support(grid)
