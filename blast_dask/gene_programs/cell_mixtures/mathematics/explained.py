"""How much of a cell the programs explain, by the Poisson deviance of its counts from the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, xlogy

from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sparse import row_sums, scaled_columns

# Every cell may have these shares of the mean profile and of an even one, as ambient RNA gives it.
_OF_THE_MEAN, _OF_ALL_GENES = 0.02, 0.002
# One gene in a burst says less of a cell's type than many that are a little off.
_MOST_FOR_A_GENE = 20
_DENSE_VALUES = 2**21


@dataclass(frozen=True)
class Profiles:
    """The programs' rates are known for the genes at these `columns` of the counts.

    `rates` is genes by programs, `mean` is of the average cell, and `batch_factors` is batches by
    genes.
    """

    columns: Array
    rates: Array
    mean: Array
    batch_factors: Array

    def on_genes(self, kept: Array, columns: Array) -> "Profiles":
        """Keep the genes that are marked, for counts that have all genes at these `columns`."""
        factors = self.batch_factors[:, kept]
        return Profiles(columns[kept], self.rates[kept], self.mean[kept], factors)

    def explained(self, counts: csr_array, usages: Array, batches: Array) -> Array:
        """Return the share of each cell's deviance that counting alone would give, from 0 to 1.

        That is foreseen both from the cell's depth and from how many genes it has. Either alone
        favours some types, so their geometric mean is taken.
        """
        counts = scaled_columns(counts, self.columns, np.ones(len(self.columns)))
        counts.eliminate_zeros()
        depths, detected = row_sums(counts), np.diff(counts.indptr)
        deviances, step = np.zeros(len(depths)), max(1, _DENSE_VALUES // len(self.columns))
        for rows in (slice(start, start + step) for start in range(0, len(depths), step)):
            deviances[rows] = self._deviances(counts[rows], usages[rows], batches[rows])
        by_depth = np.exp(np.interp(np.log(np.maximum(depths, 1)), *self._by_chance))
        shares = np.sqrt(by_depth * detected) / np.maximum(deviances, 1e-9)
        return np.asarray(np.minimum(shares, 1) * usages.any(axis=1), np.float32)

    def _deviances(self, counts: csr_array, usages: Array, batches: Array) -> Array:
        """These are half of the usual deviances. A gene that was not seen adds its mean."""
        fitted = usages @ self._rates
        if len(self.batch_factors) > 1:
            fitted *= self.batch_factors[batches]
        seen, depths = counts.tocoo(), row_sums(counts)
        means = fitted[seen.row, seen.col] * (depths * reciprocal(fitted.sum(axis=1)))[seen.row]
        own = xlogy(seen.data, seen.data * reciprocal(means)) - seen.data + means
        return depths + np.bincount(
            seen.row, np.minimum(own, _MOST_FOR_A_GENE) - means, len(depths)
        )

    @cached_property
    def _rates(self) -> Array:
        floor = _OF_THE_MEAN * self.mean + _OF_ALL_GENES * self.mean.mean()
        return np.asarray((1 - _OF_THE_MEAN) * self.rates.T + floor, np.float32)

    @cached_property
    def _by_chance(self) -> tuple[Array, Array]:
        """Tabulate the logs of some depths, and of the deviance that counting gives there."""
        means, values = np.geomspace(1e-9, 100, 200), np.arange(200)[:, None]
        chances = np.exp(xlogy(values, means) - means - gammaln(values + 1))
        of_a_gene = np.sum(chances * xlogy(values, values / means), axis=0)
        depths, shares = np.geomspace(1, 1e7, 30), self.mean / self.mean.sum()
        totals = [np.interp(depth * shares, means, of_a_gene).sum() for depth in depths]
        return np.log(depths), np.log(totals)
