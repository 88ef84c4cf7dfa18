"""The last read: every gene's rate in each program, from the studies that have measured it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.gene_rates import (
    Design,
    RateSums,
    cell_weights,
    false_sign_rates,
    gene_rates,
    inverses,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of

BAND_CELLS = 2**14
# Differences between batches keep this weight, which only tells where those within say nothing.
_WEIGHT_BETWEEN_BATCHES = 0.05


@dataclass(frozen=True)
class Genes:
    """All genes by programs."""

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

    def gram(self, *by_cell: Array) -> Array:
        bands = (slice(top, top + BAND_CELLS) for top in range(0, len(by_cell[0]), BAND_CELLS))
        return sum_of(self(*(each[band] for each in by_cell)).gram() for band in bands)


def describe_genes(
    cells: Cells, usages: Array, batches: Array, depths: Array, is_active: Array
) -> Genes:
    """A gene that some studies lack has NaN, unless the program is active in one that has it."""
    designer, count = _designer(usages, batches, depths), usages.shape[1]
    grams = np.array([designer.gram(usages[s], batches[s], depths[s]) for s in cells.spans])
    totals = np.array([usages[span].sum(axis=0, dtype=float) for span in cells.spans])
    inverse, members = inverses(grams.sum(axis=0)), cells.sweeper.studies.members
    kernel = partial(_rate_sums, designer, inverse)
    sums = cells.total("Genes of programs", kernel, usages, batches, depths)
    rates, loadings, excess = np.full((3, len(sums.squares), count), np.nan)
    for has, genes in _patterns(np.array([member.marks() for member in members])):
        own = RateSums(sums.products[genes], sums.squares[genes], sums.spreads)
        gram = np.tensordot(has.astype(float), grams, 1)
        found = gene_rates(own, gram, has @ totals, inverse)
        known = np.where(has.all() | is_active[has].any(axis=0), 1, np.nan)
        rates[genes], loadings[genes] = found.rates * known, found.loadings * known
        excess[genes] = found.excess * known
    lfsr = np.column_stack([false_sign_rates(each) for each in excess.T])
    return Genes(rates * reciprocal(np.nansum(rates, axis=0)), loadings, lfsr)


def _designer(usages: Array, batches: Array, depths: Array) -> _Designer:
    typical = float(np.median(depths[depths > 0]))
    weights = cell_weights(depths, typical) * usages.any(axis=1)
    totals = np.bincount(batches, weights)[:, None]
    if len(totals) == 1:
        return _Designer(np.zeros((1, usages.shape[1])), typical)
    sums = np.column_stack([np.bincount(batches, weights * each) for each in usages.T])
    apart = sums * reciprocal(totals) - sums.sum(axis=0) / totals.sum()
    return _Designer((1 - _WEIGHT_BETWEEN_BATCHES) * apart, typical)


def _patterns(measured: Array) -> list[tuple[Array, Array]]:
    """Each set of studies that has measured some genes, as marks, and the positions of those."""
    genes: dict[bytes, list[int]] = {}
    for gene, packed in enumerate(np.packbits(measured, axis=0).T):
        genes.setdefault(packed.tobytes(), []).append(gene)
    return [(measured[:, own[0]], np.array(own)) for own in genes.values()]


def _rate_sums(designer: _Designer, inverse: Array, counts: csr_array, *beside: Array) -> RateSums:
    return RateSums.of(counts, designer(*beside), inverse)
