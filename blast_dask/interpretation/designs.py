"""What a test compares: cells or samples become one row for each donor, or each study."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blast_dask.errors import BlastError, some_of
from blast_dask.interpretation.endpoints import tcga_patients, without_normal_tissue
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.interpretation.units import Units
from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels
from blast_dask.studies.traits import (
    DONOR_NAMES,
    Trait,
    unit_columns,
    unit_needed,
    varies,
    words_of,
)

_FEWEST_STUDIES_AS_UNITS = 3
_PLATFORM_WORDS = {"platform", "technology", "assay", "chemistry", "protocol", "gpl"}
_ROUNDING = 1e-5


class Comparison(NamedTuple):
    """The rows for the test over all studies, and for those within each.

    They are the same rows unless a donor is in several studies. If whole studies are compared,
    `by_study` is None. `studies` are the positions of those that have rows.
    """

    pooled: Units
    by_study: Units | None
    studies: Array


def is_platform(column: str) -> bool:
    return bool(_PLATFORM_WORDS.intersection(words_of(column)))


@dataclass(frozen=True)
class Design:
    """The test of one trait, or of a time and an event, which are `tested`.

    `is_split` says that a unit has several values of the trait, and gives a row for each.
    """

    table: ScoreTable
    tested: Sequence[Trait]
    adjust: Sequence[Trait] = ()
    unit: Trait | None = None
    within: Trait | None = None
    is_split: bool = False

    @property
    def trait(self) -> Trait:
        return self.tested[0]

    @property
    def is_survival(self) -> bool:
        return len(self.tested) == 2

    @property
    def is_paired(self) -> bool:
        return self.unit is not None and any(each.name == self.unit.name for each in self.adjust)

    @cached_property
    def of_whole_studies(self) -> bool:
        return not any(trait.varies_within_a_study() for trait in self.tested)

    def settled(self, finds_unit: bool, notes: list[str]) -> "Design":
        """Add what the user left open: the unit, the pairing, and a platform to hold constant."""
        design = self._with_found_unit(notes) if finds_unit else self
        if design.is_survival and design.unit is not None:
            time = without_normal_tissue(self.table, self.trait, design.unit, notes)
            design = replace(design, tested=[time, self.tested[1]])
        design = replace(design, is_split=design.is_split or design.is_paired)
        taken = {trait.name for trait in (*self.tested, *self.adjust)}
        for name in filter(is_platform, self.table.columns if self.of_whole_studies else ()):
            platform = self.table.trait(name).as_category()
            is_known = not np.isnan(np.concatenate(platform.values)).any()
            if name not in taken and is_known and 1 < platform.distinct() < len(platform.values):
                notes.append(f"The studies differ in {name!r}, so it was held constant.")
                design = replace(design, adjust=[*design.adjust, platform])
        return design

    def _with_found_unit(self, notes: list[str]) -> "Design":
        table = self.table
        for unit in self._possible_units():
            if (design := self._with_unit(unit)) is not None:
                notes.append(design._unit_in_words())
                return design
        if table.are_pseudobulk and "unit" in table.columns:
            return replace(self, unit=table.trait("unit"))
        if table.are_cells and not self.of_whole_studies:
            raise BlastError(
                f"{self.trait.name!r} cannot be tested. {unit_needed(table.all_columns)}"
            )
        return self

    def _possible_units(self) -> Iterator[Trait]:
        """Yield the columns that are named like donors, and for cells at last the studies."""
        table = self.table
        in_studies = table.are_cells and not self.of_whole_studies
        names = (
            unit_columns(table.columns) if in_studies else unit_columns(table.columns, DONOR_NAMES)
        )
        taken = {trait.name for trait in (*self.tested, self.within) if trait is not None}
        yield from (table.trait(name) for name in names if name not in taken)
        if self.is_survival and not table.are_cells:
            yield tcga_patients(table)
        if in_studies and sum(map(varies, self.trait.values)) >= _FEWEST_STUDIES_AS_UNITS:
            yield table.as_trait("study", table.row_studies, table.studies)

    def _with_unit(self, column: Trait) -> "Design | None":
        """Return None unless this column groups rows that would otherwise count apart."""
        table, values = self.table, np.concatenate(self.trait.values)
        unit, known = _completed(column, table), ~np.isnan(values)
        labels, studies = np.concatenate(unit.values)[known], table.row_studies[known]
        donors, samples = Levels.of(labels), Levels.of(studies, labels)
        if self.of_whole_studies:
            is_useful = donors.count < samples.count == Levels.of(studies).count
        elif table.are_cells:
            is_useful = 1 < samples.count <= table.sizes[known].sum() / 2
            is_useful &= samples.count > Levels.of(studies).count or donors.count > 2
        else:
            across = self.is_survival or table.are_pseudobulk
            is_useful = (donors if across else samples).count < known.sum()
        if not is_useful or column.distinct() < 2:
            return None
        # Studies may number their donors alike, so a label is followed across them only if need be.
        groups = donors if self.of_whole_studies or table.are_pseudobulk else samples
        values_of_each = np.bincount(Levels.of(groups.codes, values[known]).first(groups.codes))
        if (values_of_each == 1).all() or (self.is_survival and not table.are_cells):
            return replace(self, unit=unit)
        if self.is_survival or not (table.are_cells or table.are_pseudobulk):
            return None
        # Pairing sets aside the donors that have one value, so it pays only if those are few.
        design = replace(self, unit=unit, is_split=True)
        if design.is_paired or np.mean(values_of_each > 1) < 0.5:
            return design
        return replace(design, adjust=[*self.adjust, unit])

    def with_split_units(self) -> "Design":
        """Give each unit a row for each of its levels, as a picture does even without pairing."""
        if self.unit is None or self.is_split or not self.trait.is_few_valued():
            return self
        labels, values = (np.concatenate(t.values)[self.is_used] for t in (self.unit, self.trait))
        return replace(self, is_split=not Levels.of(labels).is_constant(values))

    def _unit_in_words(self) -> str:
        assert self.unit is not None
        noun = "cells" if self.table.are_cells else "samples"
        how = "count once"
        if self.is_split:
            how = f"count once for each value of {self.trait.name!r}"
        if self.is_paired:
            how += ", and those are compared with each other"
        return f"The {noun} of each {self.unit.name!r} {how}. unit (--unit) names another column."

    def comparisons(self) -> Iterator[tuple[str | None, Comparison]]:
        """Yield the rows in each level of `within` that has any; without it, the level is None."""
        if self.within is None:
            if (found := self.comparison()) is not None:
                yield None, found
            return
        codes = np.concatenate(self.within.values)
        for at, level in enumerate(self.within.levels or ()):
            if (found := self.comparison(codes == at)) is not None:
                yield level, found

    @cached_property
    def _rows(self) -> tuple[Units, Array]:
        """All rows of the table, and marks for those that have all that the test needs."""
        table, traits = self.table, [*self.tested, *self.adjust]
        values = np.column_stack([np.concatenate(trait.values) for trait in traits])
        labels = table.row_studies if self.unit is None else np.concatenate(self.unit.values)
        known = ~(np.isnan(values).any(axis=1) | np.isnan(labels)) & table.is_scored
        rows = Units(table.all_scores, table.row_studies, traits, values, labels, table.weights)
        return rows, known

    @property
    def is_used(self) -> Array:
        return self._rows[1]

    def comparison(self, among: Array | None = None) -> Comparison | None:
        """Return the rows of the test among the marked rows of the table; None if none is left."""
        rows, known = self._rows
        known = known if among is None else known & among
        if not known.any():
            return None
        rows = rows if known.all() else rows[known]
        studies = np.unique(rows.strata)
        if self.of_whole_studies:
            return Comparison(self._whole_studies(rows), None, studies)
        if self.unit is None:
            return Comparison(rows, rows, studies)
        rows = self._averaged(rows, Levels.of(rows.strata, self._parts_of_units(rows)))
        donors = Levels.of(self._parts_of_units(rows))
        # Studies may use the same labels for different donors. Their traits then differ.
        are_same = donors.is_constant(rows.values[:, : len(self.tested)]).all()
        if donors.count == len(rows.scores) or not (are_same or self.table.are_pseudobulk):
            return Comparison(rows, rows, studies)
        return Comparison(self._averaged(rows, donors), rows, studies)

    def _parts_of_units(self, rows: Units) -> Array:
        """A number with many values, such as pseudotime, divides each unit at its mean there."""
        if not self.is_split:
            return rows.labels
        values, units = rows.values[:, 0], Levels.of(rows.labels)
        if not self.trait.is_few_valued():
            values = values > units.means(values[:, None])[units.codes, 0]
        return Levels.of(units.codes, values).codes

    def _whole_studies(self, rows: Units) -> Units:
        studies, places = Levels.of(rows.strata), self.table.places
        if studies.count > 2 and not any(is_platform(trait.name) for trait in self.adjust):
            places.require_one_platform(self.trait.name, self.table.studies, np.unique(rows.strata))
        placed = rows.scores + places.scores[rows.strata]
        means = replace(rows, scores=placed, strata=np.zeros(len(placed))).averaged(studies)
        if (
            studies.count > 2
            and placed.size
            and (means.scores.std(axis=0) < _ROUNDING * placed.std(axis=0)).all()
        ):
            raise BlastError(
                f"{self.trait.name!r} is constant within every study, and all studies have the "
                "same mean scores, since each was centred on itself. Score them against one "
                "reference."
            )
        if self.unit is None or not studies.is_constant(rows.labels):
            return means
        return self._averaged(means, Levels.of(self._parts_of_units(means)))

    def _averaged(self, rows: Units, groups: Levels) -> Units:
        assert self.unit is not None
        unit = self.unit.name
        for trait, is_constant in zip(self.tested, groups.is_constant(rows.values), strict=False):
            if self.is_survival and not is_constant:
                raise BlastError(
                    f"Samples with the same {unit!r} differ in {trait.name!r}, and a patient has "
                    "only one survival. Correct the metadata, or use another unit."
                )
            if trait.levels is not None and not is_constant:
                raise BlastError(
                    f"Samples with the same {unit!r} differ in the category {trait.name!r}, so "
                    f"they cannot be averaged. For a paired design, name {unit!r} in adjust as "
                    "well. Otherwise use a unit that combines the two, or leave unit out."
                )
        return rows.averaged(groups)

    def untestable(self) -> BlastError:
        """Return the error that says why no test could be made."""
        causes = []
        if self.adjust:
            causes.append(f"it cannot be told from {some_of((t.name for t in self.adjust), 6)}")
        if self.trait.distinct() < 2:
            causes = ["all samples that have it have the same value"]
        elif self.of_whole_studies:
            causes += ["it does not vary within any study, and the studies are too few to compare"]
        elif self.unit is not None:
            causes += [f"the studies have too few of {self.unit.name!r}"]
        else:
            causes += [f"too few samples have {'an event' if self.is_survival else 'it'}"]
        place = "" if self.within is None else f" within any level of {self.within.name!r}"
        advice = "Leave it out, or adjust less."
        if self.of_whole_studies and self.table.are_cells:
            advice += " If a study holds several donors, make each a study with group_by."
        return BlastError(
            f"{self.trait.name!r} cannot be tested{place}: {', or '.join(causes)}. {advice}"
        )


def _completed(unit: Trait, table: ScoreTable) -> Trait:
    """A sample of no known donor is one of its own, and such cells count once in each study."""
    unit = unit.as_category()
    labels, levels = np.concatenate(unit.values), list(unit.levels or ())
    if (lacking := np.isnan(labels)).any():
        rows = np.flatnonzero(lacking)
        others = Levels.of(table.row_studies[rows] if table.are_cells else rows)
        labels[lacking] = len(levels) + others.codes
        levels += map(str, others.first(np.concatenate(table.obs)[rows]))
    return table.as_trait(unit.name, labels, levels)
