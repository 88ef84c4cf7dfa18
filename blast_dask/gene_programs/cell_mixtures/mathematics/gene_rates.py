"""Every gene's rate in each program, by regression on the usages, and how sure its rise is.

A rate r is a gene's share of a cell's counts. Cells have weights w, and a design d that is their
usage u less what sets their batch's mean usage apart. So Σ w d (r − u'β) = 0 defines the rates β,
and a gene that merely differs between batches does not join the programs that do too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.sparse import csr_array
from scipy.special import ndtr

from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sparse import column_moments, transposed_times

# A gene belongs to a program if its rate there is at least so many times its mean.
SURE_FOLD = 1.5


@dataclass(frozen=True)
class Design:
    """Some cells have these u, d and w, and depths that turn their counts into rates."""

    usages: Array
    instruments: Array
    weights: Array
    depths: Array


@dataclass(frozen=True)
class UsageSums:
    """This holds Σ w u u' over some cells, and Σ w u in each of their batches."""

    squares: Array
    by_batch: dict[int, Array]

    @classmethod
    def of(cls, usages: Array, weights: Array, batches: Array) -> "UsageSums":
        present, own = np.unique(batches, return_inverse=True)
        sums = csr_array((weights, (own, np.arange(len(own))))) @ usages
        return cls((usages.T * weights) @ usages, dict(zip(present.tolist(), sums, strict=True)))

    def gram(self, shifts: Array) -> Array:
        """Return Σ w d u', where d is u less its batch's row of `shifts`."""
        sums = np.array(list(self.by_batch.values()))
        return np.asarray(self.squares - shifts[list(self.by_batch)].T @ sums)


@dataclass(frozen=True)
class RateSums:
    """This holds Σ w r d' and Σ w r² for each gene, and what the errors need of the cells alone.

    `spreads` is Σ w a² u', where a = G⁻¹ d is a cell's pull on the rates, and G all cells' `gram`.
    """

    products: Array
    squares: Array
    spreads: Array

    @classmethod
    def of(cls, counts: csr_array, design: Design, inverse: Array) -> "RateSums":
        per_count = design.weights * reciprocal(design.depths)
        products = transposed_times(counts, design.instruments * per_count[:, None])
        squares = column_moments(counts, per_count * reciprocal(design.depths)).squares
        pulls = design.instruments @ inverse.T
        return cls(products.astype(float), squares, (pulls.T**2 * design.weights) @ design.usages)


@dataclass(frozen=True)
class Rates:
    """This holds β as genes by programs, its distance from the gene's mean in the gene's standard
    deviations, and its distance from `SURE_FOLD` times that mean in its own standard errors."""

    rates: Array
    loadings: Array
    excess: Array


def typical_depth(depths: Array) -> float:
    return float(np.median(depths[depths > 0]))


def cell_weights(depths: Array, typical: float) -> Array:
    """Counting noise falls with depth, but what cells truly differ by does not."""
    return np.asarray(depths * typical / (depths + typical))


def inverses(grams: Array) -> Array:
    """Invert one Gram matrix or a stack. A program that no cell uses gets rates of 0."""
    scales = reciprocal(np.sqrt(np.abs(np.diagonal(grams, axis1=-2, axis2=-1))))
    outer = scales[..., :, None] * scales[..., None, :]
    return np.asarray(np.linalg.inv(grams * outer + 1e-7 * np.eye(grams.shape[-1])) * outer)


def gene_rates(sums: RateSums, gram: Array, usage_sums: Array, overall_inverse: Array) -> Rates:
    """Find the rates of genes that the same cells measured, from their `gram` and their Σ u."""
    inverse, total = inverses(gram), gram.sum()
    rates, mean = sums.products @ inverse.T, sums.products.sum(axis=1, keepdims=True) / total
    variance = np.maximum(sums.squares[:, None] / total - mean**2, 0)
    # A rate's variance is taken to be its mean over w, times the gene's own dispersion.
    possible = np.maximum(rates, 0)
    left = np.maximum(sums.squares - np.sum(rates * sums.products, axis=1), 0)
    dispersion = np.maximum(left * reciprocal(possible @ usage_sums), 1)
    fewer_cells = np.abs(np.diag(inverse)) * reciprocal(np.abs(np.diag(overall_inverse)))
    errors = np.sqrt(dispersion[:, None] * (possible @ sums.spreads.T) * fewer_cells)
    loadings = (rates - mean) * reciprocal(np.sqrt(variance))
    return Rates(possible, loadings, (rates - SURE_FOLD * mean) * reciprocal(errors))


def false_sign_rates(excess: Array) -> Array:
    """Return each gene's chance of not being raised in a program, given all genes' `excess`.

    It is the density that the p-values would have if every gene lay just on the bar, over their
    own density, which is estimated as the best that never rises (Grenander's).
    """
    rates, raised = np.where(np.isnan(excess), np.nan, 1), np.flatnonzero(excess > 0)
    order = raised[np.argsort(-excess[raised], kind="stable")]
    if len(order):
        gaps = np.diff(ndtr(-excess[order]), prepend=0) * np.count_nonzero(~np.isnan(excess))
        rates[order] = np.clip(isotonic_regression(gaps).x, 0, 1)
    return rates
