"""A result of either kind, a fit or programs, and the samples that it scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from blast_dask._compat import unread_column
from blast_dask.errors import BlastError
from blast_dask.linalg.dense import as_slice
from blast_dask.store.arrays import behind
from blast_dask.store.fits import as_fit
from blast_dask.store.formats import PROGRAMS, STUDIES, read_attrs
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.programs import as_programs, is_of_cells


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
    result: "xr.DataTree | xr.Dataset | StoreLike", options: StorageOptions = None
) -> xr.DataTree | xr.Dataset:
    """Accept what `as_result` does, or the scores of new samples over (obs, program)."""
    if not isinstance(result, xr.Dataset):
        return as_result(result, options)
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
    studies = pd.Series(labelled_metadata(result, ["study"])["study"]).astype(str)
    rows = studies.groupby(studies, sort=False).indices
    rest = result.drop_vars("study")
    return {str(name): rest.isel(obs=as_slice(own)) for name, own in rows.items()}


def metadata_columns(node: xr.DataTree | xr.Dataset) -> list[str]:
    return [str(n) for n in node.coords if n != "obs" and node.variables[n].dims == ("obs",)]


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
    nodes = study_nodes(result) if isinstance(result, xr.DataTree) else study_datasets(result)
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
