"""`associate`: the sample traits that each program goes with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import false_discovery_control

from blast_dask.errors import BlastError, some_of
from blast_dask.interpretation.traits import Trait
from blast_dask.model.linalg import Matrix
from blast_dask.model.programs.regression import Regression, StudySums, heterogeneity
from blast_dask.runtime.blas import single_threaded_blas
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.results import ScoredSamples, as_result, is_programs, scored_samples
from blast_dask.studies.covariates import ColumnNames, column_names

POOLED = "all"
MOST_LEVELS = 100
_MOST_ADJUSTING_LEVELS = 2000
_LEVEL = 0.95


def associate(
    result: "xr.DataTree | StoreLike",
    traits: ColumnNames,
    *,
    adjust: ColumnNames = None,
    unit: str | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Test how each program's scores go with sample traits, in each study and over all.

    Each trait is tested alone, by least squares. The test over all studies gives each study its
    own intercept, so it compares samples only within a study. A sample that lacks the trait, or
    any of `adjust` and `unit`, is left out of that trait's tests.

    Parameters
    ----------
    result : programs or a fit, or the store of either
        Of a fit, the shared factors are tested.
    traits : str or sequence of str
        Names of sample metadata. A number gets a slope. Anything else is a category, and each
        level is compared with the first in sorted order that the study has.
    adjust : str or sequence of str, optional
        Metadata to hold constant, such as age or sex.
    unit : str, optional
        Metadata that groups samples which are not independent, such as a donor's cells. They are
        averaged first; without that, p-values for a donor's traits are far too small.
    storage_options : mapping, optional
        Passed to fsspec when `result` is a URL.

    Returns
    -------
    pandas.DataFrame
        ``program``, ``trait``, ``term``, ``study`` ("all" for the test over all), the ``effect`` on
        the score with its 95% interval from ``lower`` to ``upper``, ``p_value``, and ``q_value``,
        by Benjamini and Hochberg over all rows. Rows over all studies also have
        ``heterogeneity_p_value``, which is small if the trait's effects differ between studies.
        What a study cannot test has no row.

    Raises
    ------
    BlastError
        If a trait cannot be tested at all, as when it is constant within every study.
    """
    samples = Samples.of(as_result(result, storage_options))
    return public_columns(association_table(samples, traits, adjust, unit))


def public_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="explained")


def association_table(
    samples: "Samples", traits: ColumnNames, adjust: ColumnNames = None, unit: str | None = None
) -> pd.DataFrame:
    """The table of `associate`, with the share of variance that each term ``explained``."""
    if not (names := column_names("traits", traits)):
        raise BlastError("No trait was named. Give the names of sample metadata, such as ['age'].")
    others = column_names("adjust", adjust)
    grouping = None if unit is None else samples.trait(str(unit))
    held = [_with_few_levels(samples.trait(name), _MOST_ADJUSTING_LEVELS) for name in others]
    tables = []
    for name in names:
        trait = _with_few_levels(samples.trait(name), MOST_LEVELS)
        tables.append(samples.tests(trait, [each for each in held if each.name != name], grouping))
        if tables[-1] is None:
            raise _untestable(trait, [other for other in others if other != name], grouping)
    return with_q_values(pd.concat(tables, ignore_index=True))


def with_q_values(table: pd.DataFrame) -> pd.DataFrame:
    tested = table["p_value"].notna()
    table.loc[tested, "q_value"] = false_discovery_control(table.loc[tested, "p_value"].to_numpy())
    return table


