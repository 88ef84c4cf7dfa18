"""A read that gives every cell its usages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.gene_rates import (
    UsageSums,
    cell_weights,
    typical_depth,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.prevalence import Tally
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of

_Slab = tuple[Array, Array, Tally, UsageSums | None]


@dataclass(frozen=True)
class Usages:
    """Each study's `shares` and `amounts`, as in `Usage`, and the studies' stacked tallies.

    If the cells' depths were given, each study also has its `weighted` sums.
    """

    shares: list[Array]
    amounts: list[Array]
    tally: Tally
    weighted: Sequence[UsageSums] = ()


def find_usages(
    cells: Cells,
    mixture: Mixture,
    batches: Array,
    measured: Array | None = None,
    depths: Array | None = None,
) -> Usages:
    """`measured` marks which of the mixture's genes each study has, unless all have all."""
    sizes = cells.sweeper.studies.sizes
    if not len(mixture.bars):
        nothing = np.zeros((len(sizes), 0))
        tally = Tally(np.array(sizes)[:, None], nothing, nothing, nothing)
        empty = [np.zeros((size, 0), np.float32) for size in sizes]
        return Usages(empty, empty, tally)
    studies = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    kernel = partial(_usages, mixture, measured)
    weights = [] if depths is None else [cell_weights(depths, typical_depth(depths))]
    found = cells.kept_rows("Usages", kernel, batches, studies, *weights)
    shares, amounts, tallies, sums = zip(*(_joined(found.pop(0)) for _ in sizes), strict=True)
    return Usages(list(shares), list(amounts), Tally.stacked(tallies), sums if weights else ())


def _joined(slabs: Sequence[_Slab]) -> _Slab:
    shares, amounts, tallies, weighted = zip(*slabs, strict=True)
    return np.concatenate(shares), np.concatenate(amounts), sum_of(tallies), sum_of(weighted)


def empty_cell_warnings(usages: Usages) -> list[str]:
    empty = sum(map(len, usages.shares)) - int(usages.tally.cells.sum())
    message = (
        f"{empty:,} cell(s) have no count in the genes that the programs were found from. Their "
        "usages are all 0, and they play no part in activity or status. To leave such cells out, "
        "use prepare's min_counts (--min-counts)."
    )
    return [message] if empty else []


def _usages(
    mixture: Mixture,
    measured: Array | None,
    counts: csr_array,
    batches: Array,
    studies: Array,
    weights: Array | None = None,
) -> _Slab:
    study = int(studies[0])
    if measured is not None and not measured[study].all():
        mixture = mixture.on_genes(measured[study], mixture.columns)
    usage = mixture.usage(counts, batches)
    weighted = None if weights is None else UsageSums.of(usage.shares, weights, batches)
    return usage.shares, usage.amounts, Tally.of(usage), weighted
