"""The prior and the point estimates for genes with gaps. `conjugate.py` is the complete case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.blast.mathematics.conjugate import (
    Design,
    Estimates,
    Prior,
    gene_precisions,
    leverages,
    ratio_or_zero,
    without_own_pull,
)
from blast_dask.blast.mathematics.gap_posterior import GeneEquations
from blast_dask.blast.mathematics.gibbs import Conditionals, fixed_point
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.randomness.streams import GeneStreams
from blast_dask.statistics.whitening import whitening_from

# A hundredth of a sample: least squares, yet finite for a gene with too few values.
_FAINT_PRECISION = 0.01
# Stands in where a study lacks a gene. Any number will do, and a large one is quick to draw.
_UNUSED_DOF = 1000.0


@dataclass(frozen=True)
class GapTotals:
    """Sums over genes, each weighted by how much it tells of its loadings; 1 if it has no gap.

    Attributes
    ----------
    genes, residual_variance, shared_signal
        Σ1, ΣV and Σ‖b‖², for the least-squares shared loadings b.
    study_variances, specific_signals
        The last two in each study, for its specific loadings.
    loading_grams, noise_grams
        As in `Totals`, for the filled common genes that the scores came from.
    """

    genes: float
    residual_variance: float
    shared_signal: float
    study_variances: Sequence[float]
    specific_signals: Sequence[float]
    loading_grams: Sequence[Array]
    noise_grams: Sequence[Array]

    def prior(self, design: Design, dof: float, variance: float) -> Prior:
        parts = zip(design.specific_ranks, self.study_variances, self.specific_signals, strict=True)
        return Prior(
            dof,
            variance,
            ratio_or_zero(design.shared_rank * self.residual_variance, self.shared_signal),
            [ratio_or_zero(rank * rest, signal) for rank, rest, signal in parts],
            ratio_or_zero(self.shared_signal, design.shared_rank * self.genes),
        )


class LeastSquares:
    """A block's least-squares fit, in the units of the prior.

    Attributes
    ----------
    whitening
        What each gene was divided by to get there; None unless the fit is whitened.
    variance, study_variances
        V, the mean square that is left over all studies, and in each.
    """

    def __init__(self, raw: GeneEquations, whiten: bool, per_study: bool) -> None:
        fit = raw.regression(_FAINT_PRECISION, [_FAINT_PRECISION] * len(raw.studies))
        squares, sizes = fit.residual_squares(), np.maximum(raw.sizes, 1)
        left = raw.total(squares) / sizes
        whole = raw.total([study.squares for study in raw.studies]) / sizes
        self.whitening = whitening_from(np.stack([whole, left])) if whiten else None
        unit = np.ones(raw.genes) if self.whitening is None else self.whitening
        self.equations, self._fit, self._per_study = raw.divided_by(self.whitening), fit, per_study
        self.variance, self._shared = left / unit**2, fit.shared / unit[:, None]
        pairs = list(zip(raw.studies, squares, fit.specific, strict=True))
        self.study_variances = [rest / s.sizes / unit[s.genes] ** 2 for s, rest, _ in pairs]
        self._specific = [own / unit[s.genes, None] for s, _, own in pairs]
        self._is_common = raw.total([1] * len(raw.studies)) == len(raw.studies)

    def totals(self, multiple: float = 1) -> GapTotals:
        """Sum over a sample of the genes, in which each stands for `multiple` genes."""
        equations, design = self.equations, self.equations.design
        ones = [np.ones(len(study.genes)) for study in equations.studies]
        shared_error, specific_errors = self._fit.errors(np.ones(equations.genes), ones)
        weights = multiple * (equations.sizes > 0) / np.maximum(design.samples * shared_error, 1)
        variances, signals, loading_grams, noise_grams = [], [], [], []
        for study, specific in enumerate(self._specific):
            loadings, noise, share = self._as_scored(study)
            own = multiple / np.maximum(design.sizes[study] * specific_errors[study], 1)
            variances.append(float(own @ self.study_variances[study]))
            signals.append(float(own @ squared_norms(specific)))
            # Filling with the mean shrinks the loadings, and turns some of the signal into noise.
            noise = share * (noise + (1 - share) * squared_norms(loadings))
            filled = loadings * (share * self._is_common[self._genes(study)])[:, None]
            loading_grams.append(multiple * filled.T @ filled)
            noise_grams.append(multiple * filled.T @ (filled * noise[:, None]))
        overall = float(weights @ self.variance), float(weights @ squared_norms(self._shared))
        return GapTotals(weights.sum(), *overall, variances, signals, loading_grams, noise_grams)

    def corrected_variance(self, totals: GapTotals) -> Array:
        """V*, as in `GeneStatistics`, for the common genes.

        The others keep V. They have not pulled on the scores, whose errors are noise to them.
        """
        equations, excess, free_share = self.equations, [], []
        for study, each in enumerate(equations.studies):
            weight = each.sizes / equations.sizes[each.genes]
            _, borrowed, free = self._pull(totals, study)
            excess.append(weight * borrowed)
            free_share.append(weight * free)
        return without_own_pull(self.variance, equations.total(excess), equations.total(free_share))

    def noise_correction(self, totals: GapTotals, study: int) -> Array:
        """V*/V in one study."""
        variance, excess, free_share = self._pull(totals, study)
        corrected = without_own_pull(variance, excess, free_share)
        return np.divide(corrected, variance, out=np.ones_like(variance), where=variance > 0)

    def _pull(self, totals: GapTotals, study: int) -> tuple[Array, Array, Array]:
        loadings, variance, share = self._as_scored(study)
        loadings = loadings * self._is_common[self._genes(study), None]
        grams = totals.loading_grams[study], totals.noise_grams[study]
        leverage, borrowed = leverages(loadings, *grams)
        leverage = np.minimum(leverage * share, 1)
        return variance, borrowed - leverage**2 * variance, (1 - leverage) ** 2

    def _genes(self, study: int) -> Array:
        return self.equations.studies[study].genes

    def _as_scored(self, study: int) -> tuple[Array, Array, Array]:
        """Loadings and noise in the units of the study's scores, and the share that is observed."""
        design, each = self.equations.design, self.equations.studies[study]
        loadings = np.hstack([self._shared[each.genes], self._specific[study]])
        pooled, own = self.variance[each.genes], self.study_variances[study]
        noise, share = own if self._per_study else pooled, each.sizes / design.sizes[study]
        if not design.reweighted:
            return loadings, noise, share
        weights = gene_precisions(each.sizes, own, each.squares, pooled)
        return loadings * np.sqrt(weights)[:, None], noise * weights, share


