"""What the rest of pdgx sees of a back end."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdgx.arrays import Array, library_of, to_numpy
from pdgx.compute.simd import aligned

Advance = Callable[[Array, int, int], tuple[Array, list[Array]]]
_STRETCH, _STRETCHES = 8, 32
"""The steps in a stretch, and the stretches in a longer one."""


def _directly(function: Callable[..., Array], *arguments: Any, reads: Any = ()) -> Array:
    return function(*arguments)


@dataclass(frozen=True, eq=False)
class Backend:
    """An array namespace, a device, a precision, and the hot operations.

    Each operation takes the back end as its first argument. Its Array-API version defines what it does.
    """

    name: str
    xp: Any
    device: Any
    dtype: str
    """Precision of the states and the readout. Phases are computed in float64, and so are pulses that need it."""
    rotate: Callable[..., Array]
    """See `pdgx.rf.bloch.rotate`."""
    relax: Callable[..., Array]
    """See `pdgx.rf.bloch.relax`."""
    replay: Callable[..., Array]
    """See `pdgx.graph.replay.replay`."""
    sum_terms: Callable[..., Array]
    """See `pdgx.signal.readout.sum_terms`."""
    readout: Callable[..., Array]
    """See `pdgx.signal.readout.readout`."""
    look_up: Callable[..., Array]
    """See `pdgx.rf.bank.look_up`."""
    transitions: Callable[..., Array]
    """See `pdgx.rf.grid.transitions`."""
    propagate_pools: Callable[..., Array]
    """See `pdgx.rf.exchange.propagate_pools`."""
    exponentials: Callable[..., Array]
    """See `pdgx.rf.exchange.exponentials`."""
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]] = map
    """Runs independent chunks, perhaps on threads, and yields their results in order."""
    checkpoint: Callable[..., Array] = _directly
    """Calls a function; under automatic differentiation, without keeping its intermediate values.

    Gradients reach only its arguments and the keyword `reads`, which must hold every other array that it uses and
    that may record them. No array in `reads` may be computed from another one there.
    """
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext
    """Makes the device the current one, for libraries that compute there."""
    workers: int = 1
    chunk_bytes: int = 2**25
    """The size that one large temporary array should stay near."""
    fused: bool = False
    """Whether `replay` and `sum_terms` work on a few lanes at a time, with no temporary array of edges or terms."""

    @property
    def plain(self) -> "Backend":
        """The back end that does the same without recording gradients."""
        return self

    @property
    def real(self) -> Any:
        """The real type of the working precision."""
        return getattr(self.xp, self.dtype)

    @property
    def complex(self) -> Any:
        """The complex type of the working precision."""
        return self.xp.complex64 if self.dtype == "float32" else self.xp.complex128

    @property
    def itemsize(self) -> int:
        """The bytes of a complex number of the working precision."""
        return 8 if self.dtype == "float32" else 16

    def zeros(self, *shape: int) -> Array:
        """Complex zeros of the working precision."""
        if self.xp is np:
            return aligned(shape, self.complex)
        return self.xp.zeros(shape, dtype=self.complex, device=self.device)

    def array(self, value: Array, dtype: Any = None) -> Array:
        """`value` on the device. A Torch tensor keeps its link to gradients on a Torch back end."""
        if self.xp is np and type(value) is np.ndarray:  # planning makes thousands of small calls
            return np.asarray(value, dtype)
        if library_of(value) == "torch" and self.name in ("torch", "triton"):
            return value.to(device=self.device, dtype=dtype)
        if library_of(value).removeprefix("array_api_") != self.name:
            value = np.require(to_numpy(value), requirements=["C", "W"])
        array = self.xp.asarray(value, device=self.device)
        return array if dtype is None else self.xp.astype(array, dtype, copy=False)

    def take(self, array: Array, index: np.ndarray, axis: int = 0) -> Array:
        """`array` at host indices along one axis."""
        return self.xp.take(array, self.array(np.asarray(index, np.int64)), axis=axis)

    def phasor(self, cycles: Array) -> Array:
        """exp(i2π·cycles) in the working precision, with whole cycles removed first."""
        angle = self.xp.astype(2 * np.pi * (cycles - self.xp.round(cycles)), self.real, copy=False)
        return self.xp.cos(angle) + 1j * self.xp.sin(angle)

    def in_stretches(
        self, advance: Advance, state: Array, first: int, last: int, reads: Any
    ) -> tuple[Array, list[Array]]:
        """Run `advance(state, first, last)` over some steps; it gives the next state and a list of outputs.

        Stretches are checkpointed within longer ones, so the states kept grow only as the logarithm of the steps.
        """
        length, outputs = _STRETCH, []
        while length * _STRETCHES < last - first:
            length *= _STRETCHES
        inner = advance if length == _STRETCH else functools.partial(self.in_stretches, advance, reads=reads)
        for start in range(first, last, length):
            state, more = self.checkpoint(inner, state, start, min(start + length, last), reads=reads)
            outputs += more
        return state, outputs

    def sum_segments(self, values: Array, counts: np.ndarray) -> Array:
        """Sum consecutive runs of rows, by gathering, so that the order of the additions is fixed."""
        xp = self.xp
        if self.name == "numba" and xp is np:  # NumPy has this itself, and the Array API does not
            sums = np.zeros((len(counts), *values.shape[1:]), values.dtype)
            sums[counts > 0] = np.add.reduceat(values, (np.cumsum(counts) - counts)[counts > 0])
            return sums
        while len(counts) != values.shape[0] or np.any(counts != 1):
            width = int(np.clip(counts.max(initial=1), 1, 8))
            groups = np.maximum(-(-counts // width), 1)
            within = np.arange(groups.sum()) - np.repeat(np.cumsum(groups) - groups, groups)
            place = within * width + np.arange(width)[:, None]
            index = np.where(
                place < np.repeat(counts, groups), np.repeat(np.cumsum(counts) - counts, groups) + place, -1
            )
            blank = xp.zeros((1, *values.shape[1:]), dtype=values.dtype, device=self.device)
            gathered = self.take(xp.concat([blank, values]), index.ravel() + 1)
            values, counts = xp.sum(xp.reshape(gathered, (*index.shape, *values.shape[1:])), axis=0), groups
        return values
