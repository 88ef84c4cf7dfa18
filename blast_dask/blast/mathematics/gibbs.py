"""The Gibbs sampler for noise that differs by study, vectorised over a block of genes.

The specific loadings are integrated out of the chain, which alternates between the noise
variances and the shared loadings. They are drawn afterwards, given each draw's variances.
Arrays have genes on their last axis.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from blast_dask.blast.mathematics.conjugate import Estimates, GeneStatistics, Prior, shrunk_loadings
from blast_dask.blast.mathematics.draws import Calibration, Drawn, draw_loadings
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.randomness.streams import GeneStreams

BURN_IN = 10
_FIXED_POINT_STEPS = 12
_MOST_DRAWS_OF_A_SWEEP = 32


class Conditionals:
    """The parameters of each full conditional.

    `corrections` is V*/V for each study under the joint calibration, and otherwise None.
    """

    def __init__(
        self, statistics: GeneStatistics, prior: Prior, corrections: Sequence[Array] | None
    ) -> None:
        design = statistics.design
        self.prior, self.rank = prior, design.shared_rank
        self.start, self.specific = shrunk_loadings(statistics, prior)
        self.grams = np.stack(design.score_grams)
        self.products = np.stack([products.T for products in statistics.shared_products])
        sizes = np.array(design.sizes, float)
        if corrections is None:
            self.corrections: Array | float = 1.0
            divisors, spent = sizes + prior.specific_precisions, 0
        else:
            self.corrections = np.stack(corrections)
            divisors, spent = sizes, np.array(design.specific_ranks) + design.center
        self.dof = prior.dof + np.maximum(1, sizes - spent)[:, None]
        self.shared_dof = self.rank * sizes[:, None] / sizes.sum() * (corrections is not None)
        explained = np.stack([squared_norms(b) for b in statistics.specific_products])
        self.rest = np.stack(statistics.sum_squares) - explained / divisors[:, None]

    def gram_products(self, shared: Array) -> Array:
        """M'Mλ in each study."""
        return self.grams @ shared

    def weighted_grams(self, weights: Array) -> Array:
        """Sum the studies' M'M with each gene's own weights."""
        studies, genes = weights.shape
        total = self.grams.reshape(studies, self.rank**2).T @ weights
        return total.reshape(self.rank, self.rank, genes)

    def noise_squares(self, shared: Array) -> Array:
        """Each study's noise variance is this over a chi-square with `dof` degrees of freedom."""
        change = np.einsum("skj,kj->sj", self.gram_products(shared) - 2 * self.products, shared)
        left = self.corrections * np.maximum(self.rest + change, 0)
        return self.prior.dof * self.prior.variance + left

    def noise_chi_squares(self, streams: GeneStreams, sweeps: int) -> Array:
        return np.stack([streams.chi_square(dof, sweeps) for dof in self.dof[:, 0]], axis=1)

    def loading_squares(self, shared: Array) -> Array:
        """The same for the prior variance of a gene's shared loadings."""
        return self.prior.dof * self.prior.loading_variance + squared_norms(shared.T)

    def shared(self, noise: Array, loading_variance: Array) -> tuple[Array, Array]:
        """The Cholesky factor L of the shared loadings' precision, and L' times their mean."""
        weights = 1 / noise
        precision = self.weighted_grams(weights)
        target = np.einsum("skj,sj->kj", self.products, weights)
        for k in range(self.rank):
            precision[k, k] += 1 / loading_variance
            precision[k:, k] -= np.einsum("ilj,lj->ij", precision[k:, :k], precision[k, :k])
            precision[k:, k] /= np.sqrt(precision[k, k])
            target[k] -= np.einsum("lj,lj->j", precision[k, :k], target[:k])
            target[k] /= precision[k, k]
        return precision, target


