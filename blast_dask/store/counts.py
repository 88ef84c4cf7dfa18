"""A study of single cells: its counts as a sparse matrix, and their logs, taken as they are read.

On disk the counts of all studies are one group, in AnnData's encoding of a CSR matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.linalg.sparse_rows import CsrArrays, fill_selected_logs, selected_logs
from blast_dask.sizes import SIZES
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.layout import even_length, panel_length
from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError
from blast_dask.store.rows import read_rows
from blast_dask.store.tree import ENTRY, TreeWriter

COUNTS = "counts"
_EXAMINED_CELLS = 32
_AMPLE_CHUNKS = 256
_ARRAY_ATTRS = {"encoding-type": "array", "encoding-version": "0.2.0"}

_See: TypeAlias = Callable[[CsrArrays], None]


class CountBlock(NamedTuple):
    """Some cells by genes, with sorted indices and no stored zero; and each cell's total."""

    counts: sparse.csr_array
    library_sizes: NDArray[np.float64]


class CsrParts(NamedTuple):
    """Cell i has the entries from ``pointers[i]`` to ``pointers[i + 1]`` of the two arrays."""

    data: StoredArray
    indices: StoredArray
    pointers: NDArray[np.int64]
    genes: int

    @classmethod
    def create(
        cls, tree: TreeWriter, path: str, row_entries: NDArray[Any], genes: int, largest: float
    ) -> "CsrParts":
        """Write the pointers, and leave the entries to tasks, in the smallest types that fit."""
        pointers = np.append(0, np.cumsum(row_entries, dtype=np.int64))
        encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
        tree.add_group(path, encoding | {"shape": [len(row_entries), genes]})
        length, ends = [8 * SIZES.chunk_labels], {"attrs": _ARRAY_ATTRS, "compress": True}
        stored = tree.create(f"{path}/indptr", ["pointer"], pointers.shape, "i8", length, **ends)
        stored.write((), pointers)
        longest = int(np.clip(pointers[-1] // _AMPLE_CHUNKS, *SIZES.chunk_entries * np.r_[1, 8]))
        shape, chunks = [pointers[-1]], [even_length(pointers[-1], longest)]
        types = {
            "data": np.min_scalar_type(int(largest)),
            "indices": np.dtype(np.uint16 if genes <= 2**16 else np.int32),
        }
        data, indices = (
            tree.create(f"{path}/{name}", [ENTRY], shape, dtype, chunks, attrs=_ARRAY_ATTRS)
            for name, dtype in types.items()
        )
        return cls(data, indices, pointers, genes)

    def read(self, rows: NDArray[np.intp], index_type: type | None = None) -> CsrArrays:
        """Read these rows, in rising order. All that lies between them is read too."""
        pointers = self.pointers[rows[0] : rows[-1] + 2]
        entries = slice(int(pointers[0]), int(pointers[-1]))
        data = read_rows(self.data, entries.start, entries.stop)
        indices = read_rows(self.indices, entries.start, entries.stop, index_type)
        lengths = np.diff(pointers)
        if not (len(data) == len(indices) == entries.stop - entries.start and lengths.min() >= 0):
            raise self._damaged()
        if len(rows) < len(lengths):
            starts, lengths = self.pointers[rows] - pointers[0], lengths[rows - rows[0]]
            pointers = np.append(0, np.cumsum(lengths))
            own = np.repeat(starts - pointers[:-1], lengths) + np.arange(pointers[-1])
            data, indices = data[own], indices[own]
        # SciPy trusts these, and would write outside its arrays. Unsigned, a negative is large.
        if indices.view(f"u{indices.itemsize}").max(initial=0) >= self.genes:
            raise self._damaged()
        return CsrArrays(data, indices, (pointers - pointers[0]).astype(np.int32))

    def check_ends(self) -> None:
        """The pointers of a whole matrix must span its entries."""
        if (self.pointers[0], self.pointers[-1]) != (0, self.data.shape[0]):
            raise self._damaged()

    def _damaged(self) -> DamagedError:
        return DamagedError.at(self.indices.location, "the parts of its counts do not agree")

    def matrix(self, rows: NDArray[np.intp]) -> sparse.csr_array:
        return sparse.csr_array(tuple(self.read(rows, np.int32)), (len(rows), self.genes))


@dataclass(eq=False, repr=False)
class StoredCounts(StoredArray):
    """Some cells and genes of a study, as sparse counts, as sparse logs, or as a dense block.

    Attributes
    ----------
    library_sizes, measured
        For all cells and all genes of the store. A gene that is not measured has no
        entries, and is NaN in a dense block.
    rows, columns
        The cells, in rising order, and the genes.
    total
        If set, a dense block holds log1p of the counts, once each cell is scaled to this total.
    is_sparse
        Whether a sweep reads it through `read_sparse`.
    """

    parts: CsrParts
    library_sizes: NDArray[np.float64]
    measured: NDArray[np.bool_]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    total: float | None = None
    is_sparse: bool = False

    def __post_init__(self) -> None:
        cells, genes = self.shape = len(self.rows), len(self.columns)
        self.chunks = (panel_length(cells, max(1, genes), 4), genes)
        self.ndim, self.dtype, self._plain_files = 2, np.dtype(np.float32), False

    @property
    def location(self) -> Location:  # type: ignore[override]
        data = self.parts.data.location
        return replace(data, prefix=data.prefix.rpartition("/")[0])

    def __dask_tokenize__(self) -> Any:
        # All genes in their order are far quicker to hash as their number.
        are_all = np.array_equal(self.columns, np.arange(self.parts.genes))
        genes = self.parts.genes if are_all else self.columns
        return self.parts.data.__dask_tokenize__(), self.starts, genes, self.total

    def __reduce__(self) -> tuple[Any, ...]:
        """Every sweep sends all studies to each worker, so their arrays over cells are shrunk."""
        data, indices, pointers, genes = self.parts
        first, stop = (int(self.rows[0]), int(self.rows[-1]) + 1) if len(self.rows) else (0, 0)
        lengths, sizes = np.diff(pointers[first : stop + 1]), self.library_sizes[first:stop]
        by_cell = map(_narrowed, (lengths, sizes, np.diff(self.rows, prepend=first)))
        rest = self.measured, self.columns, self.total, self.is_sparse
        return _restored, (data, indices, genes, int(pointers[first]), *by_cell, *rest)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("obs", "gene")

    @property
    def row_entries(self) -> NDArray[np.int64]:
        """For each cell, how many of the store's genes it has counts of."""
        return np.asarray(self.parts.pointers[self.rows + 1] - self.starts)

    @property
    def starts(self) -> NDArray[np.int64]:
        return np.asarray(self.parts.pointers[self.rows])

    @property
    def entries_read(self) -> int:
        """Some of a study's cells lie in all of its chunks, so all between them are read too."""
        return int(self.parts.pointers[self.rows[-1] + 1] - self.parts.pointers[self.rows[0]])

    @cached_property
    def entries(self) -> int:
        return int(self.row_entries.sum())

    def with_rows(self, rows: NDArray[np.intp]) -> "StoredCounts":
        return replace(self, rows=self.rows[rows])

    def with_columns(self, columns: NDArray[np.intp]) -> "StoredCounts":
        return replace(self, columns=self.columns[columns])

    def read_sparse(self, span: slice) -> CountBlock:
        counts = _stacked(list(map(self.parts.matrix, self._bands(span))))
        if not np.array_equal(self.columns, np.arange(self.parts.genes)):
            counts = counts[:, self.columns].sorted_indices()
        return CountBlock(counts, self.library_sizes[self.rows[span]])

    @cached_property
    def density(self) -> float:
        """The share of values that are not zero, judging by the first cells."""
        first = self.read_sparse(slice(_EXAMINED_CELLS)).counts
        return float(first.nnz / np.prod(first.shape))

    def sparse_logs(self, span: slice, see: _See) -> sparse.csr_array:
        """`see` is shown the counts as they are read, band by band."""
        bands = self._scaled(span, see)
        return _stacked([selected_logs(*each, len(self.columns)) for each in bands])

    def dense_logs(self, span: slice, see: _See) -> NDArray[np.float32]:
        values, top = np.empty((len(self.rows[span]), len(self.columns)), self.dtype), 0
        for counts, factors, targets in self._scaled(span, see):
            fill_selected_logs(values[top : top + len(factors)], counts, factors, targets)
            top += len(factors)
        return self._with_gaps(values)

    def read(self, key: Region | slice = (), buffer: Any = None) -> NDArray[np.float32]:
        rows, genes = self._bounded(key)
        part, every = replace(self, rows=self.rows[rows], columns=self.columns[genes]), slice(None)
        if 0 in part.shape:
            return np.empty(part.shape, self.dtype)
        if self.total is not None:
            return part.dense_logs(every, lambda _: None)
        return part._with_gaps(part.read_sparse(every).counts.astype(self.dtype).toarray())

    def write(self, key: Region | slice, values: NDArray[Any]) -> None:
        raise TypeError("Write to the arrays of `parts`.")

    def _with_gaps(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        values[:, ~self.measured[self.columns]] = np.nan
        return values

    def _scaled(
        self, span: slice, see: _See
    ) -> Iterator[tuple[CsrArrays, NDArray[np.float32], NDArray[np.int32]]]:
        """Each band's counts, what scales its cells, and the column of each gene, or -1."""
        assert self.total is not None
        targets = np.full(self.parts.genes, -1, np.int32)
        targets[self.columns] = np.arange(len(self.columns))
        for rows in self._bands(span):
            see(counts := self.parts.read(rows))
            yield counts, (self.total / self.library_sizes[rows]).astype(np.float32), targets

    def _bands(self, span: slice) -> list[NDArray[np.intp]]:
        """A few rows may span all of the study, so they are read in bands of bounded size."""
        rows, pointers = self.rows[span], self.parts.pointers
        band = (pointers[rows] - pointers[rows[0]]) // (2 * SIZES.slab_entries)
        return np.split(rows, np.flatnonzero(np.diff(band)) + 1)


def end_to_end(studies: Sequence[Any]) -> StoredCounts | None:
    """Join studies into one, if they lie in this order in one matrix and have the same genes."""
    first = studies[0]
    for before, each in pairwise(studies):
        is_next = each.parts is first.parts and each.rows[0] > before.rows[-1]
        if not (is_next and np.array_equal(each.columns, first.columns)):
            return None
    return replace(first, rows=np.concatenate([each.rows for each in studies]))


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Give the values in the smallest type that holds them all exactly."""
    narrow = values.astype(np.min_scalar_type(min(int(values.max(initial=0)), 2**63)))
    return narrow if np.array_equal(narrow, values) else values


def _restored(data: StoredArray, indices: StoredArray, genes: int, *others: Any) -> StoredCounts:
    first, lengths, sizes, steps, measured, *rest = others
    parts = CsrParts(data, indices, first + np.append(0, np.cumsum(lengths, dtype=np.int64)), genes)
    return StoredCounts(
        parts, sizes.astype(float), measured, np.cumsum(steps, dtype=np.intp), *rest
    )


def _stacked(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
