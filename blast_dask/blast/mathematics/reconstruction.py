"""A study's fitted values, and how far a measurement may lie from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.mathematics.gap_posterior import GeneEquations, Precision, residual_squares
from blast_dask.linalg.dense import Array
from blast_dask.statistics.observed import Regressors, fixed_inverse, times

# The loadings' covariance is shrunk to the fit's own prior, which counts as this many genes.
_PRIOR_GENES = 20


@dataclass(frozen=True)
class StudyEstimates:
    """What a fit holds for a block of genes in one study; NaN for those that it lacks."""

    specific: Array
    noise: Array
    center: Array
    scale: Array
    effects: Array
    missing: Array | None

    def fixed_slopes(self, regressors: Regressors) -> Array:
        """The effects, on the regressors' own columns and in the units of the loadings."""
        return self.effects @ np.linalg.inv(regressors.to_effects).T / self.scale[:, None]


@dataclass(frozen=True)
class GeneCurves:
    """These are some genes' coefficients on a study's regressors, in the data's units.

    Attributes
    ----------
    noise, dof
        The variance of a measurement about its fitted value, and how well that is known.
    """

    mean: Array
    covariance: Array
    noise: Array
    dof: Array

    def estimate(self, rows: Array) -> Array:
        return rows @ self.mean.T

    def reach(self, rows: Array, level: float) -> Array:
        """Half the width of the interval for a measurement."""
        pairs = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        variance = pairs @ self.covariance.reshape(len(self.mean), -1).T + self.noise
        return stdtrit(self.dof, (1 + level) / 2) * np.sqrt(variance)


@dataclass(frozen=True)
class Transfer:
    """How to guess what a study would show of a gene that it lacks, learnt on the common genes.

    Attributes
    ----------
    lines
        For each study: the intercept, slope and residual variance with which it predicts this
        study's centres, and then the logarithms of its scales.
    spread
        The mean products of this study's covariate and specific slopes, relative to the noise.
    noise_ratio
        This study's noise variance over the pooled one.
    """

    lines: Array
    spread: Array
    noise_ratio: float

    @classmethod
    def of(
        cls, studies: Sequence[StudyEstimates], study: int, regressors: Regressors, noise: Array
    ) -> "Transfer":
        own = studies[study]
        lines = [
            [*_line(each.center, own.center), *_line(np.log(each.scale), np.log(own.scale))]
            for each in studies
        ]
        slopes = np.nan_to_num(np.hstack([own.fixed_slopes(regressors), own.specific]))
        return cls(np.array(lines), slopes.T @ slopes / noise.sum(), own.noise.sum() / noise.sum())

    def guess(self, studies: Sequence[StudyEstimates], genes: Array) -> tuple[Array, ...]:
        """The centre, its variance, and the scale, from the best study that has each gene."""
        centers = np.array([each.center[genes] for each in studies])
        scales = np.array([each.scale[genes] for each in studies])
        best = np.argmin(np.where(np.isnan(centers), np.inf, self.lines[:, 2:3]), axis=0)
        line, at = self.lines[best].T, (best, np.arange(len(genes)))
        scale = np.exp(line[3] + line[4] * np.log(scales[at]) + line[5] / 2)
        return line[0] + line[1] * centers[at], line[2], scale


def _line(x: Array, y: Array) -> tuple[float, float, float]:
    columns = np.column_stack([np.ones(len(x)), x - x[0]])
    slopes = np.linalg.lstsq(columns, y)[0]
    variance = np.sum((y - columns @ slopes) ** 2) / (len(x) - 2)
    return slopes[0] - slopes[1] * x[0], slopes[1], variance


def learnt_precisions(
    prior: Prior, shared: Array, noise: Array, studies: Sequence[StudyEstimates]
) -> list[Precision]:
    """Priors on the shared and then the specific loadings, as those of the common genes spread.

    The fit's prior is the same for all factors. A weak factor that rests on one odd sample would
    then make wild predictions for that sample's gaps.
    """

    def precision(loadings: Array, variance: Array, usual: float) -> Array:
        spread = loadings.T @ loadings / variance.mean()
        spread += _PRIOR_GENES / max(usual, 1e-6) * np.eye(loadings.shape[1])
        return np.linalg.inv(spread / (len(loadings) + _PRIOR_GENES))

    pairs = zip(studies, prior.specific_precisions, strict=True)
    specific = [precision(each.specific, each.noise, usual) for each, usual in pairs]
    return [precision(shared, noise, prior.shared_precision), *specific]


