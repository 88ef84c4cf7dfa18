"""The scores and metadata of a result, and which rows they give to a test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, require_count
from blast_dask.interpretation.comparisons import Comparison, rows_of
from blast_dask.interpretation.models import LeastSquares
from blast_dask.interpretation.study_places import study_places
from blast_dask.interpretation.units import Units
from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels
from blast_dask.store.results import (
    ScoredSamples,
    has_usages,
    is_pseudobulk,
    program_labels,
    scored_samples,
)
from blast_dask.studies.traits import Trait

# In a paired design a number with so few values, such as a dose, divides a donor's samples.
_MOST_PAIRED_VALUES = 10
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Samples:
    """The scores and metadata of every study, and the `result` that they are from, if any."""

    programs: Array
    studies: list[str]
    obs: list[Array]
    scores: list[Array]
    metadata: list[dict[str, Array]]
    result: xr.DataTree | xr.Dataset | None = None

    @classmethod
    def of(cls, result: xr.DataTree | xr.Dataset) -> "Samples":
        return replace(
            cls.among(program_labels(result), list(scored_samples(result))), result=result
        )

    @classmethod
    def among(cls, programs: Array, studies: Sequence[ScoredSamples]) -> "Samples":
        names, obs, scores, metadata = map(
            list, zip(*(vars(s).values() for s in studies), strict=True)
        )
        return cls(programs, names, obs, scores, metadata)

    @property
    def are_usages(self) -> bool:
        return self.result is not None and has_usages(self.result)

    @property
    def are_pseudobulk(self) -> bool:
        return self.result is not None and is_pseudobulk(self.result)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for own in self.metadata for name in own))

    def trait(self, name: str) -> Trait:
        return Trait.named(name, self.metadata, list(map(len, self.scores)))

    def column_of(self, program: int) -> int:
        numbers = self.programs.tolist()
        if require_count("program", program) not in numbers:
            raise BlastError(
                f"There is no program {program}: there are {len(numbers)}, counted from 0."
            )
        return int(numbers.index(program))

    def tests(
        self,
        trait: Trait,
        adjust: Sequence[Trait] = (),
        unit: Trait | None = None,
        by_study: bool = True,
    ) -> pd.DataFrame | None:
        """The rows for one trait, without q-values; None if nothing can be tested."""
        if (comparison := self.comparison([trait], adjust, unit)) is None:
            return None
        model = LeastSquares.of(trait, comparison.pooled, None)
        return rows_of(model, comparison, self.programs, self.studies if by_study else None)

    def comparison(
        self,
        tested: Sequence[Trait],
        adjust: Sequence[Trait] = (),
        unit: Trait | None = None,
        among: Array | None = None,
    ) -> Comparison | None:
        """The rows that test one trait, or a time and an event, `among` the marked samples."""
        if unit is None and self.are_pseudobulk and "unit" in self.columns:
            unit = self.trait("unit")
        rows = self._known([*tested, *adjust], unit, among)
        if not len(rows.scores):
            return None
        is_paired = unit is not None and any(each.name == unit.name for each in adjust)
        if is_paired and (tested[0].levels or tested[0].distinct() <= _MOST_PAIRED_VALUES):
            rows = replace(rows, labels=Levels.of(rows.labels, rows.values[:, 0]).codes)
        if not any(trait.varies_within_a_study() for trait in tested):
            return Comparison(self._whole_studies(rows, tested, unit), None)
        if unit is None:
            rows = self._steadied(rows)
            return Comparison(rows, rows)
        rows = self._steadied(_averaged(rows, Levels.of(rows.strata, rows.labels), tested, unit))
        donors = Levels.of(rows.labels)
        # Studies may use the same labels for different donors. Their traits then differ.
        are_same = self.are_pseudobulk or donors.is_constant(rows.values[:, : len(tested)]).all()
        if donors.count == len(rows.scores) or not are_same:
            return Comparison(rows, rows)
        return Comparison(_averaged(rows, donors, tested, unit), rows)

    def _known(self, traits: Sequence[Trait], unit: Trait | None, among: Array | None) -> Units:
        strata = np.repeat(np.arange(len(self.scores)), list(map(len, self.scores)))
        values = np.column_stack([np.concatenate(trait.values) for trait in traits])
        labels = strata if unit is None else np.concatenate(unit.values)
        known = ~(np.isnan(values).any(axis=1) | np.isnan(labels)) & self._is_scored
        rows = Units(self._all_scores, strata, traits, values, labels)
        known = known if among is None else known & among
        return rows if known.all() else rows[known]

    @cached_property
    def _all_scores(self) -> Array:
        return np.concatenate(self.scores, dtype=float)

    @cached_property
    def _is_scored(self) -> Array:
        """A sample without any score, such as a cell with no counts, is left out."""
        return np.logical_or(~np.isnan(self._all_scores).all(axis=1), not len(self.programs))

    @cached_property
    def _places(self) -> Array:
        if isinstance(self.result, xr.DataTree) and not self.are_usages and len(self.programs):
            return study_places(self.result)
        return np.zeros((len(self.scores), len(self.programs)))

    def _whole_studies(self, rows: Units, tested: Sequence[Trait], unit: Trait | None) -> Units:
        studies = Levels.of(rows.strata)
        placed = rows.scores + self._places[rows.strata]
        means = replace(rows, scores=placed, strata=np.zeros(len(placed))).averaged(studies)
        if (
            studies.count > 2
            and placed.size
            and (means.scores.std(axis=0) < _ROUNDING * placed.std(axis=0)).all()
        ):
            raise BlastError(
                f"{tested[0].name!r} is constant within every study, and all studies have the same "
                "mean scores, since each was centred on itself. Score them against one reference."
            )
        means = self._steadied(means)
        if unit is None or not studies.is_constant(rows.labels):
            return means
        return _averaged(means, Levels.of(means.labels), tested, unit)

    def _steadied(self, rows: Units) -> Units:
        """Shares vary less the nearer they are to 0 or 1, but their arcsine roots hardly do."""
        if not self.are_usages:
            return rows
        return replace(rows, scores=np.arcsin(np.sqrt(np.clip(rows.scores, 0, 1))))


def _averaged(rows: Units, groups: Levels, tested: Sequence[Trait], unit: Trait) -> Units:
    for trait, is_constant in zip(tested, groups.is_constant(rows.values), strict=False):
        if len(tested) > 1 and not is_constant:
            raise BlastError(
                f"Samples with the same {unit.name!r} differ in {trait.name!r}, and a patient has "
                "only one survival. Correct the metadata, or use another unit."
            )
        if trait.levels is not None and not is_constant:
            raise BlastError(
                f"Samples with the same {unit.name!r} differ in the category {trait.name!r}, so "
                f"they cannot be averaged. For a paired design, name {unit.name!r} in adjust as "
                "well. Otherwise use a unit that combines the two, or leave unit out."
            )
    return rows.averaged(groups)
