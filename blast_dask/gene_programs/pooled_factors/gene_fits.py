"""Each gene's least squares on the scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.engine.sweeps.regressions import map_genes
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.gene_programs.pooled_factors.rotating import Rotated
from blast_dask.linalg.dense import Array
from blast_dask.linalg.standardize import Moments
from blast_dask.linalg.sums import sum_of
from blast_dask.statistics.observed import ObservedGenes, Regressors, among_all, times

# Rounding can leave less than nothing of a gene that the programs explain whole.
_SMALLEST_RESIDUAL = 1e-6
# Keeps a gene's equations solvable. What they leave open gets a huge error.
_RIDGE = 1e-9
_AMPLE_DOF = 30


@dataclass(frozen=True)
class GeneFits:
    """Least squares for each gene, with genes in rows. What was not measured is NaN.

    Attributes
    ----------
    estimates, errors
        The loadings and their squared standard errors, by program.
    centers, scales, mean_squares
        By study.
    """

    estimates: Array
    errors: Array
    noise: Array
    centers: Array
    scales: Array
    mean_squares: Array

    def strengths(self, genes: Array) -> Array:
        """‖L‖² over these genes. An estimate is too long by its own error, which is taken off."""
        return np.maximum(np.nansum(self.estimates[genes] ** 2 - self.errors[genes], axis=0), 0)


def complete_fits(
    moments: Sequence[Moments], deviations: Array, rotated: Rotated, free_samples: int
) -> GeneFits:
    """The rotated singular vectors are these fits already, if there are no gaps or covariates."""
    centers, scales, squares = (np.column_stack(each) for each in zip(*moments, strict=True))
    gram = sum_of(rotated.score_grams)
    estimates, total = rotated.loadings * deviations[:, None], squares.sum(axis=1)
    residual = total - np.einsum("jk,jk->j", estimates @ gram, estimates)
    noise = np.maximum(residual, _SMALLEST_RESIDUAL * total) / (free_samples - len(gram))
    errors = noise[:, None] * np.diag(np.linalg.inv(gram))
    sizes = [len(each) for each in rotated.scores]
    return GeneFits(estimates, errors, noise, centers, scales, squares / sizes)


def observed_fits(sweeper: Sweeper, rotated: Rotated, scale: bool) -> GeneFits:
    """One more read, of all genes, in which each is fitted on the samples that have it."""
    scores = [each.astype(float) for each in rotated.scores]
    blocks = map_genes(sweeper, "Loadings of all genes", scores, _fit_block, scale=scale)
    return GeneFits(
        *map(np.concatenate, zip(*(vars(each).values() for each in blocks), strict=True))
    )


def _fit_block(
    span: slice, regressors: Sequence[Regressors], studies: list[ObservedGenes]
) -> GeneFits:
    genes, count = span.stop - span.start, studies[0].products.shape[1]
    grams, products = np.zeros((genes, count, count)), np.zeros((genes, count))
    squares, dof = np.zeros(genes), np.full(genes, -float(count))
    of_every_gene = _RIDGE * np.eye(count)
    for study, own in zip(studies, regressors, strict=True):
        equations = study.equations(own)
        if len(equations.gram) == 1 and len(equations.genes) == genes:
            of_every_gene = of_every_gene + equations.gram[0]
        else:
            grams[equations.genes] += equations.gram
        products[equations.genes] += equations.products
        squares[equations.genes] += equations.squares
        dof[equations.genes] += equations.sizes - 1
    inverses = np.linalg.inv(grams + of_every_gene if grams.any() else of_every_gene[None])
    estimates = times(inverses, products)
    residual = np.maximum(
        squares - np.einsum("jk,jk->j", estimates, products), _SMALLEST_RESIDUAL * squares
    )
    estimates[dof < 1] = np.nan
    # What few degrees of freedom leave can be tiny by chance, so the whole variance fills in.
    lacking = np.maximum(_AMPLE_DOF - dof, 0)
    whole = squares / np.maximum(dof + count, 1)
    noise = (residual + lacking * whole) / np.where(dof < 1, np.nan, dof + lacking)
    by_study = [
        [
            among_all(values, s.genes, genes)
            for values in (s.center, s.scale, s.sum_squares / s.counts)
        ]
        for s in studies
    ]
    errors = noise[:, None] * np.diagonal(inverses, axis1=1, axis2=2)
    return GeneFits(estimates, errors, noise, *np.transpose(by_study, (1, 2, 0)))
