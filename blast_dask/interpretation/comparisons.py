"""From a model and its rows to the lines of the table: over all studies, and in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.interpretation.models import Hazards, Model
from blast_dask.interpretation.units import Units
from blast_dask.linalg.dense import Array
from blast_dask.statistics.meta_analysis import RandomEffects
from blast_dask.statistics.regression import Effect

POOLED = "all"
_RANDOM = ("random_effect", "random_lower", "random_upper", "random_p_value", "i_squared")
_COLUMNS = (
    *("program", "trait", "term", "study", "effect", "lower", "upper", "p_value", "q_value"),
    *("heterogeneity_p_value", "samples", "standard_error", "hazard_ratio", *_RANDOM, "explained"),
)


@dataclass(frozen=True)
class Comparison:
    """The rows for the test over all studies, and for those within each.

    They are the same rows unless a donor is in several studies. If whole studies are compared,
    `by_study` is None.
    """

    pooled: Units
    by_study: Units | None


def study_label(name: str) -> str:
    return f"{name} (the study)" if name == POOLED else name


def rows_of(
    model: Model, comparison: Comparison, programs: Array, studies: Sequence[str] | None
) -> pd.DataFrame | None:
    """Without q-values; None if nothing can be tested. Without `studies`, only the pooled rows."""
    with single_threaded_blas():
        pooled, own = model.effects(comparison.pooled), dict[str, dict[str, Effect]]()
        lines = {(POOLED, term): _numbers(effect) for term, effect in pooled.items()}
        if studies is not None and comparison.by_study is not None:
            parts = comparison.by_study.by_stratum().items()
            own = {study_label(studies[at]): model.effects(part) for at, part in parts}
        # Studies that share donors are not independent, which both of these tests assume.
        if own and comparison.pooled is comparison.by_study:
            differ = model.heterogeneity(comparison.pooled, list(own.values()))
            for term in pooled:
                estimates = [each[term] for each in own.values() if term in each]
                lines[POOLED, term] |= {"heterogeneity_p_value": differ} | _random(estimates)
    lines |= {(study, term): _numbers(e) for study, each in own.items() for term, e in each.items()}
    if not lines:
        return None
    described: list[dict[str, Any]] = [
        numbers | {"program": programs, "trait": model.trait.name, "term": term, "study": study}
        for (study, term), numbers in lines.items()
    ]
    by_program = {
        name: np.stack(
            [np.broadcast_to(line.get(name, np.nan), len(programs)) for line in described], 1
        )
        for name in _COLUMNS
    }
    table = pd.DataFrame({name: values.ravel() for name, values in by_program.items()})
    if isinstance(model, Hazards):
        with np.errstate(over="ignore"):
            table = table.assign(hazard_ratio=np.exp(table["effect"]), explained=np.nan)
    return table.sort_values("program", kind="stable", ignore_index=True)


def _numbers(effect: Effect) -> dict[str, Any]:
    lower, upper = effect.interval
    return {
        "effect": effect.estimate,
        "lower": lower,
        "upper": upper,
        "p_value": effect.p_value,
        "samples": effect.samples,
        "standard_error": effect.error,
        "explained": effect.explained,
    }


def _random(estimates: Sequence[Effect]) -> dict[str, Array]:
    if len(estimates) < 2:
        return {}
    found = RandomEffects.of(estimates)
    numbers = found.mean.estimate, *found.mean.interval, found.mean.p_value, found.i_squared
    return dict(zip(_RANDOM, numbers, strict=True))
