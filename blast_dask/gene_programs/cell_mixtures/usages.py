"""A read that gives every cell its usages."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.prevalence import Tally
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.linalg.dense import Array


@dataclass(frozen=True)
class Usages:
    """All cells by programs, and the studies' stacked tallies."""

    shares: Array
    tally: Tally


def find_usages(
    cells: Cells, mixture: Mixture, batches: Array, measured: Array | None = None
) -> Usages:
    """`measured` marks which of the mixture's genes each study has, unless all have all."""
    sizes = cells.sweeper.studies.sizes
    if not len(mixture.bars):
        nothing = np.zeros((len(sizes), 0))
        tally = Tally(np.array(sizes)[:, None], nothing, nothing, nothing)
        return Usages(np.zeros((sum(sizes), 0), np.float32), tally)
    studies = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    kernel = partial(_usages, mixture, measured)
    tallies, parts = cells.total_and_rows("Usages", kernel, batches, studies)
    return Usages(np.concatenate(parts), Tally.stacked([tallies[s] for s in range(len(sizes))]))


def empty_cell_warnings(usages: Usages) -> list[str]:
    empty = len(usages.shares) - int(usages.tally.cells.sum())
    message = (
        f"{empty:,} cell(s) have no count in the genes that the programs were found from. Their "
        "usages are all 0, and they play no part in activity or status. To leave such cells out, "
        "use prepare's min_counts (--min-counts)."
    )
    return [message] * bool(empty)


def _usages(
    mixture: Mixture, measured: Array | None, counts: csr_array, batches: Array, studies: Array
) -> tuple[dict[int, Tally], Array]:
    study = int(studies[0])
    if measured is not None and not measured[study].all():
        mixture = mixture.on_genes(measured[study], mixture.columns)
    usage = mixture.usage(counts, batches)
    return {study: Tally.of(usage)}, usage.shares
