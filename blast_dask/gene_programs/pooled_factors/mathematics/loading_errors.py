"""How wrong the least-squares loadings may be, and what one program's error tells of another's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.gene_programs.pooled_factors.mathematics.shrinkage import Posterior
from blast_dask.linalg.dense import Array

# Where a loading's posterior is about as wide as its error, or wider, its hint counts for little.
_MOST_DOUBT = 0.8
# The correction leaves at least this share of a squared error. A true loading that shrinking missed
# passes for noise and is credited to other programs, where a smaller error would make it look sure.
_LEAST_LEFT = 0.6
_CACHED_VALUES = 2**17
_NEGLIGIBLE_SHARE = 0.02


@dataclass(frozen=True)
class RoughLoadings:
    """Estimates with the two parts of their squared errors, as genes by programs.

    The regression's error is 0 for a gene that never varied where the program is active.
    """

    estimates: Array
    regression_errors: Array
    rotation_errors: Array

    def of_genes(self, genes: Array) -> "RoughLoadings":
        return RoughLoadings(*(each[genes] for each in vars(self).values()))

    def of_program(self, program: int) -> tuple[Array, Array]:
        """Its estimates, and their whole squared errors; 0 where the regression's are."""
        regression = self.regression_errors[:, program]
        errors = (regression + self.rotation_errors[:, program]) * (regression > 0)
        return self.estimates[:, program].copy(), errors


def regression_covariance(dual: Array, singular_squares: Array, gains: Array) -> Array:
    """Return that of a gene's errors, up to a factor. With `gains` of 1 it is (X'X)⁻¹.

    The scores were fitted to the same data, and the weaker a singular vector is, the further noise
    has rotated it. To first order that multiplies the error along it by its gain.
    """
    rotation = np.linalg.inv(dual).T
    return np.asarray(rotation.T @ (rotation * (gains**2 / singular_squares)[:, None]))


def rotation_errors(estimates: Array, lengths: Array, genes: int) -> Array:
    """The variance that each loading gets from the error of the rotation.

    With many samples it outweighs the regression's: each program takes in a little of the others.
    `lengths` are ‖L‖² of the whitened loadings of the `genes` that the rotation saw.
    """
    shares = estimates**2 / lengths
    return np.asarray((shares.sum(axis=1, keepdims=True) - shares) * lengths / genes)


def excess_scatter(scatter: Array, score_grams: Sequence[Array], noise: float) -> Array:
    """How many times more the studies differ in each program's loadings than noise explains.

    This is Cochran's Q over its expectation, and at least 1. `scatter` is ‖R'X‖², with R a
    study's residual and X its scores, summed over the studies; `noise` is summed over the genes.
    """
    total = np.sum(score_grams, axis=0)
    inverse = np.linalg.inv(total)
    fitted = sum(np.einsum("kl,kl->k", each @ inverse, each) for each in score_grams)
    expected = noise * (np.diag(total) - fitted)
    return np.maximum(scatter / np.where(expected > 0, expected, np.inf), 1)


def are_entangled(covariance: Array) -> bool:
    """Whether the errors of the other programs could explain a share worth having of any one's."""
    unexplained = 1 / (np.diag(covariance) * np.diag(np.linalg.inv(covariance)))
    return bool(np.any(1 - unexplained > _NEGLIGIBLE_SHARE))


def corrected_by_others(
    covariance: Array, rough: RoughLoadings, alone: Posterior
) -> tuple[Array, Array]:
    """Better estimates and regression errors, given the posteriors of each program `alone`.

    A gene's errors are correlated, as in `covariance`. What shrinking took off one estimate is
    likely to be noise, and so tells which way the others have erred. This is one step of
    expectation propagation.
    """
    units, regression = np.sqrt(np.diag(covariance)), rough.regression_errors
    correlation, errors = covariance / np.outer(units, units), regression + rough.rotation_errors
    # The rotation's share of what was taken off says nothing about other programs.
    share, spreads = regression / errors, np.sqrt(regression)
    doubts = np.minimum(1 - share * (1 - alone.variances / errors), _MOST_DOUBT)
    # Each hint is the regression's error, in standard errors, plus independent noise.
    hints = share * (rough.estimates - alone.means) / spreads / (1 - doubts)
    noise = doubts / (1 - doubts)
    foreseen, left = np.empty((2, *hints.shape))
    step = max(1, _CACHED_VALUES // covariance.size)
    for genes in (slice(i, i + step) for i in range(0, len(hints), step)):
        precisions = np.linalg.inv(correlation + noise[genes, :, None] * np.eye(len(units)))
        own = np.diagonal(precisions, axis1=1, axis2=2)
        foreseen[genes] = hints[genes] - np.einsum("jkl,jl->jk", precisions, hints[genes]) / own
        left[genes] = 1 / own - noise[genes]
    # Leaving a share u of the correction unused adds u² (1 − left) to the squared error.
    unused = np.sqrt(np.maximum(_LEAST_LEFT - left, 0) / (1 - np.minimum(left, _LEAST_LEFT)))
    better = rough.estimates - spreads * foreseen * (1 - unused)
    return better, regression * np.maximum(left, _LEAST_LEFT)
