"""The batched Bloch-McConnell equations of water and the pools that exchange with it.

Pool 0 of every result is the water, and magnetisations are in units of the water's equilibrium value. A state lists Mx
of the mobile pools, then their My, then their Mz, then the semisolids' Mz. Maps and generators of states are affine:
(states, states + 1, lanes), with the constant in the last column.

A pulse becomes segments of constant field, each an exact exponential, so stiff exchange and long pulses need no short
steps. A time step over which the fields vary is two segments with the same zeroth and first moments: the fourth-order
commutator-free Magnus method (Blanes and Moan, Appl. Numer. Math. 56, 1519, 2006).
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.compute.backend import Backend
from pdgx.phantom.lineshapes import absorption
from pdgx.rf.bloch import Spins
from pdgx.rf.exchange_steps import PoolSteps
from pdgx.voxels.pools import PoolLanes

TAYLOR_NORM, TAYLOR_DEGREE = 0.5, 12
"""Generators are halved down to this Frobenius norm, where a series of this degree is exact to rounding."""
MOST_GROWTH = 1.0
"""The limit on the exponent of a negative excess, so that steps which are far too long do not overflow."""


@dataclass(frozen=True, eq=False)
class Equations:
    """What differs between the lanes of a pulse. The lane is the last axis of each field."""

    generator: Array
    """(states, states + 1, lanes): relaxation, exchange and all precession but the gradients', in 1/s."""
    position: Array
    scale: Array
    saturation: Array
    """(lines, semisolids, lanes): the exponent of saturation for each unit of ∫|b|² dt."""
    turns: Array
    """(2, mobile pools, lanes) cycles about z, before and after the pulse."""


