"""Arrays with a row for each cell, in which many studies lie end to end and share chunks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.sizes import SIZES
from blast_dask.store.arrays import Region, StoredArray

_AMPLE_CHUNKS = 64
_last_chunks: ContextVar[dict[str, tuple[int, NDArray[Any]]] | None] = ContextVar(
    "last_chunks", default=None
)


@contextmanager
def reusing_chunks() -> Iterator[None]:
    """Meanwhile, keep each array's last chunk, in which the next study mostly begins."""
    token = _last_chunks.set({})
    try:
        yield
    finally:
        _last_chunks.reset(token)


def read_rows(array: StoredArray, start: int, stop: int, dtype: Any = None) -> NDArray[Any]:
    """Read these rows into an array that is the caller's own, by default in the stored type."""
    if (kept := _last_chunks.get()) is None or start >= stop:
        return np.asarray(array.read(slice(start, stop)), dtype)
    key, length = f"{array.location.address} {array.stamp}", array.chunks[0]
    parts = []
    for top in range(start - start % length, stop, length):
        if key not in kept or kept[key][0] != top:
            kept[key] = top, array.read(slice(top, top + length))
        parts.append(kept[key][1][max(0, start - top) : stop - top])
    return np.concatenate(parts, dtype=dtype)


class Rows(StoredArray):
    """This is one study's run of rows."""

    def __init__(self, whole: StoredArray, span: slice) -> None:
        vars(self).update(vars(whole))
        self.whole: StoredArray = whole.whole if isinstance(whole, Rows) else whole
        self.start: int = span.start + (whole.start if isinstance(whole, Rows) else 0)
        self.shape = (span.stop - span.start, *whole.shape[1:])

    def __dask_tokenize__(self) -> Any:
        return self.whole.__dask_tokenize__(), self.start, self.shape

    def read(self, key: Region | slice = (), buffer: Any = None) -> NDArray[Any]:
        rows, *others = self._bounded(key)
        values = read_rows(self.whole, self.start + rows.start, self.start + rows.stop)
        return np.asarray(values[:, *others])

    def write(self, key: Region | slice, values: NDArray[Any]) -> None:
        raise TypeError("Write to whole chunks of the array of all studies.")


def scores_in_a_chunk(cells: int) -> int:
    """The rows of scores come in few enough chunks for a disk, and enough for many workers."""
    return int(
        np.clip(cells // _AMPLE_CHUNKS, SIZES.chunk_labels // 64 or 1, SIZES.chunk_labels // 2)
    )


def overlaps(sizes: Sequence[int], length: int) -> list[list[tuple[int, slice]]]:
    """For each chunk of this length, list the studies that it holds and which of their rows."""
    chunks: list[list[tuple[int, slice]]] = [[] for _ in range(0, sum(sizes), length)]
    start = 0
    for study, size in enumerate(sizes):
        for top in range(start - start % length, start + size, length) if size else ():
            rows = slice(max(top - start, 0), min(top + length - start, size))
            chunks[top // length].append((study, rows))
        start += size
    return chunks
