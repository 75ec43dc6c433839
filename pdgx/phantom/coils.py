"""Sensitivities of an array of wire loops."""

import numpy as np

from pdgx.arrays import Array, to_numpy
from pdgx.errors import PdgxError
from pdgx.phantom.fields import as_count, as_number, as_vector, stored_positions
from pdgx.phantom.limits import check_channels

_WIRE = 0.1  # the conductor's width over the loop's radius; it keeps the field finite on the wire


def receive_array(
    positions: Array,
    coils: int = 8,
    *,
    rings: int | None = None,
    radius: float = 0.14,
    length: float = 0.2,
    centre: Array = (0.0, 0.0, 0.0),
) -> np.ndarray:
    """Complex sensitivities (coils, voxels) of circular loops on a cylinder about z, facing its axis.

    Each is Bx + i·By of the loop's quasi-static field. The loops stand in staggered rings, so the maps differ
    along z as well as in plane. At `centre` each has phase 0 and their root sum of squares is 1.
    As `b1`, `maps / sqrt(coils)` gives about the nominal flip angle there when all channels are in phase.

    Args:
        positions: (voxels, 3) in m.
        coils: The number of loops.
        rings: How many rings share them; by default 1 up to three loops, 2 up to 17, and more beyond.
        radius: Of the cylinder, in m.
        length: Of the cylinder, in m.
        centre: Of the cylinder, in m.
    """
    points = to_numpy(stored_positions(positions, "receive_array")) - as_vector(centre, "receive_array: centre")
    coils = as_count(coils, "receive_array: coils")
    check_channels(coils, len(points), "receive_array")
    radius = as_number(radius, "receive_array: radius", positive=True)
    length = as_number(length, "receive_array: length", positive=True)
    if rings is None:
        rings = 1 if coils < 4 else max(2, int(np.sqrt(coils / 2)))
    if as_count(rings, "receive_array: rings") > coils:
        raise PdgxError(f"receive_array: {coils} coils cannot fill {rings} rings; ask for fewer rings.")

    points = np.concatenate([points, np.zeros((1, 3))])
    maps = np.empty((coils, len(points)), complex)
    for ring, members in enumerate(np.array_split(np.arange(coils), rings)):
        height = length * ((ring + 0.5) / rings - 0.5)
        loop_radius = 0.6 * min(2 * np.pi * radius / members.size, length / rings, radius)  # neighbours overlap
        for place, coil in enumerate(members):
            azimuth = 2 * np.pi * (place + ring % 2 / 2) / members.size
            outwards = np.array([np.cos(azimuth), np.sin(azimuth), 0.0])
            field = loop_field(points - radius * outwards - (0, 0, height), -outwards, loop_radius, _WIRE * loop_radius)
            maps[coil] = field[:, 0] + 1j * field[:, 1]
    middle = maps[:, -1:]
    return maps[:, :-1] * (np.exp(-1j * np.angle(middle)) / np.linalg.norm(middle))


def loop_field(offsets: np.ndarray, normal: np.ndarray, radius: float, wire: float) -> np.ndarray:
    """The field (points, 3) of a current loop, in units of µ₀I per m, at `offsets` in m from its centre.

    This is the closed form of the Biot-Savart integral with every squared distance raised by `wire`².
    """
    from scipy.special import ellipe, ellipk

    axial = offsets @ normal
    sideways = offsets - axial[:, None] * normal
    squared = np.einsum("ij,ij->i", sideways, sideways)
    rest = axial**2 + wire**2
    near, far = (radius - np.sqrt(squared)) ** 2 + rest, (radius + np.sqrt(squared)) ** 2 + rest
    first, second = ellipk(1 - near / far), ellipe(1 - near / far)
    scale = 1 / (2 * np.pi * np.sqrt(far))
    along = scale * (first + (radius**2 - squared - rest) / near * second)
    across = scale * axial * ((radius**2 + squared + rest) / near * second - first) / (squared + 1e-12 * radius**2)
    return along[:, None] * normal + across[:, None] * sideways
