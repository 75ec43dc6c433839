"""Seeded inputs for the hot operations, in sizes that fill no block, and a way to run each on a back end."""

import itertools
import math
from dataclasses import replace

import numpy as np

from pdgx.graph.model import Emissions, Graph, Playback, Steps
from pdgx.indexing import expand, starts_of
from pdgx.rf.bank import Bank
from pdgx.rf.bloch import Spins, TimeSteps
from pdgx.rf.grid import SpinGrid
from pdgx.rf.transitions import TRANSITIONS
from pdgx.signal.rows import Rows, TermSums
from pdgx.signal.spectrum import SPARE, Axis, Spectrum
from pdgx.timeline.encoding import FIRST_AXIS, SECOND_AXIS, Encoding
from pdgx.voxels.model import Voxels


def complex_normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def random_voxels(random, count, coils=1, tensors=False):
    shear = random.uniform(-4e-10, 4e-10, (3, count))
    return Voxels(
        position=random.uniform(-0.12, 0.12, (3, count)),
        frequency=random.uniform(-450, 100, count),
        r1=random.uniform(0.2, 3, count),
        r2=random.uniform(0.5, 25, count),
        r2dash=random.uniform(0, 30, count),
        diffusion=np.vstack([random.uniform(1e-9, 3e-9, (3, count)), shear])[: 6 if tensors else 1],
        b1=np.ones((1, count), complex),
        weight=complex_normal(random, coils, count),
        initial=np.zeros((3, count)),
    )


def spins_of(voxels):
    return Spins(voxels.position, voxels.frequency, voxels.weight[0, :], voxels.r1, voxels.r2)


class Pulse:
    """Steps of up to a few turns each, with one that does nothing and runs of equal relaxation."""

    def __init__(self, operation, lanes=131, steps=6):
        random = np.random.default_rng(1)
        field = 0.05 * complex_normal(random, steps, 2)
        precession = random.normal(size=(steps, 7)) * [5, 5, 20, 1e-3, 0.1, 0.1, 0.1]
        field[0], precession[0] = 0, 0
        relaxation = np.resize([0, 1e-3, 2e-3, 2e-3, 0], steps)
        self.operation, self.steps, self.voxels = (
            operation,
            TimeSteps(field, precession, relaxation),
            random_voxels(random, lanes),
        )

    def __call__(self, backend):
        voxels, steps = self.voxels.on(backend), replace(self.steps, field=backend.array(self.steps.field))
        return getattr(backend, self.operation)(backend, steps, spins_of(voxels))


class LookUp:
    """A bank with uneven rows and arcs from none to over a radian. Some spins lie beyond it, and one has no B1."""

    def __init__(self, relaxes=True, lanes=131, rows=11, columns=5):
        random = np.random.default_rng(4)
        quaternions = random.normal(0, 0.3, (rows * columns, 4)).clip(-0.5, 0.5) + np.array([1, 0, 0, 0])
        quaternions[1] = quaternions[0]
        self.bank = Bank(
            gradient=np.array([300.0, -200, 500]),
            detuning=np.interp(np.linspace(0, 1, rows), [0, 0.3, 1], [-480, -100, 150]),
            scale=np.linspace(0.02, 1.5, columns),
            rates=(1.5, 12.0),
            quaternions=quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True),
            relaxation=random.normal(0, 1e-3, (rows * columns, 48 * relaxes)),
            time_steps=1,
        )
        self.voxels = random_voxels(random, lanes)
        self.voxels.weight[0] = np.linspace(0, 1.55, lanes) * np.exp(1j * np.arange(lanes))

    def __call__(self, backend):
        return backend.look_up(backend, self.bank.on(backend), spins_of(self.voxels.on(backend)))


class Transitions:
    """The time steps of a `Pulse` or the bank of a `LookUp`, on a grid of spins."""

    def __init__(self, case, variants=3, points=5, relaxes=True, single=False):
        random, voxels = np.random.default_rng(5), case.voxels
        self.case, self.flags = case, (relaxes, single)
        self.grid = SpinGrid(
            centre=voxels.position * random.uniform(0.1, 0.2, (variants, 1, 1)),
            offset=random.normal(0, 2e-3, (variants, 3, points)),
            frequency=voxels.frequency + random.normal(0, 5, (variants, 1)),
            scale=voxels.weight * random.uniform(0.5, 1, (variants, 1)),
            r1=voxels.r1,
            r2=voxels.r2,
        )

    def __call__(self, backend):
        if isinstance(self.case, LookUp):
            pulse = self.case.bank.on(backend)
        else:
            pulse = replace(self.case.steps, field=backend.array(self.case.steps.field))
        return backend.transitions(backend, pulse, SpinGrid(*map(backend.array, vars(self.grid).values())), *self.flags)


