"""Categories as codes, whose effects are taken out without a column for each level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from blast_dask.linalg.dense import Array, pseudo_inverse


@dataclass(frozen=True)
class Levels:
    """Each row's level, as a number below `count`."""

    codes: Array
    count: int

    @classmethod
    def of(cls, *columns: Array) -> "Levels":
        """Make a level for each combination of values that occurs, in their sorted order."""
        codes = np.zeros(len(columns[0]), int)
        for column in columns:
            distinct, own = np.unique(column, return_inverse=True)
            codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1]
        return cls(codes, int(codes.max(initial=-1)) + 1)

    def __getitem__(self, rows: Array | slice) -> "Levels":
        return Levels(self.codes[rows], self.count)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The matrix has a row for each level, and a column for each row of the data."""
        rows = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(rows)), (self.codes, rows)), (self.count, len(rows)))

    def members(self) -> list[Array]:
        """Return the rows of each level."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes))[:-1]

    def first(self, values: Array) -> Array:
        """Return each level's value in its first row."""
        return values[self._first_rows]

    @cached_property
    def _first_rows(self) -> Array:
        return np.unique(self.codes, return_index=True)[1]

    def is_constant(self, values: Array) -> Array:
        """Say for each column whether it has one value within every level."""
        return np.all(values == self.first(values)[self.codes], axis=0)

    def means(self, values: Array, weights: Array | None = None) -> Array:
        if weights is None:
            return self.indicators @ values / np.maximum(self.sizes, 1)[:, None]
        return (self.indicators * weights) @ values / (self.indicators @ weights)[:, None]

    def centred(self, values: Array) -> Array:
        """Subtract each level's mean. What is constant within levels becomes exactly 0."""
        shifted = values - self.first(values)[self.codes]
        return shifted - self.means(shifted)[self.codes]

    def linked(self, other: "Levels") -> Array:
        """Return each level's group. Two levels are in one if they share a level of `other`."""
        shared = self.indicators @ other.indicators.T
        graph = sparse.block_array([[None, shared], [shared.T, None]])
        return connected_components(graph, directed=False)[1][: self.count]


def without_effects(
    values: Array, categories: Sequence[Levels], groups: Levels, weights: Array
) -> Array:
    """Take out these categories' effects, by weighted least squares in groups. The mean stays."""
    columns = sparse.vstack([category.indicators for category in categories])
    weighted = columns * weights
    shared = weighted @ groups.indicators.T
    gram = weighted @ columns.T - (shared / (groups.indicators @ weights)) @ shared.T
    products = weighted @ (values - groups.means(values, weights)[groups.codes])
    fitted = columns.T @ (pseudo_inverse(gram.toarray()) @ products)
    return values - (fitted - np.average(fitted, 0, weights))
