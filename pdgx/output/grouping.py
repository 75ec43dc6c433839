"""Sorting values that are equal but for rounding into groups."""

import numpy as np


def cluster(values: np.ndarray, gap: float) -> np.ndarray:
    """Number the values from the smallest up; a new number starts wherever neighbours are more than `gap` apart."""
    order = np.argsort(values, kind="stable")
    numbers = np.zeros(len(values), int)
    numbers[order[1:]] = np.cumsum(np.diff(values[order]) > gap)
    return numbers


def combine(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of integer keys, in order of the first key, then the second and so on."""
    numbers = np.zeros(len(keys[0]), int)
    for key in keys:
        distinct, place = np.unique(key, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + place, return_inverse=True)[1]
    return numbers


def members(groups: np.ndarray) -> list[np.ndarray]:
    """The indices of each group's members, for the groups that have any, in order."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(groups) else []


def occurrence(groups: np.ndarray) -> np.ndarray:
    """For each element, how many of its group come before it."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
