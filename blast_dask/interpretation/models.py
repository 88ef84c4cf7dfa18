"""The two models of `associate`: least squares for a trait, and Cox's model for survival."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blast_dask.engine.graphs.execution import Executor
from blast_dask.interpretation.units import Units
from blast_dask.linalg.dense import Array, pseudo_inverse
from blast_dask.sizes import SIZES
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.meta_analysis import RandomEffects
from blast_dask.statistics.regression import BlockSums, Effect, Regression
from blast_dask.statistics.survival import log_hazard_ratios
from blast_dask.studies.traits import Trait

# In Cox's model a category with more levels gets a baseline hazard for each, and no slopes.
_MOST_COX_LEVELS = 30
_PROGRAMS_IN_A_TASK = 4
# A smaller share, which may even be below 0, counts as this in a fold change.
_LEAST_SHARE = 1e-3


class Estimate(NamedTuple):
    """One term's effect, with the model's own columns of the table."""

    effect: Effect
    columns: dict[str, Any]


Estimates: TypeAlias = dict[str, Estimate]


@dataclass(frozen=True)
class LeastSquares:
    """Scores on a trait, which is the first of the units' traits."""

    trait: Trait
    baseline: int | None
    of_shares: bool

    def estimates(self, parts: Sequence[Units]) -> list[Estimates]:
        return list(map(self._estimates, parts))

    def _estimates(self, units: Units) -> Estimates:
        blocks, found = _blocks(units, apart=False), {}
        regression = Regression(blocks)
        for term, (level, reference) in self._terms(units).items():
            if (effect := regression.effect(level, reference)) is None:
                continue
            columns = {"explained": effect.explained, "trait_p_value": effect.p_value}
            if self.of_shares and reference is not None:
                before = units.scores[units.values[:, 0] == reference].mean(axis=0)
                ends = np.maximum([before, before + effect.estimate], _LEAST_SHARE)
                is_used = ends.max(axis=0) > _LEAST_SHARE
                columns["fold_change"] = np.where(is_used, ends[1] / ends[0], np.nan)
            found[term] = Estimate(effect, columns)
        if found and self.trait.width > 2:
            whole = Regression(blocks, without=self.trait.width).against(regression)
            for estimate in found.values():
                estimate.columns["trait_p_value"] = whole
        return found

    def _terms(self, units: Units) -> dict[str, tuple[int, int | None]]:
        """Return the positions of each term's level and reference; for a number, 0 and None.

        Levels that no chain of strata links to the baseline are compared with the first of them.
        """
        if (names := self.trait.levels) is None:
            return {self.trait.name: (0, None)}
        levels = Levels.of(units.values[:, 0])
        positions, pairs = levels.first(units.values[:, 0]).astype(int), []
        groups = levels.linked(Levels.of(units.strata)) if np.ptp(units.strata) else 0 * positions
        for group in np.unique(groups):
            linked = positions[groups == group].tolist()
            reference = next((at for at in linked if at == self.baseline), linked[0])
            pairs += [(at, reference) for at in linked if at != reference]
        return {f"{names[at]} vs {names[to]}": (at, to) for at, to in sorted(pairs)}

    def informing(self, units: Units) -> dict[str, Array]:
        """For each term, mark the rows of the strata whose differences enter its estimate."""
        strata, values = Levels.of(units.strata), units.values[:, :1]
        if self.trait.levels is None:
            return {
                self.trait.name: (strata.means(strata.centred(values) ** 2) > 0)[strata.codes, 0]
            }
        # These are the rows' weights in each level's estimate, were nothing adjusted for.
        coded = strata.centred((values == np.arange(self.trait.width)).astype(float))
        weights, marks = coded @ pseudo_inverse(coded.T @ coded), {}
        for term, (level, reference) in self._terms(units).items():
            own = strata.indicators @ np.abs(weights[:, level] - weights[:, reference])
            marks[term] = (own > 1e-9)[strata.codes]
        return marks

    def heterogeneity(self, units: Units, by_study: Sequence[Estimates]) -> Array:
        """Return the F test that gives each study its own slopes on the trait."""
        return Regression(_blocks(units, False)).against(Regression(_blocks(units, True)))


