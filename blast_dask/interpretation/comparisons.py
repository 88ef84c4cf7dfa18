"""From a model and its rows to the lines of the table: over all studies, and in each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.interpretation.designs import Comparison
from blast_dask.interpretation.models import Estimate, Model
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.linalg.dense import Array
from blast_dask.statistics.meta_analysis import RandomEffects

POOLED, ALL_STUDIES = "all", "all studies"
_MOST_NAMED_STUDIES = 12
_RANDOM = ("random_effect", "random_lower", "random_upper", "random_p_value", "i_squared")
_COLUMNS = (
    *("program", "trait", "term", "study", "effect", "lower", "upper", "p_value", "q_value"),
    *("heterogeneity_p_value", "samples", "standard_error", "hazard_ratio", *_RANDOM),
    *("fold_change", "events", "trait_p_value", "trait_q_value", "informed_by", "caution"),
    *("explained", "mean_score"),
)


def study_label(name: str) -> str:
    return f"{name} (the study)" if name == POOLED else name


def rows_of(model: Model, comparison: Comparison, table: ScoreTable) -> pd.DataFrame | None:
    """Return the rows without q-values, or None if nothing can be tested."""
    units, by_study, _ = comparison
    parts = {} if by_study is None else by_study.by_stratum()
    with single_threaded_blas():
        pooled, *own = model.estimates([units, *parts.values()])
        lines = {(POOLED, term): _numbers(estimate) for term, estimate in pooled.items()}
        for term, described in _sources(model, comparison, table.studies).items():
            lines.get((POOLED, term), {}).update(described)
        # Studies that share donors are not independent, which both of these tests assume.
        if units is by_study:
            differ = model.heterogeneity(units, own)
            for term in pooled:
                estimates = [each[term] for each in own if term in each]
                lines[POOLED, term] |= {"heterogeneity_p_value": differ} | _random(estimates)
    for line in lines.values():
        line["mean_score"] = units.scores.mean(axis=0)
    for at, each in zip(parts, own, strict=True):
        name = table.studies[at]
        for term, estimate in each.items():
            lines[study_label(name), term] = _numbers(estimate) | {"informed_by": name}
    if not lines:
        return None
    shared: dict[str, Any] = {"program": table.programs, "trait": model.trait.name, "caution": ""}
    full = [shared | line | {"term": term, "study": study} for (study, term), line in lines.items()]
    count = len(table.programs)
    columns = {
        name: np.stack([np.broadcast_to(line.get(name, np.nan), count) for line in full], 1).ravel()
        for name in _COLUMNS
    }
    return pd.DataFrame(columns)


def _sources(
    model: Model, comparison: Comparison, studies: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """For each term over all studies, say how many samples informed it, and which studies."""
    units, by_study, _ = comparison
    marks, found = model.informing(units), {}
    own = marks if by_study is None or by_study is units else model.informing(by_study)
    for term, used in marks.items():
        places = by_study.strata[own.get(term, ...)] if by_study else comparison.studies
        names = [studies[int(at)] for at in np.unique(places)]
        words = ", ".join(names)
        if len(names) == len(studies):
            words = ALL_STUDIES
        elif len(names) > _MOST_NAMED_STUDIES:
            words = f"{len(names):,} of {len(studies):,} studies"
        found[term] = {"samples": int(used.sum()), "informed_by": words}
    return found


def _numbers(estimate: Estimate) -> dict[str, Any]:
    effect = estimate.effect
    lower, upper = effect.interval
    numbers = {"effect": effect.estimate, "lower": lower, "upper": upper, "p_value": effect.p_value}
    return numbers | {"samples": effect.samples, "standard_error": effect.error} | estimate.columns


def _random(estimates: Sequence[Estimate]) -> dict[str, Array]:
    if len(estimates) < 2:
        return {}
    found = RandomEffects.of([each.effect for each in estimates])
    numbers = found.mean.estimate, *found.mean.interval, found.mean.p_value, found.i_squared
    return dict(zip(_RANDOM, numbers, strict=True))
