"""A result of either kind, a fit or programs, and the samples that it scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from blast_dask._compat import lazy_variable, unread_column
from blast_dask.errors import BlastError
from blast_dask.linalg.dense import as_slice
from blast_dask.sizes import SIZES
from blast_dask.store.arrays import behind
from blast_dask.store.columns import some_rows
from blast_dask.store.fits import as_fit
from blast_dask.store.formats import PROGRAMS, SCORES, STUDIES, read_attrs
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.programs import as_programs, is_of_cells
from blast_dask.store.rows import Rows
from blast_dask.store.scores import open_scores


@dataclass(frozen=True)
class ScoredSamples:
    """One study's scores, as samples by programs or factors, and its sample metadata.

    Numbers that are marked as the labels of categories have become text.
    """

    study: str
    obs: NDArray[Any]
    scores: NDArray[Any]
    metadata: dict[str, NDArray[Any]]


def is_programs(result: xr.DataTree) -> bool:
    return bool(result.attrs.get("format") == PROGRAMS.name)


def as_result(
    result: "xr.DataTree | StoreLike | Location", options: StorageOptions = None
) -> xr.DataTree:
    """Accept a fit, programs, or the store of either."""
    if isinstance(result, xr.DataTree | xr.Dataset | xr.DataArray):
        attrs = result.attrs
    else:
        attrs = read_attrs(Location.of(result, options)) or {}
    accept: Any = as_programs if attrs.get("format") == PROGRAMS.name else as_fit
    return accept(result, options)


def as_scored(
    result: "xr.DataTree | xr.Dataset | StoreLike | Location", options: StorageOptions = None
) -> xr.DataTree | xr.Dataset:
    """Accept what `as_result` does, or the scores of new samples over (obs, program)."""
    if isinstance(result, xr.DataTree | xr.DataArray):
        return as_result(result)
    if not isinstance(result, xr.Dataset):
        location = Location.of(result, options)
        has_scores = (read_attrs(location) or {}).get("format") == SCORES.name
        return open_scores(location) if has_scores else as_result(location)
    if "scores" not in result.data_vars or set(result["scores"].dims) != {"obs", "program"}:
        raise BlastError(
            "This is only part of a result, with no scores of samples on programs. Pass all that "
            "programs, fit, replicate or score returned."
        )
    return result


def has_usages(result: xr.DataTree | xr.Dataset) -> bool:
    """Whether the scores are shares of single cells, or for a store of studies would be."""
    if result.attrs.get("format") == STUDIES.name:
        return bool((result.attrs.get("settings") or {}).get("cells"))
    return (
        is_of_cells(result) if isinstance(result, xr.DataTree) else bool(result.attrs.get("usages"))
    )


def is_pseudobulk(result: xr.DataTree | xr.Dataset) -> bool:
    """Whether it was made from `pseudobulk`, whose studies share their donors."""
    is_studies = result.attrs.get("format") == STUDIES.name
    return "pseudobulk" in (
        result.attrs.get("settings" if is_studies else "studies_settings") or {}
    )


def program_labels(result: xr.DataTree | xr.Dataset) -> NDArray[Any]:
    is_fit = isinstance(result, xr.DataTree) and not is_programs(result)
    return result["estimates/shared_factor" if is_fit else "program"].to_numpy()


def study_nodes(result: xr.DataTree) -> dict[str, xr.DataTree]:
    """The group of each study that holds its scores."""
    children = result["studies" if is_programs(result) else "estimates"].children
    return {name: children[name] for name in result.attrs["studies"] if name in children}


def study_datasets(result: xr.DataTree | xr.Dataset) -> dict[str, xr.Dataset]:
    """Return each study's own variables, unread. `result` may also be a store of studies."""
    if isinstance(result, xr.DataTree):
        is_studies = result.attrs.get("format") == STUDIES.name
        nodes = result.children if is_studies else study_nodes(result)
        return {name: node.to_dataset(inherit=False) for name, node in nodes.items()}
    if "study" not in metadata_columns(result):
        return {"new": result}
    if (column := unread_column(result.variables["study"])) is not None:
        codes, names = column.coded()
    else:
        labels = labelled_metadata(result, ["study"])["study"].astype(object)
        codes, names = pd.factorize(labels, use_na_sentinel=False)
    rows, rest = pd.Series(codes).groupby(codes, sort=False).indices, result.drop_vars("study")
    return {str(names[code]): _at(rest, as_slice(own)) for code, own in rows.items()}


