"""The ``zarr.json`` of arrays and groups, and the key that shows that a store is still there."""

import json
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blast_dask.store.location import Location

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_ZSTD = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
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
    metadata = _metadata(dims, shape, np.dtype(dtype), chunks, compress, attrs)
    return json.dumps(metadata).encode()


def plain_numbers(description: bytes | None) -> dict[str, Any] | None:
    """The parsed description, if it is just what `describe_array` gives uncompressed numbers."""
    try:
        found: dict[str, Any] = json.loads(description or b"")
        dtype, chunks = np.dtype(found["data_type"]), found["chunk_grid"]["configuration"]
        parts = found["dimension_names"], found["shape"], dtype, chunks["chunk_shape"]
        is_same = found == _metadata(*parts, False, found["attributes"])
        is_whole = len(found["dimension_names"]) == len(found["shape"]) and min(found["shape"]) >= 0
    except (ValueError, KeyError, TypeError):
        return None
    return found if is_same and is_whole and dtype.kind in "fiu" else None


def _metadata(
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: np.dtype[Any],
    chunks: Sequence[int] | None,
    compress: bool,
    attrs: Mapping[str, Any] | None,
) -> dict[str, Any]:
    is_text = dtype.kind in "OUT"
    sizes = [int(max(1, min(c, n))) for c, n in zip(chunks or shape, shape, strict=True)]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [int(size) for size in shape],
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": sizes}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "" if is_text else {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [_TEXT if is_text else _BYTES, *[_ZSTD] * (compress or is_text), _CRC32C],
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
