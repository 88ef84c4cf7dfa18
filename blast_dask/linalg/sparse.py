"""Products and sums of a CSR matrix, in compiled loops if they were built and else by SciPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from blast_dask.linalg.dense import Array

try:
    from blast_dask.linalg import _sparse_loops as compiled  # type: ignore[attr-defined]
except ImportError:
    compiled = None


class ColumnMoments(NamedTuple):
    """For each column: how many values are not zero, their sum, and their weighted squares."""

    detected: Array
    sums: Array
    squares: Array


def times(matrix: csr_array, other: Array) -> Array:
    """``matrix @ other`` in float32."""
    if loops := _loops(matrix, other.size):
        return np.asarray(loops.times(_values(matrix, np.float32), other))
    return np.asarray(_single(matrix) @ other.astype(np.float32))


def transposed_times(matrix: csr_array, other: Array) -> Array:
    """``matrix.T @ other`` in float32."""
    if loops := _loops(matrix, other.size):
        return np.asarray(loops.transposed_times(_values(matrix, np.float32), other))
    return np.asarray(_single(matrix).T @ other.astype(np.float32))


def row_sums(matrix: csr_array, squared: bool = False) -> Array:
    """Sum each row's values, or their squares, in float64."""
    if loops := _loops(matrix):
        return np.asarray(loops.row_sums(_values(matrix), squared))
    values = matrix.data.astype(float)
    return np.asarray(_with_values(matrix, values**2 if squared else values).sum(axis=1))


def column_moments(matrix: csr_array, weights: Array) -> ColumnMoments:
    """The sums are in float64, and each row's squares count with its weight."""
    if loops := _loops(matrix):
        weights = np.ascontiguousarray(weights, float)
        return ColumnMoments(*loops.column_moments(_values(matrix), weights))
    values, ones = matrix.data.astype(float), np.ones(len(weights))
    parts = (values != 0, ones), (values, ones), (values**2, weights)
    return ColumnMoments(*(_with_values(matrix, each).T @ by_row for each, by_row in parts))


def scaled_columns(
    matrix: csr_array, columns: Array, scales: Array, kinds: Array | None = None
) -> csr_array:
    """These distinct columns in float32, where row i is multiplied by ``scales[kinds[i]]``.

    Without `kinds`, `scales` is the one row that serves all.
    """
    rows, shape = matrix.shape[0], (matrix.shape[0], len(columns))
    kinds = np.zeros(rows, np.int32) if kinds is None else np.ascontiguousarray(kinds, np.int32)
    scales = np.ascontiguousarray(np.atleast_2d(scales), np.float32)
    places = np.full(matrix.shape[1], -1, np.int32)
    places[columns] = np.arange(len(columns))
    if loops := _loops(matrix, len(columns)):
        return csr_array(loops.select(_values(matrix), places, scales, kinds), shape)
    found = places[matrix.indices]
    kept = np.flatnonzero(found >= 0)
    starts, indices = np.searchsorted(kept, matrix.indptr).astype(np.int32), found[kept]
    factors = scales[np.repeat(kinds, np.diff(starts)), indices]
    return csr_array((matrix.data[kept].astype(np.float32) * factors, indices, starts), shape)


def _loops(matrix: csr_array, work: int = 1) -> Any:
    """The matrix for the compiled loops. None, once it has been checked, if SciPy must do it."""
    if compiled is None or work == 0 or not 0 < matrix.nnz < 2**31:
        if matrix.nnz:
            _check(matrix)
        return None
    starts, indices = (np.ascontiguousarray(a, np.int32) for a in (matrix.indptr, matrix.indices))
    return compiled.Matrix(starts, indices, matrix.shape[1])


def _values(matrix: csr_array, dtype: type | None = None) -> Array:
    is_small = dtype is None and matrix.dtype in (np.uint8, np.uint16)
    return np.ascontiguousarray(matrix.data, matrix.dtype if is_small else np.float32)


def _check(matrix: csr_array) -> None:
    """SciPy's own loops follow any index."""
    inside = matrix.indices.min() >= 0 and matrix.indices.max() < matrix.shape[1]
    if not inside or (np.diff(matrix.indptr) < 0).any() or matrix.nnz > len(matrix.indices):
        raise ValueError("The indices of a sparse matrix do not fit its shape.")


def _single(matrix: csr_array) -> csr_array:
    return _with_values(matrix, matrix.data.astype(np.float32, copy=False))


def _with_values(matrix: csr_array, values: Array) -> csr_array:
    return csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
