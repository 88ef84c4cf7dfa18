"""Copying a study's sample labels and metadata into a result."""

from collections.abc import Sequence
from typing import Any

from blast_dask.engine.runs.output import Output
from blast_dask.store.cell_table import StudyCells
from blast_dask.store.columns import unread
from blast_dask.store.studies import coordinates_attr
from blast_dask.studies.safe_names import safe_column_names
from blast_dask.studies.study import Study


def write_metadata(
    output: Output, group: str, study: Study, taken: Sequence[str]
) -> dict[str, str]:
    """Write them under names that are not `taken`, and return the attributes for variables."""
    output.put(f"{group}/obs", study.obs)
    names = safe_column_names(list(study.metadata), taken)
    for name, (column, values) in zip(names, study.metadata.items(), strict=True):
        output.put(f"{group}/{name}", values, "obs", **study.metadata_attrs(column))
    return coordinates_attr(dict.fromkeys(names))


def write_cell_metadata(
    output: Output, studies: Sequence[Study], taken: Sequence[str]
) -> dict[str, Any]:
    """Write those of all cells as one table, and return the root attributes that describe it."""
    tables = []
    for study in studies:
        given = unread(study.metadata)
        names = dict(zip(given, safe_column_names(list(given), taken), strict=True))
        metadata = {names[column]: values for column, values in given.items()}
        categorical = [names[column] for column in study.categories]
        tables.append(StudyCells(study.name, study.obs, metadata, categorical))
    return output.put_cells(tables)
