"""How much a batch multiplies each gene by, apart from which cells it holds.

The part of a batch's mean profile that lies in the space in which cells vary within batches is
taken for its make-up. The rest, as a ratio for each gene, is its factor.
"""

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import leading_pairs
from blast_dask.linalg.dense import Array, pseudo_inverse
from blast_dask.linalg.sparse import column_moments, scaled_columns, times, transposed_times

ROUNDS = 3
_MOST_AXES, _PASSES, _EDGE_MARGIN = 40, 3, 1.3
_STEPS, _USUAL_LOG_RATIO = 15, 0.5
# Added to both sides of a ratio: so many counts, and this share of the gene's usual rate.
_PRIOR_COUNTS, _PRIOR_SHARE = 20, 0.1


def sums_by_batch(counts: csr_array, batches: Array, count: int) -> Array:
    cells = len(batches)
    member = csr_array((np.ones(cells, np.float32), (batches, np.arange(cells))), (count, cells))
    return np.asarray((member @ counts).toarray(), float)


def axes_within(
    counts: csr_array, depths: Array, batches: Array, factors: Array, seed: int
) -> Array:
    """Genes by axes: how the cells of this sample differ from the mean of their own batch."""
    cells, genes = counts.shape
    corrected = scaled_columns(counts, np.arange(genes), 1 / factors, batches)
    sums = sums_by_batch(corrected, batches, len(factors))
    shares = reciprocal(np.bincount(batches, depths, len(factors)))
    squares = column_moments(corrected, 1 / depths).squares
    spread = np.sqrt(np.maximum(squares - shares @ sums**2, 1e-3 * squares) / cells)
    scales = reciprocal(spread)[:, None]

    def multiply(block: Array) -> Array:
        block = block * scales
        whole = transposed_times(corrected, times(corrected, block) / depths[:, None])
        return np.asarray((whole - sums.T @ (sums @ block * shares[:, None])) * scales)

    start = np.random.default_rng(seed).standard_normal((genes, min(_MOST_AXES, genes)))
    found = leading_pairs(multiply, start, _PASSES)
    edge = (_EDGE_MARGIN * (np.sqrt(cells) + np.sqrt(genes))) ** 2
    return np.asarray(found.vectors[:, found.values > edge] * spread[:, None])


def factors_beyond(axes: Array, common: Array, means: Array, totals: Array) -> Array:
    """For batches with these mean rates and total counts, given the rates that all share."""
    factors = np.ones_like(means)
    for batch in np.flatnonzero(totals > 0):
        fitted, floor = common, _PRIOR_COUNTS / totals[batch] + _PRIOR_SHARE * common
        for _ in range(_STEPS):
            errors = np.log((means[batch] + floor) / (fitted + floor))
            design = np.column_stack([axes / (fitted + floor)[:, None], np.ones(len(common))])
            # Genes that the batch has changed much must not steer its make-up.
            weighted = design.T / (1 + (errors / _USUAL_LOG_RATIO) ** 2)
            step = pseudo_inverse(weighted @ design) @ (weighted @ errors)
            fitted = np.maximum(fitted + 0.5 * axes @ step[:-1], 0)
        factors[batch] = (means[batch] + floor) / (fitted + floor)
    return factors


def centred(factors: Array) -> Array:
    """So that the average batch has a factor of 1."""
    return np.asarray(factors / np.exp(np.log(factors).mean(axis=0)))
