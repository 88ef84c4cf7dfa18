"""The two models of `associate`: least squares for a trait, and Cox's model for survival."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from blast_dask.interpretation.units import Units
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.meta_analysis import RandomEffects
from blast_dask.statistics.regression import BlockSums, Effect, Regression
from blast_dask.statistics.survival import log_hazard_ratios
from blast_dask.studies.traits import Trait

# In Cox's model a category with more levels gets a baseline hazard for each, and no slopes.
_MOST_COX_LEVELS = 30


@dataclass(frozen=True)
class LeastSquares:
    """Scores on a trait, which is the first of the units' traits.

    Attributes
    ----------
    terms
        By name, the position of a level and that of its reference; or for a number 0 and None.
    """

    trait: Trait
    terms: dict[str, tuple[int, int | None]]

    @classmethod
    def of(cls, trait: Trait, units: Units, baseline: int | None) -> "LeastSquares":
        """Levels that no chain of strata links to the reference get the first of their own."""
        if (names := trait.levels) is None:
            return cls(trait, {trait.name: (0, None)})
        levels = Levels.of(units.values[:, 0])
        positions = levels.first(units.values[:, 0]).astype(int)
        pairs = []
        for group in Levels.of(levels.linked(Levels.of(units.strata))).members():
            linked = positions[group].tolist()
            reference = baseline if baseline is not None and baseline in linked else linked[0]
            pairs += [(at, reference) for at in linked if at != reference]
        return cls(trait, {f"{names[at]} vs {names[to]}": (at, to) for at, to in sorted(pairs)})

    def effects(self, units: Units) -> dict[str, Effect]:
        regression = _regression(units, apart=False)
        found = {term: regression.effect(*columns) for term, columns in self.terms.items()}
        return {term: effect for term, effect in found.items() if effect is not None}

    def heterogeneity(self, units: Units, by_study: Sequence[dict[str, Effect]]) -> Array:
        """The F test that gives each study its own slopes on the trait."""
        return _regression(units, apart=False).against(_regression(units, apart=True))


def _regression(units: Units, apart: bool) -> Regression:
    """With an intercept for each stratum, and if `apart` its own slopes on the first trait."""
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
    return Regression(sums)


@dataclass(frozen=True)
class Hazards:
    """Survival on scores. The units' first two traits are the time, `trait`, and the event."""

    trait: Trait

    def effects(self, units: Units) -> dict[str, Effect]:
        absorbed = units.widest(2, _MOST_COX_LEVELS)
        strata = Levels.of(units.strata, *([] if absorbed is None else [units.values[:, absorbed]]))
        _, adjusting = units.design([at for at in range(2, len(units.traits)) if at != absorbed])
        times, events = units.values[:, 0], units.values[:, 1] == 1
        effect = log_hazard_ratios(times, events, units.scores, adjusting, strata)
        return {} if effect is None else {self.trait.name: effect}

    def heterogeneity(self, units: Units, by_study: Sequence[dict[str, Effect]]) -> Array:
        """Cochran's Q test of the studies' own estimates."""
        effects = [effect for own in by_study for effect in own.values()]
        return RandomEffects.of(effects).heterogeneity if effects else np.array(np.nan)


Model: TypeAlias = LeastSquares | Hazards
