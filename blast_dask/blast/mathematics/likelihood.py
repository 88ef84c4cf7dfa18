"""A Gaussian with covariance LL' + diag(ψ), through sums that add up over blocks of genes.

By the Woodbury identity, no matrix is larger than factors by factors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from blast_dask.linalg.dense import Array, squared_norms

# That a sample is as noisy as the model says counts as much as so many observed genes.
_PRIOR_GENES = 8


@dataclass(frozen=True)
class Conditional:
    """These are the factors of some samples, given their observed genes.

    Attributes
    ----------
    mean
        Samples by factors.
    covariance
        One matrix for each sample, or a single one if all have the same genes observed.
    log_likelihood
        The log density of each sample's observed genes.
    residual_squares, residual_dof
        What the factors leave of each sample in units of the noise, and what the model expects.
    """

    mean: Array
    covariance: Array
    log_likelihood: Array
    residual_squares: Array
    residual_dof: Array

    def intervals(self, loadings: Array, noise: Array, level: float) -> tuple[Array, Array]:
        """Return the mean of further genes and half their interval's width, as samples by genes.

        A new sample is further from the model than those that it was fitted to, and some are much
        further than others. Its observed genes show by how much, and that scales its intervals.
        """
        spread = [np.einsum("jk,jk->j", loadings @ each, loadings) for each in self.covariance]
        dof = _PRIOR_GENES + self.residual_dof
        scale = np.sqrt((_PRIOR_GENES + self.residual_squares) / dof) * stdtrit(
            dof, (1 + level) / 2
        )
        return self.mean @ loadings.T, scale[:, None] * np.sqrt(np.array(spread) + noise)


@dataclass(frozen=True)
class Evidence:
    """This is what some genes say of samples r: L'ψ⁻¹L, L'ψ⁻¹r, r'ψ⁻¹r, Σ log 2πψ, and Σ 1."""

    precision: Array
    products: Array
    squares: Array
    logs: Array
    counts: Array

    @classmethod
    def of(cls, residuals: Array, loadings: Array, noise: Array) -> "Evidence":
        """Sum up centred samples by genes, in which NaN stands for a gene that was not observed."""
        root, logs = np.sqrt(noise), np.log(2 * math.pi * noise)
        whitened, weights = residuals / root, loadings / root[:, None]
        squares = squared_norms(whitened)
        if not np.isnan(squares).any():
            totals = logs.sum(keepdims=True), np.array([len(noise)])
            return cls((weights.T @ weights)[None], whitened @ weights, squares, *totals)
        missing = np.isnan(whitened)
        whitened[missing] = 0
        gaps = missing.any(axis=0)
        seen, whole, partial = (~missing[:, gaps]).astype(float), weights[~gaps], weights[gaps]
        precision = np.tile(whole.T @ whole, (len(residuals), 1, 1))
        for factor, column in enumerate(partial.T):
            precision[:, factor] += seen @ (partial * column[:, None])
        totals = logs[~gaps].sum() + seen @ logs[gaps], len(whole) + seen.sum(axis=1)
        return cls(precision, whitened @ weights, squared_norms(whitened), *totals)

    def conditional(self) -> Conditional:
        """Combine the evidence of all genes with the factors' standard normal prior."""
        precision = self.precision + np.eye(self.products.shape[1])
        covariance = np.linalg.inv(precision)
        if len(precision) == 1:
            mean = np.linalg.solve(precision[0], self.products.T).T
        else:
            mean = np.linalg.solve(precision, self.products[..., None])[..., 0]
        distance = self.squares - np.einsum("ik,ik->i", mean, self.products)
        deviance = distance + self.logs + np.linalg.slogdet(precision)[1]
        left = np.maximum(distance - squared_norms(mean), 0)
        dof = self.counts - mean.shape[1] + np.einsum("ikk->i", covariance)
        return Conditional(mean, covariance, -deviance / 2, left, dof)
