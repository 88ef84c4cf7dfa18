"""Writing groups of arrays, and opening them as a lazy, checked `xarray.DataTree`."""

import math
import uuid
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from blast_dask.errors import StoreError
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.formats import write_group
from blast_dask.store.location import Location

_CHUNK_ELEMENTS = 2**20


class TreeWriter:
    """Creates arrays under one root, and lists them so that a lost one is noticed later."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self._arrays: dict[str, list[str]] = defaultdict(list)

    def add_group(self, path: str, attrs: Mapping[str, Any] | None = None) -> None:
        write_group(self.root / path, attrs)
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
        group, _, name = path.rpartition("/")
        if name not in self._arrays[group]:
            self._arrays[group].append(name)
        return StoredArray.create(self.root / path, dims, shape, dtype, chunks, **options)

    def write(self, path: str, dims: Sequence[str], values: NDArray[Any], **options: Any) -> None:
        """Create an array and fill it from memory."""
        rows = max(1, _CHUNK_ELEMENTS // max(1, math.prod(values.shape[1:])))
        chunks = (rows, *values.shape[1:])[: values.ndim]
        self.create(path, dims, values.shape, values.dtype, chunks, **options).write((), values)

    def manifest(self) -> dict[str, list[str]]:
        """The arrays of each group, for the root attribute ``arrays``."""
        return dict(self._arrays)


class _GuardedArray(StoredArray):
    """Refuses to mix in values from a store that was replaced after it was opened."""

    guard: tuple[Location, str]

    def read(self, key: Region | slice = (), buffer: Any = None) -> NDArray[Any]:
        try:
            return super().read(key, buffer)
        finally:
            root, stamp = self.guard
            if stamp.encode() not in ((root / "zarr.json").read() or b""):
                raise StoreError(
                    f"{root.label} was replaced or removed after it was opened. Open it again."
                )


def new_stamp() -> str:
    """A value for the root attributes ``id`` and ``draws_id``."""
    return uuid.uuid4().hex


def open_tree(
    location: Location, attrs: Mapping[str, Any], variables: Collection[str] | None = None
) -> xr.DataTree:
    """Open the arrays that the root lists.

    Coordinates and arrays without genes or samples are read now; the rest stay lazy. If
    `variables` is given, every other array is a coordinate.
    """
    if "arrays" not in attrs:
        # Saved by xarray's own to_zarr, which keeps no list and no checksums.
        store: Any = location.store
        return xr.open_datatree(store, engine="zarr", consolidated=False, chunks={})
    nodes = {}
    for group, names in attrs["arrays"].items():
        stamp = attrs[
            "draws_id" if group.split("/")[0] == "posterior" and "draws_id" in attrs else "id"
        ]
        data_vars: dict[str, xr.Variable] = {}
        coords: dict[str, xr.Variable] = {}
        for name in names:
            array = _GuardedArray.open(location / group / name)
            assert isinstance(array, _GuardedArray)
            array.guard = (location, stamp)
            is_coordinate = array.dims == (name,) or name not in (variables or names)
            is_large = not is_coordinate and {"gene", "obs"} & set(array.dims)
            values = array.lazy() if is_large and 0 not in array.shape else _read_now(array)
            described = {key: v for key, v in array.attrs.items() if key != "coordinates"}
            (coords if is_coordinate else data_vars)[name] = xr.Variable(
                array.dims, values, described
            )
        nodes[f"/{group}"] = xr.Dataset(data_vars, coords)
    tree = xr.DataTree.from_dict(nodes)
    tree.attrs = {key: value for key, value in attrs.items() if key != "arrays"}
    return tree


def _read_now(array: StoredArray) -> NDArray[Any]:
    return np.asarray(StoredArray.read(array))
