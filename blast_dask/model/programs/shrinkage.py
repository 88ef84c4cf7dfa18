"""Adaptive shrinkage (Stephens, 2017): which genes belong to a program, and with what sign.

A program's true loadings are taken to come from a point mass at 0 and normals about 0, in shares
that are estimated from the loadings themselves.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.special import ndtr

from blast_dask.model.linalg import Matrix
from blast_dask.model.varimax import representatives

_NORMALS = 20
# The point mass starts with this many genes, so that doubt counts against calling a gene.
_NULL_GENES = 9
_FITTED_GENES, _GENES_AT_A_TIME = 5000, 2**14
_MOST_STEPS, _SETTLED_SLOPE = 100, 1e-6


@dataclass(frozen=True)
class Mixture:
    """The variances of the components, the first of which is 0, and their shares."""

    variances: Matrix
    shares: Matrix

    @classmethod
    def fitted(cls, estimates: Matrix, errors: Matrix) -> "Mixture":
        """`errors` are squared standard errors."""
        least = np.median(errors) / 100
        most = max(4 * np.max(estimates**2 - errors), 64 * least)
        variances = np.r_[0, np.geomspace(least, most, _NORMALS)]
        rows, weights = representatives(estimates**2 / errors, _FITTED_GENES)
        densities = _densities(estimates[rows], errors[rows], variances)
        densities = np.vstack([densities, variances == 0])
        weights = np.r_[weights, _NULL_GENES / len(estimates)]
        shares = _likeliest_shares(densities, weights / weights.sum())
        used = (shares > 0) | (variances == 0)
        return cls(variances[used], shares[used])

    def posterior(self, estimates: Matrix, errors: Matrix) -> tuple[Matrix, Matrix]:
        """Each loading's posterior mean, and its local false sign rate."""
        chances = _densities(estimates, errors, self.variances) * self.shares
        chances /= chances.sum(axis=1, keepdims=True)
        kept = self.variances / (self.variances + errors[:, None])
        wrong = ndtr(-np.sqrt(kept * (estimates**2 / errors)[:, None]))
        wrong[:, 0] = 1
        return estimates * np.sum(chances * kept, axis=1), np.sum(chances * wrong, axis=1)


def shrink(estimates: Matrix, errors: Matrix) -> tuple[Matrix, Matrix]:
    """One program's loadings and local false sign rates, from estimates and squared errors.

    A gene with no error never varied, and is no part of any program.
    """
    means, rates, known = np.zeros(len(errors)), np.ones(len(errors)), np.flatnonzero(errors > 0)
    mixture = Mixture.fitted(estimates[known], errors[known])
    for start in range(0, len(known), _GENES_AT_A_TIME):
        genes = known[start : start + _GENES_AT_A_TIME]
        means[genes], rates[genes] = mixture.posterior(estimates[genes], errors[genes])
    return means, np.minimum(rates, 1)


def rotation_errors(estimates: Matrix, lengths: Matrix, genes: int) -> Matrix:
    """The variance that each loading gets from the error of the rotation.

    With many samples it outweighs the regression's: each program takes in a little of the others.
    `lengths` are ‖L‖² of the whitened loadings of the `genes` that the rotation saw.
    """
    shares = estimates**2 / lengths
    return np.asarray((shares.sum(axis=1, keepdims=True) - shares) * lengths / genes)


def _densities(estimates: Matrix, errors: Matrix, variances: Matrix) -> Matrix:
    """Of each estimate under each component, up to a factor for each estimate."""
    totals = errors[:, None] + variances
    logs = -(np.log(totals) + (estimates**2)[:, None] / totals) / 2
    return np.asarray(np.exp(logs - logs.max(axis=1, keepdims=True)))


def _likeliest_shares(densities: Matrix, weights: Matrix) -> Matrix:
    """The maximum that EM creeps towards, by Newton steps that keep the shares at 0 or above."""

    def loss(shares: Matrix) -> float:
        with np.errstate(divide="ignore"):
            return float(shares.sum() - weights @ np.log(densities @ shares))

    shares = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(_MOST_STEPS):
        ratios = densities / (densities @ shares)[:, None]
        slope = 1 - weights @ ratios
        if max(-slope.min(), abs(slope @ shares)) < _SETTLED_SLOPE:
            break
        curvature = (ratios * weights[:, None]).T @ ratios
        curvature += np.diag(1e-9 * np.diag(curvature) + 1e-12)
        root = cholesky(curvature)
        aim = root @ shares - solve_triangular(root, slope, trans="T")
        step, before = nnls(root, aim, maxiter=100 * len(shares))[0] - shares, loss(shares)
        # A full step can leave some gene with hardly any density, from which Newton is slow.
        size = min(1, 0.9 / max(-(ratios @ step).min(), 1e-9))
        while size > 1e-9 and loss(shares + size * step) > before:
            size /= 2
        shares = np.maximum(shares + size * step, 0)
    return shares / shares.sum()
