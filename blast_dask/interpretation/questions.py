"""From the keywords of `associate` to a checked design for each trait."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.interpretation.designs import Design, is_platform
from blast_dask.interpretation.endpoints import (
    event_of,
    is_clinical,
    read_endpoint,
    survival_columns,
)
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.store.results import has_usages
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.labels import text_labels
from blast_dask.studies.safe_names import stored_column
from blast_dask.studies.traits import EACH_CELL, Trait, unit_columns

MOST_LEVELS = 100
# Of the categories that are held constant, only the widest is absorbed.
_MOST_CODED_LEVELS = 2000


@dataclass(frozen=True)
class TraitQuestions:
    """The fields are the keywords of `associate`."""

    traits: Sequence[str] = ()
    adjust: Sequence[str] = ()
    unit: str | None = None
    within: str | None = None
    survival: tuple[str, str] | None = None
    baseline: Mapping[str, Any] | None = None

    @classmethod
    def of(
        cls,
        traits: ColumnNames = None,
        adjust: ColumnNames = None,
        unit: str | None = None,
        within: str | None = None,
        survival: Sequence[str] | None = None,
        baseline: Mapping[str, Any] | None = None,
    ) -> "TraitQuestions":
        if not isinstance(baseline, Mapping | None):
            raise BlastError(
                f"baseline={baseline!r} is not valid. Map a trait to its reference level, such as "
                "{'tissue': 'normal'}."
            )
        return cls(
            column_names("traits", traits),
            column_names("adjust", adjust),
            _one_name("unit", unit),
            _one_name("within", within),
            None if survival is None else survival_columns(survival),
            baseline,
        )

    @property
    def has_tests(self) -> bool:
        return bool(self.traits) or self.survival is not None

    def table(self, result: xr.DataTree | xr.Dataset) -> ScoreTable:
        """Return the result's samples, or its cells summed as far as these questions allow."""
        return ScoreTable.summed(result, self.keys) if has_usages(result) else ScoreTable.of(result)

    def keys(self, columns: Sequence[str]) -> list[str] | None:
        """Return the columns that the tests may look at; None if each cell counts apart."""
        if self._keeps_rows(columns):
            return None
        named = [*self.traits, *self.adjust, self.unit, self.within, *(self.survival or ())]
        named += [name.partition("=")[0] for name in self.survival or ()]
        wanted = {stored_column(name, columns) for name in named if name is not None}
        wanted.update(unit_columns(columns))
        return [
            name for name in columns if name in wanted or is_platform(name) or is_clinical(name)
        ]

    def _keeps_rows(self, columns: Sequence[str]) -> bool:
        return self.unit in (EACH_CELL, "sample") and self.unit not in columns

    def designs(self, table: ScoreTable, notes: list[str]) -> Iterator[Design]:
        """Yield one for each trait, and for survival. What is chosen is added to `notes`."""
        named = [_with_few_levels(table.trait(name)) for name in self.traits]
        self._check_baseline(named)
        held, unit, within = _held(table, self.adjust), None, None
        if self.unit is not None and not self._keeps_rows(table.all_columns):
            unit = table.trait(self.unit)
        if self.within is not None:
            within = _with_few_levels(table.trait(self.within).as_category())
        for tested in self._tested(table, named, notes):
            others = [each for each in held if each.name not in [trait.name for trait in tested]]
            for trait in (*tested, *others):
                trait.refuse_codes(table.sizes.clip(max=2))
            yield Design(table, tested, others, unit, within).settled(self.unit is None, notes)

    def _tested(
        self, table: ScoreTable, named: Sequence[Trait], notes: list[str]
    ) -> Iterator[Sequence[Trait]]:
        for trait in named:
            if self.survival is not None and trait.name == self.survival[0]:
                continue
            if (event := event_of(trait, table)) is None:
                yield [trait]
                continue
            notes.append(
                f"{trait.name!r} is a survival time with the event {event!r}, so it was tested by "
                "Cox's model, which allows for censored times."
            )
            yield read_endpoint(table, trait.name, event, notes)
        if self.survival is not None:
            yield read_endpoint(table, *self.survival, notes)

    def reference(self, trait: Trait) -> int | None:
        """Return the position of the trait's reference level, if one was set."""
        if trait.levels is None or trait.name not in (self.baseline or {}):
            return None
        (label,) = text_labels([(self.baseline or {})[trait.name]])
        if label not in trait.levels:
            raise BlastError(
                f"{trait.name!r} has no level {label!r}. Use one of {some_of(trait.levels, 12)}."
            )
        return trait.levels.index(label)

    def _check_baseline(self, traits: Sequence[Trait]) -> None:
        levels = {trait.name: trait.levels for trait in traits}
        for name in self.baseline or ():
            if levels.get(name) is None:
                problem = "which is a number" if name in levels else "which is not among the traits"
                raise BlastError(
                    f"baseline names {name!r}, {problem}. Only a category that is tested has a "
                    "reference level, so leave it out of baseline."
                )


def _one_name(keyword: str, name: Any) -> str | None:
    if name is None:
        return None
    if len(names := column_names(keyword, name)) != 1:
        raise BlastError(f"{keyword}={name!r} is not valid. Name one column of sample metadata.")
    return names[0]


def _with_few_levels(trait: Trait, most: int = MOST_LEVELS) -> Trait:
    if trait.levels is not None and len(trait.levels) > most:
        raise BlastError(
            f"{trait.name!r} is text with {len(trait.levels):,} different values "
            f"({some_of(trait.levels)}), and a category may have {most:,}. If they are numbers, "
            "remove the text among them. If they are ids, pass the name as unit."
        )
    return trait


def _held(table: ScoreTable, names: Sequence[str]) -> list[Trait]:
    held = [table.trait(name) for name in names]
    pairs = sum(map(len, table.scores)) // 2
    for rank, trait in enumerate(sorted(held, key=lambda each: -each.width)):
        _with_few_levels(trait, max(_MOST_CODED_LEVELS, pairs if rank == 0 else 0))
    return held
