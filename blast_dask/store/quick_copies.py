"""Temporary copies of compressed chunks, in a form that is several times as quick to read.

A copy has a bit for each value, and then the values that are not zero. Zarr has no such codec, so
the store itself cannot be kept so. The first task to read a chunk leaves its copy. One that is
absent, damaged or out of date only costs time.
"""

import hashlib
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from blast_dask.linalg import sparse_rows

_SPARE_WORDS = 8


def read_or_copy(
    folder: Path, chunk: Path, room: NDArray[np.uint8], read: Callable[[], NDArray[Any]]
) -> NDArray[np.uint8]:
    """A chunk's bytes: from its copy into `room`, which has their size, or else by `read`."""
    try:
        status = chunk.stat()
    except OSError:
        return _as_bytes(read())
    version = f"{chunk} {status.st_size} {status.st_mtime_ns}".encode(errors="backslashreplace")
    copy = folder / hashlib.sha256(version).hexdigest()[:32]
    with suppress(OSError, ValueError):
        _unpack(np.fromfile(copy, np.uint8), room)
        return room
    found = _as_bytes(read())
    with suppress(OSError):
        _write(copy, found.view(np.uint32))
    return found


def can_copy() -> bool:
    """Only the compiled loops are quicker than the codec."""
    return sparse_rows.compiled is not None


def _as_bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    return values.reshape(-1).view(np.uint8)


def _write(copy: Path, words: NDArray[np.uint32]) -> None:
    """A checksum, the words that are not zero, the last few in full, and the marks."""
    whole = len(words) // 8 * 8
    marks, kept = np.empty(whole // 8, np.uint8), np.empty(whole + _SPARE_WORDS, np.uint32)
    count = sparse_rows.compiled.pack_words(words[:whole], marks, kept)
    kept[count:][:_SPARE_WORDS] = np.pad(words[whole:], (0, whole + _SPARE_WORDS - len(words)))
    values = kept[: count + _SPARE_WORDS].view(np.uint8)
    checksum = google_crc32c.extend(google_crc32c.value(values), marks)
    # Unlike `write_file`, this cannot bring back a folder that was removed at the end of a run.
    unfinished = copy.with_suffix(f".{uuid.uuid4().hex}")
    with unfinished.open("wb") as file:
        file.writelines([checksum.to_bytes(4, "little"), values.data, marks.data])
    unfinished.replace(copy)


def _unpack(data: NDArray[np.uint8], room: NDArray[np.uint8]) -> None:
    words = room.view(np.uint32)
    whole, stated = len(words) // 8 * 8, int.from_bytes(data[:4].tobytes(), "little")
    if len(data) < 4 * _SPARE_WORDS + whole // 8 or google_crc32c.value(data[4:]) != stated:
        raise ValueError("The copy is damaged.")
    marks = len(data) - whole // 8
    kept = data[4:marks].view(np.uint32)
    sparse_rows.compiled.unpack_words(data[marks:], kept, words[:whole])
    words[whole:] = kept[-_SPARE_WORDS:][: len(words) - whole]
