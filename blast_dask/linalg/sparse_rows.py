"""Sums and logs of every stored value of a CSR matrix, in runs that fit the cache.

These passes take most of the time for single-cell data. Each is two to four times as fast as the
obvious call to NumPy or SciPy, and the compiled loops, where they are installed, are faster again.
"""

from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.sizes import SIZES

try:
    from blast_dask.linalg import _sparse_rows as compiled  # type: ignore[attr-defined]
except ImportError:
    compiled = None

_TABLED_COUNTS = 2**5
_EXAMINED_COUNTS = 2**10


class CsrArrays(NamedTuple):
    """A CSR matrix in the types that it is stored in, which SciPy would first widen."""

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[np.int32]


def _runs(block: sparse.csr_array) -> Iterator[tuple[slice, slice, NDArray[np.integer]]]:
    """For each run of rows: the rows, their stored values, and their pointers from 0."""
    cuts = np.searchsorted(block.indptr, np.arange(0, block.nnz, SIZES.sparse_run_values))
    for first, last in pairwise(np.unique([0, *cuts, block.shape[0]]).tolist()):
        pointers = block.indptr[first : last + 1]
        yield slice(first, last), slice(pointers[0], pointers[-1]), pointers - pointers[0]


def row_sums(block: sparse.csr_array) -> NDArray[np.float64]:
    sums = np.zeros(block.shape[0])
    if compiled is not None:
        compiled.sum_rows(np.ascontiguousarray(block.data), block.indptr.astype(np.intp), sums)
        return sums
    for rows, stored, pointers in _runs(block):
        filled = np.flatnonzero(np.diff(pointers))
        sums[rows][filled] = np.add.reduceat(block.data[stored].astype(float), pointers[filled])
    return sums


def moved_columns(
    block: sparse.csr_array, targets: NDArray[np.int32], width: int
) -> sparse.csr_array:
    """Each column at its target, and those with -1 left out. No two may have the same target."""
    values, columns = np.empty(block.nnz, np.float32), np.empty(block.nnz, np.int32)
    starts, count = np.zeros(block.shape[0] + 1, np.int32), 0
    for rows, stored, pointers in _runs(block):
        moved = targets.take(block.indices[stored], mode="clip")
        kept = np.flatnonzero(moved >= 0)
        # "clip" spares NumPy a check of the indices, and a copy of the output.
        moved.take(kept, out=columns[count : count + len(kept)], mode="clip")
        block.data[stored].take(kept, out=values[count : count + len(kept)], mode="clip")
        starts[rows.start + 1 : rows.stop + 1] = count + np.searchsorted(kept, pointers[1:])
        count += len(kept)
    return sparse.csr_array((values[:count], columns[:count], starts), (block.shape[0], width))


def _table(factors: NDArray[np.float32]) -> NDArray[np.float32]:
    """Nearly all counts are small and whole, so a row's few distinct logs are looked up."""
    return np.log1p(factors[:, None] * np.arange(_TABLED_COUNTS, dtype=np.float32))


def _logs(
    counts: NDArray[np.float32],
    pointers: NDArray[np.integer],
    factors: NDArray[np.float32],
    dtype: Any,
) -> NDArray[Any]:
    """log1p of each count times its row's factor, worked out in float32."""
    table = _table(factors).astype(dtype)
    # Features that are no genes may hold anything, and are dropped later.
    with np.errstate(invalid="ignore", divide="ignore"):
        tabled = counts.astype(np.uint8) & np.uint8(_TABLED_COUNTS - 1)
        places = np.repeat(np.arange(0, table.size, _TABLED_COUNTS), np.diff(pointers))
        places += tabled
        logs, others = table.take(places, mode="clip"), np.flatnonzero(tabled != counts)
        logs[others] = np.log1p(counts[others] * factors[places[others] // _TABLED_COUNTS])
    return logs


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
    """log1p of each stored value times its row's factor."""
    logs = np.empty(block.nnz, np.float32)
    for rows, stored, pointers in _runs(block):
        logs[stored] = _logs(block.data[stored], pointers, factors[rows], np.float32)
    return logs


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
        return
    # Sending the unwanted values to a spare column is quicker than sorting them out.
    width = out.shape[1] + 1
    targets = np.where(targets < 0, np.int32(width - 1), targets)
    for rows, stored, pointers in _runs(block):
        logs = _logs(block.data[stored], pointers, factors[rows], np.float32)
        parts = (logs, targets.take(block.indices[stored], mode="clip"), pointers)
        out[rows] = sparse.csr_array(parts, (len(pointers) - 1, width)).toarray()[:, :-1]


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
    """Of each column's `scaled_logs`: about how many are not zero, their sum and squares' sum."""
    width = block.shape[1]
    totals = np.zeros((width, 2))
    if _suits_loops(block):
        _, columns, logs = _left_by(compiled.add_logs, block, factors, totals.view(complex)[:, 0])
        for power in (1, 2):
            totals[:, power - 1] += np.bincount(columns, logs.astype(float) ** power, width)
    else:
        for rows, stored, pointers in _runs(block):
            values = _logs(block.data[stored], pointers, factors[rows], np.float64)
            totals[:, 0] += _column_sums(values, block.indices[stored], pointers, width)
            totals[:, 1] += _column_sums(values * values, block.indices[stored], pointers, width)
    return np.vstack([_about_how_many(block), totals.T])


def _about_how_many(block: sparse.csr_array) -> NDArray[np.float64]:
    """Counts above zero, by column. It only chooses a compression, so every eighth run will do."""
    found, counted_rows = np.zeros(block.shape[1]), 0
    for _, stored, pointers in islice(_runs(block), 0, None, 8):
        is_positive = (block.data[stored] > 0).astype(np.float32)
        found += _column_sums(is_positive, block.indices[stored], pointers, len(found))
        counted_rows += len(pointers) - 1
    return np.rint(found * block.shape[0] / counted_rows)


def _column_sums(
    values: NDArray[Any], columns: NDArray[np.integer], pointers: NDArray[np.integer], width: int
) -> NDArray[Any]:
    ones = np.ones(len(pointers) - 1, values.dtype)
    return np.asarray(sparse.csc_array((values, columns, pointers), (width, len(ones))) @ ones)
