"""Cox's model with Efron's rule for ties, at a cost that does not grow with the strata."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from blast_dask.linalg.dense import Array
from blast_dask.statistics.design import independent_columns
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.regression import Effect, generalised_inverse

_MOST_STEPS, _SETTLED = 60, 1e-9
# Log hazards may lie this far below their stratum's highest before the exponential underflows.
_WIDEST_SPAN = 600
# Wald's statistic is about that of the likelihood ratio, but goes to 0 for an infinite coefficient.
_WALD_COLLAPSE = 0.01


def log_hazard_ratios(
    times: Array, events: Array, scores: Array, adjusting: Array, strata: Levels
) -> tuple[Effect, Array] | None:
    """Fit each program alone, beside the `adjusting` columns; None if the events are too few.

    The p-values beside the effects are Wald's. If a program's scores order the events perfectly,
    its effect is infinite and has no error, and its p-value is that of the likelihood ratio.
    """
    # A sample that leaves before the first event of its stratum is never compared with another.
    first = np.full(strata.count, np.inf)
    np.minimum.at(first, strata.codes[events], times[events])
    samples, kept = len(times), np.lexsort((-times, strata.codes))
    kept = kept[(times >= first[strata.codes])[kept]]
    times, events, strata = times[kept], events[kept], Levels.of(strata.codes[kept])
    if events.sum() < 2 or len(times) - strata.count < 2:
        return None
    adjusting = strata.centred(adjusting[kept])
    adjusting = adjusting[:, independent_columns(adjusting)]
    if min(events.sum(), len(times) - strata.count) <= 1 + adjusting.shape[1]:
        return None
    adjusting /= adjusting.std(axis=0)
    risks = _RiskSets.of(times, events, strata)
    without = risks.maximum(adjusting)
    estimates, errors, ratios = np.full((3, scores.shape[1]), np.nan)
    for program, own in enumerate(strata.centred(scores[kept]).T):
        if not independent_columns(np.column_stack([adjusting, own]))[-1]:
            continue
        found = risks.maximum(np.column_stack([adjusting, own / own.std()]))
        slope, variance = found.slopes[-1], found.covariance[-1, -1]
        ratio = 2 * (found.likelihood - without.likelihood)
        if ratio > 1 and (not found.is_settled or slope**2 < _WALD_COLLAPSE * ratio * variance):
            estimates[program], ratios[program] = np.copysign(np.inf, slope), ratio
        elif found.is_settled and variance > 0:
            estimates[program], errors[program] = slope / own.std(), np.sqrt(variance) / own.std()
    effect = Effect(estimates, errors, np.inf, samples)
    return effect, np.where(np.isinf(estimates), scipy.stats.chi2.sf(ratios, 1), effect.p_value)


class _Maximum(NamedTuple):
    slopes: Array
    covariance: Array
    likelihood: float
    is_settled: bool


@dataclass(frozen=True)
class _RiskSets:
    """The samples are sorted by stratum, and within it from the last time to the first.

    Attributes
    ----------
    ties
        The samples that share a stratum and a time.
    shares
        For each event, the share of its tie's events that Efron's rule takes to be over.
    """

    events: Array
    strata: Levels
    ties: Levels
    tie_strata: Array
    shares: Array

    @classmethod
    def of(cls, times: Array, events: Array, strata: Levels) -> "_RiskSets":
        ties = Levels.of(strata.codes, -times)
        own = ties.codes[events]
        shares = (np.arange(len(own)) - np.searchsorted(own, own)) / np.bincount(own)[own]
        return cls(events, strata, ties, ties.first(strata.codes), shares)

    def maximum(self, design: Array) -> _Maximum:
        """Climb the partial likelihood by Newton's method, and halve a step that overshoots."""
        slopes = np.zeros(design.shape[1])
        best, gradient, information = self._derivatives(design, np.zeros(len(design)))
        for _ in range(_MOST_STEPS):
            covariance = generalised_inverse(information)[0]
            step = covariance @ gradient
            if gradient @ step < _SETTLED:
                return _Maximum(slopes + step, covariance, best, True)
            for _ in range(_MOST_STEPS):
                logs = self._log_hazards(design @ (slopes + step))
                is_safe = logs.min() > -_WIDEST_SPAN
                if is_safe and (reached := self._derivatives(design, logs))[0] >= best:
                    break
                step /= 2
            else:
                break
            slopes, (best, gradient, information) = slopes + step, reached
        return _Maximum(slopes, covariance, best, False)

    def _log_hazards(self, linear: Array) -> Array:
        starts = np.cumsum(self.strata.sizes) - self.strata.sizes
        return np.asarray(linear - np.maximum.reduceat(linear, starts)[self.strata.codes])

    def _derivatives(self, design: Array, logs: Array) -> tuple[float, Array, Array]:
        """Return the log likelihood, its gradient and the information."""
        events, ties, hazards = self.events, self.ties, np.exp(logs)
        weighted, own = np.column_stack([hazards, hazards[:, None] * design]), ties.codes[events]
        at_risk = _running_sums(ties.indicators @ weighted, self.tie_strata)
        tied = ties.indicators @ (weighted * events[:, None])
        sums = at_risk[own] - self.shares[:, None] * tied[own]
        totals, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
        jumps, spared = (np.bincount(own, top / totals, ties.count) for top in (1, self.shares))
        baseline = _running_sums(jumps[::-1], self.tie_strata[::-1])[::-1]
        expected = hazards * (baseline[ties.codes] - events * spared[ties.codes])
        information = (design.T * expected) @ design - means.T @ means
        return logs[events].sum() - np.log(totals).sum(), (events - expected) @ design, information


def _running_sums(values: Array, strata: Array) -> Array:
    """Restart in each stratum. Differences of one running sum would lose the small hazards."""
    sums, reach = values.copy(), 1
    while len(rows := np.flatnonzero(strata[reach:] == strata[:-reach])):
        sums[rows + reach] += sums[rows]
        reach *= 2
    return sums


def kaplan_meier(times: Array, events: Array) -> tuple[Array, Array]:
    """Return the times at which the curve steps, from 0 to the last, and its height after each."""
    steps, deaths = np.unique(times[events], return_counts=True)
    at_risk = len(times) - np.searchsorted(np.sort(times), steps)
    heights = np.r_[1.0, np.cumprod(1 - deaths / at_risk)]
    return np.r_[0, steps, times.max()], np.r_[heights, heights[-1]]
