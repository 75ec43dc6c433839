"""Dividing a region into pieces: which voxels are replayed, which interpolated, and which read through a skeleton."""

import functools
import hashlib
import math
from dataclasses import replace

import numpy as np

from pdgx.engine.features import smooth_groups
from pdgx.engine.interpolation import Asking, Fit, Found, fewer, interpolate, most_error
from pdgx.engine.kernel_fits import HeldOut, error_of
from pdgx.engine.pieces import Division, Piece
from pdgx.engine.reader import Reader
from pdgx.engine.samples import Samples, draw_samples
from pdgx.engine.skeleton import direct_seconds, find_skeleton, may_pay, samples_wanted, transform_for
from pdgx.engine.skeleton_fit import Group
from pdgx.planning import cost
from pdgx.planning.perturbation import even_out
from pdgx.planning.probes import error_weights, short_t2
from pdgx.voxels.model import Voxels

_SAMPLES = 768
"""For an interpolation alone."""
_HORIZON, _FEWEST_STEPS, _CHECKED = 8, 120, 6
"""Where steps repeat, the fit sees one part in so many of them, at least so many, and a turn of every loop. That many
held-out voxels then check it on all steps."""
_ON_THE_START = (2.0, 0.75)
"""The shares of its error that a fit may have there. Errors often die away, so a large one tries the first."""
_USUAL_LANES = 64
"""Replayed for one group's fit."""
_SAME_LAYER = 6
"""Decimals of a position in m."""
_MOST_SUPPORT = 1 / 4
"""Of a group's voxels."""
_WORTH_A_SPLIT = 2.5
"""A group is split by T2 if its usual support would leave this many times the allowed error."""
_DEAR_READOUT = 2.0
"""In replays of a voxel."""
_TOO_VARIED = 20.0
"""From this many times on, a moving group is replayed whole, since its amplitudes vary from place to place."""


def divide_region(reader: Reader, index: np.ndarray) -> Division:
    """Interpolate each smooth group of a job's voxels where that pays and holds, and replay the rest."""
    job, prepared = reader.job, reader.prepared
    pays = _pays(reader, len(index)) or (len(index) >= cost.FEWEST_VOXELS and may_pay(reader, len(index)))
    # The derivative in a gradient under a pulse grows with the position, which no basis has been chosen for.
    placed = any(each.changing_axes.any() for each in prepared.pulse_table.signatures)
    if not job.options.interpolate or job.followed.any() or prepared.pulse_table.drift or placed or not pays:
        return Division(reader.plain_pieces(index), len(index))
    with job.clock.stage("interpolation"):
        values = even_out(job.host_voxels) if "weight" in reader.varied else job.host_voxels
        weights = np.ones(len(index)) if job.each_voxel else error_weights(prepared, values, index)
        divider = _Divider(reader.on_host(), replace(job.host_voxels[index], weight=weights[None] + 0j))
        groups = [each for some in divider.serve(list(map(divider.divide, divider.groups))) for each in some]
        pieces, errors = divider.pieces(groups)
    total = float(weights @ weights)
    energy = sum(error**2 * float(weights[own] @ weights[own]) for own, error in errors)
    error = max([0.0, *(each for _, each in errors)]) if job.each_voxel else math.sqrt(energy / max(total, 1e-300))
    rest = np.ones(len(index), bool)
    for piece in pieces:
        rest[piece.index] = False
    reused = divider.whole.complete and divider.whole.reader is reader
    pieces = [replace(x, index=index[x.index], amplitudes=x.amplitudes if reused else None) for x in pieces]
    pieces += reader.plain_pieces(index[rest])
    return Division(pieces, min(divider.replayed + int(rest.sum()), len(index)), error)


def _pays(reader: Reader, voxels: int, fewest: float = 2 * _USUAL_LANES) -> bool:
    """Whether interpolation is likely to save replay."""
    seconds = voxels * reader.plan.seconds_per_voxel
    worth = 1 if voxels >= cost.FEWEST_VOXELS or reader.varied else 5  # an adjoint costs about four replays
    return voxels > fewest and seconds > cost.WORTH_INTERPOLATING * worth


