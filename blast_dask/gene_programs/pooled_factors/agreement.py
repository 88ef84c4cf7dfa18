"""The studies side by side: how much each varies along a program, and whether they agree on it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from blast_dask.gene_programs.pooled_factors.mathematics.activity import (
    ScoreVariance,
    fitted_floor,
    overfit_gains,
)
from blast_dask.gene_programs.pooled_factors.mathematics.coherence import (
    AMPLE_SAMPLES,
    Coherence,
    in_strongest,
    leading_weights,
)
from blast_dask.gene_programs.pooled_factors.mathematics.counting import StackShape
from blast_dask.gene_programs.pooled_factors.mathematics.cross_fitting import CrossFit
from blast_dask.gene_programs.pooled_factors.mathematics.loading_errors import (
    excess_scatter,
    regression_covariance,
)
from blast_dask.gene_programs.pooled_factors.rotating import Rotated
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.subspace import Subspace
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of


@dataclass(frozen=True)
class StudyComparison:
    """This holds each study's `variances` and agreement, and what they say of loadings' errors.

    Attributes
    ----------
    is_coherent
        Marks where a study's leading genes move together enough for it to have the program.
    support, agreement
        The cosine of a study's cross-fitted evidence with the loadings, and with the evidence of
        the other studies.
    widening
        For each program, how many times a loading's squared error exceeds that of least squares.
    error_covariance
        Its correlations are those of a gene's errors in the programs.
    """

    variances: list[ScoreVariance]
    is_coherent: Array
    support: Array
    agreement: Array
    widening: Array
    error_covariance: Array


def compare_studies(
    stack: Stack,
    shape: StackShape,
    subspace: Subspace,
    rotated: Rotated,
) -> StudyComparison:
    moments = stack.moments()
    dofs = [size - 1 for size in stack.sweeper.studies.shapes.sizes]
    loading_gram, precisions = rotated.loadings.T @ rotated.loadings, subspace.deviations**-2
    lengths, grams = np.diag(loading_gram), rotated.score_grams
    variances, all_left = [], 0.0
    for own, scores, gram, dof in zip(moments, rotated.scores, grams, dofs, strict=True):
        left = max(own.sum_squares @ precisions - np.vdot(loading_gram, gram), 0)
        residual, all_left = left / (len(scores) * shape.genes), all_left + left
        floor = fitted_floor(residual, subspace.values, rotated.dual, shape.genes)
        variances.append(ScoreVariance(scores, floor, lengths, shape.genes, dof))
    squares, dual = subspace.values, rotated.dual
    gains = overfit_gains(all_left / (shape.samples * shape.genes), squares, shape.genes)
    covariance = regression_covariance(dual, squares, gains)
    usual = regression_covariance(dual, squares, np.ones(len(dual)))
    widening = np.diag(covariance) / np.diag(usual)
    if not len(dual):
        nothing = np.zeros((len(grams), 0))
        return StudyComparison(variances, nothing, nothing, nothing, widening, covariance)
    varies = np.any([each.sum_squares > 0 for each in moments], axis=0)
    fit, table = CrossFit.of(
        rotated.loadings, varies / subspace.deviations, shape.samples, stack.sweeper.studies.genes
    )
    read = partial(stack.evidence, subspace.deviations, fit, table)
    evidence = stack.sweeper.checkpoints.remember("cross-fitted evidence", read)
    support, agreement = np.swapaxes([fit.cosines(each) for each in evidence], 0, 1)
    if len(grams) == 1:
        alone = np.ones(support.shape, bool), support, np.full_like(support, np.nan)
        return StudyComparison(variances, *alone, widening, covariance)
    scatter = sum_of(
        each.squares - 2 * np.diag(gram) * each.overlaps + np.diag(gram) ** 2 * lengths
        for each, gram in zip(evidence, grams, strict=True)
    )
    excess = excess_scatter(scatter, grams, all_left / (shape.free_samples - len(dual)))
    is_coherent = _are_coherent(stack, rotated.loadings * subspace.deviations[:, None], variances)
    return StudyComparison(
        variances, is_coherent, support, agreement, widening * excess, covariance
    )


def _are_coherent(stack: Stack, loadings: Array, variances: list[ScoreVariance]) -> Array:
    """This takes one more read, if any study is small."""
    if min(stack.sizes) >= AMPLE_SAMPLES:
        return np.ones((len(variances), loadings.shape[1]), bool)
    weights = leading_weights(loadings)
    found = {
        study: Coherence.measured(weights, sums, moments)
        for study, (sums, moments) in enumerate(
            zip(stack.scores(weights), stack.moments(), strict=True)
        )
    }
    strongest = in_strongest(found, np.argmax([each.estimate() for each in variances], axis=0))
    return np.array(
        [found[study].reaches(strongest, size) for study, size in enumerate(stack.sizes)]
    )
