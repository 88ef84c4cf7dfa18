"""`analyze`: from files to stores, tables and a report."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.analysis.tables import export, free_path, write_table
from blast_dask.errors import BlastError, BlastWarning, some_of
from blast_dask.interpretation.association import Samples, association_table, public_columns
from blast_dask.interpretation.enrichment import enrich, tested_sets
from blast_dask.interpretation.gene_sets import GeneSets, read_gene_sets
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.recipe.modelling import Modelling
from blast_dask.recipe.preparing import Preparation, preparation_lines
from blast_dask.recipe.stages import REPORT, STUDIES, TABLES, Record
from blast_dask.reporting.contents import Contents, Provenance
from blast_dask.reporting.page import write_report
from blast_dask.store.location import StorageOptions
from blast_dask.store.results import ScoredSamples, labelled_metadata
from blast_dask.studies.covariates import ColumnNames, column_names


@dataclass(frozen=True, repr=False)
class Analysis:
    """What `analyze` made.

    Attributes
    ----------
    report : pathlib.Path
        The page to open.
    studies, programs, fit : xarray.DataTree
        Lazy, from their stores.
    enrichment, associations : pandas.DataFrame or None
        As `enrich` and `associate` return them; None without gene sets, or without traits.
    choices : list of str
        What was chosen for you, in sentences.
    """

    report: Path
    studies: xr.DataTree
    programs: xr.DataTree
    fit: xr.DataTree
    enrichment: pd.DataFrame | None
    associations: pd.DataFrame | None
    choices: list[str]

    def __repr__(self) -> str:
        found = (
            f"{self.programs.sizes['program']} programs in {self.programs.sizes['study']} studies"
        )
        return "\n".join([*self.choices, f"The report on {found} is in {self.report}."])


@dataclass(frozen=True)
class Questions:
    """What is asked of the programs, once they are found."""

    gene_sets: GeneSets | None
    traits: list[str]
    unit: str | None

    @classmethod
    def of(
        cls, gene_sets: Any, traits: ColumnNames, unit: str | None, options: StorageOptions
    ) -> "Questions":
        sets = None if gene_sets is None else read_gene_sets(gene_sets, options)
        if unit is not None and not column_names("traits", traits):
            raise BlastError("unit applies to the tests of traits. Name those too (--traits).")
        return cls(sets, column_names("traits", traits), unit)

    def check(self, studies: xr.DataTree, covariates: Sequence[str]) -> None:
        """Raise now what would otherwise be raised after the long work."""
        if both := [trait for trait in self.traits if trait in covariates]:
            raise BlastError(
                f"{some_of(both)} is both a trait and a covariate. A covariate's effect is removed "
                "from the data, so no program can go with it. Name it as only one of the two."
            )
        if self.gene_sets is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BlastWarning)
                tested_sets(self.gene_sets, studies["gene"].to_numpy())
        if self.traits:
            # Whether a trait can be tested does not depend on the scores.
            unscored = [
                ScoredSamples(
                    name,
                    node["obs"].to_numpy(),
                    np.zeros((node.sizes["obs"], 0)),
                    labelled_metadata(node),
                )
                for name, node in studies.children.items()
            ]
            association_table(
                Samples.among(np.arange(0), unscored), self.traits, covariates, self.unit
            )


def analyze(
    sources: Any,
    folder: "str | os.PathLike[str]",
    *,
    gene_sets: Any = None,
    traits: ColumnNames = None,
    covariates: ColumnNames = None,
    unit: str | None = None,
    count: int | None = None,
    max_count: int = 50,
    seed: int = 0,
    samples: Any = None,
    gene_names: Any = None,
    group_by: str | None = None,
    layer: str | None = None,
    genes_in: str | None = None,
    counts: bool = False,
    log: bool = False,
    top_genes: int | None = None,
    top_fraction: float | None = None,
    rank_normal: bool = False,
    missing: str | None = None,
    min_studies: int | None = None,
    exclude: "str | Iterable[str] | None" = None,
    ignore_case: bool = False,
    encoding: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Analysis:
    """Find which gene programs recur in which studies, and what they mean, and write a report.

    It runs `prepare`, `programs`, `select_ranks`, `fit`, `enrich` and `associate` with the settings
    that we recommend, on the current Dask client or scheduler. Called again with the same folder,
    it skips each stage that is finished and still valid, and replaces those that are not.

    Parameters
    ----------
    sources : path, sequence or mapping
        As for `prepare`; or the path of a studies store.
    folder : path
        Gets ``report.html``, ``tables/``, ``studies.zarr``, ``programs.zarr`` and ``fit.zarr``.
    gene_sets : path, mapping, or sequence of those, optional
        As for `enrich`.
    traits, unit : str or sequence of str, and str, optional
        As for `associate`.
    covariates, count, max_count, seed
        As for `programs`. The fit and the tests of traits adjust for the covariates too.
    samples, gene_names, group_by, layer, genes_in, counts, log
        As for `prepare`.
    top_fraction, rank_normal, exclude, ignore_case, encoding
        As for `prepare`.
    top_genes, missing, min_studies : optional
        As for `prepare`, but by default the 5,000 most variable genes of counts are kept, missing
        values stay gaps, and a gene needs to be in only two studies.
    overwrite : bool
        Find the programs and the fit afresh, and replace results that `analyze` did not write.
    storage_options, progress
        As for `fit`. The folder itself is local, and a cluster's workers must see it.

    Returns
    -------
    Analysis
        With ``report``, ``studies``, ``programs``, ``fit``, ``enrichment``, ``associations`` and
        ``choices``.

    Examples
    --------
    >>> analyze(["a.tsv", "b.h5ad"], "results", counts=True, gene_sets="h.gmt")  # doctest: +SKIP
    """
    reading = {
        "samples": samples,
        "gene_names": gene_names,
        "group_by": group_by,
        "layer": layer,
        "genes_in": genes_in,
        "counts": counts,
        "log": log,
        "top_genes": top_genes,
        "top_fraction": top_fraction,
        "rank_normal": rank_normal,
        "missing": missing,
        "min_studies": min_studies,
        "exclude": exclude,
        "ignore_case": ignore_case,
        "encoding": encoding,
    }
    names = column_names("covariates", covariates) or None
    return run_analysis(
        Preparation.of(sources, reading, storage_options),
        ProgramSettings(count, max_count, covariates=names, seed=seed),
        Questions.of(gene_sets, traits, unit, storage_options),
        folder,
        overwrite=overwrite,
        progress=progress,
    )


def run_analysis(
    preparation: Preparation,
    settings: ProgramSettings,
    questions: Questions,
    folder: "str | os.PathLike[str]",
    *,
    overwrite: bool,
    progress: bool | None = None,
    command: str | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Analysis:
    """`say` is told of each stage and choice, in a sentence."""
    settings, record = settings.checked(), Record.of(free_path(folder, overwrite=True), overwrite)
    record.save()
    studies = preparation.studies(record.folder / STUDIES, progress)
    lines, covariates = preparation_lines(studies), settings.covariates or []
    modelling = Modelling(studies, settings, record, progress, say)
    for line in lines:
        say(line)
    questions.check(studies, covariates)
    modelling.check()
    found, fitted = modelling.programs(), modelling.fit()
    choices = [*preparation.choices(), *modelling.choices()]
    for choice in choices:
        say(choice)
    say("Writing the tables and the report.")
    enrichment = None if questions.gene_sets is None else enrich(found, questions.gene_sets)
    tests = None
    if questions.traits:
        tests = association_table(Samples.of(found), questions.traits, covariates, questions.unit)
    associations = None if tests is None else public_columns(tests)
    _write_tables(
        record, fitted, found, {"enrichment.csv": enrichment, "associations.csv": associations}
    )
    provenance = Provenance(command, choices, lines, record.choice.remarks)
    contents = Contents(fitted, found, enrichment, tests, covariates, questions.unit, provenance)
    write_report(contents, record.folder / REPORT, [*questions.traits, "study"][0])
    return Analysis(
        record.folder / REPORT, studies, found, fitted, enrichment, associations, choices
    )


def _write_tables(
    record: Record, fit: xr.DataTree, programs: xr.DataTree, answers: dict[str, pd.DataFrame | None]
) -> None:
    """No table of an earlier run stays behind, since it would describe other programs."""
    folder, key = record.folder / TABLES, fit.attrs["id"] + programs.attrs["id"]
    for name, table in answers.items():
        (folder / name).unlink(missing_ok=True)
        if table is not None:
            write_table(table, folder / name)
    if record.tables_key == key and all((folder / name).is_file() for name in record.tables):
        return
    written = [path.name for path in export(fit, folder, programs=programs, overwrite=True)]
    for name in set(record.tables) - set(written):
        (folder / Path(name).name).unlink(missing_ok=True)
    record.tables, record.tables_key = written, key
    record.save()
