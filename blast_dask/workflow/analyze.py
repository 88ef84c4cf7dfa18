"""`analyze`: from files to stores, tables and a report."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from blast_dask.comparison.compare import comparable
from blast_dask.comparison.tables import comparison_tables
from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import noting_warnings, require_choice
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.interpretation.gene_sets import spelt_like
from blast_dask.preparing.settings import options_in
from blast_dask.reporting.contents import Provenance
from blast_dask.store.location import StorageOptions
from blast_dask.store.studies import left_out_genes
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.gathering import gathering_once
from blast_dask.studies.labels import gene_aliases
from blast_dask.workflow.folder import FIT, PROGRAMS, REPORT, STUDIES, TABLES, open_folder
from blast_dask.workflow.modelling import Modelling
from blast_dask.workflow.outputs import ANSWERS, write_page, write_tables
from blast_dask.workflow.preparing import Preparation, preparation_lines
from blast_dask.workflow.questions import Questions


@dataclass(frozen=True, repr=False)
class Analysis:
    """What `analyze` made.

    Attributes
    ----------
    report : pathlib.Path or str
        The page to open; in a bucket, its URL.
    studies, programs, fit : xarray.DataTree
        Lazy, from their stores. `fit` is None if none was asked for.
    enrichment, associations : pandas.DataFrame or None
        As `enrich` and `associate` return them; None without gene sets, or without traits.
    comparison : xarray.Dataset or None
        As `compare` returns it, if that was asked for.
    choices : list of str
        What was chosen for you, in sentences.
    """

    report: Path | str
    studies: xr.DataTree
    programs: xr.DataTree
    fit: xr.DataTree | None
    enrichment: pd.DataFrame | None
    associations: pd.DataFrame | None
    comparison: xr.Dataset | None
    choices: list[str]

    def __repr__(self) -> str:
        found = (
            f"{self.programs.sizes['program']} programs in {self.programs.sizes['study']} studies"
        )
        return "\n".join([*self.choices, f"The report on {found} is in {self.report}."])


def analyze(
    sources: Any,
    folder: "str | os.PathLike[str]",
    *,
    gene_sets: Any = None,
    traits: ColumnNames = None,
    covariates: ColumnNames = None,
    unit: str | None = None,
    adjust: ColumnNames = None,
    within: str | None = None,
    survival: Sequence[str] | None = None,
    baseline: Mapping[str, Any] | None = None,
    count: int | None = None,
    max_count: int = 50,
    seed: int = 0,
    batch: str | None = None,
    fit: bool | None = None,
    compare: bool = False,
    samples: Any = None,
    gene_names: Any = None,
    group_by: str | None = None,
    layer: str | None = None,
    genes_in: str | None = None,
    counts: bool | None = None,
    cells: bool | None = None,
    log: bool | None = None,
    top_genes: int | None = None,
    top_fraction: float | None = None,
    rank_normal: bool = False,
    missing: str | None = None,
    min_studies: int | None = None,
    exclude: "str | Iterable[str] | None" = None,
    ignore_case: bool = False,
    encoding: str | None = None,
    min_counts: float | None = None,
    min_samples: int | None = None,
    exclude_genes: Any = None,
    categories: "str | Iterable[str] | None" = None,
    na_values: Any = None,
    zeros: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Analysis:
    """Find which gene programs recur in which studies, and what they mean, and write a report.

    It calls `prepare`, `programs`, `fit`, `enrich`, `associate` and `compare`, on the current Dask
    client or scheduler. Called again with the same folder, it skips each store that is finished and
    still valid, and replaces those that are not.

    Parameters
    ----------
    sources : path, sequence or mapping
        As for `prepare`; or the path of a studies store.
    folder : path or URL
        Gets ``report.html``, ``tables/``, ``studies.zarr``, ``programs.zarr`` and ``fit.zarr``.
    gene_sets : path, mapping, or sequence of those, optional
        As for `enrich`.
    traits, unit, adjust, within, survival, baseline
        As for `associate`.
    covariates, count, max_count, seed, batch
        As for `programs`. The fit and the tests of traits adjust for the covariates too.
    fit : bool, optional
        Whether to make a fit beside the programs. By default one is made, except of cells.
    compare : bool
        Whether to test which genes, gene sets and programs have other correlations in some study.
    samples, gene_names, group_by, layer, genes_in, counts, cells, log, top_genes, top_fraction
        As for `prepare`.
    rank_normal, missing, min_studies, exclude, ignore_case, encoding
        As for `prepare`. `ignore_case` holds for the gene sets too.
    min_counts, min_samples, exclude_genes, categories, na_values, zeros
        As for `prepare`.
    overwrite : bool
        Find the programs and the fit afresh, and replace results that `analyze` did not write.
    storage_options, progress
        As for `fit`. A cluster's workers must see the folder.

    Returns
    -------
    Analysis
        With ``report``, ``studies``, ``programs``, ``fit``, ``enrichment``, ``associations``,
        ``comparison`` and ``choices``.

    Examples
    --------
    >>> analyze(["a.tsv", "b.h5ad"], "results", gene_sets="h.gmt")  # doctest: +SKIP
    """
    reading = options_in(locals())
    questions = Questions.among(locals(), storage_options)
    names = column_names("covariates", covariates) or None
    return run_analysis(
        Preparation.of(sources, reading, storage_options),
        ProgramSettings(count, max_count, covariates=names, seed=seed, batch=batch),
        questions,
        folder,
        fit=fit,
        compares=compare,
        overwrite=overwrite,
        progress=progress,
    )


def run_analysis(
    preparation: Preparation,
    settings: ProgramSettings,
    questions: Questions,
    address: "str | os.PathLike[str]",
    *,
    fit: bool | None,
    compares: bool,
    overwrite: bool,
    progress: bool | None = None,
    command: str | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Analysis:
    """Take the stages of `analyze`, and tell `say` of each stage and choice in a sentence."""
    settings = settings.checked()
    require_choice("fit", fit, (None, True, False))
    with open_folder(address, preparation.storage_options, overwrite) as folder:
        asked = compress(ANSWERS, [questions.gene_sets, questions.has_tests, questions.has_tests])
        folder.require_free([REPORT, *asked], [PROGRAMS])
        studies = preparation.studies(folder, progress)
        makes_fit = not studies.attrs.get("settings", {}).get("cells") if fit is None else fit
        folder.require_free([], [FIT] if makes_fit else [])
        lines = preparation_lines(studies)
        modelling = Modelling(studies, settings, makes_fit, folder, progress, say)
        for line in lines:
            say(line)
        if questions.gene_sets and (studies.attrs.get("settings") or {}).get("ignore_case"):
            sets = spelt_like(
                questions.gene_sets, [*studies["gene"].to_numpy(), *gene_aliases(studies)]
            )
            questions = replace(questions, gene_sets=sets)
        questions.check(studies, settings.covariates or [])
        with gathering_once(studies):
            modelling.check()
            if compares:
                comparable(studies, questions.unit, settings.covariates)
            with noting_warnings() as doubts:
                found, comparison = modelling.programs(), None
                if compares:
                    comparison = modelling.comparison(found, questions.gene_sets, questions.unit)
                fitted = modelling.fit()
                choices = list(modelling.choices(found, fitted))
                provenance = Provenance(command, choices, lines, warnings=doubts)
                contents = questions.answered(fitted, found, provenance)
        if contents.tests is not None:
            choices = [*choices, *contents.tests.choices]
        for choice in choices:
            say(choice)
        say("Writing the tables and the report.")
        left_out = left_out_genes(preparation.store or folder.store(STUDIES))
        contents = replace(contents, left_out_genes=left_out, comparison=comparison)
        tests = None if contents.tests is None else contents.tests.public_table()
        tables = [contents.enrichment, tests, questions.unit_table(contents)]
        answers = dict(zip(ANSWERS, tables, strict=True))
        if comparison is not None:
            answers |= {f"{TABLES}/{k}.csv": v for k, v in comparison_tables(comparison).items()}
        write_tables(folder, fitted, found, answers, Executor(progress))
        write_page(folder, contents, [*questions.traits, "study"][0])
    return Analysis(
        folder.report, studies, found, fitted, contents.enrichment, tests, comparison, choices
    )
