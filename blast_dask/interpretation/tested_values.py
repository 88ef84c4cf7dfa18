"""What the tests compare, for tables and pictures: `by_unit`, points, and thirds of patients."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.interpretation.designs import Design
from blast_dask.interpretation.questions import TraitQuestions
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.results import as_scored, has_usages
from blast_dask.studies.covariates import ColumnNames
from blast_dask.studies.labels import text_labels
from blast_dask.studies.safe_names import stored_column
from blast_dask.studies.traits import DONOR_NAMES, Trait, unit_columns

THIRDS = "Low", "Middle", "High"


def by_unit(
    result: "xr.DataTree | xr.Dataset | StoreLike",
    *,
    unit: str | None = None,
    within: str | None = None,
    traits: ColumnNames = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Return the table that `associate` tests: a row for each donor in each study and cell type.

    Parameters
    ----------
    result : programs or a fit, the store of either, or what `replicate` or `score` returned
    unit : str, optional
        Metadata that names the donor. By default every column that is named like a donor, or for
        cells like a sample, divides the rows. Without any, the cells of a study share one row.
    within : str, optional
        Metadata, such as the cell type, whose levels get a row each.
    traits : str or sequence of str, optional
        Categories that get a row for each level, if a unit has several in one study, as in a
        paired design.
    storage_options : mapping, optional
        Passed to fsspec when `result` is a URL.

    Returns
    -------
    pandas.DataFrame
        ``study``, ``obs`` if each row is one sample, the metadata that are constant in every row,
        the number of ``cells`` or ``samples``, and ``program_0``, ``program_1``, and so on.
        Those are mean scores, or for cells each program's share of the summed counts. Shares are
        fitted without a bound, so that depth does not move them, and can be a little below 0.

    Examples
    --------
    >>> by_unit(programs, unit="donor", within="cell_type")  # doctest: +SKIP
    """
    questions = TraitQuestions.of(traits, unit=unit, within=within)
    return unit_table(as_scored(result, storage_options), questions)


def unit_table(result: xr.DataTree | xr.Dataset, questions: TraitQuestions) -> pd.DataFrame:
    """Return the table of `by_unit`. Of the traits, only categories and doses divide a unit."""
    named = [name for name in (questions.unit, questions.within) if name is not None]

    def keys(columns: list[str]) -> list[str]:
        found = [] if questions.unit else unit_columns(columns)
        return [
            *filter(None, (stored_column(n, columns) for n in (*named, *questions.traits))),
            *found,
        ]

    table = ScoreTable.summed(result, keys, True) if has_usages(result) else ScoreTable.of(result)
    required = [table.trait(name) for name in named]
    dividing = [*([] if questions.unit else _found_units(table)), *required]
    dividing += [trait for trait in map(table.trait, questions.traits) if trait.is_few_valued()]
    codes = [np.nan_to_num(np.concatenate(each.as_category().values), nan=-1) for each in dividing]
    kept = table.is_scored & np.all([np.isfinite(np.concatenate(t.values)) for t in required], 0)
    if not kept.any():
        raise BlastError(f"No sample has {' and '.join(map(repr, named))}.")
    groups = Levels.of(*(own[kept] for own in (table.row_studies, *codes)))
    columns = {"study": np.array(table.studies, object)[groups.first(table.row_studies[kept])]}
    if table.groups is None and groups.count == kept.sum():
        columns["obs"] = groups.first(np.concatenate(table.obs)[kept])
    for name in table.columns:
        column = table.trait(name)
        values = np.concatenate(column.values)[kept]
        if groups.is_constant(pd.factorize(values)[0]):
            columns[name] = column.labelled(groups.first(values))
    noun = "cells" if table.are_cells else "samples"
    sizes = pd.Series(np.bincount(groups.codes, table.sizes[kept]).astype(int), name=noun)
    means = groups.means(table.all_scores[kept], table.weights[kept])
    scores = pd.DataFrame(means, columns=[f"program_{number}" for number in table.programs])
    metadata = pd.DataFrame(columns).rename(columns={n: f"obs_{n}" for n in (noun, *scores)})
    return pd.concat([metadata, sizes, scores], axis=1)


def _found_units(table: ScoreTable) -> list[Trait]:
    if table.are_cells:
        found = map(table.trait, unit_columns(table.columns))
        return [unit for unit in found if unit.distinct() <= table.sizes.sum() / 2]
    found = map(
        table.trait, [] if table.are_pseudobulk else unit_columns(table.columns, DONOR_NAMES)
    )
    known = [unit for unit in found if not np.isnan(np.concatenate(unit.values)).any()]
    return known or [table.as_trait("sample", np.arange(len(table.sizes)))]


@dataclass(frozen=True)
class Points:
    """The rows of the test over all studies in one level of `within`, with their units' names."""

    level: str | None
    units: Array
    values: Array
    scores: Array


def points_of(design: Design) -> list[Points]:
    """Return what a picture of the test shows. `values` are numbers, or positions of levels."""
    found = []
    for level, comparison in design.comparisons():
        rows = comparison.pooled
        if design.unit is None:
            names = np.array(design.table.studies, object)[rows.labels.astype(int)]
        else:
            names = text_labels(design.unit.labelled(rows.labels).tolist())
        # The same label in two studies may have been taken for two donors.
        if comparison.by_study is rows and Levels.of(rows.strata, names).count > len(set(names)):
            studies = np.array(design.table.studies, object)[rows.strata.astype(int)]
            names = studies + ": " + names
        found.append(Points(level, names, rows.values[:, 0], rows.scores))
    return found


@dataclass(frozen=True)
class Thirds:
    """`thirds` holds positions in `THIRDS`, as patients by programs. Each study has its own."""

    times: Array
    events: Array
    thirds: Array

    @classmethod
    def of(cls, design: Design) -> "Thirds | None":
        """Return None if there are too few patients."""
        found = replace(design, adjust=[]).comparison()
        if found is None or len(found.pooled.scores) < len(THIRDS):
            return None
        rows = found.pooled
        scores = pd.DataFrame(rows.scores).groupby(rows.strata)
        thirds = len(THIRDS) * (scores.rank() - 0.5) // scores.transform("count")
        return cls(rows.values[:, 0], rows.values[:, 1] == 1, thirds.to_numpy())
