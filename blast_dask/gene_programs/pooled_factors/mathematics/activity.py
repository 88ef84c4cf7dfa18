"""How strongly each study has each program, and whether that is more than chance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.sizes import SIZES

DRAWS = 1000
# Weak programs that are blends of unrelated ones stay under the first. A new study needs less,
# since it has had no part in the loadings.
LEAST_AGREEMENT, LEAST_AGREEMENT_IF_NEW = 0.3, 0.2
_LEAST_AGREEMENT_IF_WEAK = 0.65
# Over the root of the number of genes, this is more than noise reaches.
_NOISE_AGREEMENT = 4
# With fewer degrees of freedom, a bootstrap does not see how much a variance could differ.
_FEWEST_FOR_BOOTSTRAP = 12
_MOST_OVERFIT, _LARGEST_OWN_SHARE = 0.8, 0.9


@dataclass(frozen=True)
class ScoreVariance:
    """This holds one study's scores X, and the mean square that noise alone would give them.

    `strengths` are ‖L‖² for the whitened loadings, on this many `genes`. `dof` counts the samples
    that centring and covariates leave free.
    """

    scores: Array
    floor: Array
    strengths: Array
    genes: int
    dof: int

    def estimate(self) -> Array:
        return np.maximum(
            squared_norms(self.scores.T.astype(float)) / len(self.scores) - self.floor, 0
        )

    def leak(self) -> Array:
        """Return the variance that the error of the rotation moves between the programs.

        Each pair of programs is rotated by about 1/√p. No number of samples averages that away.
        """
        parts = self.estimate() * self.strengths
        return np.asarray((parts.sum() - parts) / (self.strengths * self.genes))

    def draws(self, random: np.random.Generator) -> Array:
        """Draw a Bayesian bootstrap of the samples, as draws by programs."""
        squares = np.square(self.scores, dtype=float)
        samples = len(squares)
        if samples <= SIZES.most_bootstrapped_samples:
            weights = random.standard_exponential((DRAWS, samples))
            # Sorted, so that the order of the samples changes nothing.
            means = (
                weights
                @ squares[np.argsort(squares.sum(axis=1))]
                / weights.sum(axis=1, keepdims=True)
            )
        else:
            mean = np.maximum(squares.mean(axis=0), 1e-100)
            shape = mean**2 * (samples + 1) / np.maximum(squares.var(axis=0), 1e-12 * mean**2)
            means = random.gamma(shape, mean / shape, (DRAWS, len(mean)))
        if self.dof < _FEWEST_FOR_BOOTSTRAP:
            means *= samples / random.chisquare(self.dof, (DRAWS, 1))
        return np.asarray(np.maximum(means - self.floor, 0))


@dataclass(frozen=True)
class Reference:
    """A study is measured against this, for each program.

    Attributes
    ----------
    draws
        Of the variance in the study where it is strongest; or only that variance.
    by_chance
        The variance that a study can show without having the program.
    least_agreement
        What a study needs above that variance.
    """

    draws: Array
    by_chance: Array
    least_agreement: float

    @classmethod
    def of(
        cls, variances: Array, sizes: Sequence[int], lengths: Array, genes: int, agreement: float
    ) -> "Reference":
        """Make it from the variances as studies by programs, and ‖L‖² of the whitened loadings.

        Among few samples a program correlates by chance with each of the others, and takes in some
        of their loadings. Any study with those then seems to have a little of it. That matters
        less the further the program stands above the noise.
        """
        strongest, samples = variances.max(axis=0), sum(sizes)
        carriers = np.array(sizes) @ variances / np.maximum(strongest, 1e-100)
        edge = (math.sqrt(samples) + math.sqrt(genes)) ** 2
        share = np.minimum(
            len(lengths) / np.maximum(carriers, 1), edge / (samples * lengths + genes)
        )
        least = np.clip(_NOISE_AGREEMENT / math.sqrt(genes), agreement, _LEAST_AGREEMENT_IF_WEAK)
        return cls(strongest, share * strongest, least)

    def agrees(self, agreements: Array, variances: Array) -> Array:
        bars = np.where(variances < self.by_chance, _LEAST_AGREEMENT_IF_WEAK, self.least_agreement)
        return np.asarray(agreements > bars)


@dataclass(frozen=True)
class Bounds:
    """These are the ends of the bootstrap intervals of a study's variance, and of its ratio."""

    variance: Array
    ratio: Array

    @classmethod
    def of(cls, draws: Array, leak: Array, strongest: Array, level: float) -> "Bounds":
        """A leak can make an absent program look present, so the lower ratio allows for it."""
        ends, unit = [(1 - level) / 2, (1 + level) / 2], np.maximum(strongest, 1e-100)
        lower = np.quantile(np.maximum(draws - leak, 0) / unit, ends[0], axis=0)
        ratio = np.stack([lower, np.quantile(draws / unit, ends[1], axis=0)])
        return cls(np.quantile(draws, ends, axis=0), ratio)


def after_scaling(ends: Array, variance: Array, loadings: Array) -> Array:
    """Return the ends of a variance's interval, had the genes been scaled again in each draw.

    More of a program also widens its genes' spread, and scaling by that takes part of it back.
    """
    squares = loadings**2
    typical = np.sum(squares**2, axis=0) / np.maximum(squares.sum(axis=0), 1e-100)
    typical = np.minimum(typical, _LARGEST_OWN_SHARE / np.maximum(variance, 1e-100))
    return np.asarray(ends / (1 + typical * (ends - variance)))


def overfit_gains(residual: float, singular_squares: Array, genes: int) -> Array:
    """A singular vector leans towards the noise that it was fitted to, the more so if weak."""
    return np.asarray(1 / (1 - np.minimum(genes * residual / singular_squares, _MOST_OVERFIT)))


def fitted_floor(residual: float, singular_squares: Array, dual: Array, genes: int) -> Array:
    """Return what a study with this residual mean square gets from noise in the scores T B."""
    gains = overfit_gains(residual, singular_squares, genes)
    return np.asarray(residual / genes * squared_norms(dual.T * gains))


def status(ratio: Array, agrees: Array, threshold: float) -> Array:
    """Judge by the lower and upper ends of the ratio to the strongest study."""
    active = (ratio[0] > threshold) & agrees
    return np.select([active, ratio[1] < threshold], ["active", "absent"], "unsure").astype(object)
