"""Operations on fsspec file systems that take a path as plain text.

fsspec's ``rm`` and ``copy``, and so Zarr's ``delete``, read ``[``, ``*`` and ``?`` as patterns,
and would reach into other stores. Only calls that do not are used here. Their leading underscore
is how fsspec names the coroutines of its public interface.
"""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from blast_dask._compat import s3_delete, server_copy, sync
from blast_dask.stages import begin_task

REQUESTS_AT_ONCE = 32
_KEYS_PER_DELETE = 1000
_LARGEST_PLAIN_COPY = 2**30

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, for functions that mostly wait for a server."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        return list(pool.map(function, items))


def with_s3_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options for many small objects. With `max_concurrency`, each read first asks the size."""
    pool = {"max_pool_connections": REQUESTS_AT_ONCE, **(options.get("config_kwargs") or {})}
    return {"max_concurrency": 1, **options, "config_kwargs": pool}


def files_under(system: Any, path: str) -> dict[str, dict[str, Any]]:
    """What the file system knows of each file under a path, by the rest of the file's name."""
    start = len(system._strip_protocol(path))
    found = sync(system._find(path, detail=True))
    return {name[start:].lstrip("/"): info for name, info in found.items()}


def remove_file(system: Any, path: str) -> None:
    with suppress(FileNotFoundError):
        sync(system._rm_file(path))


def remove_tree(system: Any, path: str) -> None:
    """Remove a file, or a folder with all that is in it."""
    if delete := s3_delete(system):
        files = sync(system._find(path))
        starts = range(0, len(files), _KEYS_PER_DELETE)
        map_on_threads(lambda at: sync(delete(files[at:][:_KEYS_PER_DELETE])), starts)
        # S3 answers with success even if it refused some of the keys, and s3fs passes that on.
        if files and (left := set(files).intersection(sync(system._find(path)))):
            raise PermissionError(f"The bucket refused to delete {min(left)}")
        return
    found = sync(system._find(path, withdirs=True, detail=True))
    folders = {name for name, info in found.items() if info["type"] == "directory"}
    map_on_threads(lambda file: remove_file(system, file), found.keys() - folders)
    for folder in sorted(folders, reverse=True):
        # In a bucket, a folder has gone with its last file.
        with suppress(OSError, AttributeError, NotImplementedError):
            sync(system._rmdir(folder))


def copy_file(system: Any, source: str, target: str, size: int) -> None:
    """Copy on the server. Knowing the size spares S3 a request."""
    begin_task("Copying within a bucket")
    sync(server_copy(system, is_small=size <= _LARGEST_PLAIN_COPY)(source, target))
