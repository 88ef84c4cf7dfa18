"""Loom: a dense HDF5 matrix of genes by cells, which is read in place like AnnData's."""

import html
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.preparing.matrices.stored import Container, DenseInContainer
from blast_dask.preparing.readers.annotated import choose_layer
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.vocabulary import genes_in_by_heading
from blast_dask.studies.labels import text_labels

# The attributes that loompy, velocyto, Scanpy and Seurat put the labels in.
_GENE_LABELS, _CELL_LABELS = ("Gene", "var_names", "gene_name"), ("CellID", "obs_names")


def is_loom(root: Any) -> bool:
    return all(key in root for key in ("matrix", "row_attrs", "col_attrs"))


def read_loom(container: Container, root: Any, request: Request) -> Source:
    place = container.file.label
    layers = list(root["layers"]) if "layers" in root else []

    def path(key: str) -> str:
        return "matrix" if key == "X" else key

    layer, key = choose_layer(
        place, request, layers, lambda key: root[path(key)], has_x=True, has_raw=False
    )
    key = path(key)
    matrix, (height, width) = DenseInContainer(container, key, root[key]), root[key].shape
    genes = _axis(root["row_attrs"], height, _GENE_LABELS, "rows")
    cells = _axis(root["col_attrs"], width, _CELL_LABELS, "columns")
    return Source(place, "loom file", matrix, genes, cells, matrix.by_column, "rows", layer=layer)


def _axis(group: Any, length: int, usual: tuple[str, ...], genes_in: str) -> Axis:
    # HDF5 makes a group of a name with a slash, such as CD4/CD8.
    names: list[str] = []
    group.visit(names.append)
    nodes = {name: group[name] for name in names}
    columns = {n: _values(v[:]) for n, v in nodes.items() if getattr(v, "shape", None) == (length,)}
    headed = (name for name in columns if genes_in_by_heading(name) == genes_in)
    distinct = (name for name in headed if genes_in == "rows" or pd.Index(columns[name]).is_unique)
    name = next((name for name in (*usual, *distinct) if name in columns), None)
    return Axis(None if name is None else text_labels(columns.pop(name)), columns)


def _values(values: NDArray[Any]) -> NDArray[Any]:
    """The format writes what is not ASCII as XML's character references."""
    if values.dtype.kind in "biuf":
        return values
    return np.array([html.unescape(t) if "&#" in t else t for t in text_labels(values)], object)
