"""Fitting images to the samples of several coils (Pruessmann et al., MRM 46:638, 2001).

The signal is a sum over sources s, such as the water and the fat of each simultaneous slice. Their images x minimise
Σ weight · |sample − Σ_s Σ_t phasor_st · Fourier(maps_s · factor_st · x_s)|² + λ·|x|², by conjugate gradients. The terms
t stand for off-resonance that varies within a source.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pdgx.output import nufft
from pdgx.output.density import shell_weights
from pdgx.output.grid import Grid
from pdgx.output.transform import Transform, along_axes, waves, widths

REGULARISATION = 1e-5
"""The default λ, over the mean of the normal matrix's diagonal. It suits data without noise."""
_RESIDUAL = 1e-4
"""The share of the right-hand side at which the iteration ends."""
_ITERATIONS = {"lines": {64: 120, 256: 40}, "free": {64: 120, 128: 50, 256: 20}}
"""The most iterations, by the matrix. The slow parts of the solution lie at the edge of k-space and at outlines, which
hold less of a finer image."""
_NUFFT_ERROR = 1e-3


def total(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Their sum, without a copy if there is only one."""
    return reduce(np.add, arrays)


class Fourier:
    """Σ image · exp(−i2π·k·x) at the samples of a transform, and its adjoint, in single precision.

    Images have the axes (phase axes..., coils, inner axes...), and samples (coils, samples).
    """

    def __init__(self, transform: Transform, coils: int) -> None:
        grid, self._coils, self._samples = transform.grid, coils, len(transform.samples)
        self._axes = [
            *(1 + at for at in transform.phases),
            0,
            *(1 + at for at in transform.inner + grid.places("none")),
        ]
        self._coil_axis, self._inner = len(transform.phases), tuple(grid.matrix[at] for at in transform.inner)
        self._lines = tuple(map(len, transform.lines))
        axes = zip(transform.phases, transform.lines, strict=True)
        self._encode = [waves(grid, at, lines).conj().astype("c8") for at, lines in axes]
        self._decode = [np.ascontiguousarray(matrix.conj().T) for matrix in self._encode]
        where = np.ravel_multi_index(transform.where, self._lines) if self._lines else np.zeros(1, int)
        self._groups = [(where[nodes], samples) for nodes, samples in transform.alike_nodes()]
        self._free = bool(grid.places("free"))
        points = [transform.k[samples[0]] for _, samples in self._groups]
        if self._free:
            self._angles = [np.ascontiguousarray((2 * np.pi * k * grid.pixel[transform.inner]).T, "f4") for k in points]
            self._planned = -1
            self._to_image, self._to_samples = (
                nufft.plan(kind, self._inner, coils, eps=_NUFFT_ERROR, dtype="complex64", upsampfac=1.25)
                for kind in (1, 2)
            )
        else:
            along = [waves(grid, transform.inner[0], k) if transform.inner else np.ones((len(k), 1)) for k in points]
            self._backward = [matrix.astype("c8") for matrix in along]
            self._forward = [np.ascontiguousarray(matrix.conj().T) for matrix in self._backward]

    def arranged(self, images: np.ndarray) -> np.ndarray:
        """(columns, x, y, z) with the axes of this transform."""
        images = images.transpose(self._axes)
        return np.ascontiguousarray(images, "c8").reshape(images.shape[: self._coil_axis + 1 + len(self._inner)])

    def restored(self, images: np.ndarray) -> np.ndarray:
        """The inverse of `arranged`."""
        return images.reshape(*images.shape, *[1] * (4 - images.ndim)).transpose(np.argsort(self._axes))

    def _plan(self, group: int) -> None:
        if group != self._planned:
            self._to_image.setpts(*self._angles[group])
            self._to_samples.setpts(*self._angles[group])
            self._planned = group

    def __call__(self, images: np.ndarray) -> np.ndarray:
        lines = along_axes(self._encode, images).reshape(-1, self._coils, *self._inner)
        values = np.empty((self._coils, self._samples), "c8")
        for group, (where, samples) in enumerate(self._groups):
            if self._free:
                self._plan(group)
                for line, own in zip(where, samples, strict=True):
                    values[:, _span(own)] = self._to_samples.execute(lines[line])
            else:
                summed = lines[where].reshape(len(where) * self._coils, -1) @ self._forward[group]
                values[:, _span(samples)] = (
                    summed.reshape(len(where), self._coils, -1).swapaxes(0, 1).reshape(self._coils, -1)
                )
        return values

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """Images from samples."""
        lines = np.zeros((math.prod(self._lines), self._coils, *self._inner), "c8")
        for group, (where, samples) in enumerate(self._groups):
            if self._free:
                self._plan(group)
                for line, own in zip(where, samples, strict=True):
                    lines[line] = self._to_image.execute(np.ascontiguousarray(values[:, _span(own)]))
            else:
                own = values[:, _span(samples)].reshape(self._coils * len(where), -1) @ self._backward[group]
                lines[where] = own.reshape(self._coils, len(where), *self._inner).swapaxes(0, 1)
        return along_axes(self._decode, lines.reshape(*self._lines, *lines.shape[1:]))


def _span(indices: np.ndarray) -> slice | np.ndarray:
    """The indices in a row, as a slice if they make one, which is much faster."""
    indices = indices.ravel()
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


class Encoding:
    """The linear map from the flat image of one source to (coils, samples).

    Args:
        transform: Of the readouts, on the source's grid.
        maps: (coils, x, y, z).
        factors: (terms, x, y, z).
        phasors: (terms, samples).
    """

    def __init__(self, transform: Transform, maps: np.ndarray, factors: np.ndarray, phasors: np.ndarray) -> None:
        self._fourier = Fourier(transform, len(maps))
        self._maps, self._phasors = self._fourier.arranged(maps), phasors.astype("c8")
        self._factors = [self._fourier.arranged(factor[None]) for factor in factors]
        self._coil_axis, self.size = len(transform.phases), maps[0].size

    def image(self, flat: np.ndarray) -> np.ndarray:
        """A flat image as (x, y, z)."""
        return self._fourier.restored(flat.reshape(self._factors[0].shape))[0]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """Samples from an image, which is flat or (x, y, z)."""
        image = image if image.ndim == 1 else self._fourier.arranged(image[None])
        image, terms = image.reshape(self._factors[0].shape), zip(self._factors, self._phasors, strict=True)
        return total(phasor * self._fourier(self._maps * (factor * image)) for factor, phasor in terms)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """A flat image from samples."""
        image = np.zeros_like(self._factors[0])
        for factor, phasor in zip(self._factors, self._phasors, strict=True):
            images = self._fourier.adjoint(values * phasor.conj())
            np.conjugate(images, out=images)
            images *= self._maps
            image += factor * images.sum(axis=self._coil_axis, keepdims=True)
        return image.conj().ravel()


def sample_weights(transform: Transform) -> np.ndarray:
    """(samples,) about the share of k-space that each stands for. Any weights fit exact data, and these do so fast."""
    weights = np.empty(len(transform.samples), "f4")
    for _, samples in transform.alike_nodes():
        points = transform.k[samples[0]] * transform.grid.fov[transform.inner]
        own = np.ones(len(points))
        if transform.inner:
            own = shell_weights(points, 1.0) if transform.grid.places("free") else widths(points[:, 0])
        own = np.maximum(own, own[own > 0].min(initial=1.0))
        weights[samples] = own / own.sum() / len(transform.nodes)
    return weights


def most_iterations(grid: Grid, overlapping: bool) -> int:
    """Enough for an error of about a percent. `overlapping` sources need the most at any matrix."""
    limits = _ITERATIONS["free" if grid.places("free") else "lines"]
    return round(np.interp(0 if overlapping else max(grid.matrix), list(limits), list(limits.values())))


def fit(
    sources: Sequence[Encoding], weights: np.ndarray, values: np.ndarray, regularisation: float, iterations: int
) -> list[np.ndarray]:
    """The (x, y, z) image of each source, for (coils, samples) values. Maps of unit size make the iteration fast."""
    cuts, size = np.cumsum([source.size for source in sources])[:-1], np.abs(values).max() or 1.0

    def gathered(samples: np.ndarray) -> np.ndarray:
        samples *= weights
        return np.concatenate([source.adjoint(samples) for source in sources])

    def normal(images: np.ndarray) -> np.ndarray:
        samples = total(source(image) for source, image in zip(sources, np.split(images, cuts), strict=True))
        return gathered(samples) + np.float32(regularisation) * images

    target = gathered(np.ascontiguousarray(values / size, "c8"))
    operator = LinearOperator((len(target),) * 2, normal, dtype=target.dtype)
    images = cg(operator, target, rtol=_RESIDUAL, maxiter=iterations)[0]
    return [source.image(flat) for source, flat in zip(sources, np.split(np.float32(size) * images, cuts), strict=True)]
