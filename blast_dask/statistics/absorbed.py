"""Each gene's regression on a category with many levels, at a cost linear in their number.

A level's indicator meets only its own samples, so it is eliminated by taking out the level's mean.
The overall mean is put back, which leaves equations that look as if there were no such category.
Genes are on the first axis, which has length 1 in an array that is the same for all of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels

_VALUES_AT_A_TIME = 2**21


@dataclass(frozen=True)
class LevelSums:
    """A gene's `values` and the `columns`, summed over its observed samples in each level.

    The first column is the intercept.
    """

    values: Array
    columns: Array

    @classmethod
    def of(
        cls, levels: Levels, values: Array, columns: Array, missing: Array | None
    ) -> "LevelSums":
        """Sum samples by genes, with 0 at the gaps, which are given as packed bits."""
        sums = np.concatenate([part for _, part in column_sums(levels, columns, missing)])
        return cls((levels.indicators @ values).T, sums)

    @property
    def counts(self) -> Array:
        return self.columns[:, :, 0]

    def plus(self, step: Array) -> "LevelSums":
        """Add a number to each gene's values."""
        return LevelSums(self.values + step[:, None] * self.counts, self.columns)

    def of_genes(self, index: Array | slice) -> "LevelSums":
        is_own = len(self.columns) == len(self.values)
        return LevelSums(self.values[index], self.columns[index] if is_own else self.columns)

    @cached_property
    def _value_means(self) -> Array:
        return _about_the_mean(self.values[..., None], self.counts)[..., 0]

    @cached_property
    def column_means(self) -> Array:
        """Each level's means are measured from the mean over all."""
        return _about_the_mean(self.columns, self.counts)

    def between(self) -> tuple[Array, Array, Array]:
        """Return the parts of X'X, X'y and ‖y‖² that are differences between the levels."""
        weighted = self._value_means * self.counts
        products = (weighted[:, None] @ self.column_means)[:, 0]
        return between_levels(self.columns), products, np.sum(weighted * self._value_means, axis=1)

    def offsets(self, slopes: Array) -> Array:
        """Return what each level adds to the fit with these slopes; 0 for one without a value."""
        return self._value_means - (self.column_means @ slopes[..., None])[..., 0]


def column_sums(
    levels: Levels, columns: Array, missing: Array | None
) -> Iterator[tuple[slice, Array]]:
    """Yield genes by levels by columns, over the observed samples, for some genes at a time."""
    if missing is None or not missing.any():
        yield slice(None), (levels.indicators @ columns)[None]
        return
    step = max(1, _VALUES_AT_A_TIME // max(len(columns), levels.count * columns.shape[1]))
    weighted = [(levels.indicators * column).tocsr() for column in columns.T]
    for start in range(0, len(missing), step):
        genes = slice(start, start + step)
        observed = (1 - np.unpackbits(missing[genes].T, 0, len(columns))).astype(float)
        sums = np.empty((observed.shape[1], levels.count, len(weighted)))
        for column, each in enumerate(weighted):
            sums[:, :, column] = (each @ observed).T
        yield genes, sums


def between_levels(sums: Array) -> Array:
    """Turn `column_sums` into the part of each gene's X'X that lies between the levels."""
    means = _about_the_mean(sums, sums[:, :, 0])
    return (means * sums[:, :, :1]).mT @ means


def _about_the_mean(sums: Array, counts: Array) -> Array:
    counts = counts[..., None]
    overall = sums.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return (sums / np.maximum(counts, 1) - overall) * (counts > 0)
