"""Choosing columns."""

import numpy as np

from pdgx.compute.pivoting import explaining_columns


def lacking(columns, matrix):
    return np.linalg.norm(matrix - columns @ np.linalg.lstsq(columns, matrix)[0]) ** 2


def test_each_column_is_the_best_that_could_be_added():
    random = np.random.default_rng(0)
    candidates, matrix = (random.normal(size=(20, count, 2)) @ [1, 1j] for count in (12, 50))
    candidates /= np.linalg.norm(candidates, axis=0)
    chosen = explaining_columns(candidates, matrix, np.inf, 6).tolist()
    assert len(chosen) == 6
    for count, column in enumerate(chosen):
        assert column == np.argmin([lacking(candidates[:, [*chosen[:count], each]], matrix) for each in range(12)])


def test_columns_stop_at_the_wanted_energy_and_leave_copies_out():
    candidates, matrix = np.eye(4)[:, [0, 1, 1, 2, 3]], np.diag([1.0, 4.0, 3.0, 2.0])
    assert explaining_columns(candidates, matrix, 24.0, 5).tolist() == [1, 3]
    assert explaining_columns(candidates, matrix, np.inf, 5).tolist() == [1, 3, 4, 0]