class GapConditionals(Conditionals):
    """The Gibbs sampler's conditionals, where a study weighs in by the values that it has."""

    def __init__(
        self, equations: GeneEquations, prior: Prior, corrections: Sequence[Array] | None
    ) -> None:
        studies, rank = equations.studies, equations.design.shared_rank
        self.conjugate = equations.posterior(prior)
        self.prior, self.rank, self.start = prior, rank, self.conjugate.shared
        parts, sizes = self.conjugate.parts, [study.sizes for study in studies]
        if corrections is not None:
            parts = equations.eliminated([_FAINT_PRECISION] * len(studies))
            sizes = equations.free_sizes

        def stacked(values: Sequence[Array], absent: float = 0) -> Array:
            whole = np.full((len(studies), *values[0].shape[1:], equations.genes), float(absent))
            for row, study, each in zip(whole, studies, values, strict=True):
                row[..., study.genes] = np.moveaxis(each, 0, -1)
            return whole

        self.dof = stacked([prior.dof + np.maximum(1, each) for each in sizes], _UNUSED_DOF)
        shares = stacked([study.sizes for study in studies]) / np.maximum(equations.sizes, 1)
        self.shared_dof, self.shares = rank * shares * (corrections is not None), shares
        self.corrections = 1.0 if corrections is None else stacked(corrections)
        self.products = stacked([part.products for part in parts])
        self.rest = stacked([part.squares for part in parts])
        self._measured = stacked([np.ones(1)] * len(studies))
        grams = [part.gram for part in parts]
        self._alike = all(len(gram) == 1 for gram in grams)
        self.grams = np.concatenate(grams) if self._alike else stacked(grams)

    def noise_chi_squares(self, streams: GeneStreams, sweeps: int) -> Array:
        return np.stack([streams.chi_square_by_gene(dof, sweeps) for dof in self.dof], axis=1)

    def gram_products(self, shared: Array) -> Array:
        if self._alike:
            return super().gram_products(shared)
        return np.einsum("sklj,lj->skj", self.grams, shared)

    def weighted_grams(self, weights: Array) -> Array:
        if self._alike:
            return super().weighted_grams(weights * self._measured)
        return np.einsum("sklj,sj->klj", self.grams, weights)


@dataclass(frozen=True)
class GapEstimates:
    """Point estimates, in which a study's arrays have only the genes that it has.

    Attributes
    ----------
    estimates
        With a noise variance for each study, also if it is pooled.
    noise
        The noise variance over all studies.
    shared_error, specific_errors
        The variance of a loading given the scores, averaged over the factors.
    corrections
        V*/V in each study, if the Gibbs sampler needs that.
    """

    estimates: Estimates
    noise: Array
    shared_error: Array
    specific_errors: Sequence[Array]
    corrections: Sequence[Array] | None

    @classmethod
    def of(
        cls, fit: LeastSquares, prior: Prior, totals: GapTotals, per_study: bool, joint: bool
    ) -> "GapEstimates":
        equations, corrections = fit.equations, None
        studies, sizes = equations.studies, np.maximum(equations.sizes, 1)
        if per_study:
            if joint:
                corrections = [fit.noise_correction(totals, s) for s in range(len(studies))]
            shared, stacked = fixed_point(GapConditionals(equations, prior, corrections))
            own = [row[study.genes] for row, study in zip(stacked, studies, strict=True)]
            noise = (
                equations.total([s.sizes * v for s, v in zip(studies, own, strict=True)]) / sizes
            )
            posterior = equations.posterior(prior, equations.weights(noise, own))
        else:
            posterior = equations.posterior(prior)
            if joint:
                squares = sizes * fit.corrected_variance(totals)
            else:
                squares = np.maximum(equations.total(posterior.penalised_squares()), 0)
            noise = (prior.dof * prior.variance + squares) / equations.noise_dof(prior, joint)
            shared, own = posterior.shared, [noise[study.genes] for study in studies]
        estimates = Estimates(shared, [part.specific(shared) for part in posterior.parts], own)
        return cls(estimates, noise, *posterior.errors(noise, own), corrections)