def _blocks(units: Units, apart: bool) -> list[BlockSums]:
    """Each stratum has an intercept, and if `apart` its own slopes on the first trait."""
    absorbed, strata = units.widest(1, SIZES.most_coded_levels), Levels.of(units.strata)
    blocks = strata
    if absorbed is not None:
        # Strata that share a level must be fitted together, so that only pays if they are fewer.
        linked = strata.linked(category := Levels.of(units.values[:, absorbed]))
        if np.bincount(linked).max() <= category.count:
            blocks = Levels.of(linked[strata.codes])
        else:
            absorbed = None
    common = [at for at in range(int(apart), len(units.traits)) if at != absorbed]
    sums = []
    for block in (units[rows] for rows in blocks.members()):
        own = (block.strata[:, None] == np.unique(block.strata)).astype(float)
        if apart:
            trait = Levels.of(block.strata).centred(block.design([0])[1])
            own = np.hstack([own, *(trait * column[:, None] for column in own.T)])
        levels = Levels.of(block.strata if absorbed is None else block.values[:, absorbed])
        sums.append(BlockSums.of(*block.design(common), block.scores, levels, own))
    return sums


@dataclass(frozen=True)
class Hazards:
    """Survival on scores. The units' first two traits are the time, `trait`, and the event."""

    trait: Trait

    def estimates(self, parts: Sequence[Units]) -> list[Estimates]:
        """Each task fits a few programs, in all these parts."""
        starts = range(0, parts[0].scores.shape[1] or 1, _PROGRAMS_IN_A_TASK)
        spans = [slice(start, start + _PROGRAMS_IN_A_TASK) for start in starts]
        blocks = Executor(False).each("Cox models", partial(_cox_models, parts), spans)
        found: list[Estimates] = [{} for _ in parts]
        for own, units, fits in zip(found, parts, zip(*blocks, strict=True), strict=True):
            if fits[0] is not None:
                own[self.trait.name] = _joined(fits, units)
        return found

    def informing(self, units: Units) -> dict[str, Array]:
        return {self.trait.name: np.isin(units.strata, units.strata[units.values[:, 1] == 1])}

    def heterogeneity(self, units: Units, by_study: Sequence[Estimates]) -> Array:
        """Return Cochran's Q test of the studies' own estimates."""
        effects = [estimate.effect for own in by_study for estimate in own.values()]
        return RandomEffects.of(effects).heterogeneity if effects else np.array(np.nan)


def _cox_models(parts: Sequence[Units], programs: slice) -> list[tuple[Effect, Array] | None]:
    fits = []
    for units in parts:
        absorbed = units.widest(2, _MOST_COX_LEVELS)
        strata = Levels.of(units.strata, *([] if absorbed is None else [units.values[:, absorbed]]))
        _, adjusting = units.design([at for at in range(2, len(units.traits)) if at != absorbed])
        times, events = units.values[:, 0], units.values[:, 1] == 1
        fits.append(log_hazard_ratios(times, events, units.scores[:, programs], adjusting, strata))
    return fits


def _joined(fits: Sequence[tuple[Effect, Array]], units: Units) -> Estimate:
    estimate, error, p_value = np.hstack([(each.estimate, each.error, p) for each, p in fits])
    with np.errstate(over="ignore"):
        columns = {"hazard_ratio": np.exp(estimate), "events": units.values[:, 1].sum()}
    columns |= {"p_value": p_value, "trait_p_value": p_value}
    columns["caution"] = np.where(np.isinf(estimate), "infinite", "")
    return Estimate(replace(fits[0][0], estimate=estimate, error=error), columns)


Model: TypeAlias = LeastSquares | Hazards
