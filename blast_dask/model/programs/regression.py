"""Least squares of scores on a trait and other columns, with an intercept for each study.

Everything follows from each study's centred cross products, so the work is linear in the studies.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from blast_dask.model.linalg import Matrix

_NUMERICAL_ZERO = 1e-10


@dataclass(frozen=True)
class StudySums:
    """X'X, X'Y and each ‖y‖², about the study's means.

    `columns` says which columns of the whole design these are, in rising order. A category's
    levels that the study lacks are left out.
    """

    samples: int
    columns: Matrix
    gram: Matrix
    products: Matrix
    squares: Matrix

    @classmethod
    def of(cls, columns: Matrix, design: Matrix, scores: Matrix) -> "StudySums":
        # Measuring from the first row keeps a constant column exactly 0.
        design = design - design[0]
        design, scores = design - design.mean(axis=0), scores - scores.mean(axis=0)
        squares = np.einsum("ik,ik->k", scores, scores)
        return cls(len(scores), columns, design.T @ design, design.T @ scores, squares)

    def beside(self, trait_columns: int) -> tuple["StudySums", int]:
        """What the study's own slopes on the trait leave of the rest, and their number."""
        own, rest = self.columns < trait_columns, self.columns >= trait_columns
        inverse, rank = _inverse(self.gram[np.ix_(own, own)])
        across, products = self.gram[np.ix_(rest, own)], self.products[own]
        gram = self.gram[np.ix_(rest, rest)]
        left = gram - across @ inverse @ across.T
        explained = np.diag(left) < _NUMERICAL_ZERO * np.diag(gram)
        left[explained], left[:, explained] = 0, 0
        return StudySums(
            self.samples,
            self.columns[rest],
            left,
            self.products[rest] - across @ inverse @ products,
            self.squares - np.einsum("jk,jk->k", inverse @ products, products),
        ), rank


@dataclass(frozen=True)
class Effect:
    """One contrast, for each program. `explained` is its partial R²."""

    estimate: Matrix
    lower: Matrix
    upper: Matrix
    p_value: Matrix
    explained: Matrix


class Regression:
    """One set of slopes for all these studies."""

    def __init__(self, studies: Sequence[StudySums]) -> None:
        self.columns = np.unique(np.concatenate([study.columns for study in studies]))
        self._gram = np.zeros((len(self.columns),) * 2)
        products = np.zeros((len(self.columns), len(studies[0].squares)))
        for study in studies:
            places = np.searchsorted(self.columns, study.columns)
            self._gram[np.ix_(places, places)] += study.gram
            products[places] += study.products
        self._inverse, rank = _inverse(self._gram)
        self._slopes = self._inverse @ products
        squares = np.sum([study.squares for study in studies], axis=0)
        self.residual = np.maximum(squares - np.einsum("jk,jk->k", self._slopes, products), 0)
        self.samples = sum(study.samples for study in studies)
        self.freedom = self.samples - len(studies) - rank

    def effect(self, column: int, baseline: int | None, level: float) -> Effect | None:
        """A column's slope, less the baseline's. None if the design cannot tell it."""
        contrast = (self.columns == column) * 1.0 - (self.columns == baseline)
        lengths = np.sqrt(np.where(np.diag(self._gram) > 0, np.diag(self._gram), 1))
        missed = (self._gram @ (self._inverse @ contrast) - contrast) / lengths
        if self.freedom < 1 or np.abs(missed).max() > 1e-6 * np.abs(contrast / lengths).max():
            return None
        estimate = contrast @ self._slopes
        error = np.sqrt(contrast @ self._inverse @ contrast * self.residual / self.freedom)
        reach = stats.t.ppf((1 + level) / 2, self.freedom) * error
        with np.errstate(divide="ignore", invalid="ignore"):
            p_value = 2 * stats.t.sf(np.abs(estimate) / error, self.freedom)
            explained = estimate**2 / (estimate**2 + self.freedom * error**2)
        return Effect(estimate, estimate - reach, estimate + reach, p_value, explained)


def heterogeneity(pooled: Regression, studies: Sequence[StudySums], trait_columns: int) -> Matrix:
    """The p-values of the F test that gives each study its own slopes on the trait."""
    rests, ranks = zip(*(study.beside(trait_columns) for study in studies), strict=True)
    apart = Regression(rests)
    freedom = apart.freedom - sum(ranks)
    gained = pooled.freedom - freedom
    if min(freedom, gained) < 1:
        return np.full(len(pooled.residual), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (pooled.residual - apart.residual) / gained / (apart.residual / freedom)
    return np.asarray(stats.f.sf(ratio, gained, freedom))


def _inverse(gram: Matrix) -> tuple[Matrix, int]:
    """A generalised inverse and the rank, for columns that may differ greatly in length."""
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = values > _NUMERICAL_ZERO
    root = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
    return root @ root.T, int(kept.sum())
