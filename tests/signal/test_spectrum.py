"""The transform of maps on a lattice against the plain sum."""

from dataclasses import replace

import numpy as np
import pytest

from pdgx.backends.select import select_backend
from pdgx.signal.spectrum import SPARE, Axis, transform
from pdgx.voxels.lattice import Lattice


@pytest.mark.parametrize("name", ["numba", "numpy"])
@pytest.mark.parametrize(
    ("counts", "points"),
    [((5, 4, 6), (9, 7, 8)), ((9, 7, 8), (3, 2, 4)), ((1, 6, 5), (1, 4, 11)), ((6, 1, 5), (4, 1, 9))],
)
@pytest.mark.parametrize("chunk_bytes", [2**12, 2**24])
def test_slabs_give_the_plain_sum(name, counts, points, chunk_bytes):
    random, backend = np.random.default_rng(0), replace(select_backend(name, None, "float64"), chunk_bytes=chunk_bytes)
    cell = random.integers(
        np.prod(counts) // 3, np.prod(counts), 60
    )  # the first slabs are empty, and some cells are shared
    maps = random.normal(size=(len(cell), 2, 3, 2)) @ [1, 1j]
    axes = tuple(Axis(np.sort(random.random(n)), count) for n, count in zip(points, counts, strict=True))
    table = transform(backend, Lattice(np.eye(3), np.zeros(3), np.ones(3), counts, cell), axes, maps.__getitem__).table

    index = np.column_stack(np.unravel_index(cell, counts)) - np.array(counts) // 2
    k = np.stack(np.meshgrid(*(axis.points for axis in axes), indexing="ij"), axis=-1).reshape(-1, 3)
    np.testing.assert_allclose(
        table[: len(k)], np.einsum("kv,vcm->kcm", np.exp(2j * np.pi * k @ index.T), maps), atol=1e-10
    )
    assert table[len(k) :].size >= SPARE
    assert np.isfinite(table).all()
