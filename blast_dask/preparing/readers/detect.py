"""Choosing the reader for each input, by its type or its first bytes."""

import os
import zipfile
from collections.abc import Mapping
from itertools import islice
from pathlib import PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from scipy import sparse

from blast_dask.engine.graphs.resources import thread_count
from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.files import File, is_compressed, reading
from blast_dask.preparing.matrices.bands import InMemory
from blast_dask.preparing.matrices.stored import Container
from blast_dask.preparing.matrices.tiles import Tiled
from blast_dask.preparing.matrices.workspace import Workspace, copied_out
from blast_dask.preparing.readers import (
    annotated,
    arrays,
    cellranger,
    frames,
    loom,
    matrix_market,
    parquet,
    rds,
    sample_files,
    tables,
)
from blast_dask.preparing.readers.label_files import MATRIX_NAME
from blast_dask.preparing.readers.large_text import plan_text
from blast_dask.preparing.readers.long_tables import pivoted_if_long
from blast_dask.preparing.readers.pieces import InPieces
from blast_dask.preparing.source import Request, Source
from blast_dask.preparing.text.workbooks import WORKBOOK_START
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location
from blast_dask.store.studies import open_studies
from blast_dask.store.transactions.finished import fingerprint

_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}
_BINARY_SUFFIXES = (".h5ad", ".h5", ".h5mu", ".loom", ".parquet", ".npy", ".xlsx", ".rds")
_HDF5_START = b"\x89HDF"
_LONGEST_USER_BLOCK = 2**20


def is_anndata(value: Any) -> bool:
    """Told without importing anndata, which is slow to load."""
    return any(kind.__name__ == "AnnData" for kind in type(value).__mro__)


def is_readable(value: Any) -> bool:
    kinds = (str, os.PathLike, np.ndarray, da.Array, zarr.Array, pd.DataFrame)
    labelled = (xr.DataArray, xr.Dataset, xr.DataTree)
    return isinstance(value, kinds + labelled) or sparse.issparse(value) or is_anndata(value)


def read_sources(
    inputs: Mapping[str, Any],
    versions: Mapping[str, str | None],
    request: Request,
    workspace: Workspace,
) -> dict[str, list[Source]]:
    """Read every input. `versions` tells, where that is known, whether a file has changed."""
    inputs = {n: _zipped_zarr(v) or v if isinstance(v, File) else v for n, v in inputs.items()}
    files = {n: v for n, v in inputs.items() if isinstance(v, File) and not _is_zarr(v)}
    keys = {
        n: versions[n] and fingerprint([versions[n], f.label, repr(request)])
        for n, f in files.items()
    }
    found = {
        name: [source] for name, source in _read_files(files, keys, request, workspace).items()
    }
    for name, value in inputs.items():
        if name not in found:
            sources = _read_object(f"Study {name!r}", value, request, workspace)
            found[name] = [pivoted_if_long(s, request, workspace.scratch) for s in sources]
        for source in found[name]:
            if isinstance(source.matrix, InMemory):
                source.matrix = workspace.within_reach(source.matrix)
    return {name: found[name] for name in inputs}


def _read_files(
    files: Mapping[str, File],
    keys: Mapping[str, str | None],
    request: Request,
    workspace: Workspace,
) -> dict[str, Source]:
    """Files are read side by side on the workers, and large ones in pieces."""
    shared = (request, workspace.scratch, len(files) < thread_count())
    jobs = [(file,) for file in files.values()]
    read = workspace.map(
        "Reading", _read_file, jobs, shared, keys=list(keys.values()), worth_keeping=_is_copied
    )
    found = dict(zip(files, read, strict=True))
    plans = {name: plan for name, plan in found.items() if isinstance(plan, InPieces)}
    numbers = [(name, number) for name, plan in plans.items() for number in range(plan.count)]
    piece_keys = [keys[name] and f"{keys[name]}-{number}" for name, number in numbers]
    pieces = iter(workspace.map("Parsing", _read_piece, numbers, plans, keys=piece_keys))
    joins = [(plan, list(islice(pieces, plan.count))) for plan in plans.values()]
    joined = workspace.map("Joining", _join, joins, shared, keys=[keys[name] for name in plans])
    return found | dict(zip(plans, joined, strict=True))


def _is_copied(found: Source | InPieces) -> bool:
    """Plans, and files that are read in place, are quick to read again, and name their files."""
    if isinstance(found, InPieces) or not isinstance(found.matrix, Tiled):
        return False
    columns = (*found.rows.metadata.values(), *found.columns.metadata.values())
    return not any(isinstance(column, pd.Series | pd.Index | pd.Categorical) for column in columns)