@dataclass(frozen=True)
class Reconstruction:
    """How to find the fitted values of any block of genes in one study.

    Attributes
    ----------
    precisions
        With these priors the loadings are estimated anew. With None the fit's own are used.
    transfer
        None if nothing is to be guessed.
    """

    study: int
    regressors: Regressors
    prior: Prior
    per_study: bool
    precisions: Sequence[Precision] | None = None
    transfer: Transfer | None = None

    def curves(
        self,
        equations: GeneEquations,
        shared: Array,
        noise: Array,
        studies: Sequence[StudyEstimates],
    ) -> GeneCurves:
        width, count = len(self.regressors.gram), equations.genes
        own, has = studies[self.study], equations.studies[self.study].genes
        noises = [e.noise[s.genes] for e, s in zip(studies, equations.studies, strict=True)]
        weights = equations.weights(noise, noises)
        if self.precisions is None:
            posterior = equations.posterior(self.prior, weights)
            pairs = zip(equations.studies, studies, strict=True)
            loadings = [np.hstack([shared, found.specific])[each.genes] for each, found in pairs]
        else:
            posterior = equations.regression(self.precisions[0], self.precisions[1:], weights)
            shared, loadings = posterior.shared, list(map(posterior.loadings, range(len(studies))))
        shared_covariance = posterior.shared_covariance(noise)
        squares = list(map(residual_squares, equations.studies, loadings))
        # What the factors leave also holds the scores' errors, of which the noise was cleared.
        dof = equations.residual_dof
        left = np.maximum(noise, equations.total(squares) / dof)
        if self.per_study:
            dof[has] = np.maximum(equations.free_sizes[self.study], 1)
            left[has] = np.maximum(own.noise[has], squares[self.study] / dof[has])
        mean, covariance = np.full((count, width), np.nan), np.zeros((count, width, width))
        center, scale, doubt = own.center.copy(), own.scale.copy(), np.zeros(count)
        errors = posterior.covariance(self.study, shared_covariance, own.noise[has])
        mean[has], covariance[has] = self._of_measured(own, has, loadings[self.study], errors)
        lacks = np.flatnonzero(np.isnan(own.center))
        if self.transfer is not None:
            center[lacks], doubt[lacks], scale[lacks] = self.transfer.guess(studies, lacks)
            mean[lacks], covariance[lacks] = self._of_absent(
                self.transfer.spread * noise[lacks, None, None],
                shared[lacks],
                shared_covariance[lacks],
            )
            left[lacks] *= self.transfer.noise_ratio
        mean *= scale[:, None]
        mean[:, 0] += center
        covariance *= scale[:, None, None] ** 2
        return GeneCurves(mean, covariance, left * scale**2 + doubt, dof + self.prior.dof)

    def _of_measured(
        self, own: StudyEstimates, genes: Array, loadings: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Over a gene's own rows the scores are not centred, which the fixed columns offset."""
        regressors, fixed = self.regressors, self.regressors.fixed
        gram = regressors.grams(None if own.missing is None else own.missing[genes])
        inverse = fixed_inverse(gram[:, :fixed, :fixed])[0] * regressors.center
        identity = np.tile(np.eye(errors.shape[1]), (len(gram), 1, 1))
        spread = np.concatenate([-inverse @ gram[:, :fixed, fixed:], identity], axis=1)
        mean = times(spread, loadings)
        mean[:, 1:fixed] += own.fixed_slopes(regressors)[genes]
        covariance = spread @ errors @ spread.mT
        covariance[:, :fixed, :fixed] += inverse * own.noise[genes, None, None]
        return mean, covariance

    def _of_absent(self, spread: Array, shared: Array, errors: Array) -> tuple[Array, Array]:
        """An absent gene has shared loadings only. Its others vary as the common genes' do."""
        width, fixed = len(self.regressors.gram), self.regressors.fixed
        known = slice(fixed, fixed + shared.shape[1])
        unknown = np.r_[1:fixed, known.stop : width]
        mean, covariance = np.zeros((len(shared), width)), np.zeros((len(shared), width, width))
        mean[:, known], covariance[:, known, known] = shared, errors
        covariance[:, unknown[:, None], unknown] = spread
        return mean, covariance
