"""What the usages of a study's cells say about the study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from blast_dask.gene_programs.cell_mixtures.mathematics.usage import TYPICAL_USE, Usage
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.linalg.dense import Array

# About so many cells are high by chance, or as doublets and strays.
_CHANCE_PREVALENCE = 0.002


@dataclass(frozen=True)
class Tally:
    """These are sums over the cells that have usages, by program, and may be stacked by study."""

    cells: Array
    high: Array
    power: Array
    sums: Array
    squares: Array

    @classmethod
    def of(cls, usage: Usage) -> "Tally":
        shares = usage.shares.astype(float)
        cells = np.array([np.count_nonzero(shares.any(axis=1))])
        terms = usage.is_high, usage.power, shares, shares**2
        return cls(cells, *(each.sum(axis=0) for each in terms))

    @classmethod
    def stacked(cls, tallies: Sequence["Tally"]) -> "Tally":
        parts = ([each.cells, each.high, each.power, each.sums, each.squares] for each in tallies)
        return cls(*map(np.array, zip(*parts, strict=True)))

    @property
    def prevalence(self) -> Array:
        return np.asarray(self.high / np.maximum(self.cells, 1))

    def activities(self, level: float) -> dict[str, Array]:
        """Return the mean usage, with Student's interval."""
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
        """Return Clopper and Pearson's lower bound, and Jeffreys's upper one.

        A verdict rests on one, so each has this level. An absence is checked on the usages too,
        and so needs no bound that errs on the safe side.
        """
        high, low, tail = self.high, self.cells - self.high, 1 - level
        lower = betaincinv(np.maximum(high, 1), low + 1, tail)
        upper = betaincinv(high + 0.5, low + 0.5, 1 - tail)
        return np.where(high > 0, lower, 0), np.where(low > 0, upper, 1)

    def highest_prevalence(self, level: float) -> Array:
        """Return that of the study which is surest to have much, had its cells been deep enough.

        The plain maximum would let one high cell in a study of three set the bar for all.
        """
        surest = self.prevalence_bounds(level)[0].argmax(axis=0)
        return np.asarray((self.high * reciprocal(self.power))[surest, np.arange(len(surest))])

    def status(self, highest: Array, bars: Array, threshold: float, level: float) -> Array:
        """Compare each study with what the highest would show at the depth of that study's cells.

        A program that would have too few high cells there cannot be shown absent. Nor can one whose
        usages are as large as the highest study's users would make them.
        """
        cells = np.maximum(self.cells, 1)
        is_little_used = self.squares / cells < highest * (TYPICAL_USE * bars) ** 2
        highest = np.minimum(highest * self.power / cells, 1)
        lower, upper = self.prevalence_bounds(level)
        active = lower > np.maximum(_CHANCE_PREVALENCE, threshold * highest)
        absent = upper < _CHANCE_PREVALENCE + 2 * threshold * highest
        absent &= (upper < highest / 2) & is_little_used
        return np.select([active, absent], ["active", "absent"], "unsure").astype(object)
