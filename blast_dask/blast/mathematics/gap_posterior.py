"""The posterior of genes with gaps, each of which has normal equations of its own.

A study's specific loadings meet only that study's rows. So they are eliminated study by study,
and the largest system that is ever solved has the size of the shared rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from blast_dask.blast.mathematics.conjugate import Design, Prior
from blast_dask.linalg.dense import Array
from blast_dask.statistics.observed import NormalEquations, times

# Of a prior on loadings, relative to the noise: the same for each factor, or a matrix.
Precision: TypeAlias = float | Array


@dataclass(frozen=True)
class Eliminated:
    """One study's equations for the shared loadings λ, with its specific ones γ integrated out.

    Given λ, γ has the mean ``alone - coupling @ λ``, and the covariance σ² times `inverse`.
    """

    equations: NormalEquations
    inverse: Array
    coupling: Array
    alone: Array
    gram: Array
    products: Array

    @classmethod
    def of(cls, equations: NormalEquations, rank: int, precision: Precision) -> "Eliminated":
        gram, products = equations.gram, equations.products
        across = gram[:, rank:, :rank]
        inverse = np.linalg.inv(gram[:, rank:, rank:] + _ridge(precision, across.shape[1]))
        coupling, alone = inverse @ across, times(inverse, products[:, rank:])
        left = gram[:, :rank, :rank] - across.mT @ coupling, products[:, :rank]
        return cls(equations, inverse, coupling, alone, left[0], left[1] - times(across.mT, alone))

    @property
    def genes(self) -> Array:
        return self.equations.genes

    @property
    def squares(self) -> Array:
        """‖y‖² less what the specific factors explain alone."""
        own = self.equations.products[:, self.products.shape[1] :]
        return self.equations.squares - np.einsum("jk,jk->j", self.alone, own)

    def specific(self, shared: Array) -> Array:
        """The mean of γ, given the λ of the whole block."""
        return self.alone - times(self.coupling, shared[self.genes])


@dataclass(frozen=True)
class GeneEquations:
    """Each study's equations for a block of `genes` genes."""

    design: Design
    genes: int
    studies: Sequence[NormalEquations]

    def divided_by(self, whitening: Array | None) -> "GeneEquations":
        if whitening is None:
            return self
        return replace(self, studies=[study.divided_by(whitening) for study in self.studies])

    def total(self, values: Sequence[Array | float]) -> Array:
        """Sum a number over the studies that have each gene."""
        total = np.zeros(self.genes)
        for study, each in zip(self.studies, values, strict=True):
            total[study.genes] += each
        return total

    @cached_property
    def sizes(self) -> Array:
        return self.total([study.sizes for study in self.studies])

    @cached_property
    def free_sizes(self) -> list[Array]:
        """Each study's degrees of freedom beside its mean, covariates and specific factors."""
        pairs = zip(self.studies, self.design.specific_ranks, strict=True)
        return [np.maximum(study.sizes - self.design.center - rank, 0) for study, rank in pairs]

    @property
    def residual_dof(self) -> Array:
        return np.maximum(self.total(self.free_sizes) - self.design.shared_rank, 1)

    def noise_dof(self, prior: Prior, joint: bool) -> Array:
        """The degrees of freedom of the pooled noise variance's posterior."""
        return prior.dof + (self.residual_dof if joint else self.sizes)

    def eliminated(self, precisions: Sequence[Precision]) -> list[Eliminated]:
        pairs = zip(self.studies, precisions, strict=True)
        return [Eliminated.of(study, self.design.shared_rank, each) for study, each in pairs]

    def weights(self, noise: Array, own_noise: Sequence[Array]) -> list[Array]:
        """How much each study counts, if its noise differs from the pooled one."""
        pairs = zip(self.studies, own_noise, strict=True)
        return [noise[study.genes] / own for study, own in pairs]

    def posterior(self, prior: Prior, weights: Sequence[Array] | None = None) -> "Regression":
        """The conjugate regression."""
        return self.regression(prior.shared_precision, prior.specific_precisions, weights)

    def regression(
        self,
        shared: Precision,
        specific: Sequence[Precision],
        weights: Sequence[Array] | None = None,
    ) -> "Regression":
        """Return the regression with these prior precisions of the loadings."""
        parts, rank = self.eliminated(specific), self.design.shared_rank
        precision = np.tile(_ridge(shared, rank), (self.genes, 1, 1))
        target = np.zeros((self.genes, rank))
        for study, part in enumerate(parts):
            rows = slice(None) if len(part.genes) == self.genes else part.genes
            if weights is None:
                precision[rows] += part.gram
                target[rows] += part.products
            else:
                precision[rows] += part.gram * weights[study][:, None, None]
                target[rows] += part.products * weights[study][:, None]
        return Regression(parts, precision, target)


