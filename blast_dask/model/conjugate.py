"""From three statistics per gene and study to the conjugate posterior's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.model.linalg import Matrix, pseudo_inverse, row_norms

# A gene that makes up a factor alone has a leverage near 1, and no noise left to scale up.
_SMALLEST_FREE_SHARE = 0.01
SMALLEST_NOISE_SHARE = 0.005
# Weights by study lean on the pooled noise by this many samples, which steadies small studies.
POOLED_SAMPLES = 4


@dataclass(frozen=True)
class Design:
    """What all genes share: each study's size, and M'M for its shared scores M.

    A size is the number of samples, less one for each covariate.
    `reweighted` says that the scores weigh each gene by its precision in their own study.
    """

    sizes: Sequence[int]
    score_grams: Sequence[Matrix]
    specific_ranks: Sequence[int]
    center: bool
    reweighted: bool = False

    @classmethod
    def of(
        cls, scores: Sequence[Matrix], specific_ranks: Sequence[int], center: bool, reweighted: bool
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
    shared_gram: Matrix
    specific_signals: Sequence[float]
    loading_grams: Sequence[Matrix]
    noise_grams: Sequence[Matrix]


@dataclass(frozen=True)
class GeneStatistics:
    """For a block of genes, and in each study: ‖y‖², M'y and F'y, with genes in rows."""

    design: Design
    sum_squares: Sequence[Matrix]
    shared_products: Sequence[Matrix]
    specific_products: Sequence[Matrix]

    def divided_by(self, whitening: Matrix | None) -> "GeneStatistics":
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
    def shared_fit(self) -> Matrix:
        """Least-squares shared loadings."""
        return np.asarray(sum(self.shared_products)) / self.design.samples

    @cached_property
    def specific_fits(self) -> list[Matrix]:
        """Least-squares specific loadings. They do not depend on the shared ones, as M'F = 0."""
        return [b / n for b, n in zip(self.specific_products, self.design.sizes, strict=True)]

    @cached_property
    def _beside_specific(self) -> list[Matrix]:
        parts = zip(self.sum_squares, self.specific_fits, self.design.sizes, strict=True)
        return [squares - size * row_norms(fit) for squares, fit, size in parts]

    @cached_property
    def residual_variance(self) -> Matrix:
        """V, the mean square that least squares leaves over all studies."""
        rest = sum(self._beside_specific) / self.design.samples - row_norms(self.shared_fit)
        return np.maximum(rest, 0)

    def mean_squares(self) -> Matrix:
        """Two rows: each gene's mean square, and what the factors leave of it."""
        return np.stack([sum(self.sum_squares) / self.design.samples, self.residual_variance])

    def study_variance(self, study: int, shared: Matrix) -> Matrix:
        """The mean square left in one study by these shared loadings and its specific fit."""
        gram, products = self.design.score_grams[study], self.shared_products[study]
        rest = self._beside_specific[study] + np.einsum(
            "jk,jk->j", shared, shared @ gram - 2 * products
        )
        return np.maximum(rest, 0) / self.design.sizes[study]

    def _noise_of(self, study: int, per_study: bool) -> Matrix:
        return self.study_variance(study, self.shared_fit) if per_study else self.residual_variance

    def fits(self, study: int) -> Matrix:
        """A study's least-squares loadings, the shared ones first."""
        return np.hstack([self.shared_fit, self.specific_fits[study]])

    def study_weights(self, study: int) -> Matrix:
        """The precision of each gene in one study; 0 for a gene that is zero in all."""
        size = self.design.sizes[study]
        own = np.maximum(
            size * self._noise_of(study, True), SMALLEST_NOISE_SHARE * self.sum_squares[study]
        )
        squares = own + POOLED_SAMPLES * self.residual_variance
        return (size + POOLED_SAMPLES) / np.where(squares > 0, squares, np.inf)

    def _as_scored(self, study: int, per_study: bool) -> tuple[Matrix, Matrix]:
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

    def corrected_variance(self, totals: Totals, study: int | None = None) -> Matrix:
        """V*: the residual variance with each gene's pull on its own scores undone.

        It is pooled, or that of one `study` in the units of its scores; `totals` must have been
        summed the same way.
        """
        sizes, (excess, free_share) = self.design.sizes, np.zeros((2, len(self.shared_fit)))
        for each in range(len(sizes)) if study is None else [study]:
            weight = sizes[each] / sum(sizes) if study is None else 1.0
            fit, variance = self._as_scored(each, per_study=study is not None)
            dual = fit @ pseudo_inverse(totals.loading_grams[each])
            leverage = np.einsum("jk,jk->j", dual, fit)
            borrowed = np.einsum("jk,jk->j", dual @ totals.noise_grams[each], dual)
            excess += weight * (borrowed - leverage**2 * variance)
            free_share += weight * (1 - leverage) ** 2
        return without_own_pull(variance, excess, free_share)

    def noise_correction(self, totals: Totals, study: int) -> Matrix:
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

    @classmethod
    def estimate(cls, design: Design, totals: Totals, dof: float, variance: float) -> "Prior":
        rank, shared_gram = design.shared_rank, totals.shared_gram
        signal = np.trace(shared_gram)
        shared_precision = ratio_or_zero(rank * totals.residual_variance, signal)
        shrink = design.samples / (design.samples + shared_precision)
        specific_precisions = []
        for study, size in enumerate(design.sizes):
            rest = totals.beside_specific[study] - 2 * shrink * totals.overlaps[study]
            rest += shrink**2 * np.vdot(shared_gram, design.score_grams[study])
            own_signal = totals.specific_signals[study]
            specific_precisions.append(
                ratio_or_zero(design.specific_ranks[study] * rest / size, own_signal)
            )
        loading_variance = ratio_or_zero(signal, rank * totals.genes)
        return cls(dof, variance, shared_precision, specific_precisions, loading_variance)


@dataclass(frozen=True)
class Estimates:
    """Point estimates for a block of genes. `noise` has one entry if pooled, else one a study."""

    shared: Matrix
    specific: Sequence[Matrix]
    noise: Sequence[Matrix]


def shrunk_loadings(statistics: GeneStatistics, prior: Prior) -> tuple[Matrix, list[Matrix]]:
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


def without_own_pull(variance: Matrix, excess: Matrix, free_share: Matrix) -> Matrix:
    """V*, from what the scores' errors add to V, and the share of its noise that a gene keeps."""
    return np.maximum(variance - excess, variance / 2) / np.maximum(
        free_share, _SMALLEST_FREE_SHARE
    )


def whitening_from(mean_squares: Matrix) -> Matrix:
    """What to divide each gene by: the root of its residual variance.

    A gene that makes up a factor alone would get an endless weight, hence the floor. Values are
    rounded to float32, so that blocks of either type are divided by the same numbers.
    """
    total, residual = mean_squares
    root = np.sqrt(np.maximum(residual, SMALLEST_NOISE_SHARE * total)).astype(np.float32)
    return np.where(np.isfinite(root) & (root > 0), root, 1).astype(float)


def ratio_or_zero(above: float, below: float) -> float:
    return float(max(above, 0) / below) if below > 0 else 0.0
