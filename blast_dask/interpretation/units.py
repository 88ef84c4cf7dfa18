"""The rows of a test: samples, or their means for each donor or study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels, without_effects
from blast_dask.studies.traits import Trait


@dataclass(frozen=True)
class Units:
    """Rows without missing values.

    Attributes
    ----------
    strata
        Rows are compared only within these. At first they are the studies' positions.
    traits, values
        The traits, and a column of values for each.
    labels
        Each row's value of `unit`.
    weights
        What each row counts in a mean.
    """

    scores: Array
    strata: Array
    traits: Sequence[Trait]
    values: Array
    labels: Array
    weights: Array

    def __getitem__(self, rows: Array) -> "Units":
        chosen = {
            name: getattr(self, name)[rows]
            for name in ("scores", "strata", "values", "labels", "weights")
        }
        return replace(self, **chosen)

    def by_stratum(self) -> dict[int, "Units"]:
        return {int(self.strata[rows[0]]): self[rows] for rows in Levels.of(self.strata).members()}

    def averaged(self, groups: Levels) -> "Units":
        """Return a row for each group. All of those have the same weight.

        A stratum or category that differs within groups has its effect measured there and taken
        out. Its levels that share a group then count as one.
        """
        columns = np.column_stack([self.strata, self.values])
        constant = groups.is_constant(columns)
        means = np.where(constant, groups.first(columns), groups.means(columns, self.weights))
        is_category = np.array([True, *(trait.levels is not None for trait in self.traits)])
        mixed = {at: Levels.of(columns[:, at]) for at in np.flatnonzero(is_category & ~constant)}
        for at, category in mixed.items():
            means[:, at] = groups.linked(category)
        scores = self.scores
        if mixed:
            scores = without_effects(scores, [*mixed.values()], groups, self.weights)
        scores, labels = groups.means(scores, self.weights), groups.first(self.labels)
        return Units(scores, means[:, 0], self.traits, means[:, 1:], labels, np.ones(groups.count))

    def design(self, chosen: Sequence[int]) -> tuple[Array, Array]:
        """Return which columns of the whole design the chosen traits need, and those columns."""
        firsts = np.cumsum([0, *(trait.width for trait in self.traits)])
        columns, blocks = [np.zeros(0, int)], [self.values[:, :0]]
        for at in chosen:
            present, block = self.traits[at].coded(self.values[:, at])
            columns.append(firsts[at] + present)
            blocks.append(block)
        return np.concatenate(columns), np.hstack(blocks, dtype=float)

    def widest(self, first: int, fewest: int) -> int | None:
        """Find the category with the most levels from the position `first` on, if over `fewest`."""
        at = max(range(first, len(self.traits)), key=lambda at: self.traits[at].width, default=None)
        return at if at is not None and self.traits[at].width > fewest else None
