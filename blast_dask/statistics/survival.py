"""Cox's model with Efron's ties, and Kaplan-Meier curves. statsmodels is slow to import."""

from typing import Any

import numpy as np

from blast_dask.linalg.dense import Array, pseudo_inverse
from blast_dask.statistics.design import independent_columns
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.regression import Effect

_MOST_STEPS, _SETTLED = 60, 1e-9


def log_hazard_ratios(
    times: Array, events: Array, scores: Array, adjusting: Array, strata: Levels
) -> Effect | None:
    """Of each program alone, beside the `adjusting` columns. None if the events are too few."""
    from statsmodels.duration.hazard_regression import PHReg

    # A sample that leaves before the first event of its stratum is never compared with another.
    first = np.full(strata.count, np.inf)
    np.minimum.at(first, strata.codes[events], times[events])
    samples, kept = len(times), times >= first[strata.codes]
    times, events, strata = times[kept], events[kept], Levels.of(strata.codes[kept])
    if events.sum() < 2 or len(times) - strata.count < 2:
        return None
    adjusting = strata.centred(adjusting[kept])
    adjusting = adjusting[:, independent_columns(adjusting)]
    if min(events.sum(), len(times) - strata.count) <= 1 + adjusting.shape[1]:
        return None
    found = np.full((2, scores.shape[1]), np.nan)
    for program, own in enumerate(strata.centred(scores[kept]).T):
        design = np.column_stack([adjusting, own])
        if independent_columns(design)[-1]:
            spread = design.std(axis=0)
            model = PHReg(times, design / spread, events, strata=strata.codes, ties="efron")
            found[:, program] = _last_coefficient(model, len(spread)) / spread[-1]
    return Effect(found[0], found[1], np.inf, samples)


@np.errstate(over="ignore", divide="ignore", invalid="ignore")
def _last_coefficient(model: Any, count: int) -> Array:
    """With its standard error, by Newton's method.

    `PHReg.fit` neither halves a step that overshoots, nor settles if a level has no event.
    """
    slopes = np.zeros(count)
    best = model.loglike(slopes)
    for _ in range(_MOST_STEPS):
        covariance, gradient = pseudo_inverse(-model.hessian(slopes)), model.score(slopes)
        step = covariance @ gradient
        if gradient @ step < _SETTLED:
            return np.array([slopes[-1] + step[-1], np.sqrt(covariance[-1, -1]) or np.nan])
        for _ in range(_MOST_STEPS):
            if best <= (reached := model.loglike(slopes + step)) < np.inf:
                break
            step /= 2
        else:
            break
        slopes, best = slopes + step, reached
    return np.full(2, np.nan)


def kaplan_meier(times: Array, events: Array) -> tuple[Array, Array]:
    """The times at which the curve steps, from 0 to the last, and its height after each."""
    from statsmodels.duration.survfunc import SurvfuncRight

    with np.errstate(divide="ignore", invalid="ignore"):
        curve = SurvfuncRight(times, events.astype(int))
    heights = np.r_[1.0, curve.surv_prob]
    return np.r_[0, curve.surv_times, times.max()], np.r_[heights, heights[-1]]
