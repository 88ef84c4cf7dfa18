"""The stages of `programs` on cells, in order. A resumed run skips those that are done."""

from functools import partial

import numpy as np

from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.cell_mixtures.axes import Problem, find_starts
from blast_dask.gene_programs.cell_mixtures.batches import Batches
from blast_dask.gene_programs.cell_mixtures.costs import MixtureCosts
from blast_dask.gene_programs.cell_mixtures.genes import Genes, describe_genes
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import Shape
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.signatures import factorise, score_sample
from blast_dask.gene_programs.cell_mixtures.stored import mixture_variables
from blast_dask.gene_programs.cell_mixtures.survey import Survey, survey_genes
from blast_dask.gene_programs.cell_mixtures.usages import empty_cell_warnings, find_usages
from blast_dask.gene_programs.method import FoundPrograms, Method
from blast_dask.gene_programs.recurrence import open_halves, recurrence
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.store.programs import CELL_PROGRAMS_SCHEMA

_DEPTH_REMEDY = (
    "They often mark damaged cells or empty droplets, which prepare's min_counts (--min-counts) "
    "leaves out."
)


def find_mixtures(sweeper: Sweeper, settings: ProgramSettings, solver: str) -> FoundPrograms:
    cells, studies, remember = Cells(sweeper), sweeper.studies, sweeper.checkpoints.remember
    batches = Batches.of(studies, settings.batch)
    survey = remember("survey", partial(survey_genes, cells))
    _require_count(settings, _most_programs(survey), survey)
    mixture, *again = remember("mixtures", partial(_mixtures, cells, survey, batches, settings))
    count, level = len(mixture.bars), settings.level
    _require_count(settings, count, survey)
    usages = find_usages(cells, mixture, batches.of_cells, depths=survey.depths)
    highest = usages.tally.highest_prevalence(level)
    status = usages.tally.status(highest, settings.threshold, level)
    genes = Genes(*np.zeros((3, len(studies.genes), 0)))
    if count:
        given = usages, batches.of_cells, survey.depths
        genes = remember("genes", partial(describe_genes, cells, *given, status == "active"))
    warnings = [*_count_warnings(count, settings), *empty_cell_warnings(usages)]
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
        whole, *halves = (
            mixture.distinctive(m.signatures, survey.shares) for m in [mixture, *again]
        )
        variables["recurrence"] = recurrence(whole, halves)
    own = [{"amounts": amounts} for amounts in usages.amounts]
    return FoundPrograms(
        genes.loadings, genes.lfsr, usages.shares, usages.tally.prevalence, variables, own, warnings
    )


CELL_MIXTURES = Method(CELL_PROGRAMS_SCHEMA, MixtureCosts, find_mixtures, _DEPTH_REMEDY)


def _mixtures(
    cells: Cells, survey: Survey, batches: Batches, settings: ProgramSettings
) -> list[Mixture]:
    """That of all cells; then, for recurrence, as many programs from each half, on the same genes.

    Each has fewer than `count` if its cells allow no more.
    """
    sweeper, ones = cells.sweeper, np.ones((len(batches.names), len(survey.columns)))
    nothing = Mixture(survey.columns, ones[0], ones[:0].T, ones, *np.zeros((2, 0)))
    problems = [_problem(cells, survey, batches, settings)]
    if problems[0].shape.most < 2:
        return [nothing]
    for half in map(Cells, open_halves(sweeper, settings.seed) if settings.recurrence else ()):
        own = half.sweeper.checkpoints.remember(
            "survey", partial(survey_genes, half, survey.columns)
        )
        problems.append(
            _problem(half, own, Batches.of(half.sweeper.studies, settings.batch), settings)
        )
    starts = find_starts(problems)
    if (whole := score_sample(problems[0], starts[0])) is None:
        return [nothing]
    halves = [half.with_count(whole.axes.shape[1]) for half in problems[1:]]
    samples = [whole, *map(score_sample, halves, starts[1:])]
    found = iter(factorise(list(filter(None, samples)), sweeper.executor))
    return [nothing if sample is None else next(found) for sample in samples]


def _problem(cells: Cells, survey: Survey, batches: Batches, settings: ProgramSettings) -> Problem:
    most = settings.max_count if settings.count is None else settings.count
    shape = Shape(survey.cells, len(survey.columns), min(most, _most_programs(survey)))
    return Problem(cells, survey, batches.of_cells, shape, settings.count, settings.seed)


def _most_programs(survey: Survey) -> int:
    return min(survey.cells, len(survey.columns)) // 2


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
