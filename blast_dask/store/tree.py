"""Writing groups of arrays, and opening them as a lazy, checked `xarray.DataTree`."""

import math
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from zarr.storage import MemoryStore

from blast_dask._compat import tree_of
from blast_dask.errors import StoreError
from blast_dask.sizes import SIZES, deal
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.copies import is_copy, open_copy
from blast_dask.store.descriptions import Anchor, describe_array, describe_group
from blast_dask.store.disk import folder_path, shown_path
from blast_dask.store.index import Originals, host_of, hosts_in, pack_index, read_index
from blast_dask.store.library_sizes import LIBRARY_SIZES
from blast_dask.store.location import Location

# The dimension of the values that a sparse matrix stores.
ENTRY = "entry"
# The root attribute of a store in which the cells of all studies lie end to end.
STUDY_SIZES = "study_sizes"

_CHUNK_ELEMENTS = 2**20
_LARGEST_WAITING_BYTES = 2**20
_MOST_TASKS = 128
_PRIVATE_ATTRS = (
    "arrays",
    "origin",
    STUDY_SIZES,
    "cell_columns",
    "encoding-type",
    "encoding-version",
)
# xarray does not see the library sizes, so it leaves them behind.
_NOT_OF_COPIES = (*_PRIVATE_ATTRS, LIBRARY_SIZES)


class _Entry(NamedTuple):
    """A description to store. An array that is written whole also has `dims` and `values`."""

    path: str
    description: bytes
    dims: Sequence[str] | None = None
    values: NDArray[Any] | None = None


class Written(NamedTuple):
    """By path, what `open_tree` need not read back from a new store, nor hold a second time."""

    descriptions: dict[str, bytes]
    labels: dict[str, NDArray[np.object_]]


class _Kept(NamedTuple):
    """By key, what the index gets, and what else is not stored yet."""

    small: dict[str, bytes]
    waiting: dict[str, bytes]


# Returns a function's result for each item, as a pool's `map` does.
Spread: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Sequence[Any]]


