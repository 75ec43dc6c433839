"""Pulses on a moving object: where each spin is, as one pulse sees it.

A pulse that selects along n sees only p(t) = n·x(t). That is fitted by a parabola, p0 + p1·u + p2·u², in the time u
from the centre over the duration. A spin at (p0, p1, p2) under the gradients (g, g·u, g·u²) then precesses as the
moving one does.
"""

from dataclasses import replace

import numpy as np

from pdgx.arrays import to_numpy
from pdgx.indexing import members
from pdgx.phantom.motion import Motion
from pdgx.rf.signature import GAUSS, PulseTable, Signature
from pdgx.timeline.drifts import Drift, Paths
from pdgx.timeline.spans import Spans

_CHIRP = 4.0
"""Motion during a pulse is left out below this many times the slack. It is the same in each pulse of a train, so it
does not add up as other errors do, and without it a bank serves the pulse."""
_FEW_SWEEP = 0.25
"""If no more than this share of a signature's pulses meet such motion, as in jerks, they get a signature of their
own."""


def carry_pulses(
    table: PulseTable, spans: Spans, rigid: Motion | None, drift: Drift | None, places: np.ndarray, slack: float
) -> PulseTable:
    """The table for voxels at about the (3, places) `places`, which all follow a `rigid` motion and each a `drift`.

    Steps share a variant where their phases differ by less than `slack` radians. With a drift none do.
    """
    radius, places = float(np.linalg.norm(places, axis=0).max()) + 1e-9, np.vstack([places, np.ones(places.shape[1])])
    played = table.variant[1:]
    if not len(played):
        return replace(table, drift=drift)
    times = (spans.begin + spans.end)[1:, None] / 2 + np.outer((spans.end - spans.begin)[1:] / 2, GAUSS)
    pose, signatures = _poses(rigid, times.ravel()).reshape(len(played), 9, 4), list(table.signatures)
    lever, axis, reach = np.zeros((len(played), 3, 9)), table.axis[played], np.zeros(len(played))
    extent, signature = np.array([radius, radius, radius, 1.0]), table.signature[played]
    for steps in members(table.signature[played]):
        pulse = signatures[number := table.signature[played[steps[0]]]]
        fit, reach[steps] = (
            _parabola(pulse),
            2 * np.pi * np.linalg.norm(np.diff(pulse.excursions, axis=0), axis=1).sum(),
        )
        if pulse.direction is None:
            lever[steps] = np.kron(fit[:1], np.eye(3)) * pulse.turns
            continue
        along = axis[steps] if pulse.steered else np.tile(pulse.direction, (len(steps), 1))
        lever[steps] = np.einsum("jq,sa->sjqa", fit, along).reshape(-1, 3, 9)
        parabola = lever[steps] @ pose[steps]
        # Places and steps count by their root mean square, as they do in the signal's error.
        travel = np.einsum("sja,ab,sjb->s", parabola[:, 1:], places @ places.T, parabola[:, 1:]) / places.shape[1]
        sweeps = _beyond(travel * (reach[steps[0]] * _spread(pulse) / 2) ** 2, (_CHIRP * slack) ** 2)
        sweeps, axis[steps] = sweeps | isinstance(drift, Paths), parabola[:, 0, :3]
        lever[steps[~sweeps]] = pulse.direction[:, None] * lever[steps[~sweeps], :1]
        tilted = np.abs(axis[steps] - along).max() * radius * reach[steps[0]] > slack / 4
        signatures[number] = replace(pulse, sweeps=bool(sweeps.all()), steered=bool(pulse.steered or tilted))
        if sweeps.any() and not sweeps.all():
            signature[steps[sweeps]] = len(signatures)
            signatures.append(replace(signatures[number], sweeps=True))
    frame = lever @ pose
    keys = np.rint(frame * extent * (4 * reach / slack)[:, None, None]).reshape(len(played), -1).T
    clock = np.column_stack([spans.centre[:-1], spans.centre[1:], spans.begin[1:], spans.end[1:]])
    table = table.split(
        keys if drift is None else [np.arange(len(played))],
        signature=signature,
        axis=axis,
        frame=frame,
        lever=lever,
        times=clock,
    )
    return replace(table, signatures=tuple(signatures), drift=drift)


def _beyond(squares: np.ndarray, allowed: float) -> np.ndarray:
    """The largest of some squared errors, without which their mean is `allowed`; or all, unless those are few."""
    order, beyond = np.argsort(squares, kind="stable"), np.zeros(len(squares), bool)
    beyond[order] = np.cumsum(squares[order]) > allowed * len(squares)
    return beyond | (beyond.mean() > _FEW_SWEEP)


def _poses(rigid: Motion | None, times: np.ndarray) -> np.ndarray:
    """(times, 3, 4) the maps [R | d] from where a spin rests to where it is."""
    if rigid is None:
        return np.tile(np.eye(3, 4), (len(times), 1, 1))
    turn = rigid.matrices_at(times)
    return np.concatenate([turn, (rigid.centre - turn @ rigid.centre + rigid.shift_at(times))[..., None]], axis=2)


def _parabola(pulse: Signature) -> np.ndarray:
    """(3, 3) from the values at the Gauss nodes of a pulse to the parabola's coefficients."""
    if pulse.duration <= 0:
        return np.outer([1, 0, 0], [0, 1, 0])
    return np.linalg.inv(np.vander(pulse.edges[0] / pulse.duration + (1 + GAUSS) / 2, increasing=True))


def _spread(pulse: Signature) -> float:
    """The root mean square of u² under the waveform's power.

    By Parseval, a small tip errs by that share of a phase u².
    """
    power, u = np.abs(to_numpy(pulse.samples)) ** 2, pulse.edges / max(pulse.duration, 1e-30)
    return float(np.sqrt(power @ np.diff(u**5) / (5 * power @ np.diff(u) + 1e-300)))
