"""Means and cross products of a tall study, pooled over its slabs of samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blast_dask.engine.sweeps.cleaning import placed
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.linalg.centred import Centred, about_mean
from blast_dask.linalg.dense import Array, consecutive, squared_norms
from blast_dask.linalg.standardize import Moments, spread


@dataclass
class CrossProducts:
    """Sums about the mean of some samples. Adding two pools their samples, by Chan's formula.

    `strips` holds the cross products C in the strips of `add_gram`, or in one piece C times
    a basis.
    """

    samples: int
    mean: Array
    projected_mean: Array
    sum_squares: Array
    strips: list[Array]

    def moments(self, center: bool, scale: bool) -> Moments:
        deviation = spread(self.sum_squares * scale, self.samples)
        squares = self.sum_squares if center else self.sum_squares + self.samples * self.mean**2
        return Moments(self.mean * center, deviation, squares / deviation**2)

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        samples = self.samples + other.samples
        share, weight = other.samples / samples, self.samples * other.samples / samples
        gap, projected_gap = other.mean - self.mean, other.projected_mean - self.projected_mean
        strips = [a + b for a, b in zip(self.strips, other.strips, strict=True)]
        for strip, rows in zip(strips, consecutive([len(s) for s in strips]), strict=True):
            strip += np.outer(weight * gap[rows], projected_gap[: strip.shape[1]])
        return CrossProducts(
            samples,
            self.mean + share * gap,
            self.projected_mean + share * projected_gap,
            self.sum_squares + other.sum_squares + weight * gap**2,
            strips,
        )


@np.errstate(over="ignore", invalid="ignore")
def pooled_moments(dtype: str, slabs: Slabs) -> dict[int, CrossProducts]:
    """Add up only the means and the sums of squares."""
    slabs.dtype = dtype
    return {slabs.slicing: centring_each(slabs, lambda _: None)[0]}


def centring_each(slabs: Slabs, use: Callable[[Centred], None]) -> tuple[CrossProducts, Array]:
    """Hands on each slab about its own means. Also returns rows for the spread of those means."""
    sizes, means, squares = [], [], np.zeros(1)
    slabs.takes_sparse = True
    for span, blocks in slabs:
        with placed(slabs.slicing, span.start, range(blocks[0].shape[1])):
            block, own = about_mean(blocks[0])
        use(block)
        del block
        sizes.append(span.stop - span.start)
        means.append(own.center)
        squares = squares + own.sum_squares
    # Measuring from the first slab keeps the spread exactly zero for a constant gene.
    gaps = np.array(means) - means[0]
    offset = np.average(gaps, 0, sizes)
    between, mean = np.sqrt(sizes)[:, None] * (gaps - offset), means[0] + offset
    return CrossProducts(
        sum(sizes), mean, np.zeros(0), squares + squared_norms(between.T), []
    ), between
