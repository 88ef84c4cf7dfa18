"""`associate`: the sample traits that each program goes with."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import false_discovery_control

from blast_dask.errors import BlastError, some_of, warn
from blast_dask.gene_programs.names import has_names, with_names
from blast_dask.interpretation.comparisons import POOLED, rows_of, study_label
from blast_dask.interpretation.endpoints import checked_endpoint, survival_columns, warn_if_censored
from blast_dask.interpretation.models import Hazards, LeastSquares, Model
from blast_dask.interpretation.samples import Samples
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.results import as_scored
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.labels import text_labels
from blast_dask.studies.traits import Trait, varies

MOST_LEVELS = 100
# Of the categories that are held constant, only the widest is absorbed.
_MOST_CODED_LEVELS = 2000
_MOST_NUMBERED_GROUPS = 30
_CELL_BARCODE = re.compile("[ACGT]{12}")


def associate(
    result: "xr.DataTree | xr.Dataset | StoreLike",
    traits: ColumnNames = None,
    *,
    adjust: ColumnNames = None,
    unit: str | None = None,
    within: str | None = None,
    survival: Sequence[str] | None = None,
    baseline: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Test how each program's scores go with sample traits or survival, in each study and over all.

    Each trait is tested alone, by least squares. The test over all studies gives each study its
    own intercept, so it compares samples only within a study. A trait that is constant within every
    study, as when each donor is a study, is tested with the studies as units. A sample that lacks
    the trait, or any of `adjust`, `unit` and `within`, is left out of that trait's tests.

    Parameters
    ----------
    result : programs or a fit, the store of either, or what `replicate` or `score` returned
        Of a fit, the shared factors are tested. Usages of cells are tested as ``arcsin(sqrt(u))``,
        after any averaging.
    traits : str or sequence of str, optional
        Names of sample metadata. A number gets a slope. Anything else is a category, whose levels
        are compared with one reference level.
    adjust : str or sequence of str, optional
        Metadata to hold constant, such as age or sex; in a paired design, the donor.
    unit : str, optional
        Metadata that groups samples which are not independent, such as a donor's cells. They are
        averaged first; without that, p-values for a donor's traits are far too small. A donor that
        is in several studies counts once in the test over all.
    within : str, optional
        Repeat every test in each level of this metadata, such as the cell type.
    survival : pair of str, optional
        The metadata with the time, and with the event: 1 if it was seen, 0 if follow-up ended
        without it. Each program gets a Cox model, stratified by study.
    baseline : mapping, optional
        The reference level of any category among `traits`. By default it is the first in sorted
        order that shares a study with another level.
    storage_options : mapping, optional
        Passed to fsspec when `result` is a URL.

    Returns
    -------
    pandas.DataFrame
        ``program``, ``trait``, ``term``, ``study`` ("all" for the test over all), and ``within`` if
        that was given. The ``effect`` on the score has a ``standard_error``, a 95% interval from
        ``lower`` to ``upper``, a ``p_value``, and a ``q_value`` by Benjamini and Hochberg over all
        rows. ``samples`` counts the samples or units. For survival, ``effect`` is the logarithm of
        ``hazard_ratio``. Rows over all studies also have ``heterogeneity_p_value``, which is small
        if the effects differ between studies, and a random-effects meta-analysis:
        ``random_effect``, ``random_lower``, ``random_upper``, ``random_p_value`` and ``i_squared``.
        Programs have their ``program_name`` last.

    Raises
    ------
    BlastError
        If a trait cannot be tested at all.

    Warns
    -----
    BlastWarning
        If a study cannot test a trait, and so has no rows; if cells are tested as independent; or
        if a trait looks like a survival time.

    Examples
    --------
    >>> associate(programs, "disease", within="cell_type")  # doctest: +SKIP
    >>> associate(programs, survival=("os_days", "os_event"), adjust="age")  # doctest: +SKIP
    """
    samples = Samples.of(as_scored(result, storage_options))
    return public_columns(
        association_table(samples, traits, adjust, unit, within, survival, baseline)
    )


def public_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="explained")


