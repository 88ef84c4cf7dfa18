"""The ``zarr.json`` of arrays and groups, and the key that shows that a store is still there."""

import json
import math
import threading
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8, Zstd
from numpy.typing import DTypeLike, NDArray

from blast_dask.store.location import Location

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_ZSTD = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
# Sweeps read expression again and again. This takes twice Zstandard's room, and half of its time.
_LZ4 = {
    "name": "blosc",
    "configuration": {"cname": "lz4", "clevel": 9, "shuffle": "noshuffle", "blocksize": 0},
}
_COMPRESSORS = {"zstd": _ZSTD, "blosc": _LZ4}
_CODECS: dict[str, Any] = {"zstd": Zstd(1), "blosc": Blosc("lz4", 9, Blosc.NOSHUFFLE)}
_CRC32C = {"name": "crc32c"}
_TRUSTED_SECONDS = 1.0


def describe_array(
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int] | None = None,
    *,
    compress: bool = False,
    attrs: Mapping[str, Any] | None = None,
) -> bytes:
    """An array with checksummed chunks. zarr.create_array would take a dozen requests."""
    kind = np.dtype(dtype).kind
    compressor = ("blosc" if kind == "f" else "zstd") if compress or kind in "OUT" else None
    metadata = _metadata(dims, shape, np.dtype(dtype), chunks, compressor, attrs)
    return json.dumps(metadata).encode()


@lru_cache(maxsize=64)
def plain_description(description: bytes | None) -> dict[str, Any] | None:
    """The parsed description, if it is just what `describe_array` gives numbers, flags or text.

    Many studies have arrays with the same one, and share the result. It must not be changed.
    """
    try:
        found: dict[str, Any] = json.loads(description or b"")
        dtype, chunks = dtype_of(found), found["chunk_grid"]["configuration"]
        parts = found["dimension_names"], found["shape"], dtype, chunks["chunk_shape"]
        is_same = found == _metadata(*parts, compressor_of(found), found["attributes"])
        shape = found["shape"]
        is_whole = len(found["dimension_names"]) == len(shape) and min(shape, default=0) >= 0
    except (ValueError, KeyError, TypeError):
        return None
    return found if is_same and is_whole and dtype.kind in "bfiuO" else None


def dtype_of(metadata: Mapping[str, Any]) -> np.dtype[Any]:
    return np.dtype(object if metadata["data_type"] == "string" else metadata["data_type"])


def compressor_of(metadata: Mapping[str, Any]) -> str | None:
    return next((name for name, own in _COMPRESSORS.items() if own in metadata["codecs"]), None)


def compressed(values: NDArray[Any], compressor: str) -> NDArray[np.uint8]:
    """A compressed chunk, less its checksum."""
    data = VLenUTF8().encode(values) if values.dtype == object else values
    return np.frombuffer(_CODECS[compressor].encode(data), np.uint8)


def decompressed(
    data: NDArray[np.uint8],
    compressor: str,
    dtype: np.dtype[Any],
    shape: Sequence[int],
    buffer: NDArray[np.uint8] | None = None,
) -> NDArray[Any]:
    """A chunk's values. Numbers go straight into `buffer`, if there is one."""
    codec = _CODECS[compressor]
    if dtype.kind == "O":
        return VLenUTF8().decode(codec.decode(data)).reshape(shape)
    size = math.prod(shape) * dtype.itemsize
    # A shorter content would leave old values in the buffer, and the codec would not say so.
    if (_blosc_size if compressor == "blosc" else _zstd_size)(data) != size:
        return np.frombuffer(bytearray(codec.decode(data)), dtype).reshape(shape)
    room = np.empty(size, np.uint8) if buffer is None else buffer[:size]
    codec.decode(data, room)
    return room.view(dtype).reshape(shape)


def _blosc_size(frame: NDArray[np.uint8]) -> int:
    """The size of the content. Blosc trusts its header, and would read past a shorter frame."""
    if len(frame) < 16 or frame[12:16].view("<u4")[0] != len(frame):
        raise ValueError("This is no whole frame.")
    return int(frame[4:8].view("<u4")[0])


def _zstd_size(frame: NDArray[np.uint8]) -> int | None:
    """The size of the content, if the header of a Zstandard frame (RFC 8878) gives it."""
    header = frame[:18].tobytes().ljust(18, b"\0")
    flags, is_one_segment = header[4], bool(header[4] & 0x20)
    length = (int(is_one_segment), 2, 4, 8)[flags >> 6]
    start = 6 - is_one_segment + (0, 1, 2, 4)[flags & 3]
    stated = int.from_bytes(header[start : start + length], "little") + 256 * (length == 2)
    return stated if length else None


def _metadata(
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: np.dtype[Any],
    chunks: Sequence[int] | None,
    compressor: str | None,
    attrs: Mapping[str, Any] | None,
) -> dict[str, Any]:
    is_text = dtype.kind in "OUT"
    compressors = [_COMPRESSORS[compressor]] if compressor else []
    sizes = [int(max(1, min(c, n))) for c, n in zip(chunks or shape, shape, strict=True)]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [int(size) for size in shape],
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": sizes}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "" if is_text else {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [_TEXT if is_text else _BYTES, *compressors, _CRC32C],
        "dimension_names": list(dims),
        "attributes": dict(attrs or {}),
    }


def describe_group(attrs: Mapping[str, Any] | None = None) -> bytes:
    group = {"attributes": dict(attrs or {}), "zarr_format": 3, "node_type": "group"}
    return json.dumps(group, indent=1, allow_nan=False).encode()


class Anchor:
    """A key that is there for as long as arrays may be written beside it."""

    def __init__(self, key: Location) -> None:
        self.key = key
        self._lock = threading.Lock()
        self._trusted_until = 0.0

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        return Anchor, (self.key,)

    def holds(self) -> bool:
        """Whether this process sees the key. A server is asked at most once a second."""
        if not self.key.is_remote:
            return self.key.exists()
        with self._lock:
            if time.monotonic() >= self._trusted_until:
                if not self.key.exists():
                    return False
                self._trusted_until = time.monotonic() + _TRUSTED_SECONDS
        return True
