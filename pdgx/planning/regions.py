"""Regions: voxels that lie in the same slices, or equally far outside them, and so share one graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdgx.indexing import alike, distinct, members
from pdgx.rf.bands import passbands
from pdgx.rf.signature import PulseTable
from pdgx.voxels.shape import VoxelShape


class RegionKey(NamedTuple):
    """What names a region. It depends on the sequence alone, and sorts the regions nearest to the slices first."""

    distance: int
    """The sum of the sizes of the grades."""
    slices: tuple[int, ...]
    """The nearest slice of each stack."""
    grades: tuple[int, ...]
    """How far beyond it, and on which side: 0 up to half a slice beyond its edge, then four times as far for each."""

    @property
    def in_a_slice(self) -> bool:
        """Whether some pulse is aimed at the region."""
        return not self.grades or 0 in self.grades


@dataclass(frozen=True, eq=False)
class Stack:
    """The slices along one direction."""

    direction: np.ndarray
    signatures: np.ndarray
    centres: np.ndarray
    """Sorted, m."""
    widths: np.ndarray
    upright: np.ndarray
    """The direction on the scanner's axes. It differs if the phantom turns."""


def find_stacks(pulse_table: PulseTable) -> tuple[Stack, ...]:
    """The slices of all pulses that select along a fixed direction."""
    directed = {i: x for i in range(len(pulse_table.signatures)) if (x := pulse_table.mean_direction(i)) is not None}
    directions, numbers = np.reshape(list(directed.values()), (-1, 3)), np.array(list(directed), int)
    upright = np.reshape([pulse_table.signatures[i].direction for i in directed], (-1, 3))
    leaders, group = alike(np.einsum("sa,sb->sab", upright, upright).reshape(-1, 9), 2e-5)
    stacks = []
    for index, direction in enumerate(directions[leaders]):
        slices = []
        for signature in numbers[group == index]:
            centres, widths, shift = passbands(pulse_table.signatures[signature], direction)
            for carrier in np.unique(pulse_table.frequency[pulse_table.variants_of(signature)]):
                slices += list(zip(centres + shift * carrier, widths, strict=True))
        kept: list[tuple[float, float]] = []
        for centre, width in sorted(slices):
            if not kept or centre - kept[-1][0] > min(width, kept[-1][1]) / 2:
                kept.append((centre, width))
        places, widths = np.array(kept).T
        stacks.append(Stack(direction, numbers[group == index], places, widths, upright[leaders[index]]))
    return tuple(stacks)


def divide(stacks: tuple[Stack, ...], geometry: VoxelShape, position: np.ndarray) -> dict[RegionKey, np.ndarray]:
    """The voxels of each region, nearest to the slices first."""
    slices, grades = np.zeros((2, len(stacks), position.shape[1]), np.int64)
    for number, stack in enumerate(stacks):
        along, upright = stack.direction @ position, stack.upright @ position
        if np.abs(along - upright).max() < geometry.thickness(stack.direction) / 2:
            along = upright  # a slight turn would otherwise cut each layer of voxels in two
        nearest = slices[number] = np.searchsorted((stack.centres[1:] + stack.centres[:-1]) / 2, along)
        beyond = along - stack.centres[nearest]
        gap = np.abs(beyond) - (stack.widths[nearest] + geometry.thickness(stack.direction)) / 2
        grades[number] = np.sign(beyond) * np.ceil(np.log2(np.maximum(2 * gap / stack.widths[nearest], 1.0)) / 2 - 1e-9)
    distance = np.abs(grades).sum(axis=0)
    first, region = distinct(distance, *slices, *grades)
    keys = (RegionKey(int(distance[i]), tuple(slices[:, i].tolist()), tuple(grades[:, i].tolist())) for i in first)
    return dict(zip(keys, members(region), strict=True))