def association_table(
    samples: Samples,
    traits: ColumnNames,
    adjust: ColumnNames = None,
    unit: str | None = None,
    within: str | None = None,
    survival: Sequence[str] | None = None,
    baseline: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The table of `associate`, with the share of variance that each term ``explained``.

    Samples without any program serve to check the arguments, and get no warnings.
    """
    named = [_with_few_levels(samples.trait(name)) for name in column_names("traits", traits)]
    if not named and survival is None:
        raise BlastError(
            "No trait was named. Give the names of sample metadata, such as ['age'], or survival."
        )
    references = _references(baseline, named)
    held = _held(samples, column_names("adjust", adjust))
    grouping, parts = (_one_column(samples, *each) for each in (("unit", unit), ("within", within)))
    tested: list[Sequence[Trait]] = [[trait] for trait in named]
    if survival is not None:
        tested.append(checked_endpoint(*map(samples.trait, survival_columns(survival))))
    tables, doubts = [], list[str]()
    for own in tested:
        others = [each for each in held if each.name not in [trait.name for trait in own]]
        question = _Question(samples, own, others, grouping, parts, references.get(own[0].name))
        tables.append(question.table())
        if len(samples.programs):
            doubts += question.doubts(tables[-1])
    for message in dict.fromkeys(doubts):
        warn(message)
    for trait in named if len(samples.programs) else ():
        _warn_if_numbered_groups(trait)
        warn_if_censored(trait, samples.columns, samples.trait)
    table, result = with_q_values(pd.concat(tables, ignore_index=True)), samples.result
    if result is not None and has_names(result):
        return with_names(table, result)
    return table


def with_q_values(table: pd.DataFrame) -> pd.DataFrame:
    tested = table["p_value"].notna()
    table.loc[tested, "q_value"] = false_discovery_control(table.loc[tested, "p_value"].to_numpy())
    return table


@dataclass(frozen=True)
class _Question:
    """`tested` is one trait, or a time and an event."""

    samples: Samples
    tested: Sequence[Trait]
    adjust: Sequence[Trait]
    unit: Trait | None
    within: Trait | None
    baseline: int | None

    @property
    def of_whole_studies(self) -> bool:
        return not any(trait.varies_within_a_study() for trait in self.tested)

    def table(self) -> pd.DataFrame:
        samples, trait, tables = self.samples, self.tested[0], []
        if (whole := samples.comparison(self.tested, self.adjust, self.unit)) is None:
            raise self._untestable()
        model: Model = Hazards(trait)
        if len(self.tested) == 1:
            model = LeastSquares.of(trait, whole.pooled, self.baseline)
        if self.within is None:
            tables.append(rows_of(model, whole, samples.programs, samples.studies))
        for level, among in self._parts():
            part = samples.comparison(self.tested, self.adjust, self.unit, among)
            rows = rows_of(model, part, samples.programs, samples.studies) if part else None
            if rows is not None:
                rows.insert(4, "within", level)
                tables.append(rows)
        if all(each is None for each in tables):
            raise self._untestable()
        return pd.concat(tables).sort_values("program", kind="stable")

    def _parts(self) -> Iterator[tuple[str, Any]]:
        """The levels of `within`, each with the marks of its samples."""
        if self.within is not None:
            codes = np.concatenate(self.within.values)
            yield from ((level, codes == at) for at, level in enumerate(self.within.levels or ()))

    def doubts(self, table: pd.DataFrame) -> Iterator[str]:
        samples, trait, studies = self.samples, self.tested[0], set(table["study"])
        if self.within is not None:
            tested = set(table["within"])
            if lacking := [level for level in self.within.levels or () if level not in tested]:
                yield (
                    f"{trait.name!r} cannot be tested where {self.within.name!r} is "
                    f"{some_of(lacking, 8)}: too few samples there differ in it."
                )
        terms = set(table["term"][table["study"] == POOLED])
        if untested := [
            level
            for level in trait.levels or ()
            if not any(t.startswith(f"{level} vs ") or t.endswith(f" vs {level}") for t in terms)
        ]:
            yield (
                f"The level {some_of(untested, 8)} of {trait.name!r} is not tested: no study has "
                "it beside another level, in samples with all the metadata that the test needs"
                f"{', or it cannot be told from what is adjusted for' * bool(self.adjust)}."
            )
        if self.of_whole_studies:
            if not samples.are_usages:
                yield (
                    f"{trait.name!r} is constant within every study, so the studies' means are "
                    "compared. That is sound only if all were measured on one platform and in one "
                    "way, as the donors of one atlas are."
                )
            return
        # Where each study is one pair, none has a test of its own, and that is no surprise.
        are_pairs = self.unit is not None and studies == {POOLED}
        if silent := [
            name
            for name, own in zip(samples.studies, trait.values, strict=True)
            if study_label(name) not in studies and not (are_pairs and varies(own))
        ]:
            reference = " Or it lacks the reference level, which baseline can set."
            yield (
                f"Study {some_of(silent, 12)} has no test of its own for {trait.name!r} "
                f"({len(silent):,} of {len(samples.studies):,} studies). Too few of its samples "
                f"{'have it, or differ in it' if len(self.tested) == 1 else 'have an event'}"
                f"{' beside what is adjusted for' * bool(self.adjust)}."
                f"{reference * (trait.width > 2)}"
            )
        first = str(samples.obs[0][0])
        if self.unit is None and (samples.are_usages or _CELL_BARCODE.search(first)):
            yield (
                f"{trait.name!r} is tested cell by cell, as if the cells of a donor were "
                "independent, so its p-values are far too small for a claim about donors. Name the "
                "metadata of the donor or sample as unit (--unit)."
            )

    def _untestable(self) -> BlastError:
        trait = self.tested[0]
        causes = [f"it cannot be told from {some_of((t.name for t in self.adjust), 6)}"]
        causes *= bool(self.adjust)
        if trait.distinct() < 2:
            causes = ["all samples that have it have the same value"]
        elif self.of_whole_studies:
            causes += ["it does not vary within any study, and the studies are too few to compare"]
        elif self.unit is not None:
            causes += [f"the studies have too few of {self.unit.name!r}"]
        else:
            causes += [f"too few samples have {'it' if len(self.tested) == 1 else 'an event'}"]
        place = "" if self.within is None else f" within any level of {self.within.name!r}"
        return BlastError(
            f"{trait.name!r} cannot be tested{place}: {', or '.join(causes)}. Leave it out, or "
            "adjust less."
        )


def _warn_if_numbered_groups(trait: Trait) -> None:
    """Clusters and batches are counted from 0 or 1, and each number occurs several times."""
    values = np.concatenate(trait.values)
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if trait.levels is not None or not 2 < len(found) <= _MOST_NUMBERED_GROUPS or counts.min() < 2:
        return
    if found[0] in (0, 1) and (np.diff(found) == 1).all():
        warn(
            f"{trait.name!r} has only the whole values {found[0]:g} to {found[-1]:g}, and was "
            "tested as a number, by its slope. If they name groups, prepare the data with "
            f"categories=[{trait.name!r}] (--categories)."
        )


def _one_column(samples: Samples, keyword: str, name: Any) -> Trait | None:
    """`unit` or `within`. Its numbers, such as those of clusters, are labels."""
    if name is None:
        return None
    if len(names := column_names(keyword, name)) != 1:
        raise BlastError(f"{keyword}={name!r} is not valid. Name one column of sample metadata.")
    trait = samples.trait(names[0])
    return _with_few_levels(trait.as_category()) if keyword == "within" else trait


def _with_few_levels(trait: Trait, most: int = MOST_LEVELS) -> Trait:
    if trait.levels is not None and len(trait.levels) > most:
        raise BlastError(
            f"{trait.name!r} is text with {len(trait.levels):,} different values "
            f"({some_of(trait.levels)}), and a category may have {most:,}. If they are numbers, "
            "remove the text among them. If they are ids, pass the name as unit."
        )
    return trait


def _held(samples: Samples, names: Sequence[str]) -> list[Trait]:
    held = [samples.trait(name) for name in names]
    pairs = sum(map(len, samples.scores)) // 2
    for rank, trait in enumerate(sorted(held, key=lambda each: -each.width)):
        _with_few_levels(trait, max(_MOST_CODED_LEVELS, pairs * (rank == 0)))
    return held


def _references(baseline: Any, traits: Sequence[Trait]) -> dict[str, int]:
    """The position of each reference level that was set."""
    if not isinstance(baseline, Mapping | None):
        raise BlastError(
            f"baseline={baseline!r} is not valid. Map a trait to its reference level, such as "
            "{'tissue': 'normal'}."
        )
    levels, found = {trait.name: trait.levels for trait in traits}, {}
    for name, level in (baseline or {}).items():
        if (known := levels.get(name)) is None:
            problem = "which is a number" if name in levels else "which is not among the traits"
            raise BlastError(
                f"baseline names {name!r}, {problem}. Only a category that is tested has a "
                "reference level, so leave it out of baseline."
            )
        if (label := text_labels([level])[0]) not in known:
            raise BlastError(f"{name!r} has no level {label!r}. Use one of {some_of(known, 12)}.")
        found[name] = known.index(label)
    return found
