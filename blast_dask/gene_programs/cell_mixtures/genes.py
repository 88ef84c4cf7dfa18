"""The last read: every gene's rate in each program, from the studies that have measured it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.gene_rates import (
    Design,
    RateSums,
    UsageSums,
    cell_weights,
    false_sign_rates,
    gene_rates,
    inverses,
    typical_depth,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.usages import Usages
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of

# Differences between batches keep this weight, which only tells where those within say nothing.
_WEIGHT_BETWEEN_BATCHES = 0.05


@dataclass(frozen=True)
class ProgramGenes:
    """Each of these is all genes by programs."""

    profiles: Array
    loadings: Array
    lfsr: Array


@dataclass(frozen=True)
class _Designer:
    """`shifts` has what is taken from the usages of each batch's cells."""

    shifts: Array
    typical_depth: float

    def __call__(self, usages: Array, batches: Array, depths: Array) -> Design:
        weights = cell_weights(depths, self.typical_depth) * usages.any(axis=1)
        return Design(usages.astype(float), usages - self.shifts[batches], weights, depths)


def describe_genes(
    cells: Cells, usages: Usages, batches: Array, depths: Array, is_active: Array
) -> ProgramGenes:
    """A gene that some studies lack has NaN, unless the program is active in one that has it."""
    count, totals, members = is_active.shape[1], usages.tally.sums, cells.sweeper.studies.members
    shifts = _shifts(sum_of(usages.weighted), batches.max() + 1)
    grams = np.array([each.gram(shifts) for each in usages.weighted])
    designer, inverse = _Designer(shifts, typical_depth(depths)), inverses(grams.sum(axis=0))
    kernel = partial(_rate_sums, designer, inverse)
    sums = cells.total("Genes of programs", kernel, usages.shares, batches, depths)
    rates, loadings, excess = np.full((3, len(sums.squares), count), np.nan)
    for has, genes in _patterns(np.array([member.marks() for member in members])):
        own = RateSums(sums.products[genes], sums.squares[genes], sums.spreads)
        gram = np.tensordot(has.astype(float), grams, 1)
        found = gene_rates(own, gram, has @ totals, inverse)
        known = np.where(has.all() | is_active[has].any(axis=0), 1, np.nan)
        rates[genes], loadings[genes] = found.rates * known, found.loadings * known
        excess[genes] = found.excess * known
    lfsr = np.column_stack([false_sign_rates(each) for each in excess.T])
    return ProgramGenes(rates * reciprocal(np.nansum(rates, axis=0)), loadings, lfsr)


def _shifts(every: UsageSums, batches: int) -> Array:
    nothing = np.zeros(len(every.squares))
    sums = np.array([every.by_batch.get(batch, nothing) for batch in range(batches)])
    # A cell's usages add up to 1.
    totals = sums.sum(axis=1, keepdims=True)
    apart = sums * reciprocal(totals) - sums.sum(axis=0) / totals.sum()
    return np.asarray((1 - _WEIGHT_BETWEEN_BATCHES) * apart * (batches > 1))


def _patterns(measured: Array) -> list[tuple[Array, Array]]:
    """Return each set of studies that has measured some genes, as marks, and those genes."""
    if measured.all():
        return [(measured[:, 0], np.arange(measured.shape[1]))]
    genes: dict[bytes, list[int]] = {}
    for gene, packed in enumerate(np.packbits(measured, axis=0).T):
        genes.setdefault(packed.tobytes(), []).append(gene)
    return [(measured[:, own[0]], np.array(own)) for own in genes.values()]


def _rate_sums(designer: _Designer, inverse: Array, counts: csr_array, *beside: Array) -> RateSums:
    return RateSums.of(counts, designer(*beside), inverse)