def ramps(moment, duration):
    """Intervals of constant gradient, from (intervals, 3) moments and (intervals,) durations."""
    time, products = duration[:, None], moment[:, FIRST_AXIS] * moment[:, SECOND_AXIS]
    return Encoding(np.hstack([moment, time, moment * time / 2, products * time / 3]))


def random_graph(random, widths, schedule, degree, taps, incoming):
    """Some states have no edge, and every second layer has merge residuals. Each layer has `taps` sets of rows."""
    (layer, slot), before = expand(widths), np.append(incoming, widths[schedule[:-1]])
    parents = np.array([before[schedule == each].min(initial=widths.max()) for each in range(len(widths))])
    degrees = np.where(slot == 1, degree, random.integers(0, degree + 1, len(slot))) * (slot > 0)
    edge_layer, ordinary = np.repeat(layer, degrees), (slot > 1)[:, None]
    return Graph(
        schedule=schedule,
        state_start=starts_of(widths),
        transverse=(slot > 1) & (random.random(len(slot)) < 0.5),
        coordinate=random.normal(size=(len(slot), 4)) * [1e4, 1e4, 1e4, 0.01] * ordinary,
        merge_residual=random.normal(size=(len(slot), 4)) * [3e4, 3e4, 50, 1.0] * ordinary * (layer % 2)[:, None],
        magnitude=np.ones(len(slot)),
        emits=np.ones(len(slot), bool),
        edge_start=starts_of(degrees),
        parent=random.integers(0, parents[edge_layer]).astype(np.int32),
        code=random.integers(0, 2 * TRANSITIONS * taps[edge_layer]).astype(np.int32),
    )


class Replay:
    """A `schedule` of layers with the given widths, replayed in a call for each stretch between `cuts`.

    Steps mix one to three solves, the third layer has 72 rows, and the second and the last step emit nothing. The
    result is the amplitudes of all calls, and below them the states after the last.
    """

    def __init__(
        self,
        widths=(3, 19, 11, 2),
        schedule=(0, 1, 2, 1, 2, 3, 0),
        cuts=(),
        degree=3,
        nodes=3,
        voxels=13,
        tensors=False,
        incoming=5,
    ):
        random, widths, schedule = np.random.default_rng(2), np.array(widths), np.array(schedule)
        count, taps = len(schedule), np.resize([1, 2, 9, 1], len(widths))
        self.graph = random_graph(random, widths, schedule, degree, taps, incoming)
        self.row_count, self.solves = TRANSITIONS * taps[schedule], 1 + np.arange(count) % 3
        self.mixture, self.row_start = random.uniform(0.3, 0.9, (count, 3)), random.integers(0, 20, count)
        self.steps = Steps(
            variant=np.zeros(count, int),
            phase=random.uniform(0, 2e4, count),
            residual=random.normal(size=(count, 4)) * [3e2, 3e2, 3e2, 1e-3] * (np.arange(count) != 1)[:, None],
            shift=np.zeros((count, 4)),
            free=ramps(random.normal(0, 1e4, (count, 3)), random.uniform(0, 0.02, count)),
            relaxation=random.uniform(0, 0.02, count),
        )
        step, slot = expand(widths[schedule] * ~np.isin(np.arange(count), [1, count - 1]))
        times = np.where((step == 0) | (slot == 1), 1, random.integers(0, 3, len(step)))
        step, slot = np.repeat(step, times), np.repeat(slot, times)
        self.emissions = Emissions(step, slot, random.integers(0, 5, len(step)), complex_normal(random, 5, nodes))
        rows = (self.row_start + self.row_count * self.solves).max()
        self.coefficients = complex_normal(random, rows, nodes, voxels) / np.sqrt(degree)
        self.offsets, self.drift = random.uniform(-4e-3, 4e-3, (nodes, 3)), random.normal(0, 3e3, (count, voxels))
        self.voxels = random_voxels(random, voxels, tensors=tensors)
        self.states = complex_normal(random, incoming, nodes, voxels)
        self.stretches = [slice(*pair) for pair in itertools.pairwise([0, *cuts, count])]

    def playback(self, backend, part):
        whole, own = self.emissions, (part.start <= self.emissions.step) & (self.emissions.step < part.stop)
        emissions = Emissions(whole.step[own] - part.start, whole.slot[own], whole.weight[own], whole.weights)
        pulses = self.row_count[part], self.solves[part], backend.array(self.mixture[part])
        return Playback(self.graph, self.graph.schedule[part], self.steps[part], *pulses, emissions, self.offsets)

    def __call__(self, backend, playbacks=None):
        table, states = (backend.array(each, backend.complex) for each in (self.coefficients, self.states))
        voxels, found = self.voxels.on(backend), []
        playbacks = playbacks or [self.playback(backend, part) for part in self.stretches]
        for part, playback in zip(self.stretches, playbacks, strict=True):
            drift = backend.array(self.drift[part])
            amplitudes, states = backend.replay(backend, playback, table, self.row_start[part], drift, voxels, states)
            assert amplitudes.dtype == states.dtype
            assert tuple(states.shape[1:]) == self.states.shape[1:]
            found.append(amplitudes)
        return backend.xp.concat([*found, backend.xp.reshape(states, (-1, len(voxels)))])


