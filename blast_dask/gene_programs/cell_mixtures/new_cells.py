"""`score` and `replicate` for cells: usages of new cells, and the status that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.runs.metadata import write_cell_metadata
from blast_dask.engine.runs.output import Output
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import RootAttrs, Run, begin, carry_out
from blast_dask.engine.sweeps.slab_sizes import Approach
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.errors import BlastError, counted, some_of, warn
from blast_dask.gene_programs.cell_mixtures.batches import batch_labels, has_batches
from blast_dask.gene_programs.cell_mixtures.costs import UsageCosts
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.profile_tables import programs_of_table
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.stored import stored_programs
from blast_dask.gene_programs.cell_mixtures.usages import Usages, empty_cell_warnings, find_usages
from blast_dask.gene_programs.names import program_names
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.store.columns import Metadata, unread
from blast_dask.store.location import Location
from blast_dask.store.programs import TAKEN_NAMES
from blast_dask.store.scores import SCORES_SCHEMA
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
    run, executor = _run(programs, members), Executor(progress)
    approach = begin(run, executor, InputFiles(run.studies))
    with single_threaded_blas():
        return _scored(programs, run.studies, batch, approach, Output(run.schema, None, executor))


def store_usages(
    programs: xr.DataTree | pd.DataFrame,
    members: list[Study],
    batch: str | None,
    target: Location,
    overwrite: bool,
    progress: bool | None,
) -> xr.Dataset:
    """Score cells as `score_cells` does, in tasks that write to a store, and open that."""
    profiles = programs if isinstance(programs, pd.DataFrame) else programs["profiles"].to_pandas()
    settings = {"programs": tokenize(profiles), "batch": batch}
    run = replace(_run(programs, members), settings=settings, target=target, overwrite=overwrite)

    def fill(approach: Approach, output: Output) -> RootAttrs:
        _scored(programs, run.studies, batch, approach, output)
        names = program_names(programs)
        output.put("program", np.array(list(names), int))
        output.put("program_name", np.array(list(names.values()), object), "program")
        taken = (*TAKEN_NAMES, "program_name", *run.schema.variables)
        table = write_cell_metadata(output, _with_all_columns(members), taken)
        return table | {"studies": run.studies.names, "usages": 1}

    return carry_out(run, fill, progress).to_dataset()


def _run(programs: xr.DataTree | pd.DataFrame, members: list[Study]) -> Run:
    genes = members[0].genes
    if genes is None or not (studies := Studies(members, genes)).are_cells:
        raise BlastError(
            "These programs were found in the counts of single cells, and the new data must be "
            "such counts too. Pass the result of prepare(data, None, cells=True)."
        )
    count = len(programs) if isinstance(programs, pd.DataFrame) else programs.sizes["program"]
    costs = partial(UsageCosts, settings=ProgramSettings(max_count=count))
    return Run(SCORES_SCHEMA, studies.as_counts(), {}, costs, None, False)


def _scored(
    programs: xr.DataTree | pd.DataFrame,
    studies: Studies,
    batch: str | None,
    approach: Approach,
    output: Output,
) -> NewCells:
    with open_sweeper(studies, approach.layout, output.executor, output.checkpoints) as sweeper:
        cells = Cells(sweeper)
        if isinstance(programs, pd.DataFrame):
            known = programs_of_table(programs, cells)
        else:
            known = stored_programs(programs, studies.members[0])
        # The column -1 picks the last mark, which stands for a gene that no study has.
        measured = np.array([np.append(member.marks(), False) for member in studies.members])
        used = measured[:, known.mixture.columns]
        is_covered = _covered(known.mixture, used, studies.names)
        batches = _batch_positions(studies, batch or known.batch_column, known.batch_names, batch)
        shape = len(batches), len(known.mixture.bars)
        declared = SCORES_SCHEMA.variables.items()
        targets = [output.create_by_cell(name, shape[: len(own.dims)]) for name, own in declared]
        given, stored = (known.profiles, measured), list(filter(None, targets))
        usages = find_usages(cells, known.mixture, batches, known=given, targets=stored)
    for message in empty_cell_warnings(usages):
        warn(message)
    return NewCells(usages, used.sum(axis=1), is_covered)


def _with_all_columns(members: list[Study]) -> list[Study]:
    """Metadata that a study lacks are missing for its cells."""
    columns = dict.fromkeys(name for member in members for name in member.metadata)
    filled = []
    for member in members:
        missing = dict.fromkeys(columns, np.broadcast_to(np.float32("nan"), len(member.obs)))
        filled.append(replace(member, metadata=Metadata(missing | dict(unread(member.metadata)))))
    return filled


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
