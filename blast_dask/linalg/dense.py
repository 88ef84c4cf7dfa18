"""Small dense linear algebra that the solvers share."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

Array: TypeAlias = NDArray[Any]

_LARGEST_DENSE_PROBLEM, _LARGEST_WHOLE_SPECTRUM = 300, 300
_STRIP_ROWS, _MIRRORED_ROWS = 768, 64
# An eigenvalue this far below the largest is rounding error.
_NUMERICAL_ZERO = 1e-12


class Overflow(ArithmeticError):
    """Products of the data do not fit the floating-point type."""


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of a symmetric matrix, descending, and their vectors."""
    size = len(matrix)
    count = min(count, size)
    if count == 0:
        return np.zeros(0), np.zeros((size, 0))
    # NumPy finds all eigenpairs, in twice the time, but lets tasks on other threads run meanwhile.
    if size <= _LARGEST_WHOLE_SPECTRUM or 4 * count >= size:
        values, vectors = np.linalg.eigh(matrix)
    else:
        # The default driver can come back short when eigenvalues are tied.
        values, vectors = eigh(matrix, subset_by_index=(size - count, size - 1), driver="evx")
    return np.maximum(values[::-1][:count], 0), np.ascontiguousarray(vectors[:, ::-1][:, :count])


def leading_eigenvectors(times: Callable[[Array], Array], size: int, count: int) -> Array:
    """The same vectors, for a positive semi-definite matrix known by its products."""
    if count == 0:
        return np.zeros((size, 0))
    if size > max(_LARGEST_DENSE_PROBLEM, 8 * count):
        operator = LinearOperator((size, size), lambda x: times(x.reshape(-1, 1)), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        try:
            return eigsh(operator, count, which="LA", v0=start, tol=1e-11)[1][:, ::-1].copy()
        except ArpackError:
            pass
    return leading_eigenpairs(times(np.eye(size)), count)[1]


def numerical_rank(values: Array) -> int:
    """How many of these descending eigenvalues are more than rounding error."""
    return int(np.count_nonzero(values > _NUMERICAL_ZERO * values[:1]))


def orthonormal(blocks: Sequence[Array]) -> Array:
    """An orthonormal basis whose first j columns span the blocks' first j, for every j."""
    return np.linalg.qr(np.hstack(blocks))[0]


def share_outside(columns: Array, basis: Array) -> float:
    """The root mean square sine of the angles between columns and an orthonormal basis."""
    squares = squared_norms(columns.T)
    outside = squared_norms((columns - basis @ (basis.T @ columns)).T)[squares > 0]
    return float(np.sqrt(np.mean(outside / squares[squares > 0]))) if outside.size else 0.0


def pseudo_inverse(gram: Array) -> Array:
    """Invert a Gram matrix whose columns may differ greatly in length."""
    if gram.size == 0:
        return gram
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    outer = np.outer(lengths, lengths)
    return np.linalg.pinv(gram / outer, 1e-10, hermitian=True) / outer


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """The slices of pieces of these sizes, laid end to end."""
    edges = [0, *itertools.accumulate(sizes)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def as_slice(positions: Array) -> Any:
    """Give a run of positions as a slice, which selects without a copy, and others as they are."""
    is_run = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions


def joined(pieces: Sequence[Array], axis: int = 0) -> Array:
    """Concatenate the pieces, without copying a lone one."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)


def add_gram(strips: list[Array], rows: Array) -> None:
    """Add ``rows @ rows.T`` to strips of rows that stop at the diagonal, or to an empty list.

    Products have the precision of `rows`, and their sums are in float64.
    """
    for at, start in enumerate(range(0, len(rows), _STRIP_ROWS)):
        own = rows[start : start + _STRIP_ROWS]
        product = np.empty((len(own), start + len(own)), rows.dtype)
        np.matmul(own, rows[:start].T, out=product[:, :start])
        np.matmul(own, own.T, out=product[:, start:])
        if at == len(strips):
            strips.append(product)
        else:
            strips[at] = strips[at].astype(float, copy=False)
            strips[at] += product


def from_strips(strips: Sequence[Array], dtype: DTypeLike = float) -> Array:
    """The whole symmetric matrix, from what the strips hold on and below the diagonal."""
    size = strips[-1].shape[1]
    whole = np.empty((size, size), dtype)
    for strip, span in zip(strips, consecutive([len(s) for s in strips]), strict=True):
        whole[span, : span.stop] = strip
    # Mirrored in bands that fit the cache.
    is_above = np.triu(np.ones((_MIRRORED_ROWS, _MIRRORED_ROWS), bool), 1)
    for start in range(0, size, _MIRRORED_ROWS):
        rows = slice(start, start + _MIRRORED_ROWS)
        whole[:start, rows], square = whole[rows, :start].T, whole[rows, rows]
        np.copyto(square, square.T, where=is_above[: len(square), : len(square)])
    return whole


def relative_change(gram: Array) -> float:
    """‖AA' − BB'‖ / ‖BB'‖ in the Frobenius norm, from the Gram matrix of [A B]."""
    half = len(gram) // 2
    old, new, cross = gram[:half, :half], gram[half:, half:], gram[:half, half:]
    squared = np.sum(old**2) + np.sum(new**2) - 2 * np.sum(cross**2)
    return float(np.sqrt(max(squared, 0) / np.sum(new**2))) if new.any() else 0.0


def squared_norms(matrix: Array) -> Array:
    """The squared length of each row."""
    return np.einsum("...k,...k->...", matrix, matrix)
