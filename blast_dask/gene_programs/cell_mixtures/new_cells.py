"""`score` and `replicate` for cells: usages of new cells, and the status that they give."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.profile_tables import programs_of_table
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.stored import stored_programs
from blast_dask.gene_programs.cell_mixtures.usages import Usages, empty_cell_warnings, find_usages
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.store.programs import CELL_PROGRAMS_SCHEMA
from blast_dask.studies.gathering import Studies
from blast_dask.studies.labels import Labels
from blast_dask.studies.study import Study

# Of a program's squared signature. With less of it among a study's genes, its usage is a guess.
_LEAST_COVERAGE = 0.25


@dataclass(frozen=True)
class NewCells:
    """This holds the usages of some new studies, and how many of the genes each has.

    `is_covered` marks, as studies by programs, where those genes can show the program.
    """

    usages: Usages
    genes_used: Array
    is_covered: Array

    def by_cell(self) -> dict[str, Sequence[Array]]:
        found = self.usages
        return {"scores": found.shares, "amounts": found.amounts, "explained": found.explained}

    def verdicts(self, programs: xr.DataTree) -> dict[str, Array]:
        """Judge each study by the bars of those that the programs were found in."""
        settings, tally = programs.attrs["settings"], self.usages.tally
        highest = programs["mixture/highest_prevalence"].to_numpy()
        bars = programs["mixture/high_usage"].to_numpy()
        status = tally.status(highest, bars, settings["threshold"], settings["level"])
        return tally.activities(settings["level"]) | {
            "prevalence": tally.prevalence,
            "status": np.where(self.is_covered, status, "unsure"),
        }


def score_cells(
    programs: xr.DataTree | pd.DataFrame,
    members: list[Study],
    batch: str | None,
    progress: bool | None,
) -> NewCells:
    """Give usages to the cells of studies that have the same columns, with any genes in them.

    `batch` names the metadata that hold the batches, if not those that `programs` was given.
    """
    count = len(programs) if isinstance(programs, pd.DataFrame) else programs.sizes["program"]
    with _open_cells(members, count, progress) as cells:
        studies = cells.sweeper.studies
        if isinstance(programs, pd.DataFrame):
            known = programs_of_table(programs, cells)
        else:
            known = stored_programs(programs, studies.members[0])
        # The column -1 picks the last mark, which stands for a gene that no study has.
        measured = np.array([np.append(member.marks(), False) for member in studies.members])
        used = measured[:, known.mixture.columns]
        is_covered = _covered(known.mixture, used, studies.names)
        batches = _batch_positions(studies, batch or known.batch_column, known.batch_names, batch)
        usages = find_usages(cells, known.mixture, batches, known=(known.profiles, measured))
    for message in empty_cell_warnings(usages):
        warn(message)
    return NewCells(usages, used.sum(axis=1), is_covered)


@contextmanager
def _open_cells(members: list[Study], count: int, progress: bool | None) -> Iterator[Cells]:
    genes = members[0].genes
    if genes is None or not (studies := Studies(members, genes)).are_cells:
        raise BlastError(
            "These programs were found in the counts of single cells, and the new data must be "
            "such counts too. Pass the result of prepare(data, None, cells=True)."
        )
    studies, executor = studies.as_counts(), Executor(progress)
    costs = partial(UsageCosts, settings=ProgramSettings(max_count=count))
    run = Run(CELL_PROGRAMS_SCHEMA, studies, {}, costs, None, False)
    layout = begin(run, executor, InputFiles(studies)).layout
    with single_threaded_blas(), open_sweeper(studies, layout, executor, Checkpoints()) as sweeper:
        yield Cells(sweeper)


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
    """Find each cell's batch among those known, or else give it the next: the average batch."""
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
