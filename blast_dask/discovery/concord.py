"""The studies side by side: how much each varies along a program, and whether they agree on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.discovery.rotating import Rotated
from blast_dask.discovery.subspace import Subspace
from blast_dask.model.linalg import Matrix
from blast_dask.model.programs.activity import ScoreVariance, agreement, fitted_floor, overfit_gains
from blast_dask.model.programs.counting import StackShape
from blast_dask.model.programs.loading_errors import excess_scatter, regression_covariance
from blast_dask.model.standardize import Moments
from blast_dask.solvers.pooled.stack import Evidence


@dataclass(frozen=True)
class Concord:
    """Each study's `variances` and `agreement`, and what they imply for the loadings' errors.

    Attributes
    ----------
    widening
        For each program, how many times a loading's squared error exceeds that of least squares.
    error_covariance
        Its correlations are those of a gene's errors in the programs.
    """

    variances: list[ScoreVariance]
    agreement: Matrix
    widening: Matrix
    error_covariance: Matrix


def compare_studies(
    shape: StackShape,
    moments: Sequence[Moments],
    subspace: Subspace,
    rotated: Rotated,
    evidence: Evidence,
) -> Concord:
    loading_gram, precisions = rotated.loadings.T @ rotated.loadings, subspace.deviations**-2
    lengths, grams = np.diag(loading_gram), rotated.score_grams
    variances, all_left = [], 0.0
    for own, scores, gram in zip(moments, rotated.scores, grams, strict=True):
        left = max(own.sum_squares @ precisions - np.vdot(loading_gram, gram), 0)
        residual, all_left = left / (len(scores) * shape.genes), all_left + left
        floor = fitted_floor(residual, subspace.found.values, rotated.dual, shape.genes)
        variances.append(ScoreVariance(scores, floor, lengths, shape.genes))
    squares, dual = subspace.found.values, rotated.dual
    gains = overfit_gains(all_left / (shape.samples * shape.genes), squares, shape.genes)
    covariance = regression_covariance(dual, squares, gains)
    usual = regression_covariance(dual, squares, np.ones(len(dual)))
    widening = np.diag(covariance) / np.diag(usual)
    if len(grams) == 1:
        return Concord(variances, np.full((1, len(dual)), np.nan), widening, covariance)
    # The evidence of all studies adds up to N L.
    total = shape.samples**2 * lengths
    agreements = agreement(evidence.squares, shape.samples * evidence.overlaps, total)
    sizes = np.array([np.diag(gram) for gram in grams])
    scatter = evidence.squares - 2 * sizes * evidence.overlaps + sizes**2 * lengths
    excess = excess_scatter(scatter.sum(axis=0), grams, all_left / (shape.free_samples - len(dual)))
    return Concord(variances, agreements, widening * excess, covariance)
