"""What the usages of a study's cells say about the study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Usage
from blast_dask.linalg.dense import Array

# About so many cells are high by chance, or as doublets and strays.
_CHANCE_PREVALENCE = 0.002


@dataclass(frozen=True)
class Tally:
    """Sums over the cells that have usages. All but `cells` are by program, and may be stacked."""

    cells: Array
    high: Array
    sums: Array
    squares: Array

    @classmethod
    def of(cls, usage: Usage) -> "Tally":
        shares = usage.shares.astype(float)
        cells = np.array([np.count_nonzero(shares.any(axis=1))])
        return cls(cells, usage.is_high.sum(axis=0), shares.sum(axis=0), (shares**2).sum(axis=0))

    @classmethod
    def stacked(cls, tallies: Sequence["Tally"]) -> "Tally":
        parts = ([each.cells, each.high, each.sums, each.squares] for each in tallies)
        return cls(*map(np.array, zip(*parts, strict=True)))

    @property
    def prevalence(self) -> Array:
        return np.asarray(self.high / np.maximum(self.cells, 1))

    def activities(self, level: float) -> dict[str, Array]:
        """The mean usage, with Student's interval."""
        cells, freedom = np.maximum(self.cells, 1), np.maximum(self.cells - 1, 1)
        mean = self.sums / cells
        error = np.sqrt(np.maximum(self.squares - self.sums * mean, 0) / freedom / cells)
        reach = np.where(self.cells > 1, stdtrit(freedom, (1 + level) / 2) * error, 1)
        return {
            "activity": mean,
            "activity_lower": np.maximum(mean - reach, 0),
            "activity_upper": np.minimum(mean + reach, 1),
        }

    def prevalence_bounds(self, level: float) -> tuple[Array, Array]:
        """Clopper and Pearson's. Each verdict rests on one of them, so each has this level."""
        high, low, tail = self.high, self.cells - self.high, 1 - level
        lower = betaincinv(np.maximum(high, 1), low + 1, tail)
        upper = betaincinv(high + 1, np.maximum(low, 1), 1 - tail)
        return np.where(high > 0, lower, 0), np.where(low > 0, upper, 1)

    def highest_prevalence(self, level: float) -> Array:
        """Of stacked tallies. It is that of the study which is surest to have much.

        The plain maximum would let one high cell in a study of three set the bar for all.
        """
        surest = self.prevalence_bounds(level)[0].argmax(axis=0)
        return np.asarray(self.prevalence[surest, np.arange(len(surest))])

    def status(self, highest: Array, threshold: float, level: float) -> Array:
        """A program whose high cells are nowhere more than chance cannot be shown absent."""
        lower, upper = self.prevalence_bounds(level)
        active = lower > np.maximum(_CHANCE_PREVALENCE, threshold * highest)
        absent = upper < _CHANCE_PREVALENCE + 2 * threshold * highest
        absent &= highest > _CHANCE_PREVALENCE
        return np.select([active, absent], ["active", "absent"], "unsure").astype(object)
