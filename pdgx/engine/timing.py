"""The readout's derivatives in the timing and the gradients.

A sample changes with what lies between it and its pulse, and with the coordinates of the pathways that reach the pulse.
The signal is read a step to either side in each, in double precision, and the differences multiply the changes. So
whatever the readout does with a coordinate, such as the voxel's response and T2' decay, has its derivative.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdgx.arrays import Array
from pdgx.backends.torch_adjoints import Recording
from pdgx.engine.reader import Reader
from pdgx.errors import warn
from pdgx.signal.batches import Batch, Batches
from pdgx.timeline.changes import Changes
from pdgx.timeline.encoding import B_SCALE, COLUMNS, COORDINATE, DURATION, K_INTEGRAL, K_PRODUCTS, Encoding
from pdgx.voxels.model import Voxels

_STEP, _STEP_IN_K = 1e-4, 1e-3
"""The most that a step changes any term by. In k it is larger, since the readout takes very near k for equal."""
_SIZES, _LEAST_EXTENT = 4, 1e-3
"""The extent of the phantom counts so many voxels more, which keeps a step within the margin of a sinc voxel's cutoff;
and at least this, in m."""
_RELAXED, _SIDES = COLUMNS, (-1, 1)
"""The column for a window's time of relaxation, after those of its lead."""


def _warn_of_kink(reader: Reader, changes: Changes) -> None:
    """The slope of exp(-|τ|/T2') jumps at zero, and frequency nodes cannot tell on which side a pathway near it lies.

    Even the best sum over the nodes converges only as the root of their number, so it does not pay to add any.
    """
    graph, frequencies, windows = reader.plan.graph, reader.plan.frequencies, reader.prepared.windows
    if len(frequencies) == 1 or DURATION not in changes.axes:
        return
    tau, ends = graph.coordinate[graph.emits, DURATION], windows.lead.duration + windows.path_end.duration[windows.path]
    if np.any(
        (tau + windows.lead.duration.min() < frequencies.period / 2) & (tau + ends.max() > -frequencies.period / 2)
    ):
        warn(
            "the derivatives in waits and time steps can err by several per cent, because T2' decay has a kink at each "
            "echo, and so many different intervals make more echoes than can be told apart. The signal and the other "
            "derivatives are not affected. A lower tolerance lessens the error, and t2dash=inf removes it."
        )


class TimedReader:
    """Reads amplitudes in the blocks of `SpanChanges`, of which the last are slopes along the `resolved` axes.

    If it is `centred`, a change of k leaves the phase at each voxel's centre alone, since the voxel's path has that.
    """

    def __init__(
        self, reader: Reader, backend: Recording, changes: Changes, resolved: tuple[int, ...], *, centred: bool
    ) -> None:
        self._centred = centred
        self._reader, self._backend, self._changes, self._resolved = reader, backend, changes, resolved
        voxels, windows = reader.job.host_voxels, reader.prepared.windows
        k = np.abs(reader.plan.graph.coordinate[:, :3]).max() + np.abs(windows.lead.moment).max() + 1
        loss, time = B_SCALE * float(np.abs(voxels.diffusion).max()) + 1e-300, reader.prepared.duration
        extent = np.abs(voxels.position).max() + _SIZES * reader.prepared.geometry.size.max() + _LEAST_EXTENT
        rate = 2 * math.pi * np.abs(voxels.frequency).max() + reader.prepared.fastest_decay + loss * k * k + 1 / time
        lasts = windows.lead.duration.max() + windows.path_end.duration.max()
        self._steps = np.full(COLUMNS + 1, _STEP / rate)
        self._steps[:DURATION] = _STEP_IN_K / (2 * math.pi * extent + 2 * loss * k * lasts)
        self._steps[K_INTEGRAL:K_PRODUCTS], self._steps[K_PRODUCTS:COLUMNS] = _STEP / (2 * loss * k), _STEP / loss
        _warn_of_kink(reader, changes)
        self._isotropic = len(voxels.diffusion) == 1
        self._columns = [*changes.axes, *[_RELAXED] * (DURATION in changes.axes)]
        self._columns += range(K_INTEGRAL, K_PRODUCTS + len(voxels.diffusion)) if changes.diffuses else ()

    @functools.cached_property
    def _moved(self) -> dict[tuple[bool, int, int], Batches]:
        """By whether the states are moved and not the windows, the column, and the side."""
        graph, views, found = self._reader.plan.graph, self._reader.prepared.views, {}
        for side in _SIDES:
            for column in self._columns:
                step, windows = side * self._steps * np.eye(COLUMNS + 1)[column], views.windows
                lead, relaxed = Encoding(windows.lead.table + step[:COLUMNS]), windows.relaxed + step[_RELAXED]
                own = replace(views, windows=replace(windows, lead=lead, relaxed=relaxed))
                found[False, column, side] = self._reader.batches.seen_otherwise(graph, own)
                if column < COORDINATE:
                    shifted = replace(graph, coordinate=graph.coordinate + step[:COORDINATE])
                    found[True, column, side] = self._reader.batches.seen_otherwise(shifted, views)
        return found

    def batch_reader(self, number: int) -> Callable[[Array, Voxels], Array]:
        """From the amplitudes and the voxels of a chunk to the signal of one batch."""
        return functools.partial(
            self._read, self._reader.batches[number], {x: y[number] for x, y in self._moved.items()}
        )

    def _read(
        self, batch: Batch, moved: dict[tuple[bool, int, int], Batch], amplitudes: Array, voxels: Voxels
    ) -> Array:
        backend, axes, sum_up = replace(self._backend, dtype="float64"), self._changes.axes, self._reader.sum_up
        usual, *others = amplitudes.reshape(1 + len(axes) + len(self._resolved), -1, len(voxels)).unbind()
        signal = sum_up(self._backend, batch, usual, voxels)
        (usual, *others), fixed = (each.to(backend.complex) for each in (usual, *others)), backend.cut_off(voxels)
        slopes, lead = dict(zip(self._resolved, others[len(axes) :], strict=True)), self._changes.lead[batch.samples]
        for (of_states, column, side), other in moved.items():
            step = side * self._steps[column]
            turn = backend.phasor(-step * fixed.position[column]) if self._centred and column < DURATION else 1.0
            if of_states:
                signal = signal + sum_up(backend, other, others[axes.index(column)] * turn, fixed) / (2 * step)
                continue
            own = backend.detached(((usual + step * slopes.get(column, 0.0)) * turn, voxels))
            change = self._changes.relaxed[batch.samples] if column == _RELAXED else lead[:, column]
            if column == K_PRODUCTS and self._isotropic:
                change = lead[:, K_PRODUCTS : K_PRODUCTS + 3].sum(1)
            signal = (
                signal + backend.array(sum_up(backend.plain, other, *own)) * backend.array(change / (2 * step))[:, None]
            )
        return signal.to(self._backend.complex)
