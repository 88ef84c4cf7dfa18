"""Reading uncompressed HDF5 vectors straight from a local file.

h5py lets only one thread into HDF5 at a time. So HDF5 is asked once where the values lie, and each
task then reads its own.
"""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.inputs.matrices.deflated import filters_of

# Beyond this, the list of chunks would be too large to send along with every pass.
_MOST_CHUNKS = 2**17


@dataclass(frozen=True)
class PlainVector:
    """Chunks of `length` values, at these `offsets` in the file for as long as it has `stamp`."""

    path: str
    stamp: tuple[int, ...]
    dtype: np.dtype[Any]
    length: int
    offsets: NDArray[np.int64]

    @classmethod
    def of(cls, path: str, dataset: Any) -> "PlainVector | None":
        """None unless all the values lie in that file, just as NumPy holds them."""
        if filters_of(dataset) != [] or dataset.dtype.kind not in "fiu" or not dataset.size:
            return None
        # A link may lead to another file, and one that is open for writing may lag on the disk.
        file = dataset.file
        if file.filename != path or file.mode != "r" or file.userblock_size:
            return None
        stamp, (length,) = _stamp(os.stat(path)), dataset.chunks or dataset.shape
        offsets = _offsets(dataset, length)
        return None if offsets is None else cls(path, stamp, dataset.dtype, length, offsets)

    def read(self, span: slice) -> NDArray[Any] | None:
        """None if the file has changed, since the values may then lie elsewhere."""
        values, at = np.empty(span.stop - span.start, self.dtype), span.start
        with open(self.path, "rb") as file:
            while at < span.stop:
                chunk, skipped = divmod(at, self.length)
                part = values[at - span.start :][: self.length - skipped]
                file.seek(int(self.offsets[chunk]) + skipped * values.itemsize)
                if file.readinto(part.view(np.uint8).data) != part.nbytes:
                    return None
                at += len(part)
            return values if _stamp(os.fstat(file.fileno())) == self.stamp else None


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _offsets(dataset: Any, length: int) -> NDArray[np.int64] | None:
    """None if a chunk was never written, or HDF5 is too old to list them."""
    if dataset.chunks is None:
        offset = dataset.id.get_offset()
        return None if offset is None else np.array([offset])
    count = -(-dataset.size // length)
    if count > _MOST_CHUNKS or not hasattr(dataset.id, "chunk_iter"):
        return None
    offsets = np.full(count, -1)

    def note(chunk: Any) -> None:
        offsets[chunk.chunk_offset[0] // length] = chunk.byte_offset

    dataset.id.chunk_iter(note)
    return offsets if offsets.min() >= 0 else None
