"""AnnData: an .h5ad file, a Zarr store, or an object."""

import warnings
from collections.abc import Collection
from typing import Any

import pandas as pd

from blast_dask.errors import BlastError, import_extra, some_of
from blast_dask.inputs.files import File
from blast_dask.inputs.matrices.bands import Matrix
from blast_dask.inputs.matrices.stored import Container, DenseInContainer, SparseInContainer
from blast_dask.inputs.matrices.workspace import Workspace
from blast_dask.inputs.readers.arrays import as_matrix
from blast_dask.inputs.source import Axis, Request, Source, text_labels

_ID_COLUMNS = ("gene_ids", "gene_id", "ensembl_id", "feature_name", "gene_symbols", "gene_name")


def is_stored_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root and ("X" in root or "layers" in root)


def read_stored_anndata(container: Container, root: Any, request: Request) -> Source:
    place = container.file.label
    layers = list(root["layers"]) if "layers" in root else []
    has_x = "X" in root and root["X"].attrs.get("encoding-type") != "null"
    has_raw = "raw" in root and hasattr(root["raw"], "keys") and "X" in root["raw"]
    layer, key = _choose(place, request, layers, has_x=has_x, has_raw=has_raw)
    matrix, by_column = _stored_matrix(container, key, root[key])
    obs, var = (
        _read_frame(place, root[k]) for k in ("obs", "raw/var" if key == "raw/X" else "var")
    )
    return _source(place, matrix, by_column, obs, var, layer)


def read_anndata(place: str, data: Any, request: Request, workspace: Workspace) -> Source:
    layers = [name for name in data.layers if name is not None]
    has_x = data.isbacked or data.X is not None
    layer, key = _choose(place, request, layers, has_x=has_x, has_raw=data.raw is not None)
    holder = data.raw if key == "raw/X" else data
    if data.isbacked and not data.is_view and not key.startswith("layers/"):
        container = Container(File.of(data.filename), is_hdf5=True)
        with container.open() as root:
            matrix, by_column = _stored_matrix(container, key, root[key])
    else:
        values = data.layers[layer] if key.startswith("layers/") else holder.X
        values = values.to_memory() if hasattr(values, "to_memory") else values
        matrix, by_column = as_matrix(place, values, workspace)
    return _source(place, matrix, by_column, data.obs, holder.var, layer)


def _choose(
    place: str, request: Request, layers: Collection[str], *, has_x: bool, has_raw: bool
) -> tuple[str, str]:
    """The name of the layer to read, and its key in the file."""
    keys = {"X": "X"} if has_x else {}
    keys |= {"raw": "raw/X"} if has_raw else {}
    keys |= {name: f"layers/{name}" for name in layers}
    layer = request.layer or (request.usual_layer if request.usual_layer in keys else None) or "X"
    if layer not in keys:
        raise BlastError(
            f"{place} has no layer {layer!r}; it has {some_of(keys, 8) or 'none'}. "
            "Name one with layer= (--layer)."
        )
    return layer, keys[layer]


def _stored_matrix(container: Container, key: str, node: Any) -> tuple[Matrix, bool]:
    if hasattr(node, "dtype"):
        matrix = DenseInContainer(container, key, node)
        return matrix, matrix.by_column
    attrs = node.attrs
    encoding = str(attrs["encoding-type" if "encoding-type" in attrs else "h5sparse_format"])
    shape = [int(size) for size in attrs["shape" if "shape" in attrs else "h5sparse_shape"]]
    if "csc" not in encoding and "csr" not in encoding:
        raise ValueError(f"its matrix has the unknown encoding {encoding}")
    by_column = "csc" in encoding
    major, minor = shape[::-1] if by_column else shape
    return SparseInContainer(container, key, node, (major, minor)), by_column


def _read_frame(place: str, node: Any) -> pd.DataFrame:
    io = import_extra("anndata.io", "anndata", f"Reading {place}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="anndata")
        frame = io.read_elem(node)
    if not isinstance(frame, pd.DataFrame):
        raise BlastError(
            f"{place} is in the format of AnnData before 0.7. "
            "Read it with anndata and write it again."
        )
    return frame


def _source(place: str, matrix: Matrix, by_column: bool, obs: Any, var: Any, layer: str) -> Source:
    if (matrix.shape[::-1] if by_column else matrix.shape) != (len(obs), len(var)):
        raise BlastError(
            f"{place} is damaged: its matrix does not have {len(obs):,} samples and "
            f"{len(var):,} genes, as its labels do. Write it again."
        )
    rows = Axis(text_labels(obs.index), {str(name): obs[name] for name in obs.columns})
    columns = Axis(text_labels(var.index))
    other = next((name for name in _ID_COLUMNS if name in var.columns), None)
    columns.other_labels = None if other is None else text_labels(var[other])
    return Source(place, "AnnData", matrix, rows, columns, by_column, "columns", layer=layer)
