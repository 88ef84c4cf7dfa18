"""A read that gives every cell its usages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.explained import Profiles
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

_Slab = tuple[list[Array], Tally, UsageSums | None]


@dataclass(frozen=True)
class Usages:
    """This holds each study's `shares` and `amounts`, as in `Usage`, and their stacked tallies.

    The cells that programs are found in also have `weighted` sums, and new ones have `explained`.
    """

    shares: list[Array]
    amounts: list[Array]
    explained: list[Array]
    tally: Tally
    weighted: Sequence[UsageSums]


def find_usages(
    cells: Cells,
    mixture: Mixture,
    batches: Array,
    depths: Array | None = None,
    known: tuple[Profiles, Array] | None = None,
) -> Usages:
    """For new cells, `known` has the profiles, and marks the columns that each study measured."""
    sizes = cells.sweeper.studies.sizes
    if not len(mixture.bars):
        tally = Tally(np.array(sizes)[:, None], *np.zeros((4, len(sizes), 0)))
        empty = [np.zeros((size, 0), np.float32) for size in sizes]
        return Usages(empty, empty, [each.sum(axis=1) for each in empty], tally, ())
    studies = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    weights = [] if depths is None else [cell_weights(depths, typical_depth(depths))]
    found = cells.kept_rows("Usages", partial(_usages, mixture, known), batches, studies, *weights)
    by_cell, tallies, sums = zip(*(_joined(found.pop(0)) for _ in sizes), strict=True)
    shares, amounts, explained = map(list, zip(*by_cell, strict=True))
    return Usages(shares, amounts, explained, Tally.stacked(tallies), sums)


def _joined(slabs: Sequence[_Slab]) -> _Slab:
    by_cell, tallies, weighted = zip(*slabs, strict=True)
    joined = [np.concatenate(each) for each in zip(*by_cell, strict=True)]
    return joined, sum_of(tallies), sum_of(weighted)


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
    known: tuple[Profiles, Array] | None,
    counts: csr_array,
    batches: Array,
    studies: Array,
    weights: Array | None = None,
) -> _Slab:
    if known is not None:
        profiles, measured = known[0], known[1][studies[0]]
        mixture = mixture.on_genes(measured[mixture.columns], mixture.columns)
        profiles = profiles.on_genes(measured[profiles.columns], profiles.columns)
    usage = mixture.usage(counts, batches)
    explained = np.zeros(0) if known is None else profiles.explained(counts, usage.shares, batches)
    weighted = None if weights is None else UsageSums.of(usage.shares, weights, batches)
    return [usage.shares, usage.amounts, explained], Tally.of(usage), weighted
