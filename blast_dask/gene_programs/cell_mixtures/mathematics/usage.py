"""Each cell's shares of the programs, and whether it surely makes real use of each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.linalg.dense import Array, pseudo_inverse
from blast_dask.linalg.nonnegative import nonnegative_solutions
from blast_dask.linalg.sparse import row_sums, scaled_columns, times

# In standard errors: how far above the bar each half of the genes, and both added, put a high cell.
_EACH_HALF, _BOTH_HALVES = 0.25, 3.0
# The bar is the mean usage, kept within these shares of the usage that is typical of its users.
_BAR_LIMITS = 0.25, 0.5
# A user's chance to be high is judged at so many times the bar.
TYPICAL_USE = 2.0
# A gene that the fit gives no counts still has this share of its variance in the average cell.
_LEAST_VARIANCE = 0.1


@dataclass(frozen=True)
class Usage:
    """This is what some cells have of each program, as cells by programs.

    Attributes
    ----------
    shares
        They are not negative and add up to 1, so noise raises those of a shallow cell.
    amounts
        The counts that least squares gives each program. They may be negative, and are unbiased.
    is_high
        Marks where a cell surely makes real use of the program.
    power
        The chance that a cell of this depth would be high if it did use the program.
    """

    shares: Array
    amounts: Array
    is_high: Array
    power: Array


@dataclass(frozen=True)
class Mixture:
    """This is all that is needed to give a cell its usages.

    Attributes
    ----------
    columns
        Where the counts have each of the genes below.
    gene_weights
        1 over each gene's noise level.
    signatures
        Genes by programs: the share of a program's counts that goes to the gene.
    batch_factors
        Batches by genes.
    bars
        For each program, the usage that a high cell surely exceeds.
    error_factors
        For each program, how many times the error of a usage exceeds that of counting.
    """

    columns: Array
    gene_weights: Array
    signatures: Array
    batch_factors: Array
    bars: Array
    error_factors: Array

    def on_genes(self, kept: Array, columns: Array) -> "Mixture":
        """Keep the genes that are marked, for counts that have all genes at these `columns`."""
        return replace(
            self,
            columns=columns[kept],
            gene_weights=self.gene_weights[kept],
            signatures=self.signatures[kept],
            batch_factors=self.batch_factors[:, kept],
        )

    def distinctive(self, signatures: Array, mean: Array) -> Array:
        """Weigh the genes of some signatures, and take out the `mean` one, which all share."""
        shapes, shared = signatures * self.gene_weights[:, None], mean * self.gene_weights
        return np.asarray(shapes - np.outer(shared, shared @ shapes / max(shared @ shared, 1e-100)))

    def usage(self, counts: csr_array, batches: Array) -> Usage:
        """No cell's result depends on another's. One with none of the genes has shares of 0."""
        scaled = scaled_columns(counts, self.columns, self._scales, batches)
        parts = np.split(times(scaled, self._split_shapes).astype(float), 2, axis=1)
        products = parts[0] + parts[1]
        amounts = nonnegative_solutions(products, self._gram)
        totals = amounts.sum(axis=1, keepdims=True)
        # Counting noise gives each gene a variance like its mean, and a cell may have more.
        means = amounts + _LEAST_VARIANCE * totals * self.bars
        left = row_sums(scaled, squared=True)
        left -= np.sum(amounts * (2 * products - amounts @ self._gram), axis=1)
        dispersion = np.maximum(left * reciprocal(means @ self._variances.sum(axis=0)), 1)[:, None]
        bars, excess, expected = totals * self.bars, [], np.zeros(amounts.shape)
        lacking = TYPICAL_USE * bars - amounts
        for part, (inverse, variances) in zip(parts, self._half_fits, strict=True):
            errors = means @ variances
            excess.append((part @ inverse - bars) * reciprocal(np.sqrt(dispersion * errors)))
            errors = np.maximum(errors + lacking * np.diag(variances), 0)
            expected += (TYPICAL_USE - 1) * bars * reciprocal(np.sqrt(dispersion * errors))
        is_high = (np.minimum(*excess) > _EACH_HALF) & (np.add(*excess) > _BOTH_HALVES)
        power = ndtr((expected - _BOTH_HALVES) / np.sqrt(2)) * (totals > 0)
        shares, unbounded = amounts * reciprocal(totals), products @ self._inverse
        return Usage(shares.astype(np.float32), unbounded.astype(np.float32), is_high, power)

    @cached_property
    def _scales(self) -> Array:
        return (self.gene_weights / self.batch_factors).astype(np.float32)

    @cached_property
    def _shapes(self) -> Array:
        return np.asarray(self.signatures * self.gene_weights[:, None])

    @cached_property
    def _gram(self) -> Array:
        return np.asarray(self._shapes.T @ self._shapes)

    @cached_property
    def _inverse(self) -> Array:
        return pseudo_inverse(self._gram)

    @cached_property
    def _variances(self) -> Array:
        """One count of each program adds this to the variance of each weighted gene."""
        return np.asarray(self._shapes * self.gene_weights[:, None])

    @cached_property
    def _split_shapes(self) -> Array:
        """The shapes on one half of the genes stand beside those on the other."""
        first = _gene_halves(self._shapes)[:, None]
        return np.hstack([self._shapes * first, self._shapes * ~first]).astype(np.float32)

    @cached_property
    def _half_fits(self) -> list[tuple[Array, Array]]:
        """Each half has a matrix that turns its products into unbounded amounts, and one of what
        a count of each program adds to their variances."""
        fits = []
        for part in np.split(self._split_shapes.astype(float), 2, axis=1):
            inverse = pseudo_inverse(part.T @ part)
            fits.append((inverse, self._variances.T @ (part @ inverse * self.error_factors) ** 2))
        return fits


def _gene_halves(shapes: Array) -> Array:
    """Deal each program's genes, strongest first, into two halves, and mark the first."""
    shapes = shapes * reciprocal(np.linalg.norm(shapes, axis=0))
    order = np.lexsort((-shapes.max(axis=1), shapes.argmax(axis=1)))
    first = np.zeros(len(order), bool)
    first[order] = np.isin(np.arange(len(order)) % 4, (0, 3))
    return first


def high_bars(amounts: Array, stands_for: Array) -> tuple[Array, Array]:
    """Return each program's mean usage and bar, from a sample whose cells stand for several."""
    shares = amounts * reciprocal(amounts.sum(axis=1, keepdims=True))
    mean = stands_for @ shares / stands_for.sum()
    typical = stands_for @ shares**3 * reciprocal(stands_for @ shares**2)
    return mean, np.clip(mean, *np.outer(_BAR_LIMITS, typical))
