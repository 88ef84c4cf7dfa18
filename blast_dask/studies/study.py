"""One study, from any kind of array or table that a user passes. Nothing large is read."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr
from numpy.typing import NDArray

from blast_dask._compat import block_type, is_in_memory, unread_column
from blast_dask.errors import BlastError, some_of
from blast_dask.statistics.design import Covariates
from blast_dask.store.absent_genes import PartlyMeasured
from blast_dask.store.arrays import StoredArray, behind
from blast_dask.store.columns import Column, Metadata, Values
from blast_dask.store.counts import StoredCounts
from blast_dask.store.library_sizes import library_sizes_of
from blast_dask.studies.labels import Labels, numbered, text_labels
from blast_dask.studies.safe_names import safe_column_names

StudyArray: TypeAlias = NDArray[Any] | StoredArray | da.Array


@dataclass(frozen=True)
class Study:
    """One study: samples by genes. `genes` is None if it came without labels.

    Attributes
    ----------
    obs, metadata
        Those of a store of cells stay on disk until they are looked at.
    categories
        The metadata that are numbers, but stand for categories.
    measured
        Marks the genes that it has; None if it has all. The others are NaN.
    scattered
        Whether the genes that it has may have gaps. Otherwise NaN among them is an error.
    library_sizes
        Each sample's total counts over all its source's genes, if it was prepared from counts.
    """

    name: str
    values: StudyArray
    genes: Labels | None
    obs: Labels | Column
    metadata: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    measured: NDArray[np.bool_] | None = None
    scattered: bool = False
    covariates: Covariates | None = None
    categories: tuple[str, ...] = ()
    library_sizes: NDArray[np.float64] | None = None

    @property
    def covariate_count(self) -> int:
        return 0 if self.covariates is None else len(self.covariates.terms)

    @property
    def needs_cleaning(self) -> bool:
        return self.scattered or self.covariate_count > 0

    def metadata_attrs(self, column: str) -> dict[str, Any]:
        return {"categorical": True} if column in self.categories else {}

    def marks(self) -> NDArray[np.bool_]:
        """`measured`, also if it has all genes."""
        return np.ones(self.values.shape[1], bool) if self.measured is None else self.measured

    def lazy(self) -> da.Array:
        return (
            self.values.lazy() if isinstance(self.values, StoredArray) else da.asarray(self.values)
        )

    def with_genes(self, genes: Labels) -> "Study":
        """The study on these genes, all of which it has."""
        assert self.genes is not None
        if self.genes is genes or np.array_equal(self.genes, genes):
            return self
        return self.with_columns(pd.Index(self.genes).get_indexer(genes), genes)

    def with_columns(self, columns: NDArray[np.intp], genes: Labels) -> "Study":
        """The study on the genes at these positions, which have these labels."""
        values, count = self.values, len(columns)
        if isinstance(values, StoredCounts):
            values = values.with_columns(columns)
        elif not np.array_equal(columns, np.arange(count)):
            values = (values if isinstance(values, np.ndarray) else self.lazy())[:, columns]
        elif isinstance(values, PartlyMeasured):
            values = values.first_genes(count)
        elif isinstance(values, StoredArray):
            values = PartlyMeasured(values, np.ones(count, bool))
        else:
            values = values[:, :count]
        measured = None if self.measured is None else self.measured[columns]
        return replace(self, values=values, genes=genes, measured=measured)


class GeneLabels:
    """Turns genes into checked labels. Studies with the same genes in a row share one array."""

    def __init__(self) -> None:
        self._last: tuple[pd.Index, Labels] | None = None

    def of(self, study: str, genes: pd.Index) -> Labels:
        # Numbers can be equal and read differently, as 1 and 1.0 do.
        if (
            self._last is not None
            and genes.inferred_type == "string"
            and genes.equals(self._last[0])
        ):
            return self._last[1]
        labels = text_labels(genes)
        if not (index := pd.Index(labels)).is_unique:
            raise BlastError(
                f"Study {study!r} has duplicate gene labels: "
                f"{some_of(index[index.duplicated()].unique())}. "
                "Make them unique, or let prepare merge them."
            )
        self._last = genes, labels
        return labels


def as_study(name: str, value: Any, gene_labels: GeneLabels | None = None) -> Study:
    """One study, from an array, a DataFrame, a DataArray or a node of a studies tree."""
    if isinstance(value, xr.DataTree | xr.Dataset):
        if "expression" not in value.data_vars:
            raise BlastError(f"Study {name!r} has no variable 'expression'. Pass the array itself.")
        value = value["expression"]
    genes, measured, sizes = None, None, None
    obs: Labels | Column | None = None
    metadata: Mapping[str, Any] = {}
    categories: tuple[str, ...] = ()
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        marks = value.coords.get("measured")
        if marks is not None and marks.dims == ("gene",) and marks.dtype == bool:
            measured = marks.to_numpy()
        sizes = library_sizes_of(value)
        value, genes, obs, columns = _from_xarray(value)
        metadata = Metadata({key: _plain(column) for key, column in columns.items()})
        categories = tuple(key for key, column in columns.items() if _is_categorical(column))
    elif isinstance(value, pd.DataFrame):
        is_numbered = value.columns.equals(pd.RangeIndex(value.shape[1]))
        genes, obs = None if is_numbered else value.columns, text_labels(value.index)
        value = _from_frame(name, value)
    values = _as_array(name, value)
    labels = None if genes is None else (gene_labels or GeneLabels()).of(name, genes)
    obs = numbered(values.shape[0]) if obs is None else obs
    return Study(
        name, values, labels, obs, metadata, measured, categories=categories, library_sizes=sizes
    )


def _from_xarray(array: xr.DataArray) -> tuple[Any, pd.Index | None, Any, dict[str, Any]]:
    if array.dims[0] == "gene" or array.dims[1] == "obs":
        array = array.transpose()
    if array.chunks is None and not is_in_memory(array):
        array = array.chunk(array.encoding.get("preferred_chunks") or "auto")
    coords = array.coords.variables
    obs = unread_column(coords[array.dims[0]]) if array.dims[0] in coords else None
    if obs is None and array.dims[0] in array.xindexes:
        obs = text_labels(array.get_index(array.dims[0]))
    genes = array.get_index(array.dims[1]) if array.dims[1] in array.xindexes else None
    columns = [c for c in coords if coords[c].dims == array.dims[:1] and c != array.dims[0]]
    names = safe_column_names(list(map(str, columns)))
    return array.data, genes, obs, {n: coords[c] for n, c in zip(names, columns, strict=True)}


def _plain(column: xr.Variable) -> Values:
    if (stored := unread_column(column)) is not None:
        return stored
    values = column.to_numpy()
    return values if values.dtype.kind in "biuf" else text_labels(values)


def _is_categorical(column: xr.Variable) -> bool:
    is_marked = column.attrs.get("categorical") or isinstance(column.dtype, pd.CategoricalDtype)
    return bool(is_marked) and _plain(column).dtype.kind in "iuf"


def _from_frame(name: str, frame: pd.DataFrame) -> NDArray[Any]:
    kinds = set(frame.dtypes)
    if not all(map(pd.api.types.is_numeric_dtype, kinds)):
        text = frame.select_dtypes(exclude=["number", "bool"]).columns
        raise BlastError(
            f"Study {name!r} has columns that are not numbers: {some_of(text)}. "
            "Drop them, or move them into the index."
        )
    if all(isinstance(kind, np.dtype) for kind in kinds):
        return frame.to_numpy(np.result_type(*kinds, bool))
    return frame.to_numpy(float, na_value=np.nan)


def _as_array(name: str, value: Any) -> StudyArray:
    if isinstance(value, str | os.PathLike) or hasattr(value, "obs_names"):
        raise BlastError(
            f"Study {name!r} is a file or an AnnData object, and fit takes arrays. "
            "Pass your sources to prepare, and its result to fit."
        )
    if scipy.sparse.issparse(value):
        rows = max(1, 2**22 // max(1, value.shape[1]))
        value = da.from_array(scipy.sparse.csr_matrix(value), (rows, -1), name=False, asarray=False)
    if isinstance(value, zarr.Array):
        value = StoredArray(value, complete=False)
    elif isinstance(value, da.Array):
        value = behind(value) or _dense(name, value)
    elif np.ma.is_masked(value):
        value = value.astype(float).filled(np.nan)
    elif (
        hasattr(value, "chunks") and hasattr(value, "dtype") and not isinstance(value, xr.DataArray)
    ):
        value = da.from_array(value, name=False)
    else:
        try:
            value = np.asarray(value)
        except ValueError:
            value = np.zeros(0, object)
    if value.ndim != 2 or value.dtype.kind not in "biuf":
        raise BlastError(
            f"Study {name!r} has shape {value.shape} and type {value.dtype}. "
            "Each study must be a matrix of real numbers, samples by genes."
        )
    return value


def _dense(name: str, array: da.Array) -> da.Array:
    if np.isnan(array.shape).any():
        raise BlastError(
            f"Study {name!r} is a Dask array of unknown shape. "
            "Call its compute_chunk_sizes() first."
        )
    if block_type(array) is np.ndarray:
        return array
    return array.map_blocks(_dense_block, meta=np.empty((0,) * array.ndim, array.dtype))


def _dense_block(block: Any) -> NDArray[Any]:
    if np.ma.is_masked(block):
        raise BlastError("A study has masked values. Fill them first, for example with prepare.")
    return np.asarray(block.todense() if hasattr(block, "todense") else block)
