"""Every use of another package's private names. tests/test_compat.py says when one changes."""

from typing import Any

import dask.array as da
import xarray as xr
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
