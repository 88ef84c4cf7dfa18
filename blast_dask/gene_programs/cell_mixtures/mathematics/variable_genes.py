"""The genes that programs are found from: the most variable, and the best counted."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from blast_dask.linalg.dense import Array
from blast_dask.linalg.sparse import column_moments

_FEWEST_CELLS, _LEAST_SHARE_OF_CELLS = 10, 0.002
_SHARE_BY_EXPRESSION = 0.2


@dataclass(frozen=True)
class GeneSums:
    """For each gene, these sum the cells that have it, its counts, and their squares over depth."""

    detected: Array
    counts: Array
    squares: Array

    @classmethod
    def of(cls, counts: csr_array, depths: Array) -> "GeneSums":
        return cls(*column_moments(counts, reciprocal(depths)))


def reciprocal(values: Array) -> Array:
    """Return 1 over each value that is positive, and 0 for the others."""
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values > 0))


def variable_genes(sums: GeneSums, cells: int, most: int) -> Array:
    """Return the positions of up to `most` genes, given the number of cells with counts.

    They are sorted by their counts, so nothing that follows depends on the order of a file's genes.
    """
    seen = np.flatnonzero(sums.detected >= max(_FEWEST_CELLS, _LEAST_SHARE_OF_CELLS * cells))
    seen = seen[np.lexsort((sums.squares[seen], sums.detected[seen], sums.counts[seen]))]
    if len(seen) <= most:
        return seen
    total, counts = sums.counts.sum(), sums.counts[seen]
    # Each gene's variance in units of Poisson's, which overdispersion raises with the mean.
    ratio, mean = (sums.squares[seen] * total / counts - counts) / cells, counts / cells
    high = mean >= np.quantile(mean, 0.9)
    # If counts come in bursts, even scarce genes exceed it, and would all pass for variable.
    floor = max(1, np.quantile(ratio[mean <= np.median(mean)], 0.25))
    dispersion = np.quantile(np.maximum(ratio[high] - floor, 0) / mean[high], 0.25)
    variable = np.argsort(-ratio / (floor + dispersion * mean), kind="stable")
    # A faint program shows best in well-counted genes, yet hardly raises their variance.
    merit = counts.copy()
    merit[variable[: most - int(most * _SHARE_BY_EXPRESSION)]] = np.inf
    return seen[np.sort(np.argsort(-merit, kind="stable")[:most])]