def in_bands(study: xr.Dataset) -> Iterator[tuple[slice, xr.Dataset]]:
    """Yield a study's samples, unread, in runs that are short enough to hold."""
    size, most = study.sizes["obs"], SIZES.largest_score_table
    for start in range(0, max(size, 1), most):
        rows = slice(start, min(start + most, size))
        yield rows, study if size <= most else _at(study, rows)


def _at(samples: xr.Dataset, rows: slice | NDArray[np.intp]) -> xr.Dataset:
    """Unlike ``isel``, this reads no labels, and leaves stored arrays such as `loaded` knows."""
    if not isinstance(rows, slice):
        return samples.isel(obs=rows)
    variables = {}
    for name, own in samples.variables.items():
        if (column := unread_column(own)) is not None:
            variables[name] = lazy_variable("obs", some_rows(column, rows), own.attrs)
        elif own.dims[0:1] == ("obs",) and own.chunks and (stored := behind(own.data)):
            variables[name] = xr.Variable(own.dims, Rows(stored, rows).lazy(), own.attrs)
        else:
            variables[name] = own.to_base_variable().isel(obs=rows, missing_dims="ignore")
    coords = xr.Coordinates({name: variables.pop(name) for name in samples.coords}, indexes={})
    return xr.Dataset(variables, coords, samples.attrs)


def metadata_columns(node: xr.DataTree | xr.Dataset) -> list[str]:
    variables = node.variables
    return [str(n) for n in node.coords if n != "obs" and variables[n].dims == ("obs",)]


def sample_metadata(
    node: xr.DataTree | xr.Dataset, only: Sequence[str] | None = None
) -> dict[str, NDArray[Any]]:
    names = (name for name in metadata_columns(node) if only is None or name in only)
    return {name: loaded(node.variables[name]) for name in names}


def scored_samples(
    result: xr.DataTree | xr.Dataset,
    variable: str | None = None,
    studies: Sequence[str] | None = None,
) -> Iterator[ScoredSamples]:
    """One study at a time; by default with the scores of the programs or the shared factors."""
    is_fit = isinstance(result, xr.DataTree) and not is_programs(result)
    variable = variable or ("shared_scores" if is_fit else "scores")
    nodes = study_datasets(result)
    for name in nodes if studies is None else studies:
        variables = nodes[name].variables
        scores = loaded(variables[variable].transpose("obs", ...))
        yield ScoredSamples(name, loaded(variables["obs"]), scores, labelled_metadata(nodes[name]))


def labelled_metadata(
    node: xr.DataTree | xr.Dataset, only: Sequence[str] | None = None
) -> dict[str, NDArray[Any]]:
    return {
        column: _as_labels(values) if node.variables[column].attrs.get("categorical") else values
        for column, values in sample_metadata(node, only).items()
    }


def _as_labels(numbers: NDArray[Any]) -> NDArray[Any]:
    found, codes = np.unique(numbers, return_inverse=True)
    labels = ["" if value != value else str(value).removesuffix(".0") for value in found.tolist()]
    return np.array(labels, object)[codes]


def loaded(variable: xr.Variable) -> NDArray[Any]:
    """Its values. A plain stored array is read here, since a graph for each study is slow."""
    if (column := unread_column(variable)) is not None:
        return np.asarray(column)
    stored = behind(variable.data) if variable.chunks else None
    return np.asarray(variable.to_numpy() if stored is None else stored.read())
