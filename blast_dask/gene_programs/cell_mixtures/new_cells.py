"""Usages of new cells, from stored programs."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import Run, begin
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.errors import BlastError, counted, some_of, warn
from blast_dask.gene_programs.cell_mixtures.batches import batch_labels, has_batches
from blast_dask.gene_programs.cell_mixtures.costs import UsageCosts
from blast_dask.gene_programs.cell_mixtures.mathematics.prevalence import Tally
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.stored import stored_mixture
from blast_dask.gene_programs.cell_mixtures.usages import empty_cell_warnings, find_usages
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.store.programs import CELL_PROGRAMS_SCHEMA
from blast_dask.studies.gathering import Studies
from blast_dask.studies.labels import Labels
from blast_dask.studies.new_data import match_genes

# Of a program's squared signature. With less of it among a study's genes, its usage is a guess.
_LEAST_COVERAGE = 0.25


@dataclass(frozen=True)
class NewUsages:
    """For each study: its cells by programs, its stacked tally, and what it has of the genes.

    `is_covered` marks, as studies by programs, where those genes can show the program.
    """

    scores: list[Array]
    amounts: list[Array]
    tally: Tally
    genes_used: Array
    is_covered: Array


def usages_of_new_cells(
    programs: xr.DataTree, studies: Studies, batch: str | None = None, progress: bool | None = None
) -> NewUsages:
    """In one read of `studies`, which come from `Studies.as_counts`, and may have any genes.

    A cell's usages depend on its own counts, the genes that its study has, and its batch. `batch`
    names the metadata that hold the batches, if not those that `programs` was given.
    """
    mixture, names = stored_mixture(programs)
    positions = match_genes(programs, studies.members[0])
    place = np.full(programs.sizes["gene"], -1)
    place[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
    columns = place[mixture.columns]
    measured = np.array([(columns >= 0) & member.marks()[columns] for member in studies.members])
    is_covered = _covered(mixture, measured, studies.names)
    batches = _batch_positions(studies, batch or programs.attrs["settings"]["batch"], names, batch)
    mixture, measured = mixture.on_genes(columns >= 0, columns), measured[:, columns >= 0]
    settings = ProgramSettings(max_count=len(mixture.bars))
    costs, executor = partial(UsageCosts, settings=settings), Executor(progress)
    run = Run(CELL_PROGRAMS_SCHEMA, studies, {}, costs, None, False)
    layout = begin(run, executor, InputFiles(studies)).layout
    with single_threaded_blas(), open_sweeper(studies, layout, executor, Checkpoints()) as sweeper:
        usages = find_usages(Cells(sweeper), mixture, batches, measured)
    for message in empty_cell_warnings(usages):
        warn(message)
    return NewUsages(usages.shares, usages.amounts, usages.tally, measured.sum(axis=1), is_covered)


def _covered(mixture: Mixture, measured: Array, names: list[str]) -> Array:
    count, genes = len(mixture.bars), measured.sum(axis=1)
    if count and genes.min() <= 2 * count:
        raise BlastError(
            f"Study {names[genes.argmin()]!r} has only {genes.min()} of the "
            f"{measured.shape[1]:,} genes that the programs were found from, too few to tell "
            f"{count} programs apart. Check its gene identifiers."
        )
    squares = (mixture.signatures * mixture.gene_weights[:, None]) ** 2
    is_covered = measured @ squares >= _LEAST_COVERAGE * squares.sum(axis=0)
    if not is_covered.all():
        lacking = [name for name, own in zip(names, is_covered, strict=True) if not own.all()]
        unseen = np.flatnonzero(~is_covered.all(axis=0))
        warn(
            f"Study {some_of(lacking)} lacks most of the genes that mark "
            f"{counted(len(unseen), 'program')} "
            f"({some_of(unseen, 8)}), whose usages there are "
            "therefore unreliable. Prepare it with all its genes, and check their identifiers."
        )
    return np.asarray(is_covered)


def _batch_positions(studies: Studies, column: str | None, names: Labels, given: object) -> Array:
    """Among the known batches. Any other cell gets the position after them: the average batch."""
    if not len(names):
        if given is not None:
            raise BlastError(
                f"These programs were found without batches, so batch={given!r} has no factors to "
                "go by. Leave it out, or find the programs again with batch."
            )
        return np.zeros(sum(studies.sizes), np.int32)
    assert column is not None
    if given is None and not has_batches(studies, column):
        labels = np.repeat(np.array(studies.names, object), studies.sizes)
        found, cause = np.full(len(labels), -1), f"have no metadata {column!r}"
    else:
        labels = batch_labels(studies, column)
        found = pd.Index(names).get_indexer(labels)
        cause = (
            f"are of a batch that the programs never saw ({some_of(pd.unique(labels[found < 0]))})"
        )
    if (found < 0).any():
        warn(
            f"{np.count_nonzero(found < 0):,} cell(s) {cause}, so they are taken to be of an "
            f"average batch, and what sets theirs apart may show as usage. The known batches are "
            f"{some_of(names, 6)}."
        )
    return np.where(found < 0, len(names), found).astype(np.int32)
