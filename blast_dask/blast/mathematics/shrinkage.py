"""Empirical Bayes for a misfit that is seen with noise of known variance, and has heavy tails."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from blast_dask.linalg.dense import Array

# The prior mixes normals whose variances are these multiples of the typical one.
_SCALES = np.array([0, 0.3, 1, 3, 10, 30, 300])
# The typical variance is at least this share of the noise, so that a rare misfit can be found.
_LEAST_TYPICAL = 0.05
# No scale is ruled out, since a sample of pairs misses the rare ones, such as paralogues.
_LEAST_SHARE = 1e-5
_DOUBT = 0.02
_STEPS, _STEPS_WITH_DOUBT = 20, 50
TERMS = 4
PARAMETERS = TERMS + len(_SCALES)


class Discrepancy(NamedTuple):
    """This is a misfit plus `noise`. The misfit's typical variance is a weighted sum of `terms`."""

    seen: Array
    noise: Array
    terms: Sequence[Array]


def fitted_prior(discrepancy: Discrepancy, doubtful: bool = False) -> Array:
    """Return the weights of the terms, and then the shares of the scales. NaN is left out.

    Where hardly any misfit shows, or if `doubtful`, some further entries are taken to have none.
    That keeps a prior which is 0 but for chance from widening the model's intervals.
    """
    seen, noise, terms = discrepancy
    table = np.stack([each.ravel() for each in np.broadcast_arrays(seen, noise, *terms)])
    seen, noise, *terms = table.compress(np.isfinite(table).all(axis=0), axis=1)
    prior = np.zeros(PARAMETERS)
    shares = np.full(len(_SCALES), 1 / len(_SCALES))
    if len(seen):
        prior[: len(terms)] = nnls(np.stack(terms, axis=1), seen**2 - noise)[0]
        likelihood = _likelihood(Discrepancy(seen, noise, terms), prior, np.float32)[0]
        shown = np.mean(prior[: len(terms)] @ terms) / np.mean(noise)
        doubt = _DOUBT * (1 if doubtful else np.clip(2 - shown / _LEAST_TYPICAL * 2, 0, 1))
        for step in range(_STEPS_WITH_DOUBT if doubt else _STEPS):
            gain = likelihood @ (1 / (shares.astype(np.float32) @ likelihood)) / len(seen)
            gain[0] += doubt / shares[0]
            # Steps of EM that are twice as long, after the first few, get there in half the time.
            shares = shares * gain ** (1 + (step > 4))
            shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
    prior[TERMS:] = shares
    return prior


def posterior(discrepancy: Discrepancy, prior: Array, wary: bool = False) -> tuple[Array, Array]:
    """Return the mean and the variance of each misfit. Both are 0 where it was not seen.

    Shrinking by s saves the share s of the noise. If `wary`, only s² is counted on.
    """
    seen, noise, _ = discrepancy
    likelihood, left = _likelihood(discrepancy, prior)
    likelihood *= prior[TERMS:].reshape(-1, *[1] * seen.ndim)
    total = likelihood.sum(axis=0)
    likelihood *= left
    shrinkage = likelihood.sum(axis=0) / total
    spread = np.einsum("s...,s...->...", likelihood, left) / total - shrinkage**2
    variance = (1 - shrinkage ** (1 + wary)) * noise + np.maximum(spread, 0) * seen**2
    return np.nan_to_num((1 - shrinkage) * seen), np.nan_to_num(variance)


def _likelihood(discrepancy: Discrepancy, prior: Array, dtype: type = float) -> tuple[Array, Array]:
    """Return, for each scale, the likelihood and the share of the variance that is noise."""
    seen, noise, terms = discrepancy
    typical = sum(weight * term for weight, term in zip(prior, terms, strict=False))
    ratio = np.maximum(typical, 0) / noise + _LEAST_TYPICAL
    left = 1 / (1 + np.multiply.outer(_SCALES, ratio, dtype=dtype))
    # It is relative to the widest scale's, so that it cannot vanish in all of them.
    likelihood = np.exp((left - left[-1]) * np.asarray(-0.5 * seen**2 / noise, dtype))
    likelihood *= np.sqrt(left)
    return likelihood, left