def _read_piece(plans: Mapping[str, InPieces], name: str, number: int) -> Any:
    return plans[name].read(number)


def _join(shared: tuple[Request, Location, bool], plan: InPieces, pieces: list[Any]) -> Source:
    return pivoted_if_long(plan.join(pieces), *shared[:2])


def _is_zarr(file: File) -> bool:
    return file.is_folder() and bool(_ZARR_MARKS & set(file.children()))


def _zipped_zarr(file: File) -> File | None:
    """Give the store in a zip file, which may hold it bare or in a folder."""
    if not file.name.lower().endswith(".zip") or file.is_folder():
        return None
    with reading(file.label, "a zip file"), file.open() as stream:
        paths = map(PurePosixPath, zipfile.ZipFile(stream).namelist())
        roots = [path.parent.parts for path in paths if path.name in _ZARR_MARKS]
    if not roots:
        return None
    options = {} if file.is_local else {file.address.split("://")[0]: dict(file.options)}
    top = min(roots, key=len)
    return File(f"zip://{'/'.join(top)}::{file.address}", file.label, options)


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
        if annotated.is_stored_mudata(root):
            return [annotated.read_stored_mudata(container, root, request)]
        if annotated.is_stored_anndata(root):
            return [annotated.read_stored_anndata(container, root, request)]
    with reading(file.label, "an xarray dataset (for a bare array, give its own path)"):
        store: Any = location.store
        tree = xr.open_datatree(store, engine="zarr", consolidated=False, chunks={})
    return _read_object(file.label, tree, request, workspace)


def _read_file(shared: tuple[Request, Location, bool], file: File) -> Source | InPieces:
    request, scratch, spare_cores = shared
    if file.is_folder():
        found = _read_folder(file, request, scratch)
    else:
        found = _read_by_content(file, request, scratch, spare_cores)
    if isinstance(found, InPieces):
        return found if found.count > 1 else _join(shared, found, [found.read(0)])
    if isinstance(found.matrix, InMemory):
        found.matrix = copied_out(scratch, found.matrix)
    return pivoted_if_long(found, request, scratch)


def _read_by_content(
    file: File, request: Request, scratch: Location, spare_cores: bool
) -> Source | InPieces:
    with file.open() as stream:
        head = stream.read(_LONGEST_USER_BLOCK + len(_HDF5_START))
    start = head[:8]
    if not start:
        raise BlastError(f"{file.label} is empty: it has no bytes. Download or export it again.")
    # HDF5 may start after a user block: 512 bytes of anything, or twice that, and so on.
    if any(head.startswith(_HDF5_START, at) for at in (0, *(2**n for n in range(9, 21)))):
        return _read_hdf5(Container(file, is_hdf5=True), request)
    if parquet.is_parquet(start):
        return parquet.read_parquet(file.label, [(file, {})], request)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(file)
    if start.startswith(WORKBOOK_START):
        return tables.read_workbook(file, request, scratch)
    if MATRIX_NAME.fullmatch(file.name):
        return matrix_market.read_file(file, request.encoding, scratch)
    if rds.is_r_data(file.start(8) if is_compressed(start) else start):
        return rds.read_rds(file, request)
    if file.name.lower().endswith(_BINARY_SUFFIXES):
        raise BlastError(
            f"{file.label} is not the {PurePosixPath(file.name).suffix} file that its name says: "
            f"it starts with {start!r}. Download or export it again, or correct its name."
        )
    one_sample = sample_files.read_file(file, request, scratch)
    return one_sample or plan_text(file, request, scratch, is_compressed(start), spare_cores)


def _read_folder(folder: File, request: Request, scratch: Location) -> Source | InPieces:
    names = [name for name in folder.children() if not name.startswith(".")]
    if matrix := matrix_market.read_folder(folder, names, request.encoding, scratch):
        return matrix
    if parts := parquet.find_parts(folder):
        return parquet.read_parquet(folder.label, parts, request)
    return sample_files.plan_folder(folder, names, request, scratch)


def _read_hdf5(container: Container, request: Request) -> Source:
    with container.open() as root:
        if annotated.is_stored_mudata(root):
            return annotated.read_stored_mudata(container, root, request)
        if annotated.is_stored_anndata(root):
            return annotated.read_stored_anndata(container, root, request)
        if loom.is_loom(root):
            return loom.read_loom(container, root, request)
        if cellranger.matrix_groups(root):
            return cellranger.read_cellranger_hdf5(container, root)
        raise BlastError(
            f"{container.file.label} is HDF5, but neither AnnData nor MuData, loom or a Cell "
            f"Ranger matrix; it holds {some_of(root) or 'nothing'}. Convert it to .h5ad."
        )
