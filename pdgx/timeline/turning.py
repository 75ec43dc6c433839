"""Rigid motion as a change of the sequence: in the object's frame the gradients turn, and all spins gain one phase."""

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.indexing import expand
from pdgx.phantom.motion import Motion
from pdgx.sequence.model import Gradient
from pdgx.sequence.moments import ramp_at
from pdgx.timeline.encoding import encode

_WITHIN_A_PIECE = 1 / 60
"""The error of the moment within a piece, per change of its slope and cube of its length, if its area is exact."""
_BLOCK, _PIECES = 2**16, 2**14
"""Times whose phases are worked out together, and pieces of the gradients that are turned together."""


def ramps(gradients: tuple[Gradient, ...], times: np.ndarray) -> np.ndarray:
    """(2, times, 3) the gradient and its slope, just after each time."""
    unused = np.zeros((2, len(times)))
    return np.stack([ramp_at(each, times) if len(each.times) > 1 else unused for each in gradients], axis=-1)


def turned_gradients(gradients: tuple[Gradient, ...], motion: Motion, slack: float) -> tuple[Gradient, ...]:
    """R(t)ᵀ·G(t) for a host `motion`, with moments that are good to `slack` cycles/m."""
    corners = np.unique(np.concatenate([each.times for each in gradients]))
    if motion.rotation is None or len(corners) < 2:
        return gradients
    edges = np.union1d(corners, motion.knots(corners[0], corners[-1]))
    blocks = [_turned(gradients, motion, slack, edges[i : i + _PIECES + 1]) for i in range(0, len(edges) - 1, _PIECES)]
    times = np.maximum.accumulate(np.concatenate([each for each, _ in blocks]))
    return tuple(Gradient(times, np.concatenate([seen[:, axis] for _, seen in blocks])) for axis in range(3))


def _turned(
    gradients: tuple[Gradient, ...], motion: Motion, slack: float, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners and (corners, 3) values of the turned gradients, between `edges` that leave out no bend."""
    (value, slope), width = ramps(gradients, edges[:-1]), np.diff(edges)
    angle = np.linalg.norm(np.diff(motion.rotation_at(edges), axis=0), axis=1)
    bend = angle * (np.linalg.norm(slope, axis=1) * width + np.linalg.norm(value, axis=1) * angle / 2) * width
    parts = np.maximum(np.ceil(np.cbrt(_WITHIN_A_PIECE * bend / slack)), 1).astype(np.int64)
    piece, part = expand(parts * (value.any(axis=1) | slope.any(axis=1)))
    if not len(piece):
        return edges[[0, -1]], np.zeros((2, 3))
    share = (part[:, None] + [0.0, 0.5, 1.0]) / parts[piece, None]
    times = edges[piece, None] * (1 - share) + edges[piece + 1, None] * share
    played = value[piece, None] + slope[piece, None] * (share * width[piece, None])[..., None]
    seen = np.einsum("tab,ta->tb", motion.matrices_at(times.ravel()), played.reshape(-1, 3)).reshape(-1, 3, 3)
    seen[:, 1] += (2 * seen[:, 1] - seen[:, 0] - seen[:, 2]) / 6  # which gives each piece the area of Simpson's rule
    # Each piece starts from zero and ends there, unless it touches its neighbour.
    apart = times[1:, 0] > times[:-1, 2]
    kept = np.column_stack([np.append(True, apart), np.ones((len(times), 3), bool), np.append(apart, True)])
    return times[:, [0, 0, 1, 2, 2]][kept], np.pad(seen, ((0, 0), (1, 1), (0, 0)))[kept]


def levers(gradients: tuple[Gradient, ...], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two (pieces, 3) moments. A spin that goes straight from a to b over a piece gains first·a + second·b cycles."""
    pieces = encode(gradients, edges[:-1], edges[1:])
    first = pieces.k_integral / np.maximum(pieces.duration, 1e-300)[:, None]
    return first, pieces.moment - first


def with_phase(backend: Backend, signal: Array, cycles: np.ndarray) -> Array:
    """The (samples, columns) signal turned by (samples,) cycles. A NumPy array is changed in place, to save memory."""
    if not isinstance(signal, np.ndarray):
        return signal * backend.phasor(backend.array(cycles[:, None]))
    for first in range(0, len(cycles), _BLOCK):
        signal[first : first + _BLOCK] *= backend.phasor(cycles[first : first + _BLOCK, None])
    return signal


def common_phase(
    gradients: tuple[Gradient, ...], turned: tuple[Gradient, ...], motion: Motion, start: float, times: np.ndarray
) -> np.ndarray:
    """The cycles that the object's origin gains under a rigid host `motion`, from `start` to each of some rising
    times."""
    cycles, total = np.zeros(len(times)), 0.0
    for first in range(0, len(times), _BLOCK):
        own = times[first : first + _BLOCK]
        edges = np.union1d(np.append(start, own), motion.knots(start, own[-1]))
        (before, after), shift = levers(gradients, edges), motion.shift_at(edges)
        gained = np.append(0.0, np.cumsum(np.sum(before * shift[:-1] + after * shift[1:], axis=1)))
        if motion.rotation is not None and np.any(motion.centre):
            seen = encode(turned, np.full(len(edges), edges[0]), edges).moment
            gained += (np.cumsum(np.vstack([np.zeros(3), before + after]), axis=0) - seen) @ motion.centre
        cycles[first : first + _BLOCK] = (
            total + gained[np.searchsorted(edges, own)] - gained[np.searchsorted(edges, start)]
        )
        start, total = own[-1], cycles[first + len(own) - 1]
    return cycles