@dataclass(frozen=True)
class Samples:
    """The scores and metadata of every study."""

    programs: Matrix
    studies: list[str]
    obs: list[Matrix]
    scores: list[Matrix]
    metadata: list[dict[str, Matrix]]

    @classmethod
    def of(cls, result: xr.DataTree) -> "Samples":
        programs = result["program" if is_programs(result) else "estimates/shared_factor"]
        return cls.among(programs.to_numpy(), list(scored_samples(result)))

    @classmethod
    def among(cls, programs: Matrix, studies: Sequence[ScoredSamples]) -> "Samples":
        return cls(
            programs, *map(list, zip(*(vars(each).values() for each in studies), strict=True))
        )

    def trait(self, name: str) -> Trait:
        return Trait.named(name, self.metadata, list(map(len, self.scores)))

    def tests(
        self,
        trait: Trait,
        adjust: Sequence[Trait] = (),
        unit: Trait | None = None,
        by_study: bool = True,
    ) -> pd.DataFrame | None:
        """The rows for one trait, without q-values; None if nothing can be tested."""
        with single_threaded_blas():
            found = (self._sums(study, [trait, *adjust], unit) for study in range(len(self.scores)))
            sums = {name: own for name, own in zip(self.studies, found, strict=True) if own}
            if not sums:
                return None
            pooled = Regression(list(sums.values()))
            differ = heterogeneity(pooled, list(sums.values()), trait.width)
            rows = list(self._rows(trait, POOLED, pooled, differ))
            for name, own in sums.items() if by_study else ():
                label = f"{name} (the study)" if name == POOLED else name
                rows += self._rows(trait, label, Regression([own]), np.nan)
        if not rows:
            return None
        return pd.concat(rows).sort_values("program", kind="stable", ignore_index=True)

    def _rows(
        self, trait: Trait, study: str, regression: Regression, differ: Matrix | float
    ) -> Iterator[pd.DataFrame]:
        present = regression.columns[regression.columns < trait.width].tolist()
        terms: list[tuple[str, int, int | None]] = [(trait.name, 0, None)]
        if (levels := trait.levels) is not None:
            terms = [
                (f"{levels[at]} vs {levels[present[0]]}", at, present[0]) for at in present[1:]
            ]
        for term, column, baseline in terms:
            if effect := regression.effect(column, baseline, _LEVEL):
                yield pd.DataFrame(
                    {"program": self.programs, "trait": trait.name, "term": term, "study": study}
                    | {"effect": effect.estimate, "lower": effect.lower, "upper": effect.upper}
                    | {"p_value": effect.p_value, "q_value": np.nan}
                    | {"heterogeneity_p_value": differ, "explained": effect.explained}
                )

    def _sums(self, study: int, traits: Sequence[Trait], unit: Trait | None) -> StudySums | None:
        values = np.column_stack([each.values[study] for each in [*traits, *filter(None, [unit])]])
        known = ~np.isnan(values).any(axis=1)
        if not known.any():
            return None
        values, scores = values[known], self.scores[study][known]
        if unit is not None:
            values, scores = _averaged(traits, unit, self.studies[study], values, scores)
        columns, blocks, first = [], [], 0
        for trait, own in zip(traits, values.T, strict=False):
            present = np.zeros(1, int) if trait.levels is None else np.unique(own).astype(int)
            blocks.append(own[:, None] if trait.levels is None else own[:, None] == present)
            columns.append(first + present)
            first += trait.width
        return StudySums.of(np.concatenate(columns), np.hstack(blocks, dtype=float), scores)


def _averaged(
    traits: Sequence[Trait], unit: Trait, study: str, values: Matrix, scores: Matrix
) -> tuple[Matrix, Matrix]:
    """The last column of `values` is the unit."""
    groups = pd.DataFrame(values).groupby(values[:, -1])
    least = groups.min().to_numpy()
    constant = least == groups.max().to_numpy()
    for trait, same in zip(traits, constant.T, strict=False):
        if trait.levels is not None and not same.all():
            raise BlastError(
                f"In study {study!r}, samples with the same {unit.name!r} differ in the category "
                f"{trait.name!r}, so they cannot be averaged. Use a unit that combines the two, "
                "or leave unit out."
            )
    means = np.where(constant, least, groups.mean().to_numpy())
    return means, pd.DataFrame(scores).groupby(values[:, -1]).mean().to_numpy()


def _with_few_levels(trait: Trait, most: int) -> Trait:
    if trait.levels is not None and len(trait.levels) > most:
        raise BlastError(
            f"{trait.name!r} is text with {len(trait.levels):,} different values "
            f"({some_of(trait.levels)}), and a category may have {most:,}. If they are numbers, "
            "remove the text among them. If they are ids, pass the name as unit."
        )
    return trait


def _untestable(trait: Trait, adjust: Sequence[str], unit: Trait | None) -> BlastError:
    if not trait.varies_within_a_study():
        return BlastError(
            f"{trait.name!r} does not vary within any study, and scores are measured from each "
            "study's own mean, so it cannot be tested. Compare the studies' activities instead, or "
            "group the samples into studies that each hold several of its values."
        )
    causes = [f"it cannot be told from {some_of(adjust, 6)}"] * bool(adjust)
    causes += [f"the studies have too few of {unit.name!r}" if unit else "too few samples have it"]
    return BlastError(
        f"{trait.name!r} cannot be tested: {', or '.join(causes)}. Leave it out, or adjust less."
    )
