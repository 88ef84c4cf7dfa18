"""The Gibbs sampler for noise that differs by study, vectorised over a block of genes.

The specific loadings are integrated out of the chain, which alternates between the noise
variances and the shared loadings. They are drawn afterwards, given each draw's variances.
Arrays have genes on their last axis.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from blast_dask.model.conjugate import Estimates, GeneStatistics, Prior, shrunk_loadings
from blast_dask.model.draws import Calibration, Drawn, draw_loadings
from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.streams import GeneStreams

BURN_IN = 10
_FIXED_POINT_STEPS = 12
_SWEEPS_PER_BATCH = 32


class _Conditionals:
    """The parameters of each full conditional.

    `corrections` is V*/V for each study under the joint calibration, and otherwise None.
    """

    def __init__(
        self, statistics: GeneStatistics, prior: Prior, corrections: Sequence[Matrix] | None
    ) -> None:
        design = statistics.design
        self._prior, self.rank = prior, design.shared_rank
        self.start, self.specific = shrunk_loadings(statistics, prior)
        self._grams = np.stack(design.score_grams)
        self._products = np.stack([products.T for products in statistics.shared_products])
        sizes = np.array(design.sizes, float)
        if corrections is None:
            self._corrections: Matrix | float = 1.0
            divisors, spent = sizes + prior.specific_precisions, 0
        else:
            self._corrections = np.stack(corrections)
            divisors, spent = sizes, np.array(design.specific_ranks) + design.center
        self.dof = prior.dof + np.maximum(1, sizes - spent)
        explained = np.stack([row_norms(b) for b in statistics.specific_products])
        self._rest = np.stack(statistics.sum_squares) - explained / divisors[:, None]

    def noise_squares(self, shared: Matrix) -> Matrix:
        """Each study's noise variance is this over a chi-square with `dof` degrees of freedom."""
        change = np.einsum("skj,kj->sj", self._grams @ shared - 2 * self._products, shared)
        left = self._corrections * np.maximum(self._rest + change, 0)
        return self._prior.dof * self._prior.variance + left

    def loading_squares(self, shared: Matrix) -> Matrix:
        """The same for the prior variance of a gene's shared loadings."""
        return self._prior.dof * self._prior.loading_variance + row_norms(shared.T)

    def shared(self, noise: Matrix, loading_variance: Matrix) -> tuple[Matrix, Matrix]:
        """The Cholesky factor L of the shared loadings' precision, and L' times their mean."""
        weights = 1 / noise
        studies, genes = noise.shape
        precision = self._grams.reshape(studies, self.rank**2).T @ weights
        precision = precision.reshape(self.rank, self.rank, genes)
        target = np.einsum("skj,sj->kj", self._products, weights)
        for k in range(self.rank):
            precision[k, k] += 1 / loading_variance
            precision[k:, k] -= np.einsum("ilj,lj->ij", precision[k:, :k], precision[k, :k])
            precision[k:, k] /= np.sqrt(precision[k, k])
            target[k] -= np.einsum("lj,lj->j", precision[k, :k], target[:k])
            target[k] /= precision[k, k]
        return precision, target


def _solve_transposed(factor: Matrix, target: Matrix) -> Matrix:
    for k in reversed(range(len(target))):
        target[k] -= np.einsum("lj,lj->j", factor[k + 1 :, k], target[k + 1 :])
        target[k] /= factor[k, k]
    return target


def per_study_estimates(
    statistics: GeneStatistics, prior: Prior, corrections: Sequence[Matrix] | None
) -> Estimates:
    """The fixed point of the sampler's steps, with each random draw replaced by its centre."""
    model = _Conditionals(statistics, prior, corrections)
    shared = np.ascontiguousarray(model.start.T)
    for _ in range(_FIXED_POINT_STEPS):
        noise = model.noise_squares(shared) / model.dof[:, None]
        loading_variance = model.loading_squares(shared) / (prior.dof + model.rank)
        shared = _solve_transposed(*model.shared(noise, loading_variance))
    noise = model.noise_squares(shared) / model.dof[:, None]
    return Estimates(shared.T, model.specific, list(noise))


def draw_per_study(
    statistics: GeneStatistics,
    prior: Prior,
    corrections: Sequence[Matrix] | None,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    """One chain for each gene, started at the pooled estimate."""
    model = _Conditionals(statistics, prior, corrections)
    shared = np.ascontiguousarray(model.start.T)
    genes = shared.shape[1]
    kept_shared = np.empty((calibration.draws, model.rank, genes), np.float32)
    kept_noise = np.empty((len(model.dof), calibration.draws, genes), np.float32)
    for first in range(-BURN_IN, calibration.draws, _SWEEPS_PER_BATCH):
        sweeps = min(_SWEEPS_PER_BATCH, calibration.draws - first)
        noise_chi = np.stack([streams.chi_square(dof, sweeps) for dof in model.dof], axis=1)
        loading_chi = streams.chi_square(prior.dof + model.rank, sweeps)
        normals = streams.normal(sweeps, model.rank)
        for sweep in range(sweeps):
            noise = model.noise_squares(shared) / noise_chi[sweep]
            factor, target = model.shared(noise, model.loading_squares(shared) / loading_chi[sweep])
            shared = _solve_transposed(factor, target + normals[sweep])
            if first + sweep < 0:
                continue
            kept_noise[:, first + sweep] = noise
            # Inflation widens what is reported, and must not feed back into the chain.
            kept_shared[first + sweep] = (
                shared
                if calibration.shared_inflation == 1
                else _solve_transposed(
                    factor, target + calibration.shared_inflation * normals[sweep]
                )
            )
    for study, noise in enumerate(kept_noise):
        yield study, "noise_variance", noise
    deviations = list(np.sqrt(kept_noise))
    yield from draw_loadings(
        kept_shared, model.specific, deviations, statistics.design, prior, calibration, streams
    )
