"""Writing local files whole, and flushing them so that they outlast a crash of the machine."""

import errno
import os
import uuid
from pathlib import Path
from typing import Any

from blast_dask.store.buckets import side_by_side

# Some file systems cannot flush a folder, and Windows cannot open one.
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)


def write_file(path: Path, *parts: Any, durable: bool = False) -> None:
    """Write buffers to a file that appears whole or not at all; if `durable`, on the disk too."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with unfinished.open("wb") as file:
            file.writelines(parts)
        if durable:
            flush(unfinished)
        unfinished.replace(path)
    except BaseException:
        unfinished.unlink(missing_ok=True)
        raise
    if durable:
        flush(path.parent)


def flush(path: Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise


def flush_tree(folder: Path) -> None:
    """Flush a folder and all that is in it. Side by side, the flushes share the disk's commits."""
    walk = os.walk(folder)
    side_by_side(flush, (Path(root, name) for root, _, names in walk for name in ("", *names)))
