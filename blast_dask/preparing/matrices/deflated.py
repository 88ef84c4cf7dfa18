"""Reading HDF5 vectors that are compressed with gzip, as those of most published .h5ad files are.

h5py lets only one thread into HDF5 at a time, and unpacking is most of the work. So HDF5 only hands
over the packed chunks, and each thread unpacks its own.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

# HDF5's numbers for its filters. Shuffling stores all first bytes, then all second ones, and so on.
_DEFLATE, _SHUFFLE = 1, 2


def read_vector(dataset: Any, span: slice) -> NDArray[Any]:
    """``dataset[span]``, for an HDF5 dataset or a Zarr array."""
    filters = _filters(dataset)
    if filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) or span.start == span.stop:
        return np.asarray(dataset[span])
    (length,), size, handle = dataset.chunks, dataset.dtype.itemsize, dataset.id
    starts = range(span.start // length * length, span.stop, length)
    try:
        chunks = [handle.read_direct_chunk((start,)) for start in starts]
    except (OSError, RuntimeError):
        chunks = []
    # HDF5 knows what to make of a chunk that was never written, or that skipped a filter.
    if not chunks or any(skipped for skipped, _ in chunks):
        return np.asarray(dataset[span])
    values = np.empty((len(starts), length, size), np.uint8)
    for room, (_, packed) in zip(values, chunks, strict=True):
        content = np.frombuffer(_unpacked(packed, room.size), np.uint8)
        if _SHUFFLE in filters:
            for byte, plane in enumerate(content.reshape(size, length)):
                room[:, byte] = plane
        else:
            room[:] = content.reshape(length, size)
    return values.reshape(-1).view(dataset.dtype)[span.start - starts[0] : span.stop - starts[0]]


def _filters(dataset: Any) -> list[int]:
    """None are given for Zarr, or for a type whose bytes HDF5 would have to convert."""
    if not hasattr(dataset, "id") or dataset.ndim != 1:
        return []
    import h5py

    if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return []
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(at)[0] for at in range(properties.get_nfilters())]


def _unpacked(packed: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    content = stream.decompress(packed, size + 1)
    if len(content) != size or not stream.eof:
        raise ValueError("a compressed chunk has the wrong length")
    return content
