"""Dealing samples, or whole units, to the studies at random, and testing a mean against that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels

_MOST_DEALS, _FEWEST_DEALS, _DEALT_VALUES = 2000, 20, 2**24
# So few blocks may be dealt in the same way twice.
_FEW_BLOCKS = 50
# A unit with more cells than this counts no more, since units differ by more than its noise.
_AMPLE_CELLS = 100


@dataclass(frozen=True)
class Deals:
    """Ways to assign blocks to studies. The first is the true one.

    A block is one sample, or all that a unit has in one study.

    Attributes
    ----------
    labels
        The study of each block, as deals by blocks.
    blocks
        The block of each sample; None if each is its own.
    are_all
        Whether there is no other way to deal them.
    """

    labels: Array
    blocks: Levels | None
    are_all: bool

    @classmethod
    def of(cls, sizes: Sequence[int], units: Array | None, random: np.random.Generator) -> "Deals":
        """A unit that is in several studies is dealt within itself, and the others together."""
        studies = np.repeat(np.arange(len(sizes), dtype=np.min_scalar_type(len(sizes))), sizes)
        blocks, pools = None, np.zeros(len(studies), int)
        if units is not None:
            blocks = Levels.of(units, studies)
            studies, owners = blocks.first(studies), Levels.of(blocks.first(units))
            pools = np.where(owners.sizes[owners.codes] > 1, owners.codes + 1, 0)
        count = np.clip(_DEALT_VALUES // len(studies), _FEWEST_DEALS + 1, _MOST_DEALS)
        labels = np.tile(studies, (count, 1))
        for pool in Levels.of(pools).members():
            labels[1:, pool] = random.permuted(labels[1:, pool], axis=1)
        if len(studies) > _FEW_BLOCKS:
            return cls(labels, blocks, False)
        # Deals that only rename the studies give the same statistics.
        distinct: dict[bytes, Array] = {}
        for deal in labels:
            firsts = np.unique(deal, return_index=True)[1]
            distinct.setdefault(firsts.argsort().argsort().astype(deal.dtype)[deal].tobytes(), deal)
        return cls(np.array(list(distinct.values())), blocks, 4 * len(distinct) < count)

    @property
    def studies(self) -> int:
        return int(self.labels[0].max()) + 1

    def first(self, count: int) -> "Deals":
        """Only the first deals, unless there are so few that all can be tried."""
        return self if self.are_all else replace(self, labels=self.labels[:count])

    @cached_property
    def members(self) -> Array:
        """Marks each study's blocks in each deal, a row each. The last row marks all blocks.

        Of two studies one will do, since the second departs just as far, the other way.
        """
        studies = np.arange(1 if self.studies == 2 else self.studies)
        marks = (self.labels[:, None] == studies[:, None]).reshape(-1, self.labels.shape[1])
        return np.vstack([marks, np.ones_like(marks[0])], dtype=np.float32)

    @cached_property
    def _adding(self) -> sparse.csc_array:
        assert self.blocks is not None
        weights = np.minimum(1, _AMPLE_CELLS / self.blocks.sizes)
        return sparse.csc_array((self.blocks.indicators * weights[:, None]).T, dtype=np.float32)

    def by_block(self, terms: Array) -> Array:
        """Add up the columns, which are samples, within each block."""
        return terms if self.blocks is None else np.asarray(terms @ self._adding)

    def sums(self, terms: Array) -> Array:
        """Add up the columns, which are blocks, for each row of `members`."""
        return terms @ self.members.T

    def shares(self, observed: Array) -> Array:
        """The share of each row's observed samples that each study gets in each deal."""
        counts = self.sums(self.by_block(observed.astype(np.float32)))
        return counts[:, :-1] / np.maximum(counts[:, -1:], 1e-9)

    def by_deal(self, statistics: Array) -> Array:
        """Split the last axis into deals and their studies."""
        return statistics.reshape(len(statistics), len(self.labels), -1)


def excess(sums: Array, shares: Array) -> Array:
    """How far each study's sum is above its share of the total, given `Deals.sums`."""
    return sums[:, :-1] - shares * sums[:, -1:]


def excess_variance(squares: Array, shares: Array) -> Array:
    """The variance of that excess, given the sums of the squares of its centred terms."""
    inside, outside = squares[:, :-1], np.maximum(squares[:, -1:] - squares[:, :-1], 0)
    # The floor keeps rounding error from counting where a study has no value at all.
    return (1 - shares) ** 2 * inside + shares**2 * outside + 1e-6 * squares[:, -1:] + 1e-20


def squared_t(terms: Array, shares: Array, deals: Deals) -> Array:
    """Test whether rows of terms with a mean of 0 have another mean in each study of each deal."""
    terms = deals.by_block(terms)
    return excess(deals.sums(terms), shares) ** 2 / excess_variance(deals.sums(terms**2), shares)
