"""What each study did not measure, and whether enough genes are left that all of them have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.linalg.dense import Array
from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import STUDIES
from blast_dask.studies.study import Study

_MOST_LEFT_OUT = 5


def with_gaps(members: Sequence[Study], given: Mapping[str, Any], keep: bool) -> list[Study]:
    """The studies with their gaps: those that `prepare` recorded, or with `keep` any NaN."""
    found, surveyed = {}, {}
    for member in members:
        value = given[member.name]
        attrs = value.root.attrs if isinstance(value, xr.DataTree) else {}
        as_written = attrs.get("format") == STUDIES.name and isinstance(member.values, StoredArray)
        if keep and not as_written and member.values.dtype.kind == "f":
            surveyed[member.name] = _nan_genes(member)
        elif member.measured is not None:
            recorded = attrs.get("gaps", {}).get(getattr(value, "name", None), {})
            member = replace(member, scattered=recorded.get("missing_values") != 0)
        found[member.name] = member
    for name, (every, some) in dask.compute(surveyed)[0].items():
        found[name] = replace(found[name], measured=~every, scattered=bool((some & ~every).any()))
    return [
        replace(m, measured=None) if m.measured is not None and m.measured.all() else m
        for m in found.values()
    ]


def _nan_genes(member: Study) -> tuple[Any, Any]:
    """The genes that are NaN in every sample, and in some."""
    if isinstance(member.values, np.ndarray):
        return np.isnan(np.fmax.reduce(member.values, 0)), np.isnan(member.values.max(0))
    missing = da.isnan(member.lazy())
    return missing.all(0), missing.any(0)


def lacking_counts(members: Sequence[Study], genes: int) -> Array:
    """For each gene, how many studies lack it."""
    return sum((~m.measured for m in members if m.measured is not None), np.zeros(genes, int))


def require_common(members: Sequence[Study], needed: int) -> None:
    """Refuse studies that have fewer genes than this in common."""
    lacking = lacking_counts(members, members[0].values.shape[1])
    if (common := np.count_nonzero(lacking == 0)) < needed:
        raise BlastError(
            f"Only {common:,} of the {len(lacking):,} genes are in all studies. Scores are found "
            f"from those, and need at least {needed:,}. {leaving_out(members, needed)}"
        )


def leaving_out(members: Sequence[Study], needed: int) -> str:
    """Advice on which studies to do without, so that the others have enough genes in common."""
    lacking = lacking_counts(members, members[0].values.shape[1])
    absent = {m.name: ~m.measured for m in members if m.measured is not None}
    chosen: list[str] = []
    while absent and len(chosen) < min(_MOST_LEFT_OUT, len(members) - 1):
        # The study that alone lacks the most genes, or failing that the one that lacks the most.
        alone = lacking == 1
        chosen.append(max(absent, key=lambda n: (np.sum(absent[n] & alone), absent[n].sum())))
        lacking -= absent.pop(chosen[-1])
        if (common := np.count_nonzero(lacking == 0)) >= needed:
            return (
                f"Without study {some_of(chosen, _MOST_LEFT_OUT)} there would be {common:,}: pass "
                f"studies.drop_nodes({chosen!r}), or prepare the others alone."
            )
    return (
        "Leaving out a few studies would not mend that. Check that all use the same kind of gene "
        "identifier, or fit groups of similar studies apart."
    )
