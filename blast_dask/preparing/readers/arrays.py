"""Arrays: NumPy, SciPy, Dask, Zarr and xarray, in memory or on disk."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from scipy import sparse

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.bands import (
    Block,
    InMemory,
    Matrix,
    as_block,
    check_numeric,
    is_better_by_column,
)
from blast_dask.preparing.matrices.stored import ZarrArray
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.vocabulary import genes_in_by_heading
from blast_dask.store.arrays import StoredArray, behind
from blast_dask.studies.labels import text_labels


def read_array(place: str, values: Any, workspace: Workspace) -> Source:
    matrix, by_column = as_matrix(place, values, workspace)
    return Source(place, "array", matrix, Axis(), Axis(), by_column, usually_genes_in="columns")


def as_matrix(place: str, values: Any, workspace: Workspace) -> tuple[Matrix, bool]:
    """Any array as a matrix, and whether that matrix is its transpose."""
    if isinstance(values, da.Array) and np.isnan(values.shape).any():
        values = values[...].compute_chunk_sizes()
    check_shape(place, values.shape)
    check_numeric(place, values.dtype)
    if isinstance(values, zarr.Array):
        values = StoredArray(values, complete=False)
    if isinstance(values, da.Array) and (stored := behind(values)) is not None:
        values = stored
    if isinstance(values, StoredArray):
        array = ZarrArray(place, values)
        return array, array.by_column
    if isinstance(values, da.Array):
        by_column = is_better_by_column(
            tuple(map(int, values.shape)), tuple(map(int, values.chunksize))
        )
        return workspace.computed(values.T if by_column else values), by_column
    if sparse.issparse(values):
        by_column = values.format == "csc"
        _check_indices(place, values)
        return InMemory(sparse.csr_array(values.T if by_column else values)), by_column
    return InMemory(values), False


def _check_indices(place: str, matrix: Any) -> None:
    """SciPy does not look at a matrix's indices when it is made, and follows them blindly."""
    if matrix.format not in ("csr", "csc"):
        return
    major, minor = matrix.shape[:: 1 if matrix.format == "csr" else -1]
    pointers, indices = matrix.indptr, matrix.indices
    is_sound = {pointers.dtype.kind, indices.dtype.kind} == {"i"} and len(pointers) == major + 1
    is_sound = is_sound and pointers[0] == 0 and not (np.diff(pointers) < 0).any()
    is_sound = is_sound and pointers[-1] <= min(len(indices), len(matrix.data))
    used = indices[: pointers[-1]] if is_sound else indices
    if not is_sound or used.min(initial=0) < 0 or used.max(initial=0) >= minor:
        raise BlastError(
            f"{place} is a damaged sparse matrix: its indices do not fit its shape. Make it again."
        )


def read_data_array(place: str, array: xr.DataArray, workspace: Workspace) -> Source:
    # Opened from a file without Dask, it would load whole.
    is_on_disk = array.chunks is None and {"source", "preferred_chunks"} & set(array.encoding)
    variable = array.variable.chunk("auto") if is_on_disk else array.variable
    matrix, by_column = as_matrix(place, variable.data, workspace)
    rows, columns = (_axis(array, dim) for dim in array.dims)
    source = Source(place, "DataArray", matrix, rows, columns, by_column)
    source.usually_genes_in = "columns"
    across = {"rows": "columns", "columns": "rows", None: None}
    first, second = (genes_in_by_heading(str(dim)) for dim in array.dims)
    source.genes_in = first or across[second]
    return source


def read_dataset(place: str, dataset: xr.Dataset, request: Request, workspace: Workspace) -> Source:
    """Read the variable `layer`, else ``expression``, else the only matrix."""
    matrices = [str(name) for name, variable in dataset.data_vars.items() if variable.ndim == 2]
    usual = matrices[0] if len(matrices) == 1 else "expression"
    name = request.layer or (request.usual_layer if request.usual_layer in matrices else usual)
    if name not in matrices:
        raise BlastError(
            f"{place} has no matrix {name!r}; it has {some_of(matrices, 8) or 'none'}. "
            "Name one with layer= (--layer)."
        )
    vectors = [key for key, variable in dataset.data_vars.items() if variable.ndim == 1]
    source = read_data_array(place, dataset.set_coords(vectors)[name], workspace)
    source.layer = name
    return source


def read_npy(file: File) -> Source:
    with reading(file.label, "a NumPy array"), file.open() as stream:
        formats = np.lib.format
        is_first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, by_column, dtype = read(stream)
        check_shape(file.label, shape)
        check_numeric(file.label, dtype)
        if file.size() < stream.tell() + shape[0] * shape[1] * dtype.itemsize:
            raise EOFError("it is shorter than its header says")
        matrix = _Npy(file, stream.tell(), (shape[by_column], shape[not by_column]), dtype)
    return Source(
        file.label, "array", matrix, Axis(), Axis(), by_column, usually_genes_in="columns"
    )


class _Npy(Matrix):
    def __init__(self, file: File, offset: int, shape: tuple[int, int], dtype: np.dtype) -> None:
        self._file, self._offset, self.shape, self._dtype = file, offset, shape, dtype

    def read(self, start: int, stop: int) -> Block:
        row = self.shape[1] * self._dtype.itemsize
        with reading(self._file.label, "a NumPy array"), self._file.open() as stream:
            stream.seek(self._offset + start * row)
            values = np.frombuffer(stream.read((stop - start) * row), self._dtype)
            return as_block(values.reshape(stop - start, self.shape[1]))


def _axis(array: xr.DataArray, dim: Any) -> Axis:
    along = {str(name): c.to_numpy() for name, c in array.coords.items() if c.dims == (dim,)}
    labels = along.pop(str(dim), None)
    return Axis(None if labels is None else text_labels(labels), along)
