"""Small linear algebra, against known answers."""

import numpy as np
import pytest

from blast_dask.blast.mathematics.compressed import GramStudies
from blast_dask.linalg.dense import leading_eigenpairs, orthonormal


@pytest.mark.parametrize("overlap", [0, 0.05, 1e7])
def test_rows_of_any_length_and_overlap_become_an_orthonormal_basis(overlap):
    rows = np.random.default_rng(0).normal(size=(5, 2000))
    rows = (rows + overlap * rows[0]) * np.logspace(-6, 6, 5)[:, None]
    basis = orthonormal([rows.T]).T
    np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-13)
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    np.testing.assert_allclose(units @ basis.T @ basis, units, atol=1e-13)


def test_no_rows_have_an_empty_basis():
    assert orthonormal([np.zeros((7, 0))]).shape == (7, 0)


@pytest.mark.parametrize("size", [30, 1200])
@pytest.mark.parametrize("columns", [0, 1, 3])
def test_products_with_a_gram_matrix(size, columns):
    random = np.random.default_rng(0)
    rows, coordinates = random.normal(size=(size, 20)), random.normal(size=(size, columns))
    found = GramStudies(rows @ rows.T, [10, size - 10]).times(coordinates)
    np.testing.assert_allclose(found, rows @ (rows.T @ coordinates), atol=1e-10, strict=True)


@pytest.mark.parametrize(("size", "count"), [(1, 1), (5, 1), (120, 30), (40, 40), (260, 30)])
@pytest.mark.parametrize("are_tied", [False, True])
def test_the_leading_eigenpairs_are_the_planted_ones(size, count, are_tied):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    planted = np.arange(size, 0, -1) // (40 if are_tied else 1) + 1.0
    given = (matrix := turn * planted @ turn.T).copy()
    values, vectors = leading_eigenpairs(matrix, count)
    np.testing.assert_allclose(values, planted[:count])
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-10)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-10)
    np.testing.assert_array_equal(matrix, given)
