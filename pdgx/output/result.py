"""What a simulation returns."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pdgx.arrays import Array, needs_gradient, to_numpy
from pdgx.errors import PdgxError
from pdgx.output.acquisition import Acquisition, Subject, describe_acquisition, describe_subject
from pdgx.output.report import Report
from pdgx.output.request import Request, chosen_readouts, parse_request, pathway_orders
from pdgx.phantom.model import Phantom
from pdgx.sequence.model import Sequence

if TYPE_CHECKING:
    from pdgx.output.layout import Layout


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A simulated signal with all that is needed to make images and files of it.

    Get one from `pdgx.simulate` or `pdgx.load_result`.
    """

    signal: Array
    """(samples, coils) complex, every ADC sample in time order, in the back end's array type."""
    report: Report
    """The settings, the estimated error, the sizes and times, and the version of pdgx."""
    _source: Sequence | Acquisition
    _subject: Subject | None = None

    def _describe(self, pathway: Any = None) -> Acquisition:
        if isinstance(self._source, Acquisition):
            if pathway is not None:
                raise PdgxError("pathway= needs the sequence, which a loaded result lacks; give it to save() instead.")
            return self._source
        order = None if pathway is None else pathway_orders(pathway, len(self._acquisition.count))
        acquisition = describe_acquisition(self._source, larmor=self.report.options.larmor, order=order)
        return replace(acquisition, subject=self._subject)

    @cached_property
    def _acquisition(self) -> Acquisition:
        return self._describe()

    def _acquisition_for(self, request: Request) -> Acquisition:
        """The acquisition with the user's choice of readouts and pathway."""
        acquisition = self._acquisition if request.pathway is None else self._describe(request.pathway)
        if request.readouts is None:
            return acquisition
        return replace(acquisition, chosen=chosen_readouts(request.readouts, acquisition.count, acquisition.labels))

    @cached_property
    def _default_layout(self) -> "Layout":
        from pdgx.output.layout import lay_out

        return lay_out(self._acquisition)

    def _layout(self, request: Request) -> "Layout":
        from pdgx.output.layout import lay_out

        choices = request.fov, request.matrix, request.readouts, request.pathway
        if all(each is None for each in choices) and not request.spectral:
            return self._default_layout
        return lay_out(self._acquisition_for(request), request.fov, request.matrix, request.spectral)

    def _images(self, request: Request, keep_gradient: bool = False) -> tuple[Array, "Layout"]:
        """(repetitions, echoes, slices, coils, x, y, z, frequencies), and their layout."""
        from pdgx.output.images import reconstruct

        layout = self._layout(request)
        layout.warn_of_doubts()
        if keep_gradient and needs_gradient(self.signal):
            from pdgx.output.differentiable import differentiable_images

            return differentiable_images(self.signal, layout, request), layout
        return reconstruct(to_numpy(self.signal), layout, request, self.report.options.larmor), layout

    def _magnitudes(self) -> np.ndarray:
        """(repetitions, echoes, slices, x, y, z) the default images, without gradients."""
        return self._images(Request())[0][:, :, :, 0, ..., 0]

    @property
    def kspace(self) -> np.ndarray:
        """(samples, 3) nominal trajectory on the physical axes, in cycles/m."""
        return self._acquisition.kspace

    @property
    def times(self) -> np.ndarray:
        """(samples,) in s from the start of the sequence."""
        return self._acquisition.times

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """The counters and flags that the sequence sets, under Pulseq's names; each is (samples,) integer."""
        readouts = self._source if isinstance(self._source, Acquisition) else self._source.readouts
        return {name: np.repeat(values, readouts.count) for name, values in readouts.labels.items()}

    @property
    def phantom_name(self) -> str | None:
        """The name of the phantom that was simulated, if it is known."""
        return None if self._subject is None else self._subject.name

    def image(
        self,
        *,
        coils: "Literal['rss', 'separate'] | Phantom | Array" = "rss",
        fov: Array = None,
        matrix: Array = None,
        squeeze: bool = True,
        method: Literal["direct", "sense"] = "direct",
        regularisation: float | None = None,
        partial_fourier: bool = False,
        spectral: bool = False,
        readouts: Any = None,
        pathway: Any = None,
    ) -> Array:
        """Reconstruct an array with the axes (repetition, echo, slice, coil, x, y, z).

        A pixel holds the signal that comes from it. Pixel N // 2 is the centre of the field of view. The array is
        NumPy's, or a Torch tensor if the signal records gradients.

        Args:
            coils: "rss" gives magnitudes, by root sum of squares. "separate" gives a complex image per coil.
                Sensitivities, as (coils, x, y[, z]), (slices, coils, x, y[, z]) or the phantom, give one complex image.
            fov: In m, one length or one per image axis, instead of the sequence's own.
            matrix: One size or one per image axis, instead of what the trajectory resolves.
            squeeze: Leave out each axis of length one, except x and y. A single 2D image is then [x, y].
            method: "sense" unfolds undersampled scans and simultaneous slices, with the sensitivities in `coils`, or
                else with those that the calibration lines show.
            regularisation: The weight of SENSE's Tikhonov term; about 0.01 suits noisy data.
            partial_fourier: Fill in the side of k-space that the scan leaves out.
            spectral: Add a last axis of frequency, which `frequencies` lists.
            readouts: Those that make the images, instead of a guess: numbers, a slice, a dict of label values such as
                {"ECO": 0}, or a mask of the readouts or of the samples.
            pathway: What the readouts sample, instead of a guess: "fid", "echo" or a configuration order, or a list
                of these that repeats from readout to readout.
        """
        request = Request(coils, fov, matrix, method, regularisation, partial_fourier, spectral, readouts, pathway)
        images = self._images(request, keep_gradient=True)[0]
        images = images if spectral else images[..., 0]
        optional = range(7) if spectral and images.shape[4:7] == (1, 1, 1) else (0, 1, 2, 3, 6)
        return images.reshape([n for at, n in enumerate(images.shape) if not (squeeze and n == 1 and at in optional)])

    def affine(self, *, squeeze: bool = True, **keywords: Any) -> np.ndarray:
        """(slices, 4, 4) from the pixel indices (x, y, z, 1) of `image(**keywords)` to the physical axes in m.

        With `squeeze`, a single slice or slab gives (4, 4).
        """
        request = parse_request(keywords)
        affines = self._layout(request).affines(request.unfolds)
        return affines[0] if squeeze and len(affines) == 1 else affines

    def frequencies(self, **keywords: Any) -> np.ndarray:
        """The last axis of `image(spectral=True, **keywords)`, in Hz from the Larmor frequency."""
        from pdgx.output.spectra import frequencies

        return frequencies(self._layout(parse_request(keywords | {"spectral": True})))

    def _maps(self, phantom: Any, request: Request) -> tuple[dict[str, np.ndarray], "Layout"]:
        from pdgx.output.truth import true_maps
        from pdgx.phantom.read import read_phantom

        layout = self._layout(request)
        layout.warn_of_doubts()
        phantom = read_phantom(phantom, field_strength=self.report.options.field_strength)
        return true_maps(phantom, layout, request.unfolds), layout

    def maps(self, phantom: Any, *, squeeze: bool = True, **keywords: Any) -> dict[str, np.ndarray]:
        """A phantom's true maps on the grid and slices of `image(**keywords)`, as (slice, channel, x, y, z).

        The keys are pd, t1, t2, t2dash, diffusion, b0, chemical_shift, b1 and coils, in the phantom's units. `squeeze`
        leaves out each axis of length one, except x, y and the channels of `coils`.
        """
        maps = self._maps(phantom, parse_request(keywords))[0]
        for name, values in maps.items() if squeeze else ():
            optional = (0, 4) if name == "coils" else (0, 1, 4)
            maps[name] = values.squeeze(tuple(at for at in optional if values.shape[at] == 1))
        return maps

    def save(self, path: str | os.PathLike[str], **keywords: Any) -> None:
        """Write raw data as .npz, .mrd, .h5, .cfl or .mat, or images as .png, .nii or .nii.gz; whole or not at all.

        The keywords are those of `image`, and each format heeds those that bear on it. `normalise_trajectory=True`
        puts the trajectory of an .mrd within ±0.5.
        """
        from pdgx.output.formats import save

        save(self, path, parse_request(keywords))

    def save_maps(self, path: str | os.PathLike[str], phantom: Any, **keywords: Any) -> None:
        """Write `maps` as one .npz or .mat file, or for NAME.nii and NAME.nii.gz as NAME_t1.nii and so on."""
        from pdgx.output.formats import save_maps

        save_maps(self, path, phantom, parse_request(keywords))

    def __repr__(self) -> str:
        samples, coils = self.signal.shape
        return f"Result({self._source.name!r}: {samples} samples, {coils} coil{'' if coils == 1 else 's'})"


def make_result(signal: Array, sequence: Sequence, report: Report, phantom: Phantom | None = None) -> Result:
    """Wrap a (samples, coils) signal. Nothing is copied, and the trajectory is worked out on first use."""
    return Result(signal, report, sequence, None if phantom is None else describe_subject(phantom))
