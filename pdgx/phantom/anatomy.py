"""The shape of the built-in head: which tissue lies at a point.

Lengths here are in mm, in RAS+: x to the subject's right, y to the nose, z to the crown. The plane z = 0 passes
through the lateral ventricles and the deep grey matter.
"""

import numpy as np

AIR, SKIN, FAT, MUSCLE, BONE, CSF, GREY, WHITE, DEEP_GREY = range(9)

Triple = tuple[float, float, float]

# Tissue, centre, half axes and turn about z in degrees, for the right side; the left mirrors it. Later ones win.
_NUCLEI: list[tuple[int, Triple, Triple, float]] = [
    (WHITE, (0, 31, 4), (16, 6, 14), 0),  # front of the corpus callosum
    (WHITE, (0, -31, 4), (18, 7, 14), 0),  # its back
    (DEEP_GREY, (26, 5, -3), (6, 16, 13), 14),  # putamen
    (DEEP_GREY, (14, 17, 2), (5.5, 9, 12), -15),  # head of the caudate nucleus
    (DEEP_GREY, (11, -12, -2), (9, 14, 11), 18),  # thalamus
    (CSF, (8, 20, 5), (3.8, 13, 14), -28),  # frontal horn
    (CSF, (21, -36, 3), (5, 15, 15), 20),  # occipital horn
    (CSF, (10, -5, 19), (7, 33, 7), 10),  # body of the lateral ventricle
    (CSF, (0, -7, -5), (1.8, 12, 11), 0),  # third ventricle
]
_CYST: tuple[Triple, Triple] = ((30, 44, 0), (8.5, 8.5, 12))
_CAPSULE: tuple[Triple, Triple] = ((70, 46, 0), (7.5, 9, 14))


def tissue_labels(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The tissue at each of the points (x, y, z), which are vectors of one length."""
    side = np.abs(x)
    # Each egg is wider at the back. `depth` is close to the distance below the skin.
    across = x / (1 - 0.0011 * y)
    depth = _depth((across, y + 2, z), (0, 0, 0), (78, 97, 82))
    depth = np.maximum(depth, _depth((x, y, z), (0, 36, -56), (56, 57, 58)))  # face
    depth = np.maximum(depth, _depth((x, y, z), (0, -14, -76), (54, 56, 46)))  # neck
    labels = np.select([depth < 0, depth < 2, depth < 7], [AIR, SKIN, FAT], MUSCLE).astype(np.uint8)
    nose = np.abs(z + 20) < 42
    nose &= (y > 85) & (y < 109 - 0.9 * side - 0.005 * np.maximum(z + 36, 0) ** 2 - 0.05 * np.maximum(-z - 42, 0) ** 2)
    labels[nose & (depth < 2)] = SKIN

    floor = z + 52 - 32 / (1 + np.exp(-(y - 18) / 12))  # height above the base of the skull
    inside = np.minimum(_depth((across, y + 2, z), (0, 0, 0), (65, 84, 69)), floor)
    labels[inside > -5] = BONE
    labels[inside > 0] = CSF
    brain = inside > 2
    labels[brain] = _brain(x[brain], y[brain], z[brain], inside[brain] - 2)

    stem = np.hypot(x, y + 16 - 0.1 * (z + 40))
    labels[(z < -45) & (stem < 12) & (depth > 7) & ~brain] = CSF
    labels[(z < -20) & (stem < 11 + 0.08 * (z + 20)) & (depth > 7)] = WHITE
    eye = _depth((side, y, z), (30, 68, -41), (12, 12, 12))
    labels[(eye > -4) & (labels == MUSCLE)] = FAT
    labels[eye > 0] = CSF
    labels[_depth((x, y, z), (0, 52, -55), (9, 26, 16)) > 0] = AIR  # nasal cavity
    labels[(_depth((x, y, z), *_CAPSULE) > 0) & (labels == AIR)] = FAT
    return labels


def _brain(x: np.ndarray, y: np.ndarray, z: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Labels for points that lie `depth` below the brain's surface."""
    side = np.abs(x)
    to_sulcus, sulcus_depth = _sulci(x, y, z)
    to_fluid = np.hypot(to_sulcus, np.maximum(depth - sulcus_depth, 0))
    midline = np.where((np.abs(y) > 39) | (z > 30), np.abs(x - 0.8 * np.sin(y / 6)), np.inf)
    insula = np.hypot(side - 43 + 0.006 * (y - 4) ** 2 + np.sin(y / 2.5), np.maximum(np.hypot(y - 4, z + 4) - 19, 0))
    sylvian = np.hypot(y - 14 - 0.25 * (side - 43), np.maximum(np.maximum(43 - side, np.abs(z + 4) - 16), 0))
    to_fluid = np.minimum(to_fluid + 0.3, np.minimum(midline, np.minimum(insula, sylvian)))
    labels = np.select([to_fluid < 1.1, (to_fluid < 3.8) | (depth < 3.2)], [CSF, GREY], WHITE)
    deep = depth > 12
    points, inner = (side[deep], y[deep], z[deep]), labels[deep]
    for tissue, centre, half_axes, turn in _NUCLEI:
        inner[_depth(points, centre, half_axes, turn) > 0] = tissue
    labels[deep] = inner
    labels[_depth((x, y, z), *_CYST) > 0] = CSF
    return labels


def _sulci(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest sulcus, and how deep it cuts.

    Sulci are the zeros of a sum of waves of one length in scattered directions. The waves are read at the point's
    projection on to the surface, so that the folds run inwards.
    """
    radius = np.maximum(np.sqrt((x / 63) ** 2 + (y / 82) ** 2 + (z / 67) ** 2), 0.05)
    surface = np.stack([x, y, z], axis=1) / radius[:, None] ** 0.8
    order = np.arange(14)
    height, azimuth = (order + 0.5) / order.size, order * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    waves = 2 * np.pi / 25 * np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height], axis=1)
    phase = surface @ waves.T + order**2
    slope = np.linalg.norm(np.cos(phase) @ waves, axis=1)
    distance = np.abs(np.sin(phase).sum(axis=1)) / np.maximum(slope, 0.35) * radius**0.8
    return distance, 11 + 5 * np.sin(surface @ np.array([0.13, 0.17, 0.11]))


def _depth(points: tuple[np.ndarray, ...], centre: Triple, half_axes: Triple, turn: float = 0.0) -> np.ndarray:
    """About how far points lie inside an ellipsoid; negative outside, and exact in sign."""
    x, y, z = (coordinate - middle for coordinate, middle in zip(points, centre, strict=True))
    if turn:
        cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        x, y = cos * x + sin * y, cos * y - sin * x
    a, b, c = half_axes
    level = np.sqrt((x / a) ** 2 + (y / b) ** 2 + (z / c) ** 2) + 1e-9
    slope = np.sqrt((x / a**2) ** 2 + (y / b**2) ** 2 + (z / c**2) ** 2) + 1e-9 / min(half_axes)
    return (1 - level) * level / slope
