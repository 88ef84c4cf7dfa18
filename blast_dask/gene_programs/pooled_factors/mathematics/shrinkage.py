"""Adaptive shrinkage (Stephens, 2017): which genes belong to a program, and with what sign.

A program's true loadings are taken to come from a point mass at 0 and halves of normals about 0,
in shares that are estimated from the loadings themselves. Halves, because most real programs raise
many more genes than they lower.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.special import ndtr

from blast_dask.linalg.dense import Array
from blast_dask.linalg.varimax import representatives
from blast_dask.sizes import SIZES

_WIDTHS = 12
# The point mass starts with this many genes, so that doubt counts against calling a gene.
_NULL_GENES = 9
# The widest halves always get this much, for a strong gene that the fit did not see.
_LEAST_OUTER_SHARE = 1e-9
_GENES_AT_A_TIME = 2**11
# With fewer genes expected outside the point mass, all loadings are exactly 0.
_FEWEST_GENES = 0.01
_MOST_STEPS, _SETTLED_GRADIENT = 100, 1e-6


class Posterior(NamedTuple):
    """What is believed of each gene's loading."""

    means: Array
    variances: Array
    false_sign_rates: Array

    def of_genes(self, genes: Array) -> "Posterior":
        return Posterior(*(each[genes] for each in self))


@dataclass(frozen=True)
class Mixture:
    """The variances of the normals, the first of which is 0, and the shares of their halves."""

    variances: Array
    positive: Array
    negative: Array

    @classmethod
    def fitted(cls, estimates: Array, errors: Array) -> "Mixture":
        """`errors` are squared standard errors."""
        genes, gene_counts = _some_genes(estimates / np.sqrt(errors))
        least = np.median(errors) / 4
        most = max(4 * np.max(estimates**2 - errors), 16 * least)
        variances = np.r_[0, np.geomspace(least, most, _WIDTHS)]
        densities, _, ratios = _under_normals(estimates[genes], errors[genes], variances)
        above, below = _chances_of_signs(ratios)
        halves = np.vstack([2 * densities * above, (2 * densities * below)[1:]]).T
        halves = np.vstack([halves, np.arange(halves.shape[1]) == 0])
        weights = np.r_[gene_counts, _NULL_GENES]
        shares = _likeliest_shares(halves, weights / weights.sum())
        if shares[1:].sum() * len(estimates) < _FEWEST_GENES:
            return cls(variances[:1], np.full(1, 0.5), np.full(1, 0.5))
        sides = np.stack([shares[: _WIDTHS + 1], np.r_[0, shares[_WIDTHS + 1 :]]])
        sides[:, 0], sides[:, -1] = shares[0] / 2, sides[:, -1] + _LEAST_OUTER_SHARE
        used = sides.any(axis=0) | (variances == 0)
        return cls(variances[used], *sides[:, used])

    def posterior(self, estimates: Array, errors: Array) -> Posterior:
        densities, kept, ratios = _under_normals(estimates, errors, self.variances)
        above, below = _chances_of_signs(ratios)
        positive, negative = self.positive[:, None] * densities, self.negative[:, None] * densities
        up, down, whole = positive * above, negative * below, positive + negative
        chances, spreads = up + down, np.sqrt(kept * errors)
        total = chances.sum(axis=0)
        # Cutting a normal at 0 moves its mean by its density there.
        cuts = (positive - negative) * np.exp(ratios * ratios / -2) / math.sqrt(2 * math.pi)
        moved = spreads * (chances * ratios + cuts)
        means = moved.sum(axis=0) / total
        squares = np.sum(spreads * (moved * ratios + chances * spreads), axis=0) / total
        right = np.where(means > 0, up[1:].sum(axis=0), down[1:].sum(axis=0)) / total
        # A narrow half can stand in for the point mass, and would make every gene's sign look
        # sure. So a sign must also be sure if neither is held to be the likelier beforehand.
        even = np.sum((whole * np.where(means > 0, above, below))[1:], axis=0) / whole.sum(axis=0)
        rates = np.maximum(1 - np.minimum(right, even), 0)
        return Posterior(means, np.maximum(squares - means**2, 0), rates)


def shrink(estimates: Array, errors: Array) -> Posterior:
    """One program's posterior, from estimates and squared errors.

    A gene with no error never varied, and is no part of any program.
    """
    found, known = np.zeros((3, len(errors))), np.flatnonzero(errors > 0)
    found[-1] = 1
    mixture = Mixture.fitted(estimates[known], errors[known])
    for start in range(0, len(known), _GENES_AT_A_TIME):
        genes = known[start : start + _GENES_AT_A_TIME]
        found[:, genes] = mixture.posterior(estimates[genes], errors[genes])
    return Posterior(*found)


def _some_genes(ratios: Array) -> tuple[Array, Array]:
    """Genes that represent all, and how many each stands for. Each sign has its own."""
    genes, counts = [], []
    for side in filter(len, (np.flatnonzero(ratios > 0), np.flatnonzero(ratios <= 0))):
        chosen, shares = representatives(np.abs(ratios[side]), SIZES.prior_genes_of_a_sign)
        genes.append(side[chosen])
        counts.append(shares * len(side))
    return np.concatenate(genes), np.concatenate(counts)


def _under_normals(estimates: Array, errors: Array, variances: Array) -> tuple[Array, Array, Array]:
    """As normals by genes: densities, up to a factor for each gene, and the posterior under each.

    That is given as the share of the estimate that it keeps, and its mean over its deviation.
    """
    totals = variances[:, None] + errors
    logs, kept = (np.log(totals) + estimates**2 / totals) / -2, variances[:, None] / totals
    return np.exp(logs - logs.max(axis=0)), kept, np.sqrt(kept / errors) * estimates


def _chances_of_signs(ratios: Array) -> tuple[Array, Array]:
    """Φ(ratio) and Φ(−ratio), each accurate when it is tiny."""
    smaller = ndtr(-np.abs(ratios))
    return np.where(ratios < 0, smaller, 1 - smaller), np.where(ratios < 0, 1 - smaller, smaller)


def _likeliest_shares(densities: Array, weights: Array) -> Array:
    """The maximum that EM creeps towards, by Newton steps that keep the shares at 0 or above."""

    def loss(shares: Array) -> float:
        with np.errstate(divide="ignore"):
            return float(shares.sum() - weights @ np.log(densities @ shares))

    shares = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(_MOST_STEPS):
        ratios = densities / (densities @ shares)[:, None]
        gradient = 1 - weights @ ratios
        if max(-gradient.min(), abs(gradient @ shares)) < _SETTLED_GRADIENT:
            break
        curvature = (ratios * weights[:, None]).T @ ratios
        curvature += np.diag(1e-9 * np.diag(curvature) + 1e-12)
        root = cholesky(curvature)
        aim = root @ shares - solve_triangular(root, gradient, trans="T")
        step, before = nnls(root, aim, maxiter=100 * len(shares))[0] - shares, loss(shares)
        # A full step can leave some gene with hardly any density, from which Newton is slow.
        size = min(1, 0.9 / max(-(ratios @ step).min(), 1e-9))
        while size > 1e-9 and loss(shares + size * step) > before:
            size /= 2
        shares = np.maximum(shares + size * step, 0)
    return shares / shares.sum()
