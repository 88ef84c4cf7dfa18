"""How strongly each study has each program, and whether that is more than chance."""

from dataclasses import dataclass

import numpy as np

from blast_dask.model.linalg import Matrix, pseudo_inverse, row_norms

DRAWS = 1000
# With more samples than this, the bootstrap's law is as good as a gamma with its two moments.
_MOST_WEIGHTED_SAMPLES = 500
# Weak programs that are blends of unrelated ones from different studies stay under this.
_LEAST_AGREEMENT = 0.4
_MOST_OVERFIT, _LARGEST_OWN_SHARE = 0.8, 0.9


@dataclass(frozen=True)
class ScoreVariance:
    """One study's scores X, and the mean square that noise alone would give them.

    `strengths` are ‖L‖² for the whitened loadings, on this many `genes`.
    """

    scores: Matrix
    floor: Matrix
    strengths: Matrix
    genes: int

    def estimate(self) -> Matrix:
        return np.maximum(row_norms(self.scores.T.astype(float)) / len(self.scores) - self.floor, 0)

    def leak(self) -> Matrix:
        """The variance that the error of the rotation moves between this program and the others.

        Each pair of programs is turned by about 1/√p. No number of samples averages that away.
        """
        parts = self.estimate() * self.strengths
        return np.asarray((parts.sum() - parts) / (self.strengths * self.genes))

    def draws(self, random: np.random.Generator) -> Matrix:
        """A Bayesian bootstrap of the samples, as draws by programs."""
        squares = np.square(self.scores, dtype=float)
        samples = len(squares)
        if samples <= _MOST_WEIGHTED_SAMPLES:
            weights = random.standard_exponential((DRAWS, samples))
            means = weights @ squares / weights.sum(axis=1, keepdims=True)
        else:
            mean = np.maximum(squares.mean(axis=0), 1e-100)
            shape = mean**2 * (samples + 1) / np.maximum(squares.var(axis=0), 1e-12 * mean**2)
            means = random.gamma(shape, mean / shape, (DRAWS, len(mean)))
        return np.asarray(np.maximum(means - self.floor, 0))


@dataclass(frozen=True)
class Bounds:
    """The two ends of a study's bootstrap intervals: of its variance, and of that over another."""

    variance: Matrix
    ratio: Matrix

    @classmethod
    def of(cls, draws: Matrix, leak: Matrix, strongest: Matrix, level: float) -> "Bounds":
        """A leak can make an absent program look present, so the lower ratio allows for it."""
        ends, unit = [(1 - level) / 2, (1 + level) / 2], np.maximum(strongest, 1e-100)
        lower = np.quantile(np.maximum(draws - leak, 0) / unit, ends[0], axis=0)
        ratio = np.stack([lower, np.quantile(draws / unit, ends[1], axis=0)])
        return cls(np.quantile(draws, ends, axis=0), ratio)


def after_scaling(ends: Matrix, variance: Matrix, loadings: Matrix) -> Matrix:
    """The ends of a variance's interval, had the genes been scaled again in each draw.

    More of a program also widens its genes' spread, and scaling by that takes part of it back.
    """
    squares = loadings**2
    typical = np.sum(squares**2, axis=0) / np.maximum(squares.sum(axis=0), 1e-100)
    typical = np.minimum(typical, _LARGEST_OWN_SHARE / np.maximum(variance, 1e-100))
    return np.asarray(ends / (1 + typical * (ends - variance)))


def overfit_gains(residual: float, singular_squares: Matrix, genes: int) -> Matrix:
    """A singular vector leans towards the noise that it was fitted to, the more so if weak."""
    return np.asarray(1 / (1 - np.minimum(genes * residual / singular_squares, _MOST_OVERFIT)))


def fitted_floor(residual: float, singular_squares: Matrix, dual: Matrix, genes: int) -> Matrix:
    """What a study with this residual mean square gets from noise in the scores T B."""
    gains = overfit_gains(residual, singular_squares, genes)
    return np.asarray(residual / genes * row_norms(dual.T * gains))


def agreement(own_squares: Matrix, overlaps: Matrix, total_squares: Matrix) -> Matrix:
    """The cosine of a study's evidence o and the rest O − o, from ‖o‖², o'O and ‖O‖².

    It is NaN where there is nothing to compare, as with one study.
    """
    rest = total_squares - 2 * overlaps + own_squares
    usable = (rest > 1e-9 * total_squares) & (own_squares > 0)
    cosine = (overlaps - own_squares) / np.sqrt(np.where(usable, own_squares * rest, np.nan))
    return np.asarray(np.clip(cosine, -1, 1))


def partial_agreement(own_squares: Matrix, overlaps: Matrix, loading_gram: Matrix) -> Matrix:
    """The cosine of a new study's evidence o and the loadings L, from ‖o‖², o'L and L'L.

    What the other programs' loadings explain is taken out of both. Two similar programs could
    otherwise agree with any data, by large scores that cancel.
    """
    lengths = np.where(np.diag(loading_gram) > 0, np.diag(loading_gram), np.nan)
    along = overlaps**2 / lengths
    own_part = along / (lengths * np.diag(pseudo_inverse(loading_gram)))
    whole = own_part + np.maximum(own_squares - along, 0)
    return np.asarray(np.sqrt(own_part / np.where(whole > 0, whole, np.nan)))


def status(ratio: Matrix, agreements: Matrix, threshold: float) -> Matrix:
    """From the lower and upper ends of the ratio to the strongest study."""
    active = (ratio[0] > threshold) & (agreements > _LEAST_AGREEMENT)
    return np.select([active, ratio[1] < threshold], ["active", "absent"], "unsure").astype(object)
