"""Whatever a user passes as studies, as arrays on common genes. Nothing large is read."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store

from blast_dask.errors import BlastError, some_of, warn
from blast_dask.fitting.slabs import Array
from blast_dask.inputs.naming import safe_column_names
from blast_dask.inputs.source import numbered, text_labels
from blast_dask.store.arrays import StoredArray, behind, stored_sources
from blast_dask.store.formats import STUDIES, check_kind, check_study_names
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import open_studies

Labels = NDArray[np.object_]


@dataclass(frozen=True)
class Member:
    """One study: samples by genes. `genes` is None if it came without labels."""

    name: str
    values: Array
    genes: Labels | None
    obs: Labels
    metadata: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def lazy(self) -> da.Array:
        return (
            self.values.lazy() if isinstance(self.values, StoredArray) else da.asarray(self.values)
        )

    def with_genes(self, genes: Labels) -> "Member":
        """The study on these genes, all of which it has."""
        assert self.genes is not None
        if np.array_equal(self.genes, genes):
            return self
        columns = pd.Index(self.genes).get_indexer(genes)
        values = self.values if isinstance(self.values, np.ndarray) else self.lazy()
        return replace(self, values=values[:, columns], genes=genes)


@dataclass(frozen=True)
class Studies:
    """Studies on the same genes, and the settings that prepared them, if `prepare` did."""

    members: list[Member]
    genes: Labels
    prepared_with: Mapping[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def arrays(self) -> list[Array]:
        return [member.values for member in self.members]

    @property
    def sizes(self) -> list[int]:
        return [len(member.obs) for member in self.members]

    @property
    def dtype(self) -> str:
        """float32 if it holds every value exactly, else float64."""
        exact = all(np.can_cast(array.dtype, np.float32) for array in self.arrays)
        return "float32" if exact else "float64"

    def locations(self) -> list[Location]:
        """The stores that these studies are read from, as far as can be seen."""
        return [stored.location for array in self.arrays for stored in stored_sources(array)]


def opened(studies: Any, storage_options: StorageOptions = None) -> Any:
    """The tree of a studies store; anything else as it is."""
    if isinstance(studies, str | os.PathLike | Store):
        return open_studies(studies, storage_options=storage_options)
    return studies


def gather_studies(studies: Any, storage_options: StorageOptions = None) -> Studies:
    """Name and check the studies, and match their genes."""
    studies = opened(studies, storage_options)
    named = named_studies(studies)
    if not named:
        raise BlastError("There are no studies. Pass a studies store, or a mapping of arrays.")
    check_study_names(named)
    members = [as_member(name, value) for name, value in named.items()]
    for member in members:
        samples, genes = member.values.shape
        if samples < 2 or genes < 2:
            raise BlastError(
                f"Study {member.name!r} has {samples} sample(s) and {genes} gene(s), and a fit "
                "needs two or more of each. Leave it out, or check that its samples are in rows."
            )
    labels, warnings = _common_genes(members)
    for message in warnings:
        warn(message)
    members = [member if member.genes is None else member.with_genes(labels) for member in members]
    settings = studies.attrs.get("settings") if isinstance(studies, xr.DataTree) else None
    return Studies(members, labels, settings, warnings)


def as_member(name: str, value: Any) -> Member:
    """One study, from an array, a DataFrame, a DataArray or a node of a studies tree."""
    if isinstance(value, xr.DataTree | xr.Dataset):
        if "expression" not in value.data_vars:
            raise BlastError(f"Study {name!r} has no variable 'expression'. Pass the array itself.")
        value = value["expression"]
    genes, obs, metadata = None, None, dict[str, Any]()
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        value, genes, obs, metadata = _from_xarray(value)
    elif isinstance(value, pd.DataFrame):
        is_numbered = value.columns.equals(pd.RangeIndex(value.shape[1]))
        genes, obs = None if is_numbered else text_labels(value.columns), text_labels(value.index)
        value = _from_frame(name, value)
    values = _as_array(name, value)
    if genes is not None and not (index := pd.Index(genes)).is_unique:
        raise BlastError(
            f"Study {name!r} has duplicate gene labels: "
            f"{some_of(index[index.duplicated()].unique())}. "
            "Make them unique, or let prepare merge them."
        )
    return Member(name, values, genes, numbered(values.shape[0]) if obs is None else obs, metadata)


def named_studies(studies: Any) -> dict[str, Any]:
    """The studies of a tree, mapping or sequence, by name."""
    if isinstance(studies, xr.DataTree):
        if "format" in studies.attrs:
            check_kind("This tree", studies.attrs, STUDIES)
        if "expression" in studies.data_vars:
            return {studies.name or "study_1": studies}
        order = [*studies.attrs.get("studies", ()), *studies.children]
        return {name: studies.children[name] for name in order if name in studies.children}
    if isinstance(studies, Mapping) and not isinstance(studies, xr.Dataset):
        return dict(studies)
    is_one = isinstance(studies, xr.Dataset) or getattr(studies, "ndim", 3) < 3
    values = [studies] if is_one or not isinstance(studies, Iterable) else studies
    return {f"study_{number}": value for number, value in enumerate(values, 1)}


def _from_xarray(array: xr.DataArray) -> tuple[Any, Labels | None, Labels | None, dict[str, Any]]:
    if array.dims[0] == "gene" or array.dims[1] == "obs":
        array = array.transpose()
    if array.chunks is None and not array.variable._in_memory:
        array = array.chunk(array.encoding.get("preferred_chunks") or "auto")
    obs, genes = (text_labels(array.indexes[d]) if d in array.indexes else None for d in array.dims)
    columns = [c for c in array.coords if array[c].dims == array.dims[:1] and c != array.dims[0]]
    values = [array[column].to_numpy() for column in columns]
    plain = [each if each.dtype.kind in "biuf" else text_labels(each) for each in values]
    return (
        array.data,
        genes,
        obs,
        dict(zip(safe_column_names(list(map(str, columns))), plain, strict=True)),
    )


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


def _as_array(name: str, value: Any) -> Array:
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
    if type(array._meta) is np.ndarray:
        return array
    return array.map_blocks(_dense_block, meta=np.empty((0,) * array.ndim, array.dtype))


def _dense_block(block: Any) -> NDArray[Any]:
    if np.ma.is_masked(block):
        raise BlastError("A study has masked values. Fill them first, for example with prepare.")
    return np.asarray(block.todense() if hasattr(block, "todense") else block)


def _common_genes(members: list[Member]) -> tuple[Labels, list[str]]:
    first = members[0]
    labelled = {member.name: member.genes for member in members if member.genes is not None}
    if not labelled:
        for member in members:
            if member.values.shape[1] != first.values.shape[1]:
                raise BlastError(
                    f"Study {member.name!r} has {member.values.shape[1]:,} genes and study "
                    f"{first.name!r} has {first.values.shape[1]:,}. Put samples in rows and the "
                    "same genes in columns, or label the genes so that they can be matched."
                )
        return numbered(first.values.shape[1]), []
    if len(labelled) < len(members):
        raise BlastError(
            f"Study {some_of(labelled, 1)} has gene labels and study "
            f"{some_of((m.name for m in members if m.genes is None), 1)} has none, so their genes "
            "cannot be matched. Label all studies, or none."
        )
    common = labelled[first.name]
    for genes in labelled.values():
        if not np.array_equal(genes, common):
            common = common[pd.Index(common).isin(genes)]
    if len(common) < 2:
        shown = "; ".join(f"{name}: {some_of(genes)}" for name, genes in list(labelled.items())[:6])
        raise BlastError(
            f"The studies have {len(common)} gene(s) in common ({shown}). "
            "Use one kind of gene identifier, and put genes in columns."
        )
    dropped = [
        f"{len(g) - len(common):,} of {name!r}"
        for name, g in labelled.items()
        if len(g) > len(common)
    ]
    message = (
        f"Only the {len(common):,} genes that all studies have are used; "
        f"left out: {', '.join(dropped)}."
    )
    return common, [message] * bool(dropped)
