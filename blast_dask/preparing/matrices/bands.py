"""A matrix whose rows can be read in bands, by any worker."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.errors import BlastError
from blast_dask.sizes import SIZES

# float32, as a NumPy array or a SciPy CSR array.
Block: TypeAlias = Any

# A sparse band may span this many times more entries, which bounds it however the values lie.
_MOST_SPARSE_GAIN = 16
_STRIP, _STRIP_VALUES = 64, 2**15


class Matrix(ABC):
    """Subclasses are small and can be pickled: they hold paths, not values.

    Attributes
    ----------
    density
        The share of entries that are stored if blocks are sparse, else None.
    grain
        Bands are cheapest when they start at multiples of this.
    """

    shape: tuple[int, int]
    density: float | None = None
    grain: int = 1

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Rows `start` to `stop`. The caller must not change them in place."""

    def read_dense(self, start: int, stop: int) -> NDArray[np.float32]:
        return dense(self.read(start, stop))

    def bands(self) -> list[tuple[int, int]]:
        """Ranges of rows that each fit in a task."""
        gain = 1.0 if self.density is None else 1 / max(self.density, 1 / _MOST_SPARSE_GAIN)
        height = max(1, int(SIZES.band_values * gain) // self.shape[1])
        if self.grain <= 4 * height:
            height = max(1, height // self.grain) * self.grain
        return ranges(self.shape[0], height)


class InMemory(Matrix):
    """Rows of an array or a CSR matrix that this process holds."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.shape = values.shape
        if sparse.issparse(values):
            self.density = values.nnz / (self.shape[0] * self.shape[1])

    def read(self, start: int, stop: int) -> Block:
        return as_block(getattr(self._values, "iloc", self._values)[start:stop])


class SomeRows(Matrix):
    """The rows of another matrix at ascending positions."""

    def __init__(self, matrix: Matrix, positions: NDArray[np.intp]) -> None:
        self._matrix, self._positions = matrix, positions
        self.shape, self.density = (len(positions), matrix.shape[1]), matrix.density
        self._height = matrix.bands()[0][1]

    def read(self, start: int, stop: int) -> Block:
        wanted, blocks = self._positions[start:stop], []
        while len(wanted):
            near, wanted = np.split(wanted, [np.searchsorted(wanted, wanted[0] + self._height)])
            block = self._matrix.read(int(near[0]), int(near[-1]) + 1)
            blocks.append(block if block.shape[0] == len(near) else block[near - near[0]])
        return stack(blocks)


def ranges(length: int, step: int) -> list[tuple[int, int]]:
    return [(start, min(start + step, length)) for start in range(0, length, step)]


def stack(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.vstack(blocks)


def dense(block: Block) -> NDArray[np.float32]:
    return block.toarray() if sparse.issparse(block) else block


def by_rows(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """The values in C order. Copied a strip at a time, which keeps the work in the cache."""
    if values.strides[1] == values.itemsize:
        return np.ascontiguousarray(values)
    transposed = np.empty(values.shape, values.dtype)
    for start, stop in ranges(values.shape[1], max(_STRIP, _STRIP_VALUES // len(values))):
        transposed[:, start:stop] = values[:, start:stop]
    return transposed


def as_block(values: Any) -> Block:
    """Round to float32 first of all, so that every route to the same data gives the same store."""
    # Overflow gives an infinity, which is refused later with its place.
    with np.errstate(over="ignore"):
        if sparse.issparse(values):
            block = sparse.csr_array(values).astype(np.float32, copy=False)
            if not block.has_canonical_format:
                block = block.copy()
                block.sum_duplicates()
            return block
        if hasattr(values, "to_numpy"):
            return values.to_numpy(np.float32, na_value=np.nan)
        if np.ma.isMaskedArray(values):
            return np.asarray(np.ma.filled(values.astype(np.float32), np.nan))
        return np.asarray(values, np.float32)


def is_better_by_column(shape: tuple[int, ...], chunks: tuple[int, ...]) -> bool:
    """Whether a band of whole chunks is too large across the rows, and smaller the other way."""
    by_row, by_column = min(chunks[0], shape[0]) * shape[1], shape[0] * min(chunks[1], shape[1])
    return by_row > 4 * SIZES.band_values and by_column < by_row


def check_numeric(place: str, dtype: Any) -> None:
    if np.dtype(dtype).kind not in "biuf":
        raise BlastError(
            f"{place} holds values of type {dtype}, not real numbers. Convert them to numbers, "
            "and use a DataFrame or a table for labels."
        )


class WithInserted(Matrix):
    """A dense matrix with a few more rows (`axis` 0) or columns, inserted at `places`."""

    def __init__(self, matrix: Matrix, axis: int, places: list[int], values: Block) -> None:
        self._matrix, self._axis, self._places, self._values = matrix, axis, places, values
        height, width = matrix.shape
        self.shape = (height, width + len(places)) if axis else (height + len(places), width)

    def read(self, start: int, stop: int) -> Block:
        if self._axis:
            block, values = self._matrix.read_dense(start, stop), self._values[:, start:stop].T
            return np.insert(block, self._places, values, axis=1)
        height = self._matrix.shape[0]
        origins = np.insert(np.arange(height), self._places, -1 - np.arange(len(self._places)))
        origins, block = origins[start:stop], np.empty((stop - start, self.shape[1]), np.float32)
        block[origins < 0] = self._values[-1 - origins[origins < 0]]
        if len(own := origins[origins >= 0]):
            block[origins >= 0] = self._matrix.read_dense(int(own[0]), int(own[-1]) + 1)
        return block
