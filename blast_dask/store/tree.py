"""Writing groups of arrays, and opening them as a lazy, checked `xarray.DataTree`."""

import math
import uuid
import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from zarr.storage import MemoryStore

from blast_dask.errors import StoreError
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.copies import is_copy, open_copy
from blast_dask.store.descriptions import Anchor, describe_array, describe_group
from blast_dask.store.disk import folder_path, shown_path
from blast_dask.store.index import Originals, host_of, hosts_in, pack_index, read_index
from blast_dask.store.library_sizes import LIBRARY_SIZES
from blast_dask.store.location import Location

# The dimension of the values that a sparse matrix stores.
ENTRY = "entry"

_CHUNK_ELEMENTS = 2**20
_LARGEST_WAITING_BYTES = 2**20
_PRIVATE_ATTRS = ("arrays", "origin")
# xarray does not see the library sizes, so it leaves them behind.
_NOT_OF_COPIES = (*_PRIVATE_ATTRS, LIBRARY_SIZES)


class TreeWriter:
    """Creates arrays under one root, and lists them so that a lost one is noticed later.

    Off the local disk, only what tasks write is stored at once. The rest waits for `manifest`,
    and the small keys are stored only in the index, which a `Transaction` unpacks.
    """

    def __init__(self, root: Location) -> None:
        self.root = root
        self._arrays: dict[str, list[str]] = defaultdict(list)
        self._small: dict[str, bytes] = {}
        self._waiting: dict[str, bytes] = {}
        self._anchor = None
        if root.path is None:
            self._anchor = Anchor(root / "zarr.json")
            self._anchor.key.write(describe_group())

    def has_group(self, path: str) -> bool:
        return self._key(path) in self._arrays

    def add_group(self, path: str, attrs: Mapping[str, Any] | None = None) -> None:
        path = self._key(path)
        self._describe(path, describe_group(attrs))
        self._arrays.setdefault(path, [])

    def create(
        self,
        path: str,
        dims: Sequence[str],
        shape: Sequence[int],
        dtype: DTypeLike,
        chunks: Sequence[int],
        **options: Any,
    ) -> StoredArray:
        """Create an array for tasks to fill; `options` are those of `StoredArray.create`."""
        path = self._key(path)
        group, _, name = path.rpartition("/")
        if name not in self._arrays[group]:
            self._arrays[group].append(name)
        description = describe_array(dims, shape, dtype, chunks, **options)
        self._describe(path, description)
        return StoredArray.described(self.root / path, description, self._anchor)

    def write(self, path: str, dims: Sequence[str], values: NDArray[Any], **options: Any) -> None:
        """Create an array and fill it from memory."""
        path = self._key(path)
        rows = max(1, _CHUNK_ELEMENTS // max(1, math.prod(values.shape[1:])))
        chunks = (rows, *values.shape[1:])[: values.ndim]
        array = self.create(path, dims, values.shape, values.dtype, chunks, **options)
        is_small = _is_read_on_opening(path, dims, values.dtype)
        waits = self.root.path is None and (is_small or values.nbytes <= _LARGEST_WAITING_BYTES)
        if waits:
            array = StoredArray.create(
                _in_memory(), dims, values.shape, values.dtype, chunks, **options
            )
        array.write((), values)
        for key in array.chunk_keys() if is_small or waits else ():
            kept = self._small if is_small else self._waiting
            kept[f"{path}/{key}"] = (array.location / key).read() or b""

    def manifest(self) -> dict[str, list[str]]:
        """Finish writing, and give the arrays of each group for the root attribute ``arrays``."""
        hosts = hosts_in(self._arrays)
        copies: dict[str | None, dict[str, bytes]] = defaultdict(dict)
        for key, data in self._small.items():
            copies[host_of(key, hosts)][key] = data
        left = self._waiting | (copies[None] if self.root.path is None else {})
        left |= dict(pack_index(host, copies[host]) for host in hosts)
        self.root.each(lambda key: (self.root / key).write(left[key]), left)
        self._waiting.clear()
        return dict(self._arrays)

    def _key(self, path: str) -> str:
        return path if self.root.path is None else folder_path(path)

    def _describe(self, path: str, description: bytes) -> None:
        self._small[f"{path}/zarr.json"] = description
        if self.root.path is not None:
            (self.root / path / "zarr.json").write(description)


class _GuardedArray(StoredArray):
    """Refuses to mix in values from a store that was replaced after it was opened.

    Where the index stood in for its description and labels, it also checks those.
    """

    guard: tuple[Location, str]
    originals: Sequence[Originals] = ()

    def read(self, key: Region | slice = (), buffer: Any = None) -> NDArray[Any]:
        try:
            for each in self.originals:
                each.check()
            return super().read(key, buffer)
        finally:
            root, stamp = self.guard
            if not _has_stamp(root / "zarr.json", stamp):
                raise StoreError(
                    f"{root.label} was replaced or removed after it was opened. Open it again."
                )


class _Opened(NamedTuple):
    """`values` is None for an array that stays lazy."""

    array: _GuardedArray
    is_coordinate: bool
    values: NDArray[Any] | None


def _has_stamp(attrs: Location, stamp: str) -> bool:
    """A root lists every array, so a local one is read again only if its file has changed."""
    if attrs.path is None:
        return stamp.encode() in (attrs.read() or b"")
    try:
        status = attrs.path.stat()
        return _file_has(attrs.path, stamp, status.st_ino, status.st_ctime_ns, status.st_size)
    except OSError:
        return False


@lru_cache(maxsize=64)
def _file_has(path: Path, stamp: str, *_version: int) -> bool:
    return stamp.encode() in path.read_bytes()


def new_stamp() -> str:
    """A value for the root attributes ``id`` and ``draws_id``."""
    return uuid.uuid4().hex


def open_tree(
    location: Location, attrs: Mapping[str, Any], variables: Collection[str] | None = None
) -> xr.DataTree:
    """Open the arrays that the root lists, or all that a copy by xarray has.

    Coordinates and arrays without genes or samples are read now; the rest stay lazy. If
    `variables` is given, every other array is a coordinate.
    """
    manifest = attrs.get("arrays", {})
    copies = _copies(location, manifest)
    if is_copy(location, attrs, copies):
        tree = open_copy(location)
        tree.attrs = {key: value for key, value in tree.attrs.items() if key not in _NOT_OF_COPIES}
        return tree
    listed = [(group, name) for group, names in manifest.items() for name in names]

    def open_array(group: str, name: str) -> _Opened:
        path = f"{group}/{name}".lstrip("/")
        description = copies.get(f"{path}/zarr.json") or (location / path / "zarr.json").read()
        array = _GuardedArray.described(location / path, description)
        is_coordinate = array.dims == (name,) or name not in (variables or manifest[group])
        is_large = not is_coordinate and {"gene", "obs"} & set(array.dims) and 0 not in array.shape
        if array.dims == (ENTRY,):
            return _Opened(array, False, None)
        return _Opened(array, is_coordinate, None if is_large else _read_now(array, path, copies))

    opened = dict(zip(listed, location.each(lambda each: open_array(*each), listed), strict=True))
    originals = _originals(location, copies, opened)
    data_vars: dict[str, dict[str, xr.Variable]] = defaultdict(dict)
    coords: dict[str, dict[str, xr.Variable]] = defaultdict(dict)
    for (group, name), (array, is_coordinate, values) in opened.items():
        has_draws = group.split("/")[0] == "posterior" and "draws_id" in attrs
        array.guard = (location, attrs["draws_id" if has_draws else "id"])
        array.originals = [originals[each] for each in {None, group} & originals.keys()]
        described = {key: value for key, value in array.attrs.items() if key != "coordinates"}
        (coords if is_coordinate else data_vars)[group][shown_path(name)] = xr.Variable(
            array.dims, array.lazy() if values is None else values, described
        )
    tree = xr.DataTree.from_dict(
        {f"/{shown_path(g)}": xr.Dataset(data_vars[g], coords[g]) for g in manifest}
    )
    tree.attrs = {key: value for key, value in attrs.items() if key not in _PRIVATE_ATTRS}
    return tree


def _copies(location: Location, manifest: Mapping[str, list[str]]) -> dict[str, bytes]:
    try:
        return read_index(location, hosts_in(manifest)) if location.is_remote else {}
    except Exception:
        # A server that may not be listed calls an absent index forbidden. Any true fault will
        # show again when the arrays are read.
        return {}


def _is_read_on_opening(path: str, dims: Sequence[str], dtype: np.dtype[Any]) -> bool:
    """Labels, masks, sample metadata, and arrays without genes or samples."""
    if len(dims) != 1:
        return not {"gene", "obs"} & set(dims)
    return dims[0] != "gene" or "/" not in path or dtype.kind not in "fiu"


def _read_now(array: StoredArray, path: str, copies: Mapping[str, bytes]) -> NDArray[Any]:
    keys = ["zarr.json", *array.chunk_keys()] if copies else []
    if keys and all(f"{path}/{key}" in copies for key in keys):
        held = _in_memory()
        for key in keys:
            (held / key).write(copies[f"{path}/{key}"])
        array = StoredArray.open(held)
    return np.asarray(StoredArray.read(array))


def _originals(
    root: Location, copies: Mapping[str, bytes], opened: Mapping[tuple[str, str], _Opened]
) -> dict[str | None, Originals]:
    """The copied keys of each group with lazy arrays; under None, those of all other groups."""
    lazy_groups = {group for (group, _), each in opened.items() if each.values is None}
    checksums: dict[str | None, dict[str, int]] = defaultdict(dict)
    for (group, name), (array, _, values) in opened.items() if copies else ():
        for part in ("zarr.json", *(() if values is None else array.chunk_keys())):
            if (key := f"{group}/{name}/{part}".lstrip("/")) in copies:
                checksums[group if group in lazy_groups else None][key] = zlib.crc32(copies[key])
    return {group: Originals(root, each) for group, each in checksums.items()}


def _in_memory() -> Location:
    return Location(MemoryStore(), "memory")
