"""The covariate "depth", which studies that were prepared from counts have without any metadata."""

from collections.abc import Sequence
from dataclasses import replace

from blast_dask.errors import BlastError
from blast_dask.statistics.depth import depth_curves
from blast_dask.studies.study import Study

DEPTH = "depth"
_COLUMNS = ("log_depth", "log_depth_2", "log_depth_3")


def with_depth(members: Sequence[Study], names: Sequence[str]) -> tuple[list[Study], list[str]]:
    """The studies and covariates, with the curve's columns in place of "depth".

    Metadata that a user has called "depth" stay what they are.
    """
    if DEPTH not in names or any(DEPTH in member.metadata for member in members):
        return list(members), list(names)
    for member in members:
        if member.library_sizes is None:
            raise BlastError(
                f"Study {member.name!r} has no sample metadata {DEPTH!r}, and its library sizes "
                "are not known. Prepare it from raw counts, with counts=True (--counts)."
            )
    expanded = [column for name in names for column in (_COLUMNS if name == DEPTH else [name])]
    return list(map(with_depth_columns, members)), expanded


def with_depth_columns(member: Study) -> Study:
    """Those that it can have, and does not have already."""
    if member.library_sizes is None:
        return member
    columns = dict(zip(_COLUMNS, depth_curves(member.library_sizes).T, strict=True))
    return replace(member, metadata=columns | dict(member.metadata))
