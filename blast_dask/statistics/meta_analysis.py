"""Random effects over the studies' own estimates, by REML with Knapp and Hartung's interval.

Arrays are studies by programs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from blast_dask.linalg.dense import Array
from blast_dask.statistics.regression import Effect

_GRID, _BISECTIONS = 80, 45


@dataclass(frozen=True)
class RandomEffects:
    """Each program has its own, which is NaN unless two studies have an estimate.

    Attributes
    ----------
    i_squared
        The share of the estimates' variance that is due to real differences between studies.
    heterogeneity
        The p-value of Cochran's Q.
    """

    mean: Effect
    i_squared: Array
    heterogeneity: Array

    @classmethod
    @np.errstate(divide="ignore", invalid="ignore")
    def of(cls, effects: Sequence[Effect]) -> "RandomEffects":
        errors = np.array([each.error for each in effects])
        known = np.isfinite(errors) & (errors > 0)
        estimates = np.where(known, [each.estimate for each in effects], 0)
        variances = np.where(known, errors**2, np.inf)
        dof = np.where(known.sum(axis=0) > 1, known.sum(axis=0) - 1, np.nan)
        between = _between_variance(estimates, variances)
        weights, mean, squares = _weighted(estimates, variances + between)
        # Studies that agree by chance must not make the mean surer than their own errors allow.
        factor = np.maximum(np.sum(weights * squares, axis=0) / dof, 1)
        error = np.sqrt(factor / weights.sum(axis=0))
        samples = sum(each.samples for each in effects)
        weights, _, squares = _weighted(estimates, variances)
        typical = dof / _trace(weights)
        return cls(
            Effect(np.where(dof > 0, mean, np.nan), error, dof, samples),
            between / (between + typical),
            scipy.stats.chi2.sf(np.sum(weights * squares, axis=0), dof),
        )


def _weighted(estimates: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Return the weights, the weighted mean, and the squared distances from it."""
    weights = 1 / variances
    mean = np.sum(weights * estimates, axis=0) / weights.sum(axis=0)
    return weights, mean, (estimates - mean) ** 2


def _trace(weights: Array) -> Array:
    return weights.sum(axis=0) - np.sum(weights**2, axis=0) / weights.sum(axis=0)


def _between_variance(estimates: Array, variances: Array) -> Array:
    """The likelihood of τ² can have two peaks. A grid finds the higher, and bisection its top."""

    def deviance(between: Array) -> Array:
        weights, _, squares = _weighted(estimates, variances + between)
        logs = np.log(np.where(weights > 0, weights, 1))
        return np.sum(weights * squares - logs, axis=0) + np.log(weights.sum(axis=0))

    least = variances.min(axis=0)
    grid = np.geomspace(1e-4 * least, least + 2 * np.ptp(estimates, axis=0) ** 2, _GRID)
    grid[0] = 0
    best, programs = np.argmin(list(map(deviance, grid)), axis=0), np.arange(len(least))
    low, high = (grid[np.clip(best + step, 0, _GRID - 1), programs] for step in (-1, 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        weights, _, squares = _weighted(estimates, variances + middle)
        rises = np.sum(weights**2 * squares, axis=0) > _trace(weights)
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return low