def _solve_transposed(factor: Array, target: Array) -> Array:
    for k in reversed(range(len(factor))):
        target[..., k, :] -= np.einsum(
            "lj,...lj->...j", factor[k + 1 :, k], target[..., k + 1 :, :]
        )
        target[..., k, :] /= factor[k, k]
    return target


def per_study_estimates(
    statistics: GeneStatistics, prior: Prior, corrections: Sequence[Array] | None
) -> Estimates:
    model = Conditionals(statistics, prior, corrections)
    shared, noise = fixed_point(model)
    return Estimates(shared, model.specific, list(noise))


def fixed_point(model: Conditionals) -> tuple[Array, Array]:
    """The shared loadings and the noise when each random draw is replaced by its centre."""
    shared = np.ascontiguousarray(model.start.T)
    # Drawn loadings leave more of the data than their centre does, by each study's share of them.
    dof = np.maximum(model.dof - model.shared_dof, model.prior.dof + 1)
    for _ in range(_FIXED_POINT_STEPS):
        noise = model.noise_squares(shared) / dof
        loading_variance = model.loading_squares(shared) / (model.prior.dof + model.rank)
        shared = _solve_transposed(*model.shared(noise, loading_variance))
    return shared.T, model.noise_squares(shared) / dof


def draw_per_study(
    statistics: GeneStatistics,
    prior: Prior,
    corrections: Sequence[Array] | None,
    calibration: Calibration,
    streams: GeneStreams,
) -> Iterator[Drawn]:
    model = Conditionals(statistics, prior, corrections)
    shared, noise = run_chain(model, calibration, streams)
    shares = np.array(statistics.design.sizes, np.float32) / statistics.design.samples
    yield None, "noise_variance", np.einsum("s,sdj->dj", shares, noise)
    for study, each in enumerate(noise):
        yield study, "noise_variance", each
    deviations = list(np.sqrt(noise))
    yield from draw_loadings(
        shared, model.specific, deviations, statistics.design, prior, calibration, streams
    )


def run_chain(
    model: Conditionals, calibration: Calibration, streams: GeneStreams
) -> tuple[Array, Array]:
    """Return shared loadings and noise variances from a chain that starts at the pooled estimate.

    Factorising each gene's precision is the costly part of a sweep, so with many factors a sweep
    gives several draws. Each is one step from the chain's state, and the last is the next state.
    """
    shared = np.ascontiguousarray(model.start.T)
    genes, draws = shared.shape[1], calibration.draws
    kept_shared = np.empty((draws, model.rank, genes), np.float32)
    kept_noise = np.empty((len(model.dof), draws, genes), np.float32)
    noise, step = model.noise_squares(shared) / model.dof, min(model.rank, _MOST_DRAWS_OF_A_SWEEP)
    step, places = max(1, step), range(-BURN_IN, draws)
    # Random numbers come in batches of whole sweeps, since each call visits every gene's stream.
    length = _MOST_DRAWS_OF_A_SWEEP // step * step
    batches = [places[at : at + length] for at in range(BURN_IN, len(places), length)]
    for batch in [places[:BURN_IN], *batches]:
        noise_chi = model.noise_chi_squares(streams, len(batch))
        normals, size = streams.normal(len(batch), model.rank), 1 if batch.start < 0 else step
        firsts = range(0, len(batch), size)
        loading_chi = streams.chi_square(model.prior.dof + model.rank, len(firsts))
        for first, chi in zip(firsts, loading_chi, strict=True):
            factor, target = model.shared(noise, model.loading_squares(shared) / chi)
            targets = np.concatenate([target[None], normals[first : first + size]])
            mean, *errors = _solve_transposed(factor, targets)
            for at, error in enumerate(errors, first):
                shared = mean + error
                noise = model.noise_squares(shared) / noise_chi[at]
                if batch.start >= 0:
                    # Inflation widens what is reported, and must not feed back into the chain.
                    kept_shared[batch[at]] = mean + calibration.shared_inflation * error
                    kept_noise[:, batch[at]] = noise
    return kept_shared, kept_noise
