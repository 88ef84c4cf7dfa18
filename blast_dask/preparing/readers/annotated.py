"""AnnData: an .h5ad file, a Zarr store, an object, or the RNA among the modalities of MuData."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.files import File
from blast_dask.preparing.matrices.bands import Matrix, ranges
from blast_dask.preparing.matrices.stored import Container, DenseInContainer, SparseInContainer
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.readers.arrays import as_matrix
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.vocabulary import squeezed
from blast_dask.sizes import SIZES
from blast_dask.studies.labels import text_labels

_RNA = ("rna", "mrna", "scrna", "gex", "geneexpression", "expression")
_OF_COUNTS = re.compile(r"^(?!.*(log|norm|scale|splice|ambient))(.*count|raw|umi)", re.I)
_EXAMINED_VALUES = 2**14


def is_stored_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root and ("X" in root or "layers" in root)


def read_stored_anndata(
    container: Container, root: Any, request: Request, within: str = ""
) -> Source:
    """`within` is the path of `root` in the container."""
    place = container.file.label
    layers = list(root["layers"]) if "layers" in root else []
    has_x = "X" in root and root["X"].attrs.get("encoding-type") != "null"
    has_raw = "raw" in root and hasattr(root["raw"], "keys") and "X" in root["raw"]
    layer, key = choose_layer(
        place, request, layers, root.__getitem__, has_x=has_x, has_raw=has_raw
    )
    matrix, by_column = _stored_matrix(container, within + key, root[key])
    var = _read_frame(place, root["raw/var" if key == "raw/X" else "var"])
    source = _source(place, matrix, by_column, _read_samples(place, root["obs"]), var, layer)
    if request.wants_embedding:
        _add_embedding(source, root.get("obsm", {}))
    return source


def is_stored_mudata(root: Any) -> bool:
    return "mod" in root and "obs" in root


def read_stored_mudata(container: Container, root: Any, request: Request) -> Source:
    """Each modality is an AnnData, so the RNA is read in place, and the others not at all."""
    place, names = container.file.label, list(root["mod"])
    name = _rna_among(place, names)
    source = read_stored_anndata(container, root["mod"][name], request, f"mod/{name}/")
    _add_from_mudata(source, name, names, _read_frame(place, root["obs"]))
    return source


def _rna_among(place: str, names: list[str]) -> str:
    found = [name for name in names if squeezed(name) in _RNA] if len(names) > 1 else names
    if len(found) != 1:
        raise BlastError(
            f"{place} has the modalities {some_of(names, 8) or 'none'}, and which is the RNA "
            "cannot be told. Call that one 'rna', or write it alone as .h5ad."
        )
    return found[0]


def _add_from_mudata(source: Source, name: str, names: list[str], obs: pd.DataFrame) -> None:
    """What holds for all modalities. Copies of each one's own metadata have its name in front."""
    source.notes.append(f"read the modality {name!r} of {some_of(names, 8)}")
    if obs.index.is_unique:
        shared = obs.reindex(pd.Index(source.samples.labels, dtype=object))
        for column in shared.columns:
            if str(column).partition(":")[0] not in names:
                source.samples.metadata.setdefault(str(column), shared[column])


def read_anndata(place: str, data: Any, request: Request, workspace: Workspace) -> Source:
    layers = [name for name in data.layers if name is not None]
    has_x = data.isbacked or data.X is not None

    def values_at(key: str) -> Any:
        group, _, name = key.partition("/")
        return data.layers[name] if group == "layers" else (data.raw if name else data).X

    has_raw = data.raw is not None
    layer, key = choose_layer(place, request, layers, values_at, has_x=has_x, has_raw=has_raw)
    holder = data.raw if key == "raw/X" else data
    is_lazy = hasattr(data.obs, "to_memory")
    if data.isbacked and not is_lazy and not data.is_view and not key.startswith("layers/"):
        container = Container(File.of(data.filename), is_hdf5=True)
        with container.open() as root:
            matrix, by_column = _stored_matrix(container, key, root[key])
    else:
        values = values_at(key)
        values = values.to_memory() if hasattr(values, "to_memory") else values
        matrix, by_column = as_matrix(place, values, workspace)
    obs, var = (f.to_memory() if hasattr(f, "to_memory") else f for f in (data.obs, holder.var))
    source = _source(place, matrix, by_column, _axis(obs), var, layer)
    if request.wants_embedding:
        _add_embedding(source, data.obsm)
    return source


def _add_embedding(source: Source, obsm: Any) -> None:
    """The user's own map of the cells, for the report to draw on."""
    metadata = source.samples.metadata
    for name in ("UMAP", "TSNE"):
        if f"{name}_1" in map(str.upper, metadata):
            return
        key = f"X_{name.lower()}"
        if key in obsm and getattr(obsm[key], "shape", None) == (source.sample_count, 2):
            points = np.asarray(obsm[key], np.float32)
            metadata |= {f"{name}_{at + 1}": points[:, at] for at in (0, 1)}
            return


