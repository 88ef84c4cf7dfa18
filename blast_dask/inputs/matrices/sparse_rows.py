"""What `prepare` does to every stored value of a CSR matrix, in runs that fit the cache.

These passes take most of the time for single-cell data, and each is two to four times as fast as
the obvious call to NumPy or SciPy.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.inputs.matrices.bands import Block

_CACHED_VALUES = 2**18
_TABLED_COUNTS = 2**5


def _runs(block: Block) -> Iterator[tuple[slice, slice, NDArray[np.integer]]]:
    """For each run of rows: the rows, their stored values, and their pointers from 0."""
    cuts = np.searchsorted(block.indptr, np.arange(0, block.nnz, _CACHED_VALUES))
    for first, last in pairwise(np.unique([0, *cuts, block.shape[0]]).tolist()):
        pointers = block.indptr[first : last + 1]
        yield slice(first, last), slice(pointers[0], pointers[-1]), pointers - pointers[0]


def row_sums(block: Block) -> NDArray[np.float64]:
    sums = np.zeros(block.shape[0])
    for rows, stored, pointers in _runs(block):
        filled = np.flatnonzero(np.diff(pointers))
        sums[rows][filled] = np.add.reduceat(block.data[stored].astype(float), pointers[filled])
    return sums


def moved_columns(block: Block, targets: NDArray[np.int32], width: int) -> Block:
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


def _logs(
    counts: NDArray[np.float32],
    pointers: NDArray[np.integer],
    factors: NDArray[np.float32],
    dtype: Any,
) -> NDArray[Any]:
    """log1p of each count times its row's factor, worked out in float32.

    Nearly all counts are small and whole, so a row has few distinct results, which are looked up.
    """
    table = np.log1p(factors[:, None] * np.arange(_TABLED_COUNTS, dtype=np.float32)).astype(dtype)
    # Features that are no genes may hold anything, and are dropped later.
    with np.errstate(invalid="ignore", divide="ignore"):
        tabled = counts.astype(np.uint8) & np.uint8(_TABLED_COUNTS - 1)
        places = np.repeat(np.arange(0, table.size, _TABLED_COUNTS), np.diff(pointers))
        places += tabled
        logs, others = table.take(places, mode="clip"), np.flatnonzero(tabled != counts)
        logs[others] = np.log1p(counts[others] * factors[places[others] // _TABLED_COUNTS])
    return logs


def scaled_logs(block: Block, factors: NDArray[np.float32]) -> NDArray[np.float32]:
    """log1p of each stored value times its row's factor."""
    logs = np.empty(block.nnz, np.float32)
    for rows, stored, pointers in _runs(block):
        logs[stored] = _logs(block.data[stored], pointers, factors[rows], np.float32)
    return logs


def fill_scaled_logs(
    out: NDArray[np.float32], block: Block, factors: NDArray[np.float32], targets: NDArray[np.int32]
) -> None:
    """Put the `scaled_logs` of each column at its target in `out`. Those with -1 are left out."""
    # Sending the unwanted values to a spare column is quicker than sorting them out.
    width = out.shape[1] + 1
    targets = np.where(targets < 0, np.int32(width - 1), targets)
    for rows, stored, pointers in _runs(block):
        logs = _logs(block.data[stored], pointers, factors[rows], np.float32)
        parts = (logs, targets.take(block.indices[stored], mode="clip"), pointers)
        out[rows] = sparse.csr_array(parts, (len(pointers) - 1, width)).toarray()[:, :-1]


def sums_of_scaled_logs(block: Block, factors: NDArray[np.float32]) -> NDArray[np.float64]:
    """Of each column's `scaled_logs`: about how many are not zero, their sum, and that of squares.

    The first serves only to choose a compression, so it is counted on every eighth run of rows.
    """
    totals, counted_rows = np.zeros((3, block.shape[1])), 0
    for number, (rows, stored, pointers) in enumerate(_runs(block)):
        logs = _logs(block.data[stored], pointers, factors[rows], np.float64)
        ones = np.ones(len(pointers) - 1)
        by_column = sparse.csc_array(
            (logs, block.indices[stored], pointers), (block.shape[1], len(ones))
        )
        totals[1] += by_column @ ones
        by_column.data *= by_column.data
        totals[2] += by_column @ ones
        if number % 8 == 0:
            by_column.data[:] = by_column.data > 0
            totals[0] += by_column @ ones
            counted_rows += len(ones)
    totals[0] = np.rint(totals[0] * block.shape[0] / counted_rows)
    return totals