class _Divider:
    """Works through the groups of one region's host voxels side by side."""

    def __init__(self, reader: Reader, voxels: Voxels) -> None:
        self._reader, self.voxels, self.replayed, graph = reader, voxels, 0, reader.plan.graph
        self.groups = smooth_groups(voxels, reader.prepared.reach)
        self.transform = transform_for(reader, voxels, self.groups)
        periods = self.transform.periods if self.transform else None
        self.whole = self._start = draw_samples(
            reader, periods, samples_wanted(reader, len(voxels)) if periods else _SAMPLES
        )
        self._fits = reader.plan.fits if reader.varied else None
        self._earlier = dict(self._fits or {})
        if self._fits:  # only those that serve again are kept
            self._fits.clear()
        self._fewest: float = 2 * _USUAL_LANES
        self._seconds = len(self.groups) * _USUAL_LANES * reader.plan.seconds_per_voxel
        last, looped = (
            len(graph.schedule),
            np.unique(graph.schedule, return_index=True)[1][graph.uses[graph.uses > 0] > 1],
        )
        horizon = max(int(looped.max()) + 1 if len(looped) else last, _FEWEST_STEPS, last // _HORIZON)
        if self._seconds > 2 * cost.WORTH_INTERPOLATING and 2 * horizon < last:
            self._start = self.whole.of_first_steps(horizon, _SAMPLES)
            self._fewest = min(self._fewest, self._fewest * horizon / last + 4 * _CHECKED)

    def serve(self, tasks: list[Asking[Found]]) -> list[Found]:
        """Run the generators to their ends, and replay what they ask for together."""
        job, results = self._reader.job, {}

        def resume(reply: tuple[int, np.ndarray | None]) -> tuple[int, Samples, Voxels] | None:
            try:
                with job.clock.stage("interpolation"):
                    return reply[0], *tasks[reply[0]].send(reply[1])  # type: ignore[arg-type]
            except StopIteration as stop:
                results[reply[0]] = stop.value
                return None

        replies: list[tuple[int, np.ndarray | None]] = [(number, None) for number in range(len(tasks))]
        while replies:
            with job.clock.side_by_side():
                requests, replies = [each for each in job.host.map(resume, replies) if each], []
            for samples in dict.fromkeys(each[1] for each in requests):
                numbers, voxels = zip(*((n, own) for n, asked, own in requests if asked is samples), strict=True)
                amplitudes = samples.amplitudes(functools.reduce(Voxels.joined, voxels))
                self.replayed += amplitudes.shape[1]
                replies += zip(
                    numbers, np.split(amplitudes, np.cumsum(list(map(len, voxels)))[:-1], axis=1), strict=True
                )
        return [results[number] for number in range(len(tasks))]

    def pieces(self, groups: list[Group]) -> tuple[list[Piece], list[tuple[np.ndarray, float]]]:
        """The groups as pieces, with a skeleton for each layer where one holds; and the errors of some voxels."""
        job, transform, errors = self._reader.job, self.transform, [(each.index, each.error) for each in groups]
        layers: dict[tuple[float, ...], list[Group]] = {}
        for group in groups:
            origin = transform.lattice.origin_for(self.voxels.position[:, group.index[0]]) if transform else np.zeros(3)
            layers.setdefault(tuple(origin.round(_SAME_LAYER)), []).append(group)

        def skeleton(layer: list[Group]) -> tuple[Piece, float] | None:
            with job.clock.stage("interpolation"):
                return find_skeleton(self.whole, layer, self.voxels, transform) if transform else None

        pieces = []
        with job.clock.side_by_side():
            for layer, found in zip(layers.values(), job.host.map(skeleton, layers.values()), strict=True):
                pieces += (
                    [found[0]]
                    if found
                    else [Piece(x.index, x.interpolant, None, x.amplitudes) for x in layer if x.interpolant]
                )
                errors += [(found[0].index, found[1])] if found else []
        return pieces, errors

    def divide(self, index: np.ndarray) -> Asking[list[Group]]:
        """The parts of a smooth group whose amplitudes are known.

        Long T2 may keep the whole from being interpolated.
        """
        reader, voxels = self._reader, self.voxels if len(index) == len(self.voxels) else self.voxels[index]
        # A moving group that no kernel follows is seldom smooth in parts, so only a dear readout repays a try.
        tries_again = (
            not reader.prepared.moving or direct_seconds(reader) > _DEAR_READOUT * reader.plan.seconds_per_voxel
        )
        if _pays(reader, len(index), self._fewest) or (self.transform and len(index) > self._fewest):
            short = short_t2(voxels.r2, reader.prepared.slowest_rate)
            splits = short.sum() >= len(index) / 2 and reader.plan.seconds_per_voxel > cost.DEAR_VOXEL
            # A dictionary has few features, so more support is cheaper than a split.
            hopeless = _WORTH_A_SPLIT if splits and not reader.job.each_voxel else math.inf
            hopeless = _TOO_VARIED if reader.prepared.moving else hopeless
            at_once = splits and hopeless < math.inf and reader.plan.seconds_per_voxel > cost.VERY_DEAR_VOXEL
            if (not at_once or reader.prepared.moving) and (
                found := (yield from self._interpolate(index, voxels, hopeless))
            ):
                return [found]
            if splits and tries_again:
                return (yield from self.divide(index[short])) + (yield from self.divide(index[~short]))
        # Voxels that are all replayed can still be read through the skeleton, for the price of replaying it again.
        fits = len(index) * len(self.whole.sums.emission) * reader.job.host.itemsize < reader.memory
        if (
            self.transform
            and fits
            and (tries_again or len(index) <= self._fewest)
            and reader.plan.seconds_per_voxel < max(direct_seconds(reader), cost.WORTH_INTERPOLATING / len(index))
        ):
            return [Group(index, None, (yield self.whole, voxels), 0.0)]
        return []

    def _interpolate(self, index: np.ndarray, voxels: Voxels, hopeless: float) -> Asking[Group | None]:
        reader, turn = self._reader, None
        if (
            len(voxels.b1) == 1
            and voxels.b1.imag.any()
            and not voxels.initial[:2].any()
            and not reader.varied & {"b1", "initial"}
        ):
            # The phase of a single transmit field turns all transverse states alike.
            turn, voxels = np.exp(1j * np.angle(voxels.b1[0])), replace(voxels, b1=np.abs(voxels.b1) + 0j)
        fit = yield from (self._fit if self._fits is None else self._fit_again)(voxels, hopeless)
        return None if fit is None else Group(index, replace(fit.interpolant, turn=turn), fit.amplitudes, fit.error)

    def _fit_again(self, voxels: Voxels, hopeless: float) -> Asking[Fit | None]:
        """In an optimisation of the sequence, a fit serves while it holds, and a failure is not repeated."""
        key = hashlib.sha256(b"".join(each.tobytes() for each in voxels.arrays.values())).digest()
        (fit, before), allowed = self._earlier.get(key, (None, 0.0)), self._reader.plan.allowed
        if fit is not None:
            fit = yield from self._checked(replace(fit, allowed=fit.allowed * allowed / before), voxels, fit.held_out)
        if key not in self._earlier or (fit is not None and not self._holds(fit)):
            fit = yield from self._fit(voxels, hopeless)
        assert self._fits is not None
        self._fits[key] = fit, allowed
        return fit

    def _checked(self, fit: Fit, voxels: Voxels, held_out: HeldOut) -> Asking[Fit]:
        """With the amplitudes of its basis in the whole scan, and the error of some held-out voxels there."""
        amplitudes = yield self.whole, fit.interpolant.basis.joined(voxels[held_out.index])
        basis, truth = np.split(amplitudes, [len(fit.interpolant.basis)], axis=1)
        error = error_of(self.whole, fit.interpolant, basis, truth, voxels, held_out)
        return replace(fit, amplitudes=basis, error=error)

    def _holds(self, fit: Fit) -> bool:
        return fit.error <= max(fit.allowed, most_error(self.whole))

    def _fit(self, voxels: Voxels, hopeless: float) -> Asking[Fit | None]:
        reader, whole = self._reader, self.whole
        # A skeleton saves the readout too, which may be worth far more than the replay.
        seconds = reader.plan.seconds_per_voxel + (direct_seconds(reader) if self.transform else 0.0)
        most = min(max(_MOST_SUPPORT * len(voxels), 0.75 * self._fewest), cost.SUPPORT_PER_SECOND * seconds)
        thrift = sum(self._seconds * len(reader.job.host_voxels) / len(self.voxels) > each for each in cost.DEAR_FITS)
        thrift = len(cost.DEAR_FITS) if reader.plan.frequencies.corrects else thrift  # it needs a digit or two
        hopeful, wary = _ON_THE_START
        tries = [(self._start, (wary, hopeful)), (self._start, (wary, wary))] * (self._start is not whole)
        while True:
            samples, shares = tries.pop(0) if tries else (whole, (1.0, 1.0))
            if (fit := (yield from interpolate(samples, voxels, shares, most, hopeless, thrift))) is None:
                return None
            if samples is not whole:
                checked = yield from self._checked(fit, voxels, fewer(fit.held_out, _CHECKED >> (thrift > 1)))
                part = min(math.sqrt(samples.energy / (whole.energy + 1e-300)), 1.0)
                tries = tries if fit.error > wary * fit.allowed else []
                fit = replace(checked, error=max(checked.error, fit.error * part))
            if samples is whole or self._holds(fit):
                return fit
