"""Dense and sparse matrices that are read in place from HDF5 or Zarr."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.preparing.files import File, reading
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.bands import (
    Block,
    Matrix,
    as_block,
    check_numeric,
    is_better_by_column,
)
from blast_dask.store.arrays import StoredArray


class Container:
    """An HDF5 file or a Zarr group. Open HDF5 files cannot be pickled, so each task opens it."""

    def __init__(self, file: File, *, is_hdf5: bool) -> None:
        self.file, self._is_hdf5 = file, is_hdf5

    @contextmanager
    def open(self) -> Iterator[Any]:
        file = self.file
        with reading(file.label, "HDF5" if self._is_hdf5 else "Zarr"), ExitStack() as stack:
            if self._is_hdf5:
                import h5py  # Slow to import.
                import hdf5plugin  # noqa: F401 (gives HDF5 further codecs, such as zstd)

                handle = file.address if file.is_local else stack.enter_context(file.open())
                # Without a cache, plain chunks are read straight into place.
                yield stack.enter_context(h5py.File(handle, "r", rdcc_nbytes=0))
            else:
                yield zarr.open(file.location.store, mode="r")


class DenseInContainer(Matrix):
    """A dense dataset, read along whichever axis suits its chunks."""

    def __init__(self, container: Container, key: str, dataset: Any) -> None:
        check_shape(container.file.label, dataset.shape)
        check_numeric(container.file.label, dataset.dtype)
        self._container, self._key = container, key
        chunks = dataset.chunks or (1, dataset.shape[1])
        self.by_column = is_better_by_column(dataset.shape, chunks)
        self.shape = dataset.shape[::-1] if self.by_column else dataset.shape
        self.grain = chunks[self.by_column]

    def read(self, start: int, stop: int) -> Block:
        with self._container.open() as root:
            return _read_band(root[self._key], start, stop, self.by_column)


class ZarrArray(Matrix):
    """An open Zarr array, read along whichever axis suits its chunks."""

    def __init__(self, place: str, array: StoredArray) -> None:
        check_shape(place, array.shape)
        check_numeric(place, array.dtype)
        self._array = array
        self.by_column = is_better_by_column(array.shape, array.chunks)
        self.shape = (array.shape[self.by_column], array.shape[not self.by_column])
        self.grain = array.chunks[self.by_column]

    def read(self, start: int, stop: int) -> Block:
        return _read_band(self._array, start, stop, self.by_column)


class SparseInContainer(Matrix):
    """A group of ``data``, ``indices`` and ``indptr``. `shape` has the compressed axis first."""

    def __init__(self, container: Container, key: str, group: Any, shape: tuple[int, int]) -> None:
        check_shape(container.file.label, shape)
        check_numeric(container.file.label, group["data"].dtype)
        self._container, self._key, self.shape = container, key, shape
        pointers, stored = _whole(group["indptr"][:]).astype(np.int64), group["data"].shape[0]
        if any(len(group[part].shape) != 1 for part in ("data", "indices", "indptr")):
            raise ValueError("the parts of its sparse matrix are not vectors")
        is_sound = len(pointers) == shape[0] + 1 and pointers[0] == 0 and pointers[-1] == stored
        if not is_sound or group["indices"].shape[0] != stored or (np.diff(pointers) < 0).any():
            raise ValueError("the parts of its sparse matrix do not agree")
        self.density = stored / (shape[0] * shape[1])

    def read(self, start: int, stop: int) -> Block:
        with self._container.open() as root:
            group = root[self._key]
            pointers = _whole(group["indptr"][start : stop + 1]).astype(np.int64)
            stored = slice(int(pointers[0]), int(pointers[-1]))
            indices = _whole(group["indices"][stored])
            values = as_block(group["data"][stored])
            pointers -= pointers[0]
            # The file may have changed since it was first opened.
            if (np.diff(pointers) < 0).any() or not len(indices) == len(values) == pointers[-1]:
                raise ValueError("the parts of its sparse matrix do not agree")
            # SciPy trusts indices, and would write outside its arrays.
            if indices.size and not 0 <= indices.min() <= indices.max() < self.shape[1]:
                raise ValueError("its sparse matrix has an index out of range")
        parts = (values, indices.astype(np.int32, copy=False), pointers.astype(np.int32))
        return as_block(sparse.csr_array(parts, (stop - start, self.shape[1])))


def _whole(indices: NDArray[Any]) -> NDArray[Any]:
    """Some converters write indices as floats, and a NaN among those passes every comparison."""
    if indices.dtype.kind in "iu":
        return indices
    if (
        indices.dtype.kind != "f"
        or not ((indices == np.rint(indices)) & np.isfinite(indices)).all()
    ):
        raise ValueError("its sparse matrix has an index that is no whole number")
    return np.clip(indices.astype(float), -1, 2**62).astype(np.int64)


def _read_band(array: Any, start: int, stop: int, by_column: bool) -> Block:
    return as_block(array[:, start:stop]).T if by_column else as_block(array[start:stop])
