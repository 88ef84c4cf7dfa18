"""The logs of sparse counts, once each row is scaled.

These passes take most of the time for single-cell data. Nearly all counts are small and whole, so
the compiled loops, where they are installed, look a row's few distinct logs up in a table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.linalg.sparse import column_moments, row_sums, scaled_columns
from blast_dask.sizes import SIZES

try:
    from blast_dask.linalg import _sparse_rows as compiled  # type: ignore[attr-defined]
except ImportError:
    compiled = None

__all__ = ["row_sums"]

_TABLED_COUNTS = 2**5
_EXAMINED_COUNTS, _EXAMINED_ROWS = 2**10, 64


class CsrArrays(NamedTuple):
    """A CSR matrix in the types that it is stored in, which SciPy would first widen."""

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[np.int32]


def moved_columns(
    block: sparse.csr_array, targets: NDArray[np.int32], width: int
) -> sparse.csr_array:
    """Put each column at a target of its own, and leave out those with -1."""
    columns = np.empty(width, np.intp)
    columns[targets[targets >= 0]] = np.flatnonzero(targets >= 0)
    return scaled_columns(block, columns, np.ones(width))


def _table(factors: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.log1p(factors[:, None] * np.arange(_TABLED_COUNTS, dtype=np.float32))


def _suits_loops(block: sparse.csr_array) -> bool:
    """Many large or fractional counts would cost more afterwards than the loops save."""
    some = block.data[:: max(1, block.nnz // _EXAMINED_COUNTS)]
    others = np.count_nonzero((some >= _TABLED_COUNTS) | (some != np.floor(some)))
    return compiled is not None and bool(others <= SIZES.most_untabled_share * len(some))


def _left_by(
    loop: Callable[..., int], block: sparse.csr_array, factors: NDArray[np.float32], *arguments: Any
) -> tuple[NDArray[np.intp], NDArray[np.int32], NDArray[np.float32]]:
    """Run a compiled loop. Returns the rows, columns and logs of the counts that are not tabled."""
    counts, columns = np.ascontiguousarray(block.data), np.ascontiguousarray(block.indices, "i4")
    pointers, others = block.indptr.astype(np.intp), np.empty(block.nnz, np.intp)
    others = others[: loop(counts, columns, pointers, _table(factors), others, *arguments)]
    rows = np.repeat(np.arange(block.shape[0]), np.diff(np.searchsorted(others, pointers)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return rows, columns[others], np.log1p(counts[others] * factors[rows])


def scaled_logs(block: sparse.csr_array, factors: NDArray[np.float32]) -> NDArray[np.float32]:
    """Give log1p of each stored value times its row's factor."""
    logs = np.repeat(factors, np.diff(block.indptr))
    logs *= block.data
    # Features that are no genes may hold anything, and are dropped later.
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.log1p(logs, out=logs)


def fill_scaled_logs(
    out: NDArray[np.float32],
    block: sparse.csr_array,
    factors: NDArray[np.float32],
    targets: NDArray[np.int32],
) -> None:
    """Put the `scaled_logs` of each column at its target in `out`. Those with -1 are left out."""
    if _suits_loops(block):
        lines, columns, logs = _left_by(compiled.place_logs, block, factors, targets, out)
        places = targets[columns]
        out[lines[places >= 0], places[places >= 0]] = logs[places >= 0]
    else:
        moved = moved_columns(block, targets, out.shape[1])
        moved.data = scaled_logs(moved, factors)
        moved.toarray(out=out)


def selected_logs(
    counts: CsrArrays, factors: NDArray[np.float32], targets: NDArray[np.int32], width: int
) -> sparse.csr_array:
    """The `scaled_logs` of whole counts, with their columns moved as by `moved_columns`."""
    data, indices, pointers = counts
    if compiled is None or not len(data):
        parts = data.astype(np.float32), indices.astype(np.int32), pointers
        block = moved_columns(sparse.csr_array(parts, (len(factors), len(targets))), targets, width)
        block.data = scaled_logs(block, factors)
        return block
    logs, places = np.empty(len(data), np.float32), np.empty(len(data), np.int32)
    starts, others = np.empty(len(pointers), np.int32), np.empty(len(data), np.intp)
    given = data, indices, pointers.astype(np.intp), _table(factors), others, targets
    others = others[: compiled.select_logs(*given, logs, places, starts)]
    rows = np.searchsorted(starts, others, side="right") - 1
    logs[others] = np.log1p(logs[others] * factors[rows])
    return sparse.csr_array(
        (logs[: starts[-1]], places[: starts[-1]], starts), (len(factors), width)
    )


def fill_selected_logs(
    out: NDArray[np.float32],
    counts: CsrArrays,
    factors: NDArray[np.float32],
    targets: NDArray[np.int32],
) -> None:
    """Write `selected_logs` into a dense array."""
    data, indices, pointers = counts
    if compiled is None or not len(data):
        selected_logs(counts, factors, targets, out.shape[1]).toarray(out=out)
        return
    others = np.empty(len(data), np.intp)
    given = data, indices, pointers.astype(np.intp), _table(factors), others, targets
    others = others[: compiled.place_whole_logs(*given, out)]
    others = others[targets[indices[others]] >= 0]
    rows = np.searchsorted(pointers, others, side="right") - 1
    out[rows, targets[indices[others]]] = np.log1p(data[others].astype(np.float32) * factors[rows])


def sums_of_scaled_logs(
    block: sparse.csr_array, factors: NDArray[np.float32]
) -> NDArray[np.float64]:
    """For each column, count the `scaled_logs` above zero, and sum them and their squares."""
    rows, width = block.shape
    if not _suits_loops(block):
        logs = (scaled_logs(block, factors), block.indices, block.indptr)
        return np.array(column_moments(sparse.csr_array(logs, block.shape), np.ones(rows)))
    totals = np.zeros((width, 2))
    _, columns, others = _left_by(compiled.add_logs, block, factors, totals.view(complex)[:, 0])
    for power in (1, 2):
        totals[:, power - 1] += np.bincount(columns, others.astype(float) ** power, width)
    # The count only chooses a compression, so a sample of the rows will do.
    some = block[:: -(-rows // _EXAMINED_ROWS)]
    detected = np.bincount(some.indices[some.data > 0], minlength=width)
    return np.vstack([np.rint(detected * rows / some.shape[0]), totals.T])
