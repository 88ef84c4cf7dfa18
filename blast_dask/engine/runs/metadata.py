"""Copying a study's sample labels and metadata into a result."""

from collections.abc import Sequence

from blast_dask.engine.runs.output import Output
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