def solve_pool_steps(backend: Backend, steps: PoolSteps, spins: Spins, pools: PoolLanes, relaxation: bool) -> Array:
    """(to, from, 3, 4, lanes) affine maps between the pools, with the constant in the blocks from the water.

    The water's free precession is undone up to the centre from both ends. Without `relaxation` there is no exchange
    either, and each pool's own precession is undone. A semisolid's offset counts from the carrier, whatever the
    waveform's own modulation.
    """
    xp, count, mobile = backend.xp, len(pools.lineshapes) + 1, len(pools.mobile) + 1
    states, lanes = 2 * mobile + count, spins.frequency.shape[0]
    blank = states * (states + 1)
    source = np.full((count, count, 3, 4), blank)
    order = [0, *(row + 1 for row in pools.mobile + pools.semisolid)]
    places = [(pool, axis) for axis in range(3) for pool in order[: count if axis == 2 else mobile]]
    for entry, ((to, row), (origin, column)) in enumerate(itertools.product(places, [*places, (0, 3)])):
        source[to, origin, row, column] = entry
    operation = backend.propagate_pools
    width = max(backend.chunk_bytes // (8 * (source.size + 4 * len(steps.gradients) * len(pools.semisolid))), 1)
    parts = []
    for start in range(0, max(lanes, 1), width):
        part = slice(start, min(start + width, lanes))
        equations = _equations(backend, steps, _some_lanes(spins, part), _some_lanes(pools, part), relaxation)
        entries = xp.reshape(operation(backend, steps, equations), (blank, part.stop - start))
        parts.append(backend.take(xp.concat([entries, xp.zeros_like(entries[:1, :])]), source.ravel()))
    return xp.reshape(parts[0] if len(parts) == 1 else xp.concat(parts, axis=1), (*source.shape, lanes))


def _some_lanes(holder: Any, part: slice) -> Any:
    return type(holder)(*(each if isinstance(each, tuple) else each[..., part] for each in vars(holder).values()))


def _equations(backend: Backend, steps: PoolSteps, spins: Spins, pools: PoolLanes, relaxation: bool) -> Equations:
    xp, zero = backend.xp, backend.xp.zeros_like(spins.frequency)
    shifts = [zero, *(pools.shift[row, :] for row in pools.mobile)]
    across = exchange_entries(spins.r2, pools.r2, pools, pools.mobile) if relaxation else {}
    entries = _real_form(across, [spins.frequency + shift for shift in shifts])
    if relaxation:
        along = _longitudinal(spins.r1, pools, pools.mobile + pools.semisolid)
        entries |= {(2 * len(shifts) + row, 2 * len(shifts) + column): each for (row, column), each in along.items()}
    generator = _matrix(backend, entries, 2 * len(shifts) + len(pools.lineshapes) + 1)

    ends = backend.array(steps.ends)
    undone = spins.frequency + xp.stack([zero] * len(shifts) if relaxation else shifts)
    turns = (ends[:, :3] @ spins.position)[:, None, :] + ends[:, 3:, None] * undone
    offset = backend.array(steps.gradients) @ spins.position + spins.frequency
    lines = [
        absorption(str(pools.lineshapes[row]), 2 * math.pi * (offset + pools.shift[row, :]), 1 / pools.r2[row, :])
        for row in pools.semisolid
    ]
    saturation = xp.stack(lines, axis=1) if lines else offset[:, None, :][:, :0, :]
    power = 4 * math.pi**3 * xp.real(spins.scale * xp.conj(spins.scale))
    # A checkpoint may not read an array together with one computed from it, so these two are copied.
    return Equations(generator, 1 * spins.position, 1 * spins.scale, saturation * power, turns)


def exchange_entries(water: Array, own: Array, pools: PoolLanes, rows: list[int]) -> dict[tuple[int, int], Array]:
    """The entries of the generator of decay and exchange among the water and some pools."""
    entries = {(0, 0): -water}
    for place, row in enumerate(rows, 1):
        rate = pools.rate[row, :]
        entries[0, place], entries[place, 0] = rate, rate * pools.fraction[row, :]
        entries[0, 0], entries[place, place] = entries[0, 0] - entries[place, 0], -own[row, :] - rate
    return entries


def _longitudinal(r1: Array, pools: PoolLanes, rows: list[int]) -> dict[tuple[int, int], Array]:
    """`exchange_entries` for Mz, with the recovery."""
    recovery = [r1, *(pools.r1[row, :] * pools.fraction[row, :] for row in rows)]
    return exchange_entries(r1, pools.r1, pools, rows) | {
        (place, len(recovery)): each for place, each in enumerate(recovery)
    }


def _real_form(across: dict[tuple[int, int], Array], frequencies: list[Array]) -> dict[tuple[int, int], Array]:
    """The entries for Mx and My, from those of decay and exchange and each mobile pool's frequency."""
    count = len(frequencies)
    entries = across | {(count + row, count + column): each for (row, column), each in across.items()}
    for pool, frequency in enumerate(frequencies):
        entries[count + pool, pool], entries[pool, count + pool] = 2 * math.pi * frequency, -2 * math.pi * frequency
    return entries


def _matrix(backend: Backend, entries: dict[tuple[int, int], Array], states: int) -> Array:
    """(states, states + 1, lanes), zero but for the entries."""
    xp = backend.xp
    zero = xp.zeros_like(next(iter(entries.values())))
    flat = xp.stack([entries.get((row, column), zero) for row in range(states) for column in range(states + 1)])
    return xp.reshape(flat, (states, states + 1, zero.shape[0]))


def propagate_pools(backend: Backend, steps: PoolSteps, equations: Equations) -> Array:
    """(states, states + 1, lanes) the map of the states across a pulse. A hot operation."""
    xp, (states, _, lanes), mobile = backend.xp, equations.generator.shape, equations.turns.shape[1]
    size, count = states + 1, len(steps.precession)
    x, y, z = np.arange(3 * mobile).reshape(3, mobile)
    about = np.zeros((3, size, size))
    about[0, z, y] = about[1, x, z] = about[2, y, x] = 2 * math.pi
    about -= about.transpose(0, 2, 1)
    semisolids, identity = backend.array(np.eye(size)[3 * mobile : states]), backend.array(np.eye(size))
    about_x, about_y, about_z = map(backend.array, about)
    block = max(backend.chunk_bytes // (256 * size * size * max(lanes, 1)), 1)

    def advance(total: Array, first: int, last: int) -> tuple[Array, list[Array]]:
        generator = _square(backend, equations.generator)
        saturation = xp.permute_dims(equations.saturation, (0, 2, 1))
        for start in range(first * block, last * block, block):
            part = slice(start, min(start + block, count))
            area, precession = steps.area[part][:, None], backend.array(steps.precession[part])
            field = (area * equations.scale)[..., None, None]
            own, other = (backend.take(saturation, line) @ semisolids for line in steps.line[part].T)
            energy = xp.real(area * xp.conj(area)) * backend.array(steps.inverse_duration[part, None])
            exponent = precession[:, 3:, None, None] * generator + xp.real(field) * about_x + xp.imag(field) * about_y
            exponent = exponent + (precession[:, :3] @ equations.position)[..., None, None] * about_z
            maps = _exponential(backend, exponent - (energy[..., None] * own)[..., None] * identity)
            growth = -0.5 * (steps.excess[part, :1, None] * own + steps.excess[part, 1:, None] * other)
            kept = xp.exp(xp.clip(growth, max=MOST_GROWTH))
            for each in xp.unstack(kept[..., None] * maps * kept[..., None, :]):
                total = each @ total
        return total, []

    def turn(cycles: Array) -> Array:
        angle = 2 * math.pi * cycles.mT
        rows = backend.array(np.eye(size)[x] + np.eye(size)[y])
        cosine, sine = ((each @ rows)[..., None] for each in (xp.cos(angle) - 1, xp.sin(angle)))
        return (1 + cosine) * identity + sine * about_z / (2 * math.pi)

    before, after = map(turn, xp.unstack(equations.turns))
    total, _ = backend.in_stretches(advance, before, 0, -(-count // block), reads=(steps, equations))
    return xp.permute_dims((after @ total)[:, :states, :], (1, 2, 0))


def _square(backend: Backend, generator: Array) -> Array:
    """(lanes, states + 1, states + 1), with the constant as a last state."""
    xp = backend.xp
    return xp.permute_dims(xp.concat([generator, xp.zeros_like(generator[:1, ...])]), (2, 0, 1))


def _exponential(backend: Backend, exponent: Array) -> Array:
    """exp of (…, n, n) by scaling and squaring. It squares exp − 1, so small exponents survive beside large ones."""
    xp, identity = backend.xp, backend.array(np.eye(exponent.shape[-1]))
    norm = math.sqrt(np.nanmax(to_numpy(xp.sum(exponent * exponent, axis=(-2, -1))), initial=0.0))
    squarings = max(math.frexp(norm / TAYLOR_NORM)[1], 0)
    exponent = exponent / 2.0**squarings
    change = exponent / TAYLOR_DEGREE
    for degree in range(TAYLOR_DEGREE - 1, 0, -1):
        change = (exponent + exponent @ change) / degree
    for _ in range(squarings):
        change = 2 * change + change @ change
    return identity + change


def exponentials(backend: Backend, generator: Array, times: np.ndarray) -> Array:
    """(times, states, states + 1, lanes) the maps of a constant generator over host durations. A hot operation."""
    xp, square = backend.xp, _square(backend, generator)
    block = max(backend.chunk_bytes // (32 * max(math.prod(square.shape), 1)), 1)

    def over(square: Array, times: np.ndarray) -> Array:
        maps = _exponential(backend, backend.array(times[:, None, None, None]) * square)
        return xp.permute_dims(maps[..., :-1, :], (0, 2, 3, 1))

    starts = range(0, max(len(times), 1), block)
    return xp.concat([backend.checkpoint(over, square, times[start : start + block]) for start in starts])


def free_pools(backend: Backend, r1: Array, r2: Array, pools: PoolLanes, times: np.ndarray) -> tuple[Array, Array]:
    """The maps of relaxation and exchange over (times,) host durations.

    The first is (times, to, from, lanes) complex, and acts on Mx + i·My without the water's own precession. The second
    is (times, to, from + 1, lanes), and acts on Mz with the recovery in its last column.
    """
    xp, count, mobile = backend.xp, len(pools.lineshapes) + 1, len(pools.mobile) + 1
    times, operation = np.asarray(times, float), backend.exponentials
    longitudinal = operation(backend, _matrix(backend, _longitudinal(r1, pools, list(range(count - 1))), count), times)
    if mobile == 1:
        maps = xp.astype(xp.exp(-backend.array(times[:, None, None, None]) * r2), xp.complex128)
    else:
        shifts = [xp.zeros_like(r2), *(pools.shift[row, :] for row in pools.mobile)]
        entries = _real_form(exchange_entries(r2, pools.r2, pools, pools.mobile), shifts)
        maps = operation(backend, _matrix(backend, entries, 2 * mobile), times)
        maps = maps[:, :mobile, :mobile, :] + 1j * xp.astype(maps[:, mobile:, :mobile, :], xp.complex128)
    return with_semisolids(backend, with_semisolids(backend, maps, pools, 1), pools, 2), longitudinal


def with_semisolids(backend: Backend, values: Array, pools: PoolLanes, axis: int) -> Array:
    """Values of the water and the mobile pools along an axis, with zeros in the semisolids' places."""
    if not pools.semisolid:
        return values
    xp, places = backend.xp, np.full(len(pools.lineshapes) + 1, len(pools.mobile) + 1)
    places[[0, *(row + 1 for row in pools.mobile)]] = np.arange(len(pools.mobile) + 1)
    zero = xp.zeros_like(values[(*[slice(None)] * axis, slice(1), ...)])
    return backend.take(xp.concat([values, zero], axis=axis), places, axis)
