"""The test of each gene: does its regression on the leading axes differ between studies?"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from blast_dask.comparison.deals import Deals, excess, excess_variance, squared_t
from blast_dask.comparison.normal_scores import NormalScores, without_gaps
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, consecutive, leading_eigenpairs, numerical_rank
from blast_dask.linalg.sums import add, sum_of
from blast_dask.sizes import SIZES

AXES, _POWER_STEPS = 8, 6
# Few genes get more deals, so that the null, which is pooled over the genes, has enough values.
_FEWEST_DEALS, _MOST_DEALS, _NULL_VALUES = 20, 200, 200_000
# The test along all axes has a mean of 1 and little spread. This weight lets it count as much
# as the test along the gene's own direction.
_WEIGHT_OF_ALL_AXES = 4


def deals_for(genes: int) -> int:
    """How many deals test so many genes, the true one among them."""
    return 1 + int(np.clip(_NULL_VALUES // genes, _FEWEST_DEALS, _MOST_DEALS))


def some_samples(sizes: Sequence[int], most: int, random: np.random.Generator) -> Array:
    """All samples, or an equal number from each study if there are more than `most`."""
    each = max(sizes) if sum(sizes) <= most else max(1, most // len(sizes))
    spans = consecutive(sizes)
    return np.sort(np.concatenate([random.permutation(np.r_[own])[:each] for own in spans]))


def leading_axes(
    sweeper: Sweeper, reader: NormalScores, common: Array, random: np.random.Generator
) -> Array:
    """Find the axes in some of the common genes. They come as orthogonal rows over all samples."""
    sizes = sweeper.studies.sizes
    genes = np.sort(random.permutation(common)[: SIZES.compared_sample_side])
    samples = some_samples(sizes, SIZES.compared_sample_side, random)
    sample = np.nan_to_num(reader.gather(sweeper, "Sampling genes", genes, samples), copy=False)
    count = int(np.clip(min(sample.shape) // 4, 1, AXES))
    (loadings,) = sweeper.executor.each("Axes", partial(leading_loadings, count), [sample])
    if len(samples) == sum(sizes):
        scores = loadings.T @ sample
    else:
        scores = sweeper.total("Scores", partial(_scores, reader, genes, loadings))
    _, lengths, axes = np.linalg.svd(scores.astype(float), full_matrices=False)
    kept = numerical_rank(lengths**2)
    # A stronger axis gets more weight in the test.
    return np.asarray(np.sqrt(lengths[:kept, None]) * axes[:kept], np.float32)


def leading_loadings(count: int, scores: Array) -> Array:
    """The first principal components of genes by samples, as columns. They need not be exact."""
    basis = np.random.default_rng(0).standard_normal((len(scores), 2 * count + 1), np.float32)
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(scores @ (scores.T @ basis))[0]
    within = basis.T @ scores
    return basis @ leading_eigenpairs(within @ within.T, count)[1]


def _scores(reader: NormalScores, genes: Array, loadings: Array, slabs: Slabs) -> Array | None:
    total = None
    for own, scores in reader.tiles(slabs, genes):
        total = add(total, loadings[np.searchsorted(genes, own)].T @ np.nan_to_num(scores))
    return total


@dataclass(frozen=True)
class GeneTest:
    """The sum of two score tests, for each gene and deal.

    One asks whether the gene's correlation with its own prediction from the axes differs, which
    finds genes that lose or gain their partners. The other asks whether any slope differs.
    """

    reader: NormalScores
    axes: Array
    deals: Deals
    sizes: Sequence[int]

    def run(self, sweeper: Sweeper) -> dict[str, Array]:
        """Each gene's departure, p-value, q-value, and the position of its study or -1."""
        genes = np.arange(len(sweeper.studies.genes))
        parts = sweeper.each("Comparing genes", partial(self._of_slabs, genes))
        tiles = [tile for part in parts for tile in part]
        statistics, study = map(np.concatenate, zip(*tiles, strict=True))
        tested = study >= 0
        # Where all deals are tried, the true one is among them, and no p-value is under its share.
        null = np.sort(statistics[tested, 0 if self.deals.are_all else 1 :], axis=None)
        departure, (p_value, q_value) = statistics[:, 0], np.full((2, len(genes)), np.nan)
        p_value[tested] = 1 - np.searchsorted(null, departure[tested]) / (len(null) + 1)
        if tested.any():
            q_value[tested] = scipy.stats.false_discovery_control(p_value[tested])
        departure = np.where(tested, departure.astype(float), np.nan)
        return {"departure": departure, "p_value": p_value, "q_value": q_value, "study": study}

    def _of_slabs(self, genes: Array, slabs: Slabs) -> list[tuple[Array, Array]]:
        return [self._of_tile(scores) for _, scores in self.reader.tiles(slabs, genes)]

    def _of_tile(self, scores: Array) -> tuple[Array, Array]:
        scores, observed = without_gaps(scores)
        counts = np.maximum(observed.sum(axis=1, keepdims=True), 1).astype(np.float32)
        fitted = (scores @ self._basis.T * (scores.shape[1] / counts)) @ self._basis
        if not observed.all():
            fitted *= observed
        shares = self.deals.shares(observed)
        slopes = self._slope_test(scores - fitted, shares)
        fitted /= np.sqrt(np.einsum("ij,ij->i", fitted, fitted)[:, None] / counts) + 1e-12
        products = fitted * scores
        correlation = products.sum(axis=1, keepdims=True) / counts
        # These terms are each sample's influence on the correlation.
        terms = products - correlation / 2 * (fitted**2 + scores**2)
        statistics = squared_t(terms, shares, self.deals) + _WEIGHT_OF_ALL_AXES * slopes
        statistics = self.deals.by_deal(statistics)
        starts = [span.start for span in consecutive(self.sizes)]
        measured = np.add.reduceat(observed, starts, axis=1, dtype=np.float32)
        # Two studies depart alike, so the one in which the gene is more loosely tied is named.
        looseness = -np.add.reduceat(terms, starts, axis=1)
        is_pair = (measured > 0).sum(axis=1, keepdims=True) == 2
        named = np.where(measured > 0, np.where(is_pair, looseness, statistics[:, 0]), -np.inf)
        study = np.where((measured > 0).sum(axis=1) > 1, named.argmax(axis=1), -1)
        return statistics.max(axis=2), study

    def _slope_test(self, residuals: Array, shares: Array) -> Array:
        deals = self.deals
        if deals.blocks is None:
            sums = np.split(residuals @ self._members_by_axis.T, len(self.axes), axis=1)
            squares = residuals**2 * (self.axes**2).sum(axis=0)
        else:
            terms = [deals.by_block(residuals * axis) for axis in self.axes]
            sums, squares = list(map(deals.sums, terms)), sum_of(each**2 for each in terms)
        signal = sum_of(excess(each, shares) ** 2 for each in sums)
        return signal / excess_variance(deals.sums(squares), shares)

    @cached_property
    def _basis(self) -> Array:
        return self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)

    @cached_property
    def _members_by_axis(self) -> Array:
        return np.vstack([self.deals.members * axis for axis in self.axes])
