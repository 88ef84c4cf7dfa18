"""A Gaussian with covariance LL' + diag(ψ), through sums that add up over blocks of genes.

By the Woodbury identity, no matrix is larger than factors by factors.
"""

import math
from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array, squared_norms


@dataclass(frozen=True)
class Conditional:
    """The factors of some samples, given their observed genes.

    Attributes
    ----------
    mean
        Samples by factors.
    covariance
        One matrix for each sample, or a single one if all have the same genes observed.
    log_likelihood
        The log density of each sample's observed genes.
    """

    mean: Array
    covariance: Array
    log_likelihood: Array

    def predict(self, loadings: Array, noise: Array) -> tuple[Array, Array]:
        """The mean and the variance of further genes, as samples by genes."""
        mean = self.mean @ loadings.T
        spread = [np.einsum("jk,jk->j", loadings @ each, loadings) for each in self.covariance]
        return mean, np.broadcast_to(np.array(spread) + noise, mean.shape)


@dataclass(frozen=True)
class Evidence:
    """What a block of genes says about samples r: L'ψ⁻¹L, L'ψ⁻¹r, and r'ψ⁻¹r + Σ log 2πψ."""

    precision: Array
    products: Array
    deviance: Array

    @classmethod
    def of(cls, residuals: Array, loadings: Array, noise: Array) -> "Evidence":
        """From centred samples by genes, in which NaN stands for a gene that was not observed."""
        root, logs = np.sqrt(noise), np.log(2 * math.pi * noise)
        whitened, weights = residuals / root, loadings / root[:, None]
        squares = squared_norms(whitened)
        if not np.isnan(squares).any():
            return cls((weights.T @ weights)[None], whitened @ weights, squares + logs.sum())
        missing = np.isnan(whitened)
        whitened[missing] = 0
        gaps = missing.any(axis=0)
        seen, whole, partial = (~missing[:, gaps]).astype(float), weights[~gaps], weights[gaps]
        precision = np.tile(whole.T @ whole, (len(residuals), 1, 1))
        for factor, column in enumerate(partial.T):
            precision[:, factor] += seen @ (partial * column[:, None])
        deviance = squared_norms(whitened) + logs[~gaps].sum() + seen @ logs[gaps]
        return cls(precision, whitened @ weights, deviance)

    def conditional(self) -> Conditional:
        """Combine the evidence of all genes with the factors' standard normal prior."""
        precision = self.precision + np.eye(self.products.shape[1])
        covariance = np.linalg.inv(precision)
        if len(precision) == 1:
            mean = np.linalg.solve(precision[0], self.products.T).T
        else:
            mean = np.linalg.solve(precision, self.products[..., None])[..., 0]
        explained = np.einsum("ik,ik->i", mean, self.products)
        deviance = self.deviance - explained + np.linalg.slogdet(precision)[1]
        return Conditional(mean, covariance, -deviance / 2)
