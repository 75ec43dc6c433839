"""Choosing a few columns of a matrix that span all the others."""

from collections.abc import Callable

import numpy as np

_NEARLY_SPANNED = 0.02
"""The share of a column's energy below which it has nothing to add."""


def pivoted_cholesky(
    overlaps: Callable[[int], np.ndarray], energy: np.ndarray, enough: Callable[[np.ndarray], bool], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` columns, and the (chosen, columns) weights with which they give every column.

    `overlaps(i)` is row i of the Gram matrix, and `energy` its diagonal. Columns are chosen, at least one, until
    `enough` accepts the energy that each column still lacks.
    """
    missing, floor = np.array(energy, float), 1e-14 * float(np.max(energy))
    chosen: list[int] = []
    factor = np.zeros((min(most, len(missing)), len(missing)), overlaps(0).dtype)
    while not chosen or (len(chosen) < len(factor) and missing.max() > floor and not enough(missing)):
        # The rounding keeps noise from deciding between equals.
        pivot, rank = int(np.argmax(np.round(missing / max(missing.max(), 1e-300), 6))), len(chosen)
        row = overlaps(pivot) - factor[:rank, pivot].conj() @ factor[:rank]
        factor[rank] = row / np.sqrt(missing[pivot]) if missing[pivot] > 0 else np.arange(len(missing)) == pivot
        chosen.append(pivot)
        missing = np.maximum(missing - np.abs(factor[rank]) ** 2, 0.0)
        missing[chosen] = 0.0
    factor = factor[: len(chosen)]
    return np.array(chosen), np.linalg.solve(np.triu(factor[:, chosen]), factor)


def spanning_columns(matrix: np.ndarray, error: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """`pivoted_cholesky` for the columns of `matrix`, until what they lack has a Frobenius norm below `error`."""
    rows = np.ascontiguousarray(matrix.T, complex)
    energy = np.sum(rows.real**2 + rows.imag**2, axis=1)
    return pivoted_cholesky(lambda i: rows @ rows[i].conj(), energy, lambda missing: missing.sum() <= error**2, most)


def explaining_columns(candidates: np.ndarray, matrix: np.ndarray, wanted: float, most: int) -> np.ndarray:
    """At most `most` of some unit columns, each time the one that explains most of the energy of `matrix`, until that
    is the `wanted` energy or the rest of them are nearly spanned."""
    rows = candidates.conj().T
    shared = (rows @ matrix).astype(complex)
    gram, power = (rows @ candidates).astype(complex), shared @ shared.conj().T
    chosen: list[int] = []
    while len(chosen) < most and wanted > 0 and (fresh := gram.diagonal().real > _NEARLY_SPANNED).any():
        gain = power.diagonal().real * fresh / np.maximum(gram.diagonal().real, _NEARLY_SPANNED)
        pivot = int(np.argmax(np.round(gain / (gain.max() + 1e-300), 5) + fresh))
        share = gram[:, pivot] / gram[pivot, pivot].real
        moved = np.outer(share, power[pivot] - share.conj() * (power[pivot, pivot].real / 2))
        gram, power, wanted = gram - np.outer(share, gram[pivot]), power - moved - moved.conj().T, wanted - gain[pivot]
        chosen.append(pivot)
    return np.array(chosen, np.int64)
