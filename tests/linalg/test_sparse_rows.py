"""The passes over sparse counts, compiled and not, against dense NumPy."""

import anndata
import h5py
import numpy as np
import pytest
from scipy import sparse

import blast_dask as bd
from blast_dask.linalg import sparse_rows


def odd_counts(seed):
    """Rows of every length, with counts on both sides of the table's end, and fractions."""
    random = np.random.default_rng(seed)
    kinds = np.float32([1, 1, 1, 2, 3, 31, 32, 33, 0.25, 2.5, 1e-30, 2**23 + 1, 2**24 + 2, 7e4])
    values = random.choice(kinds[: 5 + 9 * (seed % 2)], (41, 40))
    return values * (random.random((41, 40)) < np.linspace(0, 1, 41)[:, None])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("index_type", ["i4", "i8"])
def test_sums_and_logs_are_those_of_the_dense_matrix(loops, seed, index_type):
    values, random = odd_counts(seed), np.random.default_rng(seed)
    block = sparse.csr_array(values)
    block.indices, block.indptr = block.indices.astype(index_type), block.indptr.astype(index_type)
    block.data[3] = values[*(each[3] for each in values.nonzero())] = 0
    for part in (block.data, block.indices, block.indptr):
        part.flags.writeable = False
    factors = random.uniform(0.5, 9, len(values)).astype("f")
    logs = np.log1p(values * factors[:, None])

    np.testing.assert_allclose(sparse_rows.row_sums(block), values.sum(1, float), rtol=1e-14)
    expected = [(values > 0).sum(0), logs.sum(0, float), (logs.astype(float) ** 2).sum(0)]
    np.testing.assert_allclose(sparse_rows.sums_of_scaled_logs(block, factors), expected, 1e-14)
    chosen, targets = random.permutation(40)[:25], np.full(40, -1, "i4")
    targets[chosen], out = np.arange(25), np.full((41, 25), np.nan, "f")
    sparse_rows.fill_scaled_logs(out, block, factors, targets)
    assert np.array_equal(out, logs[:, chosen])


def test_a_band_with_no_counts_gives_zeros(loops):
    block, factors, out = sparse.csr_array((3, 4), dtype="f"), np.ones(3, "f"), np.ones((3, 4), "f")
    sparse_rows.fill_scaled_logs(out, block, factors, np.arange(4, dtype="i4"))
    assert not out.any()
    assert not sparse_rows.sums_of_scaled_logs(block, factors).any()
    assert not sparse_rows.row_sums(block).any()


@pytest.mark.parametrize(
    ("part", "value"), [("indices", -1), ("indices", 40), ("indptr", -5), ("indptr", 10**6)]
)
def test_the_loops_refuse_to_reach_outside_their_arrays(compiled, part, value):
    block, factors = sparse.csr_array(odd_counts(0)), np.ones(41, "f")
    getattr(block, part)[20] = value
    with pytest.raises(ValueError, match="sparse matrix"):
        sparse_rows.sums_of_scaled_logs(block, factors)
    with pytest.raises(ValueError, match="sparse matrix"):
        sparse_rows.fill_scaled_logs(
            np.empty((41, 40), "f"), block, factors, np.arange(40, dtype="i4")
        )


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
@pytest.mark.parametrize("fault", ["unsorted", "repeated", "outside"])
@pytest.mark.parametrize("row", [10, 40])
def test_a_file_whose_rows_are_not_in_order(fault, row, tmp_path):
    block, path = sparse.csr_matrix(odd_counts(0)), tmp_path / "cells.h5ad"
    anndata.AnnData(block).write_h5ad(path)
    at = block.indptr[row] + 1
    first, second = block.indices[at : at + 2]
    changed = {"unsorted": [second, first], "repeated": [first, first], "outside": [first, 40]}
    block.indices[at : at + 2] = changed[fault]
    with h5py.File(path, "a") as file:
        file["X/indices"][:] = block.indices
    if fault == "outside":
        with pytest.raises(bd.BlastError, match="index out of range"):
            bd.prepare({"a": path}, None, counts=True)
        return
    sources = (path, anndata.AnnData(block.toarray()))
    found, expected = (bd.prepare({"a": each}, None, counts=True) for each in sources)
    assert found.equals(expected)


@pytest.mark.parametrize(("count", "index"), [("u1", "u2"), ("u2", "i4"), ("u4", "u2")])
def test_logs_of_stored_counts(loops, count, index):
    random = np.random.default_rng(0)
    values = random.integers(1, 60, (9, 30)) * (random.random((9, 30)) < 0.4)
    values[[0, 8]], values[2], values[3, 4] = 0, values[2] > 0, np.iinfo(count).max // 256 + 200
    matrix, factors = sparse.csr_array(values), random.uniform(0.1, 2, 9).astype("f4")
    columns, targets = [4, 0, 29, 7], np.full(30, -1, np.int32)
    targets[columns] = range(4)
    counts = sparse_rows.CsrArrays(
        matrix.data.astype(count), matrix.indices.astype(index), matrix.indptr
    )
    expected, dense = np.log1p(values * factors[:, None])[:, columns], np.ones((9, 4), "f4")
    sparse_rows.fill_selected_logs(dense, counts, factors, targets)
    for found in (dense, sparse_rows.selected_logs(counts, factors, targets, 4).toarray()):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
