"""From three statistics per gene and study to the conjugate posterior's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.statistics.whitening import SMALLEST_NOISE_SHARE

# A gene that makes up a factor alone has a leverage near 1, and no noise left to scale up.
_SMALLEST_FREE_SHARE = 0.01
# A study's noise variance is shrunk to the pooled one, which counts as this many samples.
_POOLED_SAMPLES = 4


@dataclass(frozen=True)
class Design:
    """What all genes share: each study's size, and M'M for its shared scores M.

    A size is the number of samples, less one for each covariate.
    `reweighted` says that the scores weigh each gene by its precision in their own study.
    """

    sizes: Sequence[int]
    score_grams: Sequence[Array]
    specific_ranks: Sequence[int]
    center: bool
    reweighted: bool = False

    @classmethod
    def of(
        cls, scores: Sequence[Array], specific_ranks: Sequence[int], center: bool, reweighted: bool
    ) -> "Design":
        grams = [each.T @ each for each in scores]
        return cls([len(each) for each in scores], grams, specific_ranks, center, reweighted)

    @property
    def samples(self) -> int:
        return sum(self.sizes)

    @property
    def shared_rank(self) -> int:
        return len(self.score_grams[0])


@dataclass(frozen=True)
class Totals:
    """The sums over genes that the prior and the noise correction need. Lists go by study.

    With b and c a gene's least-squares shared and specific loadings, and l = [b c]:

    Attributes
    ----------
    genes, residual_variance
        Their number, and ΣV.
    beside_specific, overlaps
        Σ‖y − Fc‖² and Σb'M'y.
    shared_gram, specific_signals
        Σbb' and Σ‖c‖².
    loading_grams, noise_grams
        Σll' and ΣVll', in the units in which the study's scores were found.
    """

    genes: int
    residual_variance: float
    beside_specific: Sequence[float]
    overlaps: Sequence[float]
    shared_gram: Array
    specific_signals: Sequence[float]
    loading_grams: Sequence[Array]
    noise_grams: Sequence[Array]

    def prior(self, design: Design, dof: float, variance: float) -> "Prior":
        rank, shared_gram = design.shared_rank, self.shared_gram
        signal = np.trace(shared_gram)
        shared_precision = ratio_or_zero(rank * self.residual_variance, signal)
        shrink = design.samples / (design.samples + shared_precision)
        specific_precisions = []
        for study, size in enumerate(design.sizes):
            rest = self.beside_specific[study] - 2 * shrink * self.overlaps[study]
            rest += shrink**2 * np.vdot(shared_gram, design.score_grams[study])
            own_signal = self.specific_signals[study]
            specific_precisions.append(
                ratio_or_zero(design.specific_ranks[study] * rest / size, own_signal)
            )
        loading_variance = ratio_or_zero(signal, rank * self.genes)
        return Prior(dof, variance, shared_precision, specific_precisions, loading_variance)


@dataclass(frozen=True)
class GeneStatistics:
    """These are a block's ‖y‖², M'y and F'y in each study, with genes in rows."""

    design: Design
    sum_squares: Sequence[Array]
    shared_products: Sequence[Array]
    specific_products: Sequence[Array]

    def divided_by(self, whitening: Array | None) -> "GeneStatistics":
        """The statistics of the data with each gene divided by a number."""
        if whitening is None:
            return self
        return GeneStatistics(
            self.design,
            [squares / whitening**2 for squares in self.sum_squares],
            [products / whitening[:, None] for products in self.shared_products],
            [products / whitening[:, None] for products in self.specific_products],
        )

    @cached_property
    def shared_fit(self) -> Array:
        """Least-squares shared loadings."""
        return np.asarray(sum(self.shared_products)) / self.design.samples

    @cached_property
    def specific_fits(self) -> list[Array]:
        """Least-squares specific loadings. They do not depend on the shared ones, as M'F = 0."""
        return [b / n for b, n in zip(self.specific_products, self.design.sizes, strict=True)]

    @cached_property
    def _beside_specific(self) -> list[Array]:
        parts = zip(self.sum_squares, self.specific_fits, self.design.sizes, strict=True)
        return [squares - size * squared_norms(fit) for squares, fit, size in parts]

    @cached_property
    def residual_variance(self) -> Array:
        """V, the mean square that least squares leaves over all studies."""
        rest = sum(self._beside_specific) / self.design.samples - squared_norms(self.shared_fit)
        return np.maximum(rest, 0)

    def mean_squares(self) -> Array:
        """Two rows: each gene's mean square, and what the factors leave of it."""
        return np.stack([sum(self.sum_squares) / self.design.samples, self.residual_variance])

    def study_variance(self, study: int, shared: Array) -> Array:
        """The mean square left in one study by these shared loadings and its specific fit."""
        gram, products = self.design.score_grams[study], self.shared_products[study]
        rest = self._beside_specific[study] + np.einsum(
            "jk,jk->j", shared, shared @ gram - 2 * products
        )
        return np.maximum(rest, 0) / self.design.sizes[study]

    def _noise_of(self, study: int, per_study: bool) -> Array:
        return self.study_variance(study, self.shared_fit) if per_study else self.residual_variance

    def fits(self, study: int) -> Array:
        """A study's least-squares loadings, the shared ones first."""
        return np.hstack([self.shared_fit, self.specific_fits[study]])

    def study_weights(self, study: int) -> Array:
        own, size = self._noise_of(study, True), self.design.sizes[study]
        return gene_precisions(size, own, self.sum_squares[study], self.residual_variance)

    def _as_scored(self, study: int, per_study: bool) -> tuple[Array, Array]:
        """Loadings and noise variances, in the units in which a study's scores were found."""
        fit, noise = self.fits(study), self._noise_of(study, per_study)
        if not self.design.reweighted:
            return fit, noise
        weights = self.study_weights(study)
        return fit * np.sqrt(weights)[:, None], noise * weights

    def totals(self, per_study: bool) -> Totals:
        studies = range(len(self.sum_squares))
        scored = [self._as_scored(study, per_study) for study in studies]
        return Totals(
            genes=len(self.shared_fit),
            residual_variance=self.residual_variance.sum(),
            beside_specific=[rest.sum() for rest in self._beside_specific],
            overlaps=[float(np.vdot(self.shared_fit, each)) for each in self.shared_products],
            shared_gram=self.shared_fit.T @ self.shared_fit,
            specific_signals=[float(np.vdot(fit, fit)) for fit in self.specific_fits],
            loading_grams=[fit.T @ fit for fit, _ in scored],
            noise_grams=[fit.T @ (fit * noise[:, None]) for fit, noise in scored],
        )

    def corrected_variance(self, totals: Totals, study: int | None = None) -> Array:
        """V*: the residual variance with each gene's pull on its own scores undone.

        It is pooled, or that of one `study` in the units of its scores; `totals` must have been
        summed the same way.
        """
        sizes, (excess, free_share) = self.design.sizes, np.zeros((2, len(self.shared_fit)))
        for each in range(len(sizes)) if study is None else [study]:
            weight = sizes[each] / sum(sizes) if study is None else 1.0
            fit, variance = self._as_scored(each, per_study=study is not None)
            grams = totals.loading_grams[each], totals.noise_grams[each]
            leverage, borrowed = leverages(fit, *grams)
            excess += weight * (borrowed - leverage**2 * variance)
            free_share += weight * (1 - leverage) ** 2
        return without_own_pull(variance, excess, free_share)

    def noise_correction(self, totals: Totals, study: int) -> Array:
        """V*/V in one study."""
        _, variance = self._as_scored(study, per_study=True)
        corrected = self.corrected_variance(totals, study)
        return np.divide(corrected, variance, out=np.ones_like(variance), where=variance > 0)


