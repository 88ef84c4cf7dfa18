"""Uncompressed HDF5 vectors, which tasks read themselves, against h5py's own reading."""

import anndata
import h5py
import numpy as np
import pytest
from scipy import sparse

from blast_dask.inputs.files import File
from blast_dask.inputs.matrices.plain_vectors import PlainVector
from blast_dask.inputs.matrices.stored import Container, SparseInContainer

VALUES = np.random.default_rng(0).integers(0, 100, 1000)


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "vectors.h5")


def plain(path, mode="r"):
    with h5py.File(path, mode) as file:
        return PlainVector.of(path, file["x"])


@pytest.mark.parametrize("dtype", ["f4", ">f8", "u2", "i8"])
@pytest.mark.parametrize("chunks", [None, (64,)])
def test_any_span_is_read(path, dtype, chunks):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("x", (1000,), dtype, chunks=chunks)
        # Backwards, so that the chunks do not lie in order.
        for start in range(900, -1, -100):
            dataset[start : start + 100] = VALUES[start : start + 100]
            file.flush()
    vector = plain(path)
    for span in (slice(0, 1000), slice(0, 64), slice(63, 65), slice(70, 70), slice(130, 999)):
        assert np.array_equal(vector.read(span), VALUES[span])


@pytest.mark.parametrize(
    "kind", ["gzip", "checksum", "unwritten", "partly", "link", "external", "virtual", "userblock"]
)
def test_values_that_lie_otherwise_are_left_to_hdf5(path, kind):
    with h5py.File(other := f"{path}.other", "w") as file:
        file["x"] = VALUES
    options = {
        "gzip": {"data": VALUES, "compression": "gzip"},
        "checksum": {"data": VALUES, "fletcher32": True},
        "external": {"data": VALUES, "external": f"{path}.raw"},
        "userblock": {"data": VALUES},
        "partly": {"chunks": (64,)},
    }
    with h5py.File(path, "w", userblock_size=512 * (kind == "userblock")) as file:
        if kind == "link":
            file["x"] = h5py.ExternalLink(other, "x")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((1000,), "i8")
            layout[:] = h5py.VirtualSource(other, "x", (1000,))
            file.create_virtual_dataset("x", layout)
        else:
            file.create_dataset("x", (1000,), "i8", **options.get(kind, {}))
        if kind == "partly":
            file["x"][:64] = 1
    assert plain(path) is None


def test_a_file_that_this_process_is_writing_is_left_to_hdf5(path):
    with h5py.File(path, "w") as file:
        file["x"] = VALUES
        assert plain(path) is None


def test_a_matrix_needs_no_hdf5_until_its_file_changes(path, monkeypatch):
    values = sparse.random(30, 20, 0.3, "csr", "f4", random_state=0)
    anndata.AnnData(values).write_h5ad(path)
    container = Container(File.of(path), is_hdf5=True)
    with container.open() as root:
        matrix = SparseInContainer(container, "X", root["X"], values.shape)
    with monkeypatch.context() as patch:
        patch.delattr(h5py, "File")
        assert np.array_equal(matrix.read_dense(3, 17), values[3:17].toarray())
    anndata.AnnData(2 * values).write_h5ad(path, compression="gzip")
    assert np.array_equal(matrix.read_dense(3, 17), 2 * values[3:17].toarray())