def random_sums(random, counts, emissions, tensors):
    """With phases of thousands of cycles, which float32 alone cannot hold."""
    scales = [-3e4, 3e4, 500, 2.0, 0.05, 0.02, 1.0, *([1e8, 1e8, 1e8, 5e7, -5e7, 5e7] if tensors else [3e8])]
    table = random.random((counts.sum(), len(scales))) * scales
    return TermSums(starts_of(counts), random.integers(0, emissions, counts.sum()), table)


class SumTerms:
    """Rows of up to `most` terms. Some have none."""

    def __init__(self, rows=19, most=4, voxels=37, tensors=False):
        random = np.random.default_rng(5)
        self.sums = random_sums(random, (most + np.arange(rows)) % (most + 1), 11, tensors)
        self.amplitudes, self.voxels = complex_normal(random, 11, voxels), random_voxels(random, voxels, 1, tensors)

    def __call__(self, backend):
        amplitudes = backend.array(self.amplitudes, backend.complex)
        return backend.sum_terms(backend, self.sums, amplitudes, self.voxels.on(backend))


class Readout:
    """Waves of the given lengths, each with tracks of the given numbers of rows. Every second wave rises.

    Rows overlap and begin and end anywhere, and some samples have none. With the `widths` of three axes there is a
    spectrum, which is listed where the width is one; k stands still along the last axis on the first wave.
    """

    def __init__(self, tracks=((1,), (9, 4), (2, 1)), lengths=(1, 35, 7), coils=3, voxels=21, tensors=False, widths=()):
        random, lengths = np.random.default_rng(3), np.array(lengths)
        counts, (wave, sample) = np.concatenate(tracks), expand(lengths)
        length = np.repeat(lengths, [sum(each) for each in tracks])
        begin, samples = random.integers(0, length) * (np.arange(len(length)) % 2), 2 * int(lengths.max()) + 3
        slopes = random.normal(size=(len(lengths), 3)) * 300
        slopes[0, 2] = 0
        self.rows = Rows(
            sums=random_sums(random, np.ones(len(length), int), 11, tensors),
            samples=samples,
            target=random.integers(1, samples - length),
            begin=begin,
            end=np.where(np.arange(len(length)) % 3, random.integers(begin, length) + 1, length),
            factor_start=random.integers(0, 20, len(length)),
            factors=random.normal(size=20 + lengths.max()),
            track_rows=starts_of(counts),
            track_cycles=random.normal(size=(len(counts), 3)),
            wave_tracks=starts_of(np.array([len(each) for each in tracks])),
            wave_path=starts_of(lengths)[:-1],
            wave_length=lengths,
            wave_rises=np.arange(len(lengths)) % 2 == 1,
            wave_k=random.normal(0, 1e4, (len(lengths), 3)),
            paths=ramps(slopes[wave] * (sample[:, None] + 1), 1e-3 * (sample + 1)),
        )
        self.sums = complex_normal(random, len(length), voxels)
        self.voxels = random_voxels(random, voxels, coils, tensors)
        self.edges, self.axes = np.diag([2e-3, 3e-3, 5e-3]), tuple(map(axis_of, widths, (3, 4, 2)))
        points = math.prod(len(axis.points) for axis in self.axes)
        self.table = complex_normal(random, points + SPARE, coils, voxels)

    def spectrum(self, backend):
        weights = tuple(backend.array(axis.weights, backend.real) for axis in self.axes)
        return Spectrum(self.edges, self.axes, backend.array(self.table, backend.complex), weights)

    def __call__(self, backend):
        sums, spectrum = backend.array(self.sums, backend.complex), self.spectrum(backend) if self.axes else None
        return backend.readout(backend, self.rows, sums, self.voxels.on(backend), spectrum)


def axis_of(width, count):
    if width == 1:
        return Axis(np.arange(count + 2) / (count + 2), count)
    return Axis((np.arange(2 * count + width + 3) - width // 2 - 2) / (2 * count), count, width, subdivisions=64)