@dataclass(frozen=True)
class Prior:
    """The noise prior that the user chose, and the empirical Bayes scales of the loadings.

    Attributes
    ----------
    dof, variance
        ν0 and σ0² of the inverse-gamma prior on noise variances.
    shared_precision, specific_precisions
        1/τ² and 1/τ_s².
    loading_variance
        τ0², the prior variance of a shared loading where noise differs by study.
    """

    dof: float
    variance: float
    shared_precision: float
    specific_precisions: Sequence[float]
    loading_variance: float


@dataclass(frozen=True)
class Estimates:
    """Point estimates for a block of genes. `noise` has one entry if pooled, else one a study."""

    shared: Array
    specific: Sequence[Array]
    noise: Sequence[Array]


def shrunk_loadings(statistics: GeneStatistics, prior: Prior) -> tuple[Array, list[Array]]:
    """The conjugate posterior means of the shared and the specific loadings."""
    design = statistics.design
    shared = statistics.shared_fit * design.samples / (design.samples + prior.shared_precision)
    parts = zip(statistics.specific_products, design.sizes, prior.specific_precisions, strict=True)
    return shared, [products / (size + precision) for products, size, precision in parts]


def noise_dof(design: Design, prior: Prior, joint: bool) -> float:
    """The degrees of freedom of the pooled noise variance's posterior."""
    spent = design.shared_rank + sum(design.specific_ranks) + design.center * len(design.sizes)
    return prior.dof + (max(1, design.samples - spent) if joint else design.samples)


def pooled_estimates(
    statistics: GeneStatistics, prior: Prior, totals: Totals, joint: bool
) -> Estimates:
    """Posterior means of the loadings, and the scale δ² of the noise variance's posterior."""
    design = statistics.design
    shared, specific = shrunk_loadings(statistics, prior)
    if joint:
        variance = statistics.corrected_variance(totals)
    else:
        fit = statistics.shared_fit
        variance = statistics.residual_variance + np.einsum("jk,jk->j", fit, fit - shared)
    squares = prior.dof * prior.variance + design.samples * variance
    return Estimates(shared, specific, [squares / noise_dof(design, prior, joint)])


def gene_precisions(size: Array | int, variance: Array, squares: Array, pooled: Array) -> Array:
    """Return one study's precisions, which lean on the pooled ones. A gene of zeros gets 0."""
    left = np.maximum(size * variance, SMALLEST_NOISE_SHARE * squares) + _POOLED_SAMPLES * pooled
    return (size + _POOLED_SAMPLES) / np.where(left > 0, left, np.inf)


def leverages(loadings: Array, loading_gram: Array, noise_gram: Array) -> tuple[Array, Array]:
    """Each gene's leverage on the scores, and the variance that their errors add to it."""
    dual = loadings @ pseudo_inverse(loading_gram)
    return np.einsum("jk,jk->j", dual, loadings), np.einsum("jk,jk->j", dual @ noise_gram, dual)


def without_own_pull(variance: Array, excess: Array, free_share: Array) -> Array:
    """V*, from what the scores' errors add to V, and the share of its noise that a gene keeps."""
    return np.maximum(variance - excess, variance / 2) / np.maximum(
        free_share, _SMALLEST_FREE_SHARE
    )


def ratio_or_zero(above: float, below: float) -> float:
    return float(max(above, 0) / below) if below > 0 else 0.0
