"""Each private name of another package still does what `blast_dask._compat` takes it to do.

Those of s3fs are in deploy/test_object_storage.py.
"""

import dask.array as da
import fsspec
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import LoggingStore, MemoryStore

from blast_dask import _compat
from blast_dask.cli.clusters import local_cluster

VALUES = np.arange(6.0).reshape(2, 3)


def test_zarr_runs_a_stores_coroutines():
    store, buffers = MemoryStore(), _compat.default_buffer_prototype()
    _compat.sync(store.set("key", buffers.buffer.from_bytes(b"value")))
    assert _compat.sync(store.get("key", buffers)).to_bytes() == b"value"


def test_zarrs_wrappers_show_their_store():
    store = MemoryStore()
    assert _compat.inside_wrappers(LoggingStore(LoggingStore(store))) is store


def test_dask_keeps_the_source_of_an_array():
    source = zarr.array(VALUES)
    array = da.from_array(source, 1, name="named")
    assert _compat.only_reads(array)
    assert not _compat.only_reads(array + 1)
    assert [each is source for each in _compat.sources_of(array + 1)] == [True]
    np.testing.assert_array_equal(array, VALUES)


def test_dask_knows_the_class_of_its_blocks():
    assert _compat.block_type(da.from_array(VALUES)) is np.ndarray
    assert (
        _compat.block_type(da.from_array(VALUES).map_blocks(scipy.sparse.csr_matrix))
        is scipy.sparse.csr_matrix
    )


def test_xarray_shows_what_it_reads_from(tmp_path):
    xr.Dataset({"x": (("a", "b"), VALUES)}).to_zarr(tmp_path, consolidated=False)
    unread = xr.open_zarr(tmp_path, consolidated=False, chunks=None)["x"]
    assert not _compat.is_in_memory(unread)
    (source,) = _compat.sources_of(unread.chunk().data)
    assert isinstance(_compat.inside_xarray(source), zarr.Array)
    assert _compat.is_in_memory(unread.load())


def test_a_tree_is_the_one_that_xarray_would_make():
    nodes = {
        "a/b": ({"x": xr.Variable(("obs", "gene"), VALUES)}, xr.Coordinates({"obs": ["p", "q"]})),
        "": ({}, xr.Coordinates({"gene": [1, 2, 3]})),
        "c": ({"y": xr.Variable("gene", VALUES[0])}, xr.Coordinates()),
    }
    tree = _compat.tree_of(nodes)
    expected = xr.DataTree.from_dict({f"/{path}": xr.Dataset(*own) for path, own in nodes.items()})
    xr.testing.assert_identical(tree, expected)
    assert tree["a/b"].path == "/a/b"
    assert tree["a/b/x"].sel(obs="q", gene=3) == 5
    with pytest.raises(ValueError, match="sizes of group 'a/b'"):
        _compat.tree_of(nodes | {"": ({}, xr.Coordinates({"gene": [1, 2]}))})


def test_a_worker_marks_the_thread_of_a_task():
    with local_cluster(1, None) as client:
        assert client.submit(_compat.is_dask_task).result()
        assert not _compat.is_dask_task()


def test_any_file_system_copies(tmp_path):
    system = AsyncFileSystemWrapper(fsspec.filesystem("file"), asynchronous=True)
    (tmp_path / "a").write_text("text")
    _compat.sync(
        _compat.server_copy(system, is_small=True)(str(tmp_path / "a"), str(tmp_path / "b"))
    )
    assert (tmp_path / "b").read_text() == "text"
    assert _compat.s3_delete(system) is None


class CountedColumn:
    shape, dtype, reads = (3,), np.dtype(object), 0

    def __getitem__(self, key):
        self.reads += 1
        return np.array(["a", "b", "c"], object)[key]

    def __array__(self, dtype=None, copy=None):
        return self[:]


def test_xarray_reads_lazy_labels_only_when_it_needs_them():
    column = CountedColumn()
    labels, index = _compat.lazy_labels("obs", column)
    lazy = xr.Dataset({"x": ("obs", [1, 2, 3])}, xr.Coordinates({"obs": labels}, {"obs": index}))
    assert _compat.unread_column(lazy.copy().variables["obs"]) is column
    assert column.reads == 0
    assert lazy["x"].sel(obs="b") == 2
    assert list(lazy["x"].reindex(obs=["c", "a"])) == [3, 1]
    assert list(lazy["x"] + xr.DataArray([10], {"obs": ["c"]})) == [13]