class TreeWriter:
    """Creates arrays under one root, and lists them so that a lost one is noticed later.

    Off the local disk, only what tasks write is stored at once. The rest waits for `manifest`,
    and the small keys are stored only in the index, which a `Transaction` unpacks.
    """

    def __init__(self, root: Location) -> None:
        self.root, self.written = root, Written({}, {})
        self._arrays: dict[str, list[str]] = defaultdict(list)
        self._kept = _Kept({}, {})
        self._put_off: list[_Entry] | None = None
        self._anchor = None
        if root.path is None:
            self._anchor = Anchor(root / "zarr.json")
            self._anchor.key.write(describe_group())

    @contextmanager
    def spreading(self, spread: Spread) -> Iterator[None]:
        """What the block adds is stored at its end; by `spread`, if there is much of it."""
        self._put_off = entries = list[_Entry]()
        try:
            yield
        finally:
            self._put_off = None
        tasks = min(_MOST_TASKS, math.ceil(len(entries) / SIZES.arrays_in_a_task))
        batches = [entries[own.start : own.stop] for own in deal([1] * len(entries), tasks)]
        store = partial(_store, self.root, self._anchor)
        is_shared = self.root.path is not None or self.root.is_remote
        for kept in spread(store, batches) if is_shared and len(batches) > 1 else [store(entries)]:
            self._keep(kept)

    def has_group(self, path: str) -> bool:
        return self._key(path) in self._arrays

    def add_group(self, path: str, attrs: Mapping[str, Any] | None = None) -> None:
        path = self._key(path)
        self._add(_Entry(path, describe_group(attrs)))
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
        path, description = self._list(path), describe_array(dims, shape, dtype, chunks, **options)
        self._add(_Entry(path, description))
        return StoredArray.described(self.root / path, description, self._anchor)

    def write(
        self,
        path: str,
        dims: Sequence[str],
        values: NDArray[Any],
        dtype: DTypeLike | None = None,
        **options: Any,
    ) -> None:
        """Create an array, by default of the type of these values, and fill it with them."""
        rows = max(1, _CHUNK_ELEMENTS // max(1, math.prod(values.shape[1:])))
        chunks = (rows, *values.shape[1:])[: values.ndim]
        description = describe_array(dims, values.shape, dtype or values.dtype, chunks, **options)
        self._add(_Entry(path := self._list(path), description, dims, values))
        if values.dtype == object:
            self.written.labels[path] = values

    def manifest(self) -> dict[str, list[str]]:
        """Finish writing, and give the arrays of each group for the root attribute ``arrays``."""
        hosts = hosts_in(self._arrays)
        copies: dict[str | None, dict[str, bytes]] = defaultdict(dict)
        for key, data in self._kept.small.items():
            copies[host_of(key, hosts)][key] = data
        left = self._kept.waiting | (copies[None] if self.root.path is None else {})
        left |= dict(pack_index(host, copies[host]) for host in hosts)
        self.root.each(lambda key: (self.root / key).write(left[key]), left)
        self._kept.waiting.clear()
        return dict(self._arrays)

    def _key(self, path: str) -> str:
        return path if self.root.path is None else folder_path(path)

    def _list(self, path: str) -> str:
        path = self._key(path)
        group, _, name = path.rpartition("/")
        if name not in self._arrays[group]:
            self._arrays[group].append(name)
        return path

    def _add(self, entry: _Entry) -> None:
        self.written.descriptions[entry.path] = entry.description
        if self._put_off is None:
            self._keep(_store(self.root, self._anchor, [entry]))
        else:
            self._put_off.append(entry)

    def _keep(self, kept: _Kept) -> None:
        self._kept.small.update(kept.small)
        self._kept.waiting.update(kept.waiting)


def _store(root: Location, anchor: Anchor | None, entries: Sequence[_Entry]) -> _Kept:
    kept = _Kept({}, {})
    for path, description, dims, values in entries:
        kept.small[f"{path}/zarr.json"] = description
        if root.path is not None:
            (root / path / "zarr.json").write(description)
        if dims is None or values is None:
            continue
        is_small = _is_read_on_opening(path, dims, values.dtype)
        waits = root.path is None and (is_small or values.nbytes <= _LARGEST_WAITING_BYTES)
        place = _in_memory() if waits else root / path
        if waits:
            (place / "zarr.json").write(description)
        array = StoredArray.described(place, description, None if waits else anchor)
        array.write((), values)
        held = kept.small if is_small else kept.waiting
        for key in array.chunk_keys() if is_small or waits else ():
            held[f"{path}/{key}"] = (place / key).read() or b""
    return kept


class _GuardedArray(StoredArray):
    """Refuses to mix in values from a store that was replaced after it was opened.

    Where the index stood in for its description and labels, it also checks those.
    """

    root: Location
    stamp: str
    originals: Sequence[Originals] = ()

    def read(self, key: Region | slice = (), buffer: Any = None) -> NDArray[Any]:
        try:
            for each in self.originals:
                each.check()
            return super().read(key, buffer)
        finally:
            if not _has_stamp(self.root / "zarr.json", self.stamp):
                raise StoreError(
                    f"{self.root.label} was replaced or removed after it was opened. Open it again."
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


@dataclass
class Group:
    """A node has these variables. Its `unread` arrays are yet to be made lazy."""

    data_vars: dict[str, xr.Variable] = field(default_factory=dict)
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    unread: dict[str, StoredArray] = field(default_factory=dict)
    indexes: dict[str, xr.Index] | None = None

    def variables(self) -> tuple[dict[str, xr.Variable], xr.Coordinates]:
        lazy = {name: xr.Variable(array.dims, array.lazy()) for name, array in self.unread.items()}
        return self.data_vars | lazy, xr.Coordinates(self.coords, self.indexes)


def open_tree(
    location: Location,
    attrs: Mapping[str, Any],
    variables: Collection[str] | None = None,
    written: Written | None = None,
    adapt: Callable[[dict[str, Group]], None] = lambda _: None,
) -> xr.DataTree:
    """Open the arrays that the root lists, or all that a copy by xarray has.

    Coordinates and arrays without genes or samples are read now; the rest stay lazy. If
    `variables` is given, every other array is a coordinate. `adapt` may change the groups,
    which is much quicker than changing a tree.
    """
    manifest = attrs.get("arrays", {})
    copies = _copies(location, manifest)
    if is_copy(location, attrs, copies):
        if STUDY_SIZES in attrs:
            raise StoreError(
                f"{location.label} is a copy that plain xarray made of a store of cells, and "
                "cannot be divided into its studies. Open the original with open_studies or "
                "open_programs, and make your changes to that tree."
            )
        tree = open_copy(location)
        tree.attrs = {key: value for key, value in tree.attrs.items() if key not in _NOT_OF_COPIES}
        return tree
    listed = [(group, name) for group, names in manifest.items() for name in names]
    unread = {ENTRY, "obs", "pointer", "category"} if STUDY_SIZES in attrs else {ENTRY}
    descriptions, labels = written or Written({}, {})

    def open_array(group: str, name: str) -> _Opened:
        path = f"{group}/{name}".lstrip("/")
        description = copies.get(f"{path}/zarr.json") or descriptions.get(path)
        description = description or (location / path / "zarr.json").read()
        array = _GuardedArray.described(location / path, description)
        is_coordinate = array.dims == (name,) or name not in (variables or manifest[group])
        is_large = not is_coordinate and {"gene", "obs"} & set(array.dims) and 0 not in array.shape
        if unread.intersection(array.dims):
            return _Opened(array, False, None)
        if path in labels and not is_large:
            return _Opened(array, is_coordinate, labels[path].copy())
        return _Opened(array, is_coordinate, None if is_large else _read_now(array, path, copies))

    opened = dict(zip(listed, location.each(lambda each: open_array(*each), listed), strict=True))
    originals = _originals(location, copies, opened)
    groups = {shown_path(group): Group() for group in manifest}
    for (group, name), (array, is_coordinate, values) in opened.items():
        has_draws = group.split("/")[0] == "posterior" and "draws_id" in attrs
        array.root, array.stamp = location, attrs["draws_id" if has_draws else "id"]
        array.originals = [originals[each] for each in {None, group} & originals.keys()]
        own = groups[shown_path(group)]
        if unread.intersection(array.dims):
            own.unread[name] = array
            continue
        described = {
            k: v for k, v in array.attrs.items() if k not in ("coordinates", *_PRIVATE_ATTRS)
        }
        (own.coords if is_coordinate else own.data_vars)[shown_path(name)] = xr.Variable(
            array.dims, array.lazy() if values is None else values, described, fastpath=True
        )
    adapt(groups)
    tree = tree_of({path: own.variables() for path, own in groups.items()})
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
