"""The samples that a result scores, study by study, and unread until they are asked for."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from blast_dask._compat import unread_column
from blast_dask.linalg.dense import as_slice
from blast_dask.sizes import SIZES
from blast_dask.store.arrays import StoredArray, behind
from blast_dask.store.columns import Column, some_rows
from blast_dask.store.results import is_programs, study_nodes
from blast_dask.store.rows import Rows


@dataclass(frozen=True)
class ScoredSamples:
    """One study's scores, as samples by programs or factors, and its sample metadata.

    Until it is `read`, it only refers to what is stored, and so is quick to send to a task.
    `categorical` names the metadata that are numbers, but stand for categories.
    """

    study: str
    obs: Any
    scores: Any
    metadata: dict[str, Any]
    categorical: Collection[str] = ()

    @classmethod
    def of(cls, study: str, samples: xr.Dataset, variable: str) -> "ScoredSamples":
        """``scores`` stand in for a `variable` that it lacks, or else a matrix with no column."""
        held, size = samples.variables, samples.sizes["obs"]
        variable = variable if variable in held else "scores"
        scores = _unread(held[variable]) if variable in held else np.zeros((size, 0))
        metadata = {name: _unread(held[name]) for name in _metadata_columns(samples)}
        marked = [name for name in metadata if held[name].attrs.get("categorical")]
        obs = _unread(held["obs"]) if "obs" in held else np.arange(size)
        return cls(study, obs, scores, metadata, marked)

    def __len__(self) -> int:
        return int(self.scores.shape[0])

    def at(self, rows: slice | NDArray[np.intp]) -> "ScoredSamples":
        metadata = {name: _at(values, rows) for name, values in self.metadata.items()}
        return replace(
            self, obs=_at(self.obs, rows), scores=_at(self.scores, rows), metadata=metadata
        )

    def with_columns(self, names: Collection[str]) -> "ScoredSamples":
        return replace(self, metadata={n: own for n, own in self.metadata.items() if n in names})

    def bands(self) -> Iterator[tuple[slice, "ScoredSamples"]]:
        """Yield runs of samples that are short enough to hold."""
        size, most = len(self), SIZES.largest_score_table
        for start in range(0, max(size, 1), most):
            rows = slice(start, min(start + most, size))
            yield rows, self if size <= most else self.at(rows)

    def read_metadata(self) -> dict[str, NDArray[Any]]:
        """Numbers that stand for categories become text."""
        return {
            name: _as_labels(loaded(values)) if name in self.categorical else loaded(values)
            for name, values in self.metadata.items()
        }

    def read(self) -> "ScoredSamples":
        return ScoredSamples(
            self.study, loaded(self.obs), loaded(self.scores), self.read_metadata()
        )


def unread_samples(
    result: xr.DataTree | xr.Dataset, variable: str | None = None
) -> list[ScoredSamples]:
    """Give each study's, by default with the scores of the programs or the shared factors.

    `result` may also be a store of studies.
    """
    if isinstance(result, xr.DataTree):
        variable = variable or ("scores" if is_programs(result) else "shared_scores")
        return [
            ScoredSamples.of(name, node.to_dataset(inherit=False), variable)
            for name, node in study_nodes(result).items()
        ]
    every = ScoredSamples.of("new", result, variable or "scores")
    if "study" not in every.metadata:
        return [every]
    if isinstance(column := every.metadata["study"], Column) and column.stored.categories:
        codes, levels = column.coded()
        names = np.append(levels, "")
    else:
        labels = every.with_columns(["study"]).read_metadata()["study"].astype(object)
        codes, names = pd.factorize(labels, use_na_sentinel=False)
    rows = pd.Series(codes).groupby(codes, sort=False).indices
    rest = every.with_columns(every.metadata.keys() - {"study"})
    return [replace(rest.at(as_slice(own)), study=str(names[code])) for code, own in rows.items()]


def scored_samples(
    result: xr.DataTree | xr.Dataset,
    variable: str | None = None,
    studies: Sequence[str] | None = None,
) -> Iterator[ScoredSamples]:
    """Read the `unread_samples` of one study at a time."""
    found = {own.study: own for own in unread_samples(result, variable)}
    return (found[name].read() for name in (found if studies is None else studies))


def sample_metadata(samples: xr.Dataset) -> dict[str, NDArray[Any]]:
    return {name: loaded(samples.variables[name]) for name in _metadata_columns(samples)}


def loaded(values: Any) -> NDArray[Any]:
    """Read a variable. A plain stored array is read here, since a graph for each study is slow."""
    if isinstance(values, xr.Variable):
        values = values.to_numpy() if (stored := _stored(values)) is None else stored
    return np.asarray(values.read() if isinstance(values, StoredArray) else values)


def _stored(variable: xr.Variable) -> Any:
    column = unread_column(variable)
    return behind(variable.data) if column is None and variable.chunks else column


def _unread(variable: xr.Variable) -> Any:
    if variable.dims[0] != "obs":
        variable = variable.transpose("obs", ...)
    return variable.to_base_variable() if (stored := _stored(variable)) is None else stored


def _at(values: Any, rows: slice | NDArray[np.intp]) -> Any:
    if isinstance(values, StoredArray):
        return Rows(values, rows) if isinstance(rows, slice) else values.lazy()[rows]
    return some_rows(values, rows)


def _metadata_columns(samples: xr.Dataset) -> list[str]:
    return [str(n) for n in samples.coords if n != "obs" and samples.variables[n].dims == ("obs",)]


def _as_labels(numbers: NDArray[Any]) -> NDArray[Any]:
    found, codes = np.unique(numbers, return_inverse=True)
    labels = ["" if value != value else str(value).removesuffix(".0") for value in found.tolist()]
    return np.array(labels, object)[codes]