def choose_layer(
    place: str,
    request: Request,
    layers: Collection[str],
    values_at: Callable[[str], Any],
    *,
    has_x: bool,
    has_raw: bool,
) -> tuple[str, str]:
    """The name of the layer to read, and its key in the file."""
    keys = {"X": "X"} if has_x else {}
    keys |= {"raw": "raw/X"} if has_raw else {}
    keys |= {name: f"layers/{name}" for name in layers}
    layer = request.layer or (request.usual_layer if request.usual_layer in keys else None)
    if layer is None and request.wants_counts:
        layer = _layer_of_counts({name: partial(values_at, key) for name, key in keys.items()})
    layer = layer or "X"
    if layer not in keys:
        raise BlastError(
            f"{place} has no layer {layer!r}; it has {some_of(keys, 8) or 'none'}. "
            "Name one with layer= (--layer)."
        )
    return layer, keys[layer]


def _layer_of_counts(layers: Mapping[str, Callable[[], Any]]) -> str | None:
    """X comes first. A layer such as "spliced" holds whole numbers too, but not all the counts."""
    named = sorted(
        filter(_OF_COUNTS.search, layers), key=lambda name: ("count" not in name, len(name))
    )
    if not named:
        return None
    first = {name: _first_values(layers[name]()) for name in ["X", *named] if name in layers}
    usable = {name: own for name, own in first.items() if len(own) and own.min() > 0}
    whole = (name for name, own in usable.items() if (own == np.rint(own)).all())
    # Counts from which a background was taken have fractions, so only their name tells.
    return next(whole, next((name for name in usable if squeezed(name) == "counts"), None))


def _first_values(matrix: Any) -> NDArray[np.float32]:
    """Give some values other than zero, of a matrix in memory or in a file."""
    if hasattr(matrix, "keys"):
        values = np.asarray(matrix["data"][:_EXAMINED_VALUES])
    else:
        values = matrix[: 1 + _EXAMINED_VALUES // matrix.shape[1]]
        values = values.compute() if hasattr(values, "compute") else values
        values = values.data if sparse.issparse(values) else np.asarray(values)
    return np.asarray(values[np.isfinite(values) & (values != 0)], np.float32)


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


def _read_samples(place: str, node: Any) -> Axis:
    """The labels of an atlas would take gigabytes as Python's strings, so they stay NumPy's."""
    from anndata import io  # Slow to import.

    is_frame = node.attrs.get("encoding-version") == "0.2.0"
    index = node[_index_key(node)] if is_frame else None
    if index is None or index.attrs.get("encoding-type") != "string-array":
        return _axis(_read_frame(place, node))
    labels = np.empty(index.shape, np.dtypes.StringDType())
    text = index.asstr() if hasattr(index, "asstr") else index
    for start, stop in ranges(len(labels), SIZES.chunk_labels):
        labels[start:stop] = text[start:stop]
    names = map(str, node.attrs["column-order"])
    columns = {name: pd.Series(io.read_elem(node[name]), copy=False) for name in names}
    if any(len(values) != len(labels) for values in columns.values()):
        raise ValueError("the columns of its obs differ in length")
    return Axis(labels, columns)


def _axis(frame: pd.DataFrame) -> Axis:
    return Axis(text_labels(frame.index), {str(name): frame[name] for name in frame.columns})


def _read_frame(place: str, node: Any) -> pd.DataFrame:
    from anndata import io  # Slow to import.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="anndata")
        frame = io.read_elem(node)
    if isinstance(frame, dict) and (index := _index_key(node)) in frame:
        return _frame_from_columns(frame, index)
    if not isinstance(frame, pd.DataFrame):
        raise BlastError(
            f"{place} is in the format of AnnData before 0.7. "
            "Read it with anndata and write it again."
        )
    return frame


def _index_key(node: Any) -> str:
    return text_labels(np.ravel(node.attrs.get("_index", "_index")))[0]


def _frame_from_columns(columns: dict[str, Any], index: str) -> pd.DataFrame:
    """SeuratDisk writes a frame as a group that does not say that it is one."""
    labels, levels = text_labels(columns.pop(index)), columns.pop("__categories", {})
    for name, categories in levels.items():
        columns[name] = pd.Categorical.from_codes(columns[name], pd.Index(text_labels(categories)))
    fitting = {name: each for name, each in columns.items() if np.shape(each) == labels.shape}
    return pd.DataFrame(fitting, labels)


def _source(
    place: str, matrix: Matrix, by_column: bool, rows: Axis, var: Any, layer: str
) -> Source:
    assert rows.labels is not None
    if (matrix.shape[::-1] if by_column else matrix.shape) != (len(rows.labels), len(var)):
        raise BlastError(
            f"{place} is damaged: its matrix does not have {len(rows.labels):,} samples and "
            f"{len(var):,} genes, as its labels do. Write it again."
        )
    source = Source(place, "AnnData", matrix, rows, _axis(var), by_column, "columns", layer=layer)
    source.corner = str(var.index.name or "")
    if layer != "X":
        source.notes.append(f"read the layer {layer!r}")
    return source
