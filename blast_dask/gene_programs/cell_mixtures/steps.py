"""The stages of `programs` on cells, in order. A resumed run skips those that are done."""

from dataclasses import replace
from functools import partial

import numpy as np

from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.cell_mixtures.axes import Problem
from blast_dask.gene_programs.cell_mixtures.batches import (
    Batches,
    check_batches,
    technology_warnings,
)
from blast_dask.gene_programs.cell_mixtures.costs import MixtureCosts
from blast_dask.gene_programs.cell_mixtures.genes import ProgramGenes, describe_genes
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.signatures import factorise, score_samples
from blast_dask.gene_programs.cell_mixtures.stored import mixture_variables
from blast_dask.gene_programs.cell_mixtures.survey import Survey, survey_genes
from blast_dask.gene_programs.cell_mixtures.usages import empty_cell_warnings, find_usages
from blast_dask.gene_programs.method import FoundPrograms, Method
from blast_dask.gene_programs.recurrence import recurrence
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.store.programs import BY_CELL, CELL_PROGRAMS_SCHEMA
from blast_dask.studies.gathering import Studies

_DEPTH_REMEDY = (
    "They often mark damaged cells or empty droplets, which prepare's min_counts (--min-counts) "
    "leaves out."
)


def check_settings(settings: ProgramSettings) -> None:
    if settings.covariates:
        raise BlastError(
            "covariates cannot be taken out of the counts of single cells, which are neither "
            "centred nor logged, and depth is allowed for already. For a technical grouping, such "
            "as a chemistry or a run, use batch (--batch). To adjust for traits such as age, pass "
            "them to associate."
        )
    if not settings.scale:
        raise BlastError(
            "scale=False (--no-scale) does not apply to the counts of single cells, in which "
            "each gene is always weighed by its own noise. Leave it out."
        )
    for name in ("count", "max_count"):
        if getattr(settings, name) == 1:
            raise BlastError(
                f"{name}=1 is too few for single cells. A cell's usages add up to 1, so all cells "
                "would have the same. Give 2 or more."
            )


def checked_counts(studies: Studies, settings: ProgramSettings) -> Studies:
    """Return the studies as counts, with any warnings about their batches."""
    check_settings(settings)
    studies = studies.as_counts()
    warnings = check_batches(studies, settings.batch)
    for message in warnings:
        warn(message)
    return replace(studies, warnings=[*studies.warnings, *warnings])


def find_mixtures(
    sweeper: Sweeper, settings: ProgramSettings, solver: str, output: Output
) -> FoundPrograms:
    cells, studies, remember = Cells(sweeper), sweeper.studies, sweeper.checkpoints.remember
    batches = Batches.of(studies, settings.batch)
    survey = remember("survey", partial(survey_genes, cells))
    _require_count(settings, survey.most_programs(survey.cells), survey)
    find = partial(_mixtures, cells, survey, batches, settings)
    (mixture, stability), *again = remember("mixtures", find)
    count, level = len(mixture.bars), settings.level
    _require_count(settings, count, survey)
    targets = (output.create_by_cell(name, (len(survey.depths), count)) for name in BY_CELL)
    stored = list(filter(None, targets))
    usages = find_usages(cells, mixture, batches.of_cells, survey.depths, targets=stored)
    highest = usages.tally.highest_prevalence(level)
    status = usages.tally.status(highest, mixture.bars, settings.threshold, level)
    genes = ProgramGenes(*np.zeros((3, len(studies.genes), 0)))
    if count:
        given = usages, batches.of_cells, survey.depths
        genes = remember("genes", partial(describe_genes, cells, *given, status == "active"))
    warnings = [*_count_warnings(count, settings), *empty_cell_warnings(usages)]
    if settings.batch is None and count:
        warnings += technology_warnings(studies, usages.shares, sweeper.executor)
    for message in warnings:
        warn(message)
    variables = {
        "profiles": genes.profiles,
        **usages.tally.activities(level),
        "prevalence": usages.tally.prevalence,
        "status": status,
        "mixture/highest_prevalence": highest,
        **mixture_variables(mixture, len(studies.genes), batches.names if settings.batch else None),
    }
    if again:
        whole = mixture.distinctive(mixture.signatures, survey.shares)
        halves = [mixture.distinctive(half.signatures, survey.shares) for half, _ in again]
        # Two solutions that each correlate so with the consensus agree by about its square.
        variables["recurrence"] = np.minimum(recurrence(whole, halves), stability.clip(0) ** 2)
    own = [{"amounts": amounts} for amounts in usages.amounts]
    return FoundPrograms(
        genes.loadings, genes.lfsr, usages.shares, usages.tally.prevalence, variables, own, warnings
    )


CELL_MIXTURES = Method(CELL_PROGRAMS_SCHEMA, MixtureCosts, find_mixtures, _DEPTH_REMEDY)


def _mixtures(
    cells: Cells, survey: Survey, batches: Batches, settings: ProgramSettings
) -> list[tuple[Mixture, Array]]:
    """Factorise all cells and, for recurrence, each half. Each comes with its programs' stability.

    A mixture has fewer programs than `count` if its cells allow no more.
    """
    ones, none = np.ones((len(batches.names), len(survey.columns))), np.zeros(0)
    nothing = Mixture(survey.columns, ones[0], ones[:0].T, ones, none, none), none
    most = settings.max_count if settings.count is None else settings.count
    problem = Problem(
        cells, survey, batches.of_cells, most, settings.count, settings.seed, settings.recurrence
    )
    if problem.shapes[0].most < 2:
        return [nothing]
    samples = cells.sweeper.checkpoints.remember("scored", partial(score_samples, problem))
    return factorise(samples, settings.seed, cells.sweeper.executor) or [nothing]


def _require_count(settings: ProgramSettings, most: int, survey: Survey) -> None:
    if (settings.count or 0) > most:
        raise BlastError(
            f"count={settings.count} is too many for {survey.cells:,} cells and the "
            f"{len(survey.columns):,} genes that are seen in enough of them, which allow {most}. "
            "Lower count, or leave it out."
        )


def _count_warnings(count: int, settings: ProgramSettings) -> list[str]:
    found = []
    if settings.count is None and count == 0:
        found.append(
            "No program stands above the noise: the cells differ no more than counting alone "
            "makes them. There may be too few cells or counts. To see the strongest patterns "
            "anyway, give count (--count)."
        )
    if settings.count is None and count == settings.max_count:
        found.append(
            f"These are the {count} strongest programs, and the data may hold more. To look for "
            "weaker ones, raise max_count (--max-count)."
        )
    return found
