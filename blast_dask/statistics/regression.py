"""Least squares of scores on a trait and other columns, over independent blocks of samples.

Each block's own effects are taken out first, so the work is linear in the blocks, and in the
levels of the category that is absorbed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.statistics.levels import Levels

_NUMERICAL_ZERO = 1e-10
_LEVEL = 0.95


@dataclass(frozen=True)
class Effect:
    """One estimate for each program, whose error follows Student's t with `dof`."""

    estimate: Array
    error: Array
    dof: Array | float
    samples: int

    @property
    def interval(self) -> tuple[Array, Array]:
        reach = scipy.stats.t.ppf((1 + _LEVEL) / 2, self.dof) * self.error
        return self.estimate - reach, self.estimate + reach

    @property
    def p_value(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * scipy.stats.t.sf(np.abs(self.estimate) / self.error, self.dof)

    @property
    def explained(self) -> Array:
        """The partial R²."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimate**2 / (self.estimate**2 + self.dof * self.error**2)


@dataclass(frozen=True)
class BlockSums:
    """X'X, X'Y and each ‖y‖² of what a block's own effects leave, and its degrees of freedom.

    `columns` says which columns of the whole design these are, in rising order. A category's
    levels that the block lacks are left out.
    """

    samples: int
    dof: int
    columns: Array
    gram: Array
    products: Array
    squares: Array

    @classmethod
    def of(
        cls, columns: Array, design: Array, scores: Array, absorbed: Levels, own: Array
    ) -> "BlockSums":
        """Each `absorbed` level gets an intercept, and each of the `own` columns a slope."""
        both, own = absorbed.centred(np.hstack([design, scores])), absorbed.centred(own)
        inverse, rank = generalised_inverse(own.T @ own)
        if rank:
            before = squared_norms(both.T)
            both -= own @ (inverse @ (own.T @ both))
            both[:, squared_norms(both.T) < _NUMERICAL_ZERO * before] = 0
        design, scores = np.hsplit(both, [len(columns)])
        sums = design.T @ design, design.T @ scores, squared_norms(scores.T)
        return cls(len(scores), len(scores) - absorbed.count - rank, columns, *sums)


class Regression:
    """One set of slopes for all these blocks, `without` so many of the design's first columns."""

    def __init__(self, blocks: Sequence[BlockSums], without: int = 0) -> None:
        self._columns = np.unique(np.concatenate([block.columns for block in blocks]))
        self._gram = np.zeros((len(self._columns),) * 2)
        products = np.zeros((len(self._columns), len(blocks[0].squares)))
        for block in blocks:
            places = np.searchsorted(self._columns, block.columns)
            self._gram[np.ix_(places, places)] += block.gram
            products[places] += block.products
        kept = self._columns >= without
        self._columns, products = self._columns[kept], products[kept]
        self._gram = self._gram[np.ix_(kept, kept)]
        self._inverse, rank = generalised_inverse(self._gram)
        self._slopes = self._inverse @ products
        squares = np.sum([block.squares for block in blocks], axis=0)
        self.residual = squares - np.einsum("jk,jk->k", self._slopes, products)
        # A perfect fit, as when all donors but one have a usage of 0, leaves no noise to judge by.
        self.residual[self.residual <= _NUMERICAL_ZERO * squares] = np.nan
        self.samples = sum(block.samples for block in blocks)
        self.dof = sum(block.dof for block in blocks) - rank

    def effect(self, column: int, baseline: int | None) -> Effect | None:
        """Return a column's slope less the baseline's, or None if the design cannot tell it."""
        if self.dof < 1 or not {column, baseline} <= {None, *self._columns.tolist()}:
            return None
        contrast = (self._columns == column) * 1.0 - (self._columns == baseline)
        lengths = np.sqrt(np.where(np.diag(self._gram) > 0, np.diag(self._gram), 1))
        missed = (self._gram @ (self._inverse @ contrast) - contrast) / lengths
        if np.abs(missed).max() > 1e-6 * np.abs(contrast / lengths).max():
            return None
        error = np.sqrt(contrast @ self._inverse @ contrast * self.residual / self.dof)
        return Effect(contrast @ self._slopes, error, self.dof, self.samples)

    def against(self, larger: "Regression") -> Array:
        """Return the p-values of the F test of a model that includes this one."""
        gained = self.dof - larger.dof
        if min(larger.dof, gained) < 1:
            return np.full(len(self.residual), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (self.residual - larger.residual) / gained / (larger.residual / larger.dof)
        return np.asarray(scipy.stats.f.sf(ratio, gained, larger.dof))


def generalised_inverse(gram: Array) -> tuple[Array, int]:
    """Return it with the rank, for columns that may differ greatly in length."""
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = values > _NUMERICAL_ZERO
    root = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
    return root @ root.T, int(kept.sum())
