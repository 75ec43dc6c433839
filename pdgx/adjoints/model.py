"""What the adjoints share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend

Cotangents = dict[str, Array]
"""By the name of an argument, or of its field."""


@dataclass(frozen=True)
class Adjoints:
    """One back end's adjoints. Each ends its arguments with the names that are `wanted`, and may leave others out."""

    relax: Callable[..., Cotangents]
    """See `pdgx.adjoints.bloch.relax`. That of `transitions` follows from it."""
    replay: Callable[..., Cotangents]
    """See `pdgx.adjoints.replay.replay`."""
    sum_terms: Callable[..., Cotangents]
    """See `pdgx.adjoints.readout.sum_terms`."""
    readout: Callable[..., Cotangents]
    """See `pdgx.adjoints.readout.readout`."""


def scatter(backend: Backend, values: Array, index: np.ndarray, count: int) -> Array:
    """The adjoint of `Backend.take` from `count` rows."""
    in_order = backend.take(values, np.argsort(index, kind="stable"))
    return backend.sum_segments(in_order, np.bincount(index, minlength=count))


def of_voxels(place: Array, rates: Array, *names: str) -> Cotangents:
    """From rows of position and frequency, and rows of the `names` followed by those of diffusion."""
    found = {name: rates[row, :] for row, name in enumerate(names)}
    return found | {"position": place[:3, :], "frequency": place[3, :], "diffusion": rates[len(names) :, :]}
