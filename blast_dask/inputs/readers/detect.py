"""Choosing the reader for each input, by its type or its first bytes."""

import os
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from scipy import sparse

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.files import File, reading
from blast_dask.inputs.matrices.bands import InMemory
from blast_dask.inputs.matrices.stored import Container
from blast_dask.inputs.matrices.workspace import Workspace
from blast_dask.inputs.readers import annotated, arrays, cellranger, frames, tables
from blast_dask.inputs.source import Request, Source
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location
from blast_dask.store.studies import open_studies

_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}
_BINARY_SUFFIXES = (".h5ad", ".h5", ".parquet", ".npy", ".xlsx")


def is_anndata(value: Any) -> bool:
    """Told without importing anndata, which is optional and slow to load."""
    return any(kind.__name__ == "AnnData" for kind in type(value).__mro__)


def is_readable(value: Any) -> bool:
    kinds = (str, os.PathLike, np.ndarray, da.Array, zarr.Array, pd.DataFrame)
    labelled = (xr.DataArray, xr.Dataset, xr.DataTree)
    return isinstance(value, kinds + labelled) or sparse.issparse(value) or is_anndata(value)


def read_sources(
    inputs: Mapping[str, Any], request: Request, workspace: Workspace
) -> dict[str, list[Source]]:
    """Read every input. Files are read side by side, on the workers."""
    files = {
        name: value
        for name, value in inputs.items()
        if isinstance(value, File) and not _is_zarr(value)
    }
    jobs = [(file,) for file in files.values()]
    read = workspace.map("Reading", _read_file, jobs, (request, workspace.scratch))
    found = {name: [source] for name, source in zip(files, read, strict=True)}
    for name, value in inputs.items():
        if name not in found:
            found[name] = _read_object(f"Study {name!r}", value, request, workspace)
        for source in found[name]:
            if isinstance(source.matrix, InMemory):
                source.matrix = workspace.within_reach(source.matrix)
    return {name: found[name] for name in inputs}


def _is_zarr(file: File) -> bool:
    return file.is_folder() and bool(_ZARR_MARKS & set(file.children()))


def _read_object(place: str, value: Any, request: Request, workspace: Workspace) -> list[Source]:
    if isinstance(value, File):
        return _read_zarr(value, request, workspace)
    if isinstance(value, xr.DataTree) and value.children:
        parts = []
        for name, child in value.children.items():
            parts.append(
                arrays.read_dataset(f"Study {name!r}", child.to_dataset(), request, workspace)
            )
            parts[-1].part = name
        return parts
    if isinstance(value, xr.DataTree | xr.Dataset):
        dataset = value.to_dataset() if isinstance(value, xr.DataTree) else value
        return [arrays.read_dataset(place, dataset, request, workspace)]
    if isinstance(value, xr.DataArray):
        return [arrays.read_data_array(place, value, workspace)]
    if isinstance(value, pd.DataFrame):
        return [frames.read_frame(place, value, request)]
    if is_anndata(value):
        return [annotated.read_anndata(place, value, request, workspace)]
    return [arrays.read_array(place, value, workspace)]


def _read_zarr(file: File, request: Request, workspace: Workspace) -> list[Source]:
    location = file.location
    if str((read_attrs(location) or {}).get("format")).startswith("blast-dask"):
        return _read_object(file.label, open_studies(location), request, workspace)
    container = Container(file, is_hdf5=False)
    with container.open() as root:
        if isinstance(root, zarr.Array):
            return [arrays.read_array(file.label, root, workspace)]
        if annotated.is_stored_anndata(root):
            return [annotated.read_stored_anndata(container, root, request)]
    with reading(file.label, "an xarray dataset (for a bare array, give its own path)"):
        store: Any = location.store
        tree = xr.open_datatree(store, engine="zarr", consolidated=False, chunks={})
    return _read_object(file.label, tree, request, workspace)


def _read_file(shared: tuple[Request, Location], file: File) -> Source:
    request, scratch = shared
    if file.is_folder():
        return _read_folder(file, scratch)
    with file.open() as stream:
        start = stream.read(8)
    name = PurePosixPath(file.label).name
    if not start:
        raise BlastError(f"{file.label} is empty: it has no bytes. Download or export it again.")
    if start.startswith(b"\x89HDF"):
        return _read_hdf5(Container(file, is_hdf5=True), request)
    if start.startswith(b"PAR1") and (len(start) < 5 or start[4] == 0x15):
        return frames.read_parquet(file, request)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(file)
    if start.startswith(b"PK\x03\x04"):
        return tables.read_workbook(file, request, scratch)
    if cellranger.MATRIX_NAME.fullmatch(name):
        return cellranger.read_matrix_market(file.parent, name, scratch)
    if name.lower().endswith(_BINARY_SUFFIXES):
        raise BlastError(
            f"{file.label} is not the {PurePosixPath(name).suffix} file that its name says: it "
            f"starts with {start!r}. Download or export it again, or correct its name."
        )
    return tables.read_text(file, request, scratch)


def _read_folder(folder: File, scratch: Location) -> Source:
    names = [name for name in folder.children() if not name.startswith(".")]
    matrices = [name for name in names if cellranger.MATRIX_NAME.fullmatch(name)]
    if len({name.removesuffix(".gz") for name in matrices}) > 1:
        raise BlastError(
            f"{folder.label} holds several matrices ({some_of(matrices)}). "
            "Give each matrix file as a source."
        )
    if matrices:
        return cellranger.read_matrix_market(folder, matrices[0], scratch)
    inner = [name for name in names if (folder / name).is_folder()]
    if inner or not names:
        raise BlastError(
            f"{folder.label} {f'holds folders ({some_of(inner)})' if inner else 'is empty'}. Give "
            "a Zarr store, a folder with matrix.mtx, or one with only a count file for each sample."
        )
    return tables.read_sample_files(folder, names, scratch)


def _read_hdf5(container: Container, request: Request) -> Source:
    with container.open() as root:
        if annotated.is_stored_anndata(root):
            return annotated.read_stored_anndata(container, root, request)
        if cellranger.matrix_groups(root):
            return cellranger.read_cellranger_hdf5(container, root)
        raise BlastError(
            f"{container.file.label} is HDF5, but neither AnnData nor a Cell Ranger matrix; it "
            f"holds {some_of(root) or 'nothing'}. Convert it to .h5ad."
        )
