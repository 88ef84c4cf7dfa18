"""What `prepare` does to every stored value of a CSR matrix, in runs that fit the cache.

These passes take most of the time for single-cell data, and each is two to four times as fast as
the obvious call to NumPy or SciPy.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.inputs.matrices.bands import Block

_CACHED_VALUES = 2**17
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


def scaled_logs(block: Block, factors: NDArray[np.float32]) -> NDArray[np.float32]:
    """log1p of each stored value times its row's factor.

    Nearly all counts are small and whole, so a row has few distinct results, which are looked up.
    """
    logs = np.empty(block.nnz, np.float32)
    for rows, stored, pointers in _runs(block):
        counts, own = block.data[stored], factors[rows]
        table = np.log1p(own[:, None] * np.arange(_TABLED_COUNTS, dtype=np.float32))
        with np.errstate(invalid="ignore"):
            tabled = counts.astype(np.uint8) & np.uint8(_TABLED_COUNTS - 1)
        places = np.repeat(np.arange(0, table.size, _TABLED_COUNTS), np.diff(pointers))
        places += tabled
        table.take(places, out=logs[stored], mode="clip")
        others = np.flatnonzero(tabled != counts)
        logs[stored][others] = np.log1p(counts[others] * own[places[others] // _TABLED_COUNTS])
    return logs


def column_sums(block: Block) -> tuple[NDArray[np.float64], ...]:
    """Of values that are zero or more: each column's count above zero, sum and sum of squares."""
    totals = np.zeros((3, block.shape[1]))
    for _, stored, pointers in _runs(block):
        ones, values = np.ones(len(pointers) - 1), block.data[stored].astype(float)
        by_column = sparse.csc_array(
            (values, block.indices[stored], pointers), (block.shape[1], len(ones))
        )
        totals[1] += by_column @ ones
        by_column.data *= by_column.data
        totals[2] += by_column @ ones
        by_column.data[:] = block.data[stored] > 0
        totals[0] += by_column @ ones
    return tuple(totals)
