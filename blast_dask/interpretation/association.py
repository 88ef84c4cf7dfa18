"""`associate`: the sample traits that each program goes with."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import scipy
import xarray as xr

from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.names import has_names, with_names
from blast_dask.interpretation.ambient import is_ambient
from blast_dask.interpretation.comparisons import rows_of
from blast_dask.interpretation.designs import Design
from blast_dask.interpretation.models import Hazards, LeastSquares, Model
from blast_dask.interpretation.questions import TraitQuestions
from blast_dask.interpretation.remarks import cautions_in_words, doubts, patients_in_words
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.results import as_scored
from blast_dask.studies.covariates import ColumnNames

logger = logging.getLogger("blast_dask")

_FOUND_Q = 0.05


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
        Of a fit, the shared factors are tested. Of cells, each program's share of a unit's counts
        is tested, as `by_unit` gives it.
    traits : str or sequence of str, optional
        Names of sample metadata. A number gets a slope. Anything else is a category, whose levels
        are compared with one reference level. A survival time is tested as with `survival`.
    adjust : str or sequence of str, optional
        Metadata to hold constant, such as age or sex; in a paired design, the donor.
    unit : str, optional
        Metadata that groups samples which are not independent, such as a donor's cells. They count
        once, also if the donor is in several studies. By default it is a column that is named like
        a donor or patient, and for cells a paired design is recognised. ``"cell"`` or ``"sample"``,
        if no column has that name, takes each one as independent.
    within : str, optional
        Repeat every test in each level of this metadata, such as the cell type.
    survival : pair of str, optional
        The metadata with the time, and with the event. The event may be 1 against 0, 2 against 1,
        or dead against alive; otherwise name its values, as in ``"status=1,2"``. Each program gets
        a Cox model, stratified by study.
    baseline : mapping, optional
        The reference level of any category among `traits`. By default, and in a study that lacks
        it, it is the first in sorted order that shares a study with another level.
    storage_options : mapping, optional
        Passed to fsspec when `result` is a URL.

    Returns
    -------
    pandas.DataFrame
        ``program``, ``trait``, ``term``, ``study`` ("all" for the test over all), and ``within`` if
        that was given. The ``effect`` on the score has a ``standard_error``, a 95% interval from
        ``lower`` to ``upper``, a ``p_value``, and a ``q_value`` by Benjamini and Hochberg over all
        rows. ``trait_p_value`` and ``trait_q_value`` are of all the trait's levels together.
        ``samples`` counts the samples or units of the studies that it is ``informed_by``. Levels
        of cells have a ``fold_change``. For survival, ``effect`` is the logarithm of
        ``hazard_ratio``, and ``events`` are counted. ``caution`` may be "ambient" or "infinite".
        Rows over all studies also have ``heterogeneity_p_value``, which is small if the effects
        differ between studies, and a random-effects meta-analysis: ``random_effect``,
        ``random_lower``, ``random_upper``, ``random_p_value`` and ``i_squared``. Programs have
        their ``program_name`` last. ``attrs["choices"]`` says in sentences what was chosen, and
        who was left out.

    Raises
    ------
    BlastError
        If a trait cannot be tested at all, or not rightly: in cells whose donors are not known, or
        between studies of different platforms.

    Warns
    -----
    BlastWarning
        If a study or a level has no test, or a row has a caution.

    Examples
    --------
    >>> associate(programs, "disease", within="cell_type")  # doctest: +SKIP
    >>> associate(programs, survival=("os_days", "os_event"), adjust="age")  # doctest: +SKIP
    """
    questions = TraitQuestions.of(traits, adjust, unit, within, survival, baseline)
    found = Associations.of(questions.table(as_scored(result, storage_options)), questions)
    for choice in found.choices:
        logger.info("%s", choice)
    return found.public_table()


@dataclass(frozen=True)
class Associations:
    """The table of `associate`, how each trait was tested, and all that was said of it.

    The table also has the share of variance that each term ``explained``.
    """

    table: pd.DataFrame
    designs: list[Design]
    choices: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, scores: ScoreTable, questions: TraitQuestions) -> "Associations":
        """Make the tests, and warn. Scores on no program serve to check the questions."""
        if not questions.has_tests:
            raise BlastError(
                "No trait was named. Give the names of sample metadata, such as ['age'], or "
                "survival."
            )
        tables, designs, choices, warnings = [], [], list[str](), list[str]()
        for design in questions.designs(scores, choices):
            designs.append(design)
            tables.append(_rows(design, questions.reference(design.trait)))
            warnings += doubts(design, tables[-1])
            if design.is_survival:
                choices.append(patients_in_words(design))
        table = _with_q_values(pd.concat(tables, ignore_index=True))
        if scores.are_usages and questions.within is not None:
            table.loc[is_ambient(table, table["q_value"] < _FOUND_Q), "caution"] = "ambient"
            table = _with_q_values(table)
        warnings += cautions_in_words(table)
        if scores.groups is not None and scores.groups.are_bounded:
            warnings.append(
                "These programs have only their cells' usages, which differ with sequencing depth, "
                "so depth can pass for a trait's effect. Find them again, or test what "
                "score(programs, cells) returns."
            )
        warnings = list(dict.fromkeys(warnings)) if len(scores.programs) else []
        for message in warnings:
            warn(message)
        table = table.drop(columns="mean_score")
        if scores.result is not None and has_names(scores.result):
            table = with_names(table, scores.result)
        return cls(table, designs, list(dict.fromkeys(choices)), warnings)

    def public_table(self) -> pd.DataFrame:
        table = self.table.drop(columns="explained")
        table.attrs["choices"] = self.choices
        return table


def _rows(design: Design, baseline: int | None) -> pd.DataFrame:
    model: Model = LeastSquares(design.trait, baseline, design.table.are_usages)
    if design.is_survival:
        model = Hazards(design.trait)
    tables = []
    for level, comparison in design.comparisons():
        if (rows := rows_of(model, comparison, design.table)) is not None:
            if level is not None:
                rows.insert(4, "within", level)
            tables.append(rows)
    if not tables:
        raise design.untestable()
    return pd.concat(tables).sort_values("program", kind="stable")


def _with_q_values(table: pd.DataFrame) -> pd.DataFrame:
    """A test that ambient RNA would explain gets none, so that nothing counts it as a finding."""
    is_marked = table["caution"] == "ambient"
    keys = [table[name] for name in ("program", "trait", "study", "within") if name in table]
    table["q_value"] = _adjusted(table["p_value"].mask(is_marked))
    has_finding = (table["q_value"] < _FOUND_Q).groupby(keys).transform("any")
    is_void = is_marked.groupby(keys).transform("any") & ~has_finding
    whole = table["trait_p_value"].mask(is_void).groupby(keys)
    # Each trait counts once, however many levels it has.
    once = whole.transform("first").where(whole.cumcount() == 0)
    table["trait_q_value"] = _adjusted(once).groupby(keys).transform("first").mask(is_marked)
    return table


def _adjusted(p_values: pd.Series) -> pd.Series:
    known = p_values.dropna()
    q_values = scipy.stats.false_discovery_control(known.to_numpy())
    return pd.Series(q_values, known.index).reindex(p_values.index)
