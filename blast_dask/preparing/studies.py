"""From oriented sources to studies: samples by genes, split by `group_by`, with their metadata."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.linalg.dense import as_slice
from blast_dask.preparing.matrices.bands import Matrix, SomeRows
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.naming import check_study_count
from blast_dask.preparing.report import Report
from blast_dask.preparing.source import Source
from blast_dask.store.columns import Metadata, Values
from blast_dask.store.formats import check_study_names
from blast_dask.studies.labels import Labels, natural_order, numbered, plain_values, text_labels
from blast_dask.studies.safe_names import safe_column_names, safe_study_names

# For each value of the `group_by` column, the ascending positions of its samples.
Groups: TypeAlias = dict[str, NDArray[np.intp]]


@dataclass(frozen=True)
class RawStudy:
    """Raw samples by genes. `origin` is the name of the source, which studies may share.

    `categorical` names the metadata that are numbers, but stand for categories.
    """

    origin: str
    matrix: Matrix
    obs: Labels
    metadata: Metadata
    categorical: tuple[str, ...] = ()

    def restricted(self, rows: NDArray[np.intp], matrix: Matrix | None = None) -> "RawStudy":
        """These samples only. `matrix` is their values, if those have been copied out."""
        matrix = matrix or SomeRows(self.matrix, rows)
        # The cells of a donor mostly lie together, and then their labels need no copy.
        own = as_slice(rows)
        return replace(self, matrix=matrix, obs=self.obs[own], metadata=self.metadata.at(own))

    def without(self, rows: NDArray[np.intp]) -> "RawStudy":
        return self.restricted(np.delete(np.arange(len(self.obs)), rows))


def find_groups(sources: Mapping[str, Source], group_by: str | None) -> dict[str, Groups]:
    """The groups of each source; none without `group_by`."""
    groups = {name: _groups(s, group_by) if group_by else {} for name, s in sources.items()}
    check_study_count(sum(map(len, groups.values())), f"group_by={group_by!r}")
    return groups


def study_names(source: str, groups: Mapping[str, Groups]) -> dict[str, str]:
    """For each group of a source, the name of its study. `groups` has every source given."""
    names = [f"{source}_{value}" if len(groups) > 1 else value for value in groups[source]]
    return dict(zip(groups[source], safe_study_names(names), strict=True))


def leave_out_studies(
    sources: dict[str, Source],
    groups: dict[str, Groups],
    is_unwanted: Callable[[set[str], int], bool],
) -> list[str]:
    """Take out the studies for whose names and size this holds, and return their names."""
    dropped = []
    for name, source in list(sources.items()):
        if not groups[name]:
            if is_unwanted({name}, len(source.samples.kept(source.sample_count))):
                dropped.append(name)
                del sources[name]
            continue
        is_out = np.zeros(source.sample_count, bool)
        for value, study in study_names(name, groups).items():
            if is_unwanted({name, study, value, f"{name}/{value}"}, len(groups[name][value])):
                dropped.append(study)
                is_out[groups[name].pop(value)] = True
        if is_out.any():
            source.samples.ignore(is_out)
        if not groups[name]:
            del sources[name]
    return dropped


def make_studies(
    sources: Mapping[str, Source],
    group_by: str | None,
    groups: Mapping[str, Groups],
    workspace: Workspace,
    report: Report,
) -> dict[str, RawStudy]:
    transposed = workspace.transposed(
        {n: s.matrix for n, s in sources.items() if s.is_read_by_gene}
    )
    studies: list[tuple[str, RawStudy]] = []
    remarks: list[tuple[str, str]] = []
    # Named together, so that two columns of different sources never get one name.
    columns = list(dict.fromkeys(name for s in sources.values() for name in s.samples.metadata))
    stored = dict(zip(columns, safe_column_names(columns), strict=True))
    for name, source in sources.items():
        whole = _whole_study(name, source, transposed.get(name, source.matrix), stored, remarks)
        kept = source.samples.kept(source.sample_count)
        if group_by is None:
            studies.append((name, whole.restricted(kept) if len(kept) < len(whole.obs) else whole))
            continue
        values, rows = list(groups[name]), list(groups[name].values())
        names = list(study_names(name, groups).values())
        parts = workspace.split(whole.matrix, rows)
        studies += zip(names, map(whole.restricted, rows, parts), strict=True)
        made = f"{counted(len(names), 'study')} ({some_of(names, 5)})"
        remarks.append((name, f"split by {group_by!r} into {made}"))
        report.record("groups", name, dict(zip(names, values, strict=True)))
        ungrouped = whole.obs[np.setdiff1d(kept, np.concatenate(rows), assume_unique=True)]
        if len(ungrouped):
            some = report.record_labels("ungrouped_samples", name, ungrouped)
            dropped = f"dropped {counted(len(ungrouped), 'sample')} with no {group_by!r} ({some})"
            report.say_of_each([(name, dropped)], doubt=True)
    check_study_names(name for name, _ in studies)
    for name, study in studies:
        repeats = pd.Index(study.obs, dtype=object).duplicated()
        if repeats.any():
            remarks.append(
                (name, f"kept samples with repeated labels ({some_of(study.obs[repeats])})")
            )
    report.say_of_each(remarks)
    return dict(studies)


def _whole_study(
    name: str,
    source: Source,
    matrix: Matrix,
    stored: Mapping[str, str],
    remarks: list[tuple[str, str]],
) -> RawStudy:
    columns = list(source.samples.metadata)
    safe = [stored[column] for column in columns]
    metadata = dict(zip(safe, map(_compact, source.samples.metadata.values()), strict=True))
    renamed = [f"{old} to {new}" for old, new in zip(columns, safe, strict=True) if old != new]
    if renamed:
        remarks.append((name, f"renamed sample metadata ({some_of(renamed)})"))
    if source.genes_in == "rows" and source.rows.metadata and source.kind != "DataArray":
        remarks.append((name, f"left out the annotation ({some_of(source.rows.metadata, 6)})"))
    labels = numbered(matrix.shape[0]) if source.samples.labels is None else source.samples.labels
    categorical = tuple(
        new
        for new, values in zip(safe, source.samples.metadata.values(), strict=True)
        if getattr(values, "dtype", None) == "category" and metadata[new].dtype.kind != "O"
    )
    return RawStudy(name, matrix, labels, Metadata(metadata), categorical)


def _compact(values: Any) -> Values:
    """Categories of text stay codes, which take an eighth of the room."""
    if isinstance(values, pd.Series) and values.dtype == "category":
        levels = plain_values(values.cat.categories)
        if levels.dtype == object and len(set(levels)) == len(levels):
            return pd.Categorical.from_codes(values.cat.codes, pd.Index(levels, object))
    return plain_values(values)


def _groups(source: Source, column: str) -> Groups:
    """The positions of the samples with each value, in an order that does not depend on theirs."""
    metadata = source.samples.metadata
    if column not in metadata:
        raise BlastError(
            f"{source.place} has no sample metadata {column!r} to group by; it has "
            f"{some_of(metadata, 12) or 'none'}. Correct group_by (--group-by), or give a sample "
            "sheet that has it (--samples)."
        )
    values = text_labels(metadata[column])
    if source.samples.ignored is not None:
        values[source.samples.ignored] = ""
    positions = pd.Series(values, dtype=object).groupby(values).indices
    names = sorted((str(value) for value in positions if value != ""), key=natural_order)
    if not names:
        raise BlastError(f"{source.place} has no values in {column!r}. Group by another column.")
    return {name: np.asarray(positions[name]) for name in names}