@dataclass(frozen=True)
class Regression:
    """A block's loadings: the shared ones have the covariance σ² times `precision`'s inverse."""

    parts: Sequence[Eliminated]
    precision: Array
    target: Array

    @cached_property
    def shared(self) -> Array:
        return np.linalg.solve(self.precision, self.target[..., None])[..., 0]

    @cached_property
    def specific(self) -> list[Array]:
        return [part.specific(self.shared) for part in self.parts]

    def loadings(self, study: int) -> Array:
        """Return the loadings of the genes that a study has, the shared ones first."""
        return np.hstack([self.shared[self.parts[study].genes], self.specific[study]])

    def residual_squares(self) -> list[Array]:
        return [
            residual_squares(part.equations, self.loadings(study))
            for study, part in enumerate(self.parts)
        ]

    def penalised_squares(self) -> list[Array]:
        """These add up to the residual squares plus the prior's penalty on the loadings."""
        return [
            part.squares - np.einsum("jk,jk->j", part.products, self.shared[part.genes])
            for part in self.parts
        ]

    def shared_covariance(self, noise: Array) -> Array:
        return np.linalg.inv(self.precision) * noise[:, None, None]

    def covariance(self, study: int, shared_covariance: Array, own_noise: Array) -> Array:
        """Return the covariance of `loadings`, given the noise of the genes that the study has."""
        part = self.parts[study]
        shared = shared_covariance[part.genes]
        across = -part.coupling @ shared
        own = part.inverse * own_noise[:, None, None] - across @ part.coupling.mT
        return np.block([[shared, across.mT], [across, own]])

    def errors(self, noise: Array, own_noise: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The variance of a shared loading and of a study's own, averaged over the factors."""
        covariance = self.shared_covariance(noise)
        shared = np.einsum("jkk->j", covariance) / max(1, covariance.shape[1])
        return shared, [self._specific_error(s, covariance, v) for s, v in enumerate(own_noise)]

    def _specific_error(self, study: int, shared_covariance: Array, own_noise: Array) -> Array:
        part = self.parts[study]
        error = np.einsum("jkk->j", part.inverse) * own_noise
        if is_coupled(part):
            error += np.sum(part.coupling @ shared_covariance[part.genes] * part.coupling, (1, 2))
        return error / max(1, part.alone.shape[1])


def is_coupled(part: Eliminated) -> bool:
    """Over all of a study's samples its shared and specific scores are orthogonal, to rounding."""
    return bool(np.abs(part.coupling).max(initial=0) > 1e-6)


def residual_squares(equations: NormalEquations, loadings: Array) -> Array:
    change = times(equations.gram, loadings) - 2 * equations.products
    return np.maximum(equations.squares + np.einsum("jk,jk->j", loadings, change), 0)


def _ridge(precision: Precision, rank: int) -> Array:
    """Never quite 0, since a gene may have fewer values than there are factors."""
    return precision if isinstance(precision, np.ndarray) else max(precision, 1e-6) * np.eye(rank)
