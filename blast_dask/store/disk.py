"""Local files: naming them, writing them whole, and flushing them to outlast a crash."""

import errno
import os
import platform
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from blast_dask.store.buckets import map_on_threads

# Some file systems cannot flush a folder, and Windows cannot open one.
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)
# What Windows refuses in a path: some signs, a dot at the end of a name, and the names of devices.
_NOT_ON_WINDOWS = re.compile(
    r'[<>:"|?*]|\.(?=/|$)|(?<![^/])(?=(con|prn|aux|nul|(com|lpt)[\d¹²³]) *([./]|$)).', re.IGNORECASE
)
# Characters for private use. They are not printable, so no study or column has them in its name.
_PRIVATE = 0xF000


def folder_path(path: str) -> str:
    """Put stand-ins for what this system's folders cannot have in their names."""
    if platform.system() != "Windows":
        return path
    return _NOT_ON_WINDOWS.sub(lambda found: chr(_PRIVATE + ord(found[0])), path)


def shown_path(key: str) -> str:
    """Undoes `folder_path`, on whichever system the store was written."""
    return re.sub("[\uf020-\uf07e]", lambda found: chr(ord(found[0]) - _PRIVATE), key)


@contextmanager
def whole_file(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that appears whole or not at all; if `durable`, on the disk too."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with unfinished.open("wb") as file:
            yield file
        if durable:
            flush(unfinished)
        unfinished.replace(path)
    except BaseException:
        unfinished.unlink(missing_ok=True)
        raise
    if durable:
        flush(path.parent)


def write_file(path: Path, *parts: Any, durable: bool = False) -> None:
    """Write these buffers as a `whole_file`."""
    with whole_file(path, durable) as file:
        file.writelines(parts)


def _files_in(folder: "str | Path") -> Iterator[os.DirEntry[str]]:
    """Yield files at any depth. Like `os.walk`, pass over linked and unlistable folders."""
    try:
        entries = list(os.scandir(folder))
    except OSError:
        return
    for entry in entries:
        if not entry.is_dir():
            yield entry
        elif not entry.is_symlink():
            yield from _files_in(entry.path)


def file_versions(folder: Path) -> Iterator[tuple[str, ...]]:
    """Give each file's path from the folder, size and time, which outlast moving the folder."""
    start = len(str(folder))
    for entry in _files_in(folder):
        try:
            status = entry.stat()
        except FileNotFoundError:
            continue
        yield entry.path[start:], str(status.st_size), str(status.st_mtime_ns)


def remove_half_written(folder: Path) -> None:
    """Remove what processes that were killed in `write_file` left anywhere in this folder."""
    for entry in _files_in(folder):
        if entry.name.endswith(".partial"):
            Path(entry.path).unlink(missing_ok=True)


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
    map_on_threads(flush, (Path(root, name) for root, _, names in walk for name in ("", *names)))
