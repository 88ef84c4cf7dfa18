"""A read that gives every cell its usages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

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
from blast_dask.store.arrays import StoredArray


@dataclass(frozen=True)
class Usages:
    """This holds each study's `shares` and `amounts`, as in `Usage`, and their stacked tallies.

    The cells that programs are found in also have `weighted` sums, and new ones have `explained`.
    Rows that went to a store are read from there.
    """

    shares: list[Any]
    amounts: list[Any]
    explained: list[Any]
    tally: Tally
    weighted: Sequence[UsageSums]


def find_usages(
    cells: Cells,
    mixture: Mixture,
    batches: Array,
    depths: Array | None = None,
    known: tuple[Profiles, Array] | None = None,
    targets: Sequence[StoredArray] = (),
) -> Usages:
    """For new cells, `known` has the profiles, and marks the columns that each study measured.

    `targets` are the stored arrays, if any, for the shares, the amounts and `explained`.
    """
    sizes = cells.sweeper.studies.sizes
    if not len(mixture.bars):
        tally = Tally(np.array(sizes)[:, None], *np.zeros((4, len(sizes), 0)))
        empty = [np.zeros((size, 0), np.float32) for size in sizes]
        for target in targets:
            target.write((), np.zeros(target.shape, np.float32))
        return Usages(empty, empty, [each.sum(axis=1) for each in empty], tally, ())
    beside = [batches] if depths is None else [batches, cell_weights(depths, typical_depth(depths))]
    rows, sums = cells.by_cell("Usages", partial(_usages, mixture, known), beside, targets)
    tallies, weighted = zip(*sums, strict=True)
    return Usages(rows[0], rows[1], rows[2] if known else [], Tally.stacked(tallies), weighted)


def empty_cell_warnings(usages: Usages) -> list[str]:
    empty = sum(own.shape[0] for own in usages.shares) - int(usages.tally.cells.sum())
    message = (
        f"{empty:,} cell(s) have no count in the genes that the programs were found from. Their "
        "usages are all 0, and they play no part in activity or status. To leave such cells out, "
        "use prepare's min_counts (--min-counts)."
    )
    return [message] if empty else []


def _usages(
    mixture: Mixture,
    known: tuple[Profiles, Array] | None,
    study: int,
    counts: csr_array,
    batches: Array,
    weights: Array | None = None,
) -> tuple[list[Array], tuple[Tally, UsageSums | None]]:
    if known is not None:
        profiles, measured = known[0], known[1][study]
        mixture = mixture.on_genes(measured[mixture.columns], mixture.columns)
        profiles = profiles.on_genes(measured[profiles.columns], profiles.columns)
    usage = mixture.usage(counts, batches)
    explained = [] if known is None else [profiles.explained(counts, usage.shares, batches)]
    weighted = None if weights is None else UsageSums.of(usage.shares, weights, batches)
    return [usage.shares, usage.amounts, *explained], (Tally.of(usage), weighted)
