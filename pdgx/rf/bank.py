"""The bank: one table of solves for every voxel, species, slice and flip angle of a pulse.

Under a constant gradient G, a pulse depends on a spin only through its detuning G·r + Δf - carrier, the size of its
B1 and its relaxation. The bank holds quaternions on a grid of the first two, joined by SLERP. What relaxation adds
to the rotation is small and smooth: it is held as a polynomial in the rates, joined by straight lines.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdgx.arrays import Array
from pdgx.compute.backend import Backend
from pdgx.rf.bloch import Spins, TimeSteps, affine_of


@dataclass(frozen=True, eq=False)
class Bank:
    """A pulse on a grid of detunings and scales. Bins are the grid's points, with the scale running fastest."""

    gradient: np.ndarray
    """(3,) in Hz/m."""
    detuning: Array
    """Increasing, in Hz; closer together where the pulse acts."""
    scale: np.ndarray
    """Evenly spaced."""
    rates: tuple[float, float]
    """The R1 and R2 about which relaxation is expanded."""
    quaternions: Array
    """(bins, 4)."""
    relaxation: Array
    """(bins, 48), or (bins, 0) without relaxation: what to add to [A | c] per 1, ΔR1, ΔR2 and ΔR2²."""
    time_steps: int

    def on(self, backend: Backend) -> "Bank":
        """The tables on a device."""
        if backend.xp is np:
            return self
        return replace(self, **{x: backend.array(getattr(self, x)) for x in ("detuning", "quaternions", "relaxation")})


def spins_at(detuning: np.ndarray, scale: np.ndarray, r1: np.ndarray | float, r2: np.ndarray | float) -> Spins:
    """Host spins at the origin, one for each element of the broadcast arguments."""
    detuning, scale, r1, r2 = (each.ravel() for each in np.broadcast_arrays(detuning, scale, r1, r2))
    return Spins(np.zeros((3, len(scale))), detuning, scale + 0j, r1, r2)


def fill_bank(
    host: Backend,
    steps: TimeSteps,
    gradient: np.ndarray,
    detuning: np.ndarray,
    scale: np.ndarray,
    rates: np.ndarray | None,
) -> Bank:
    """Solve a pulse on a grid. `rates` is (2, 2): the range of R1 and of R2; None leaves relaxation out."""
    quaternions = host.rotate(host, steps, spins_at(detuning[:, None], scale, 0.0, 0.0))
    centre, terms = np.zeros(2), np.zeros((0, quaternions.shape[1]))
    if rates is not None:
        centre, half = rates.mean(axis=1), np.maximum(np.ptp(rates, axis=1) * [0.5, 0.43], 0.01)
        middle, faster, lower, higher = (
            host.relax(host, steps, spins_at(detuning[:, None], scale, *(centre + half * move)))
            for move in ((0, 0), (1, 0), (0, -1), (0, 1))
        )
        slopes = [(faster - middle) / half[0], (higher - lower) / (2 * half[1])]
        curvature = (higher + lower - 2 * middle) / (2 * half[1] ** 2)
        terms = np.reshape([middle - affine_of(host, quaternions), *slopes, curvature], (48, -1))
    tables = quaternions.T.copy(), terms.T.copy()
    return Bank(gradient, detuning, scale, (float(centre[0]), float(centre[1])), *tables, len(steps.relaxation) - 2)


def look_up(backend: Backend, bank: Bank, spins: Spins) -> Array:
    """(3, 4, lanes) centre-referenced affine maps, as `pdgx.rf.bloch.solve` gives them."""
    xp, columns = backend.xp, len(bank.scale)
    detuning, size = spins.frequency + backend.array(bank.gradient) @ spins.position, xp.abs(spins.scale)
    row = xp.clip(xp.searchsorted(bank.detuning, detuning) - 1, 0, bank.detuning.shape[0] - 2)
    below, above = xp.take(bank.detuning, row), xp.take(bank.detuning, row + 1)
    place = (size - float(bank.scale[0])) / float(bank.scale[1] - bank.scale[0])
    column = xp.clip(xp.floor(place), 0.0, columns - 2.0)
    along, across = ((detuning - below) / (above - below))[:, None], (place - column)[:, None]
    first = row * columns + xp.astype(column, xp.int64)

    def joined(table: Array, join: Array) -> Array:
        near, far = (
            join(xp.take(table, at, axis=0), xp.take(table, at + 1, axis=0), across) for at in (first, first + columns)
        )
        return xp.matrix_transpose(join(near, far, along))

    affine = affine_of(backend, joined(bank.quaternions, lambda *arguments: slerp(backend, *arguments)))
    if bank.relaxation.shape[1]:
        terms = xp.reshape(joined(bank.relaxation, lambda a, b, t: a + t * (b - a)), (4, 3, 4, -1))
        r1, r2 = spins.r1 - bank.rates[0], spins.r2 - bank.rates[1]
        affine = affine + terms[0, ...] + r1 * terms[1, ...] + r2 * (terms[2, ...] + r2 * terms[3, ...])

    # The phase of B1 turns the map about z: rows first, then columns.
    none = xp.astype(size == 0, size.dtype)
    cosine, sine = (xp.real(spins.scale) + none) / (size + none), xp.imag(spins.scale) / (size + none)
    x, y, z = (affine[i, ...] for i in range(3))
    affine = xp.stack([cosine * x - sine * y, sine * x + cosine * y, z])
    x, y, z, c = (affine[:, i, :] for i in range(4))
    return xp.stack([cosine * x - sine * y, sine * x + cosine * y, z, c], axis=1)


def slerp(backend: Backend, start: Array, end: Array, share: Array) -> Array:
    """(lanes, 4) unit quaternions, a (lanes, 1) `share` of the way along the arc between two."""
    xp = backend.xp
    angle = 2 * xp.asin(xp.sqrt(xp.sum((end - start) ** 2, axis=1, keepdims=True) + 1e-30) / 2)
    return (xp.sin((1 - share) * angle) * start + xp.sin(share * angle) * end) / xp.sin(angle)
