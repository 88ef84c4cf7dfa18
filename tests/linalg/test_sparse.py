"""Products of CSR matrices against dense ones, and non-negative least squares against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.sparse import csr_array

from blast_dask.linalg import sparse
from blast_dask.linalg.nonnegative import nonnegative_solutions

pytestmark = pytest.mark.usefixtures("loops")


def counts(rows, columns, density=0.3):
    random = np.random.default_rng(0)
    dense = random.integers(1, 200, (rows, columns)) * (random.random((rows, columns)) < density)
    dense[::7] = 0
    return csr_array(dense.astype(np.uint8)), dense.astype(float)


@pytest.mark.parametrize("width", [0, 1, 9, 24, 32, 40, 47, 56, 64, 150])
@pytest.mark.parametrize("shape", [(1, 5), (0, 5), (131, 900)])
def test_products_are_the_dense_ones(shape, width):
    (matrix, dense), random = counts(*shape), np.random.default_rng(1)
    right, left = random.random((shape[1], width)), random.random((width, shape[0])).T
    assert_allclose(sparse.times(matrix, right), dense @ right, rtol=1e-5)
    assert_allclose(sparse.transposed_times(matrix, left), dense.T @ left, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "f4", "f8"])
def test_sums_are_exact(dtype):
    matrix, dense = counts(50, 301)
    matrix = matrix.astype(dtype)
    weights = np.arange(50.0)
    assert_array_equal(sparse.row_sums(matrix), dense.sum(axis=1))
    assert_array_equal(sparse.row_sums(matrix, squared=True), (dense**2).sum(axis=1))
    expected = (dense > 0).sum(axis=0), dense.sum(axis=0), weights @ dense**2
    assert_array_equal(sparse.column_moments(matrix, weights), expected)


def test_columns_come_in_any_order_and_still_multiply():
    (matrix, dense), random = counts(140, 900), np.random.default_rng(1)
    columns, scales, kinds = (
        random.permutation(900)[:700],
        random.random((3, 700)),
        np.arange(140) % 3,
    )
    chosen, expected = sparse.scaled_columns(matrix, columns, scales, kinds), dense[:, columns]
    assert_allclose(chosen.toarray(), expected * scales[kinds], rtol=1e-6)
    right = random.random((700, 60))
    assert_allclose(sparse.times(chosen, right), expected * scales[kinds] @ right, rtol=1e-5)


@pytest.mark.parametrize(
    ("part", "value"), [("indices", -1), ("indices", 30), ("indices", 2**30), ("indptr", 10**6)]
)
def test_damaged_indices_are_not_followed(part, value):
    matrix, _ = counts(20, 30)
    getattr(matrix, part)[5] = value
    for call, *arguments in (
        (sparse.times, np.ones((30, 3))),
        (sparse.transposed_times, np.ones((20, 3))),
        (sparse.column_moments, np.ones(20)),
        (sparse.scaled_columns, np.arange(4), np.ones(4)),
    ):
        with pytest.raises(ValueError, match="indices of a sparse matrix"):
            call(matrix, *arguments)


def test_nonnegative_solutions_are_scipys():
    random = np.random.default_rng(2)
    design = random.random((200, 12)) ** 4
    data = random.standard_normal((70, 12)) @ design.T + random.standard_normal((70, 200))
    expected = np.array([nnls(design, row)[0] for row in data])
    assert 0.2 < (expected == 0).mean() < 0.9
    assert_allclose(nonnegative_solutions(data @ design, design.T @ design), expected, atol=1e-4)
