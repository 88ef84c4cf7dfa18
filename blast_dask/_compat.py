"""Every use of another package's private names. tests/test_compat.py says when one changes."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from xarray.indexes import PandasIndex
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import WrapperStore

__all__ = ["default_buffer_prototype", "sync"]

# `dask.array.from_array` keeps its argument in a layer whose name starts with this.
_SOURCE_LAYER = "original-"


def sources_of(array: Any) -> list[Any]:
    """What a Dask array was made from by ``from_array``; of anything else, itself."""
    if not isinstance(array, da.Array):
        return [array]
    layers = getattr(array.__dask_graph__(), "layers", {})
    return [layers[name][name] for name in layers if name.startswith(_SOURCE_LAYER)]


def only_reads(array: da.Array) -> bool:
    """Whether a Dask array is just what ``from_array`` gave."""
    layers = getattr(array.__dask_graph__(), "layers", ())
    return set(layers) == {_SOURCE_LAYER + array.name, array.name}


def block_type(array: da.Array) -> type:
    """The class of a Dask array's blocks, such as `numpy.ndarray` or a sparse one."""
    return type(array._meta)


def is_in_memory(array: xr.DataArray) -> bool:
    """False if xarray would read the values from a file, or compute them."""
    return bool(array.variable._in_memory)


def inside_xarray(source: Any) -> Any:
    """The array within xarray's lazy wrappers; anything else as it is."""
    while type(source).__module__.startswith("xarray."):
        source = getattr(source, "array", getattr(source, "_array", None))
    return source


class _Unread(BackendArray):
    """xarray reads this column whenever its values are needed."""

    def __init__(self, column: Any) -> None:
        self.column, self.shape, self.dtype = column, column.shape, column.dtype

    def __getitem__(self, key: Any) -> Any:
        read, outer = self.column.__getitem__, indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, outer, read)


def lazy_variable(dim: str, column: Any, attrs: Mapping[str, Any] | None = None) -> xr.Variable:
    """Unlike a Dask array, this takes only microseconds to make, and can be grouped by."""
    return xr.Variable((dim,), indexing.LazilyIndexedArray(_Unread(column)), attrs, fastpath=True)


def unread_column(variable: xr.Variable) -> Any:
    """Give the column of a `lazy_variable` that is neither read nor indexed, or else None."""
    data = variable._data
    if isinstance(data, indexing.LazilyIndexedArray) and isinstance(data.array, _Unread):
        (key,), size = data.key.tuple, data.array.shape[0]
        if isinstance(key, slice) and range(size)[key] == range(size):
            return data.array.column
    return None


class _AlignsWithPandasIndex(type):
    """xarray joins only indexes of equal classes, as in ``reindex``."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class _LazyIndex(PandasIndex, metaclass=_AlignsWithPandasIndex):
    """This is xarray's usual index, but for reading its labels when they are first needed."""

    column: Any = None

    @cached_property
    def index(self) -> pd.Index:  # type: ignore[override]
        return pd.Index(np.asarray(self.column), object, name=self.dim)

    def _copy(self, deep: bool = True, memo: Any = None) -> Any:
        return self if self.column is not None else super()._copy(deep, memo)

    def create_variables(self, variables: Any = None) -> Any:
        if self.column is None:
            return super().create_variables(variables)
        return {self.dim: lazy_variable(str(self.dim), self.column)}

    def __reduce__(self) -> tuple[Any, ...]:
        if self.column is None:
            return PandasIndex, (self.index, self.dim, self.coord_dtype)
        return _lazy_index, (self.dim, self.column)


def _lazy_index(dim: str, column: Any) -> _LazyIndex:
    index = _LazyIndex.__new__(_LazyIndex)
    index.column, index.dim, index.coord_dtype = column, dim, column.dtype
    return index


def lazy_labels(dim: str, column: Any) -> tuple[xr.Variable, xr.Index]:
    """Give the coordinate of a dimension and its index, neither of which has been read."""
    return lazy_variable(dim, column), _lazy_index(dim, column)


def tree_of(
    nodes: Mapping[str, tuple[Mapping[str, xr.Variable], xr.Coordinates]],
) -> xr.DataTree:
    """Make a tree from the variables of each path, none of which repeats an index above it.

    Groups that are not listed are empty. `DataTree.from_dict` would align and copy each node, and
    look at all its siblings.
    """
    made: dict[str, xr.DataTree] = {}

    def node_at(path: str) -> xr.DataTree:
        if path in made:
            return made[path]
        variables, coords = nodes.get(path) or ({}, xr.Coordinates())
        dataset = xr.Dataset._construct_direct(
            {**variables, **coords.variables}, set(coords), indexes=dict(coords.xindexes)
        )
        above, _, name = path.rpartition("/")
        made[path] = node = xr.DataTree(dataset, name=name or None)
        if path:
            parent = node_at(above)
            node._parent, parent._children[name], inherited = parent, node, parent.sizes
            if any(inherited.get(dim, size) != size for dim, size in dataset.sizes.items()):
                raise ValueError(f"The sizes of group {path!r} differ from those of its parents.")
        return node

    for path in nodes:
        node_at(path)
    return node_at("")


def inside_wrappers(store: Store) -> Store:
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def is_dask_task() -> bool:
    """Whether a cluster's worker runs this thread."""
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state") and hasattr(thread_state, "start_time")


def s3_delete(system: Any) -> Any:
    """s3fs's coroutine that removes many keys in one request; None for other file systems."""
    return getattr(system, "_bulk_delete", None)


def server_copy(system: Any, *, is_small: bool) -> Any:
    """The coroutine that copies a file. s3fs has one for small files that does not ask the size."""
    return getattr(system, "_copy_basic", system._cp_file) if is_small else system._cp_file
