"""Which cells are summed, and the metadata that their sums keep."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels
from blast_dask.store.rows import reusing_chunks
from blast_dask.studies.gathering import Studies
from blast_dask.studies.labels import plain_values
from blast_dask.studies.safe_names import safe_column_names, safe_study_names
from blast_dask.studies.traits import Trait, stored_name

_FEWEST_SAMPLES = 3


@dataclass(frozen=True)
class Grouping:
    """A sample is the cells of one old study that go to one new study.

    Attributes
    ----------
    names
        Of the new studies.
    targets
        For each old study, the new study of each cell; -1 if the cell is left out.
    cells
        Old by new studies: how many cells the sample has, or 0 if there is no sample.
    """

    names: list[str]
    targets: list[Array]
    cells: Array
    warnings: list[str]

    @classmethod
    @reusing_chunks()
    def of(cls, studies: Studies, by: str | None, min_cells: int) -> "Grouping":
        trait = _kinds(studies, by)
        levels, warnings = np.array(trait.levels or [], object), []
        codes = [np.nan_to_num(own, nan=-1).astype(np.int32) for own in trait.values]
        ample = [np.flatnonzero(np.bincount(own[own >= 0]) >= min_cells) for own in codes]
        is_kept = np.bincount(np.concatenate(ample), minlength=len(levels)) >= _FEWEST_SAMPLES
        if not is_kept.any():
            raise BlastError(
                f"A pseudobulk needs {_FEWEST_SAMPLES} or more studies that each have "
                f"{counted(min_cells, 'cell')}{f' with the same {by!r}' if by else ''}, since each "
                f"study gives one sample. There are {len(codes):,} in all. Prepare the cells with "
                "a study for each donor, as group_by='donor' does, or lower min_cells."
            )
        if not is_kept.all():
            warnings.append(
                f"The {by} {some_of(levels[~is_kept], 8)} is left out, since fewer than "
                f"{_FEWEST_SAMPLES} studies have {counted(min_cells, 'cell')} of it."
            )
        if unknown := sum(int(np.sum(own < 0)) for own in codes):
            warnings.append(f"{unknown:,} of the cells have no {by!r}, and are left out.")
        targets, places = [], np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        for own, enough in zip(codes, ample, strict=True):
            targets.append(np.where(np.isin(own, enough), places[own], -1).astype(np.int32))
        cells = np.array([np.bincount(own[own >= 0], minlength=is_kept.sum()) for own in targets])
        return cls(safe_study_names(levels[is_kept].tolist()), targets, cells, warnings)

    @reusing_chunks()
    def metadata(self, studies: Studies) -> tuple[dict[str, Array], list[str]]:
        """Columns over the samples, in the order of `cells`; and those of numbered categories."""
        kept, members = np.concatenate(self.targets) >= 0, studies.members
        old = np.repeat(np.arange(len(members)), studies.sizes)
        samples = Levels.of(old[kept], np.concatenate(self.targets)[kept])
        firsts, constant = samples.first(np.flatnonzero(kept)), {}
        for name in dict.fromkeys(name for member in members for name in member.metadata):
            parts = [pd.Series(m.metadata.get(name, np.full(len(m.obs), np.nan))) for m in members]
            column = pd.concat(parts, ignore_index=True)
            if samples.is_constant(pd.factorize(column)[0][kept]):
                constant[name] = plain_values(column[firsts])
        names = dict(
            zip(constant, safe_column_names(list(constant), ["cells", "unit"]), strict=True)
        )
        added = {"cells": samples.sizes, "unit": np.array(studies.names, object)[old[firsts]]}
        numbered = [
            new for name, new in names.items() if any(name in m.categories for m in members)
        ]
        return {names[name]: values for name, values in constant.items()} | added, numbered


def _kinds(studies: Studies, by: str | None) -> Trait:
    if by is None:
        return Trait("", [np.zeros(size) for size in studies.sizes], ["pseudobulk"])
    if not isinstance(by, str) or not any(stored_name(member, by) for member in studies.members):
        known = dict.fromkeys(name for member in studies.members for name in member.metadata)
        raise BlastError(
            f"by={by!r:.60} is not the name of any metadata of the cells. They have "
            f"{some_of(known, 12) or 'none'}. Name one column, such as the cell type."
        )
    return Trait.among(studies.members, by).as_category()
