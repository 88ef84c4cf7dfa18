"""The stages of `programs` on cells, in order. A resumed run skips those that are done."""

from dataclasses import replace
from functools import partial

import numpy as np

from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.cell_mixtures.axes import find_axes, start_from_sample
from blast_dask.gene_programs.cell_mixtures.batches import Batches
from blast_dask.gene_programs.cell_mixtures.costs import MixtureCosts
from blast_dask.gene_programs.cell_mixtures.genes import Genes, describe_genes
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import Shape
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.signatures import find_mixture
from blast_dask.gene_programs.cell_mixtures.stored import mixture_variables
from blast_dask.gene_programs.cell_mixtures.survey import Survey, survey_genes
from blast_dask.gene_programs.cell_mixtures.usages import empty_cell_warnings, find_usages
from blast_dask.gene_programs.method import FoundPrograms, Method
from blast_dask.gene_programs.recurrence import recurrence
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator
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
    mixture = remember("mixture", partial(_mixture, cells, survey, batches, settings))
    count, level = len(mixture.bars), settings.level
    _require_count(settings, count, survey)
    usages = remember("usages", partial(find_usages, cells, mixture, batches.of_cells))
    highest = usages.tally.highest_prevalence(level)
    status = usages.tally.status(highest, settings.threshold, level)
    genes = Genes(*np.zeros((3, len(studies.genes), 0)))
    if count:
        by_cell = usages.shares, batches.of_cells, survey.depths
        genes = remember("genes", partial(describe_genes, cells, *by_cell, status == "active"))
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
    if settings.recurrence:
        again = partial(_found_again, settings, survey, mixture)
        distinct = mixture.distinctive(mixture.signatures, survey.shares)
        variables["recurrence"] = recurrence(sweeper, distinct, again, settings.seed)
    scores, own = cells.by_study(usages.shares), [dict[str, Array]()] * len(studies.members)
    return FoundPrograms(genes.loadings, genes.lfsr, scores, variables, own, warnings)


CELL_MIXTURES = Method(CELL_PROGRAMS_SCHEMA, MixtureCosts, find_mixtures, _DEPTH_REMEDY)


def _mixture(cells: Cells, survey: Survey, batches: Batches, settings: ProgramSettings) -> Mixture:
    """With fewer programs than `count` if the cells allow no more."""
    most = settings.max_count if settings.count is None else settings.count
    shape = Shape(survey.cells, len(survey.columns), min(most, _most_programs(survey)))
    ones = np.ones((len(batches.names), shape.genes))
    nothing = Mixture(survey.columns, ones[0], np.zeros((shape.genes, 0)), ones, *np.zeros((2, 0)))
    if shape.most < 2:
        return nothing
    first, second = (generator(settings.seed, Purpose.SOLVER, part) for part in range(2))
    begin = partial(start_from_sample, cells, survey, batches.of_cells, shape, first)
    start = cells.sweeper.checkpoints.remember("start", begin)
    axes = find_axes(cells, survey, batches.of_cells, start, shape, settings.count)
    signal = axes.found.first(shape.most) if settings.count else shape.above_noise(axes.found)
    # One axis is only the profile that all cells share.
    if len(signal.values) < 2:
        return nothing
    return find_mixture(cells, batches.of_cells, axes, signal, second)


def _most_programs(survey: Survey) -> int:
    return min(survey.cells, len(survey.columns)) // 2


def _require_count(settings: ProgramSettings, most: int, survey: Survey) -> None:
    if (settings.count or 0) > most:
        raise BlastError(
            f"count={settings.count} is too many for {survey.cells:,} cells and the "
            f"{len(survey.columns):,} genes that are seen in enough of them, which allow {most}. "
            "Lower count, or leave it out."
        )


def _found_again(settings: ProgramSettings, survey: Survey, whole: Mixture, half: Sweeper) -> Array:
    """As many programs from half of the cells, on the same genes."""
    cells, batches = Cells(half), Batches.of(half.studies, settings.batch)
    settings = replace(settings, count=len(whole.bars))
    found = _mixture(cells, survey_genes(cells, survey.columns), batches, settings)
    return whole.distinctive(found.signatures, survey.shares)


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
