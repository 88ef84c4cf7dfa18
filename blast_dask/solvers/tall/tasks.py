"""What the tasks of a tall sweep do with their slabs of samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from blast_dask.model.centred import Centred, DenseBlock, about, about_mean
from blast_dask.model.linalg import Matrix, consecutive, empty_strips, row_norms
from blast_dask.sweeps.cleaning import placed
from blast_dask.sweeps.slabs import Slabs


@dataclass
class CrossProducts:
    """Sums about the mean of some samples. Adding two pools their samples, by Chan's formula.

    `strips` holds CW in one piece, or C in the strips of `empty_strips`.
    """

    samples: int
    mean: Matrix
    projected_mean: Matrix
    sum_squares: Matrix
    strips: list[Matrix]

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
def cross_products(
    dtypes: Sequence[str], bases: Sequence[Matrix | None], slabs: Slabs
) -> dict[int, CrossProducts]:
    """CW for the basis W of this task's study, or C itself if it has none."""
    slabs.dtype, basis = dtypes[slabs.cut], bases[slabs.cut]
    strips: list[Matrix] = []

    def accumulate(block: Centred) -> None:
        if not strips:
            genes = block.values.shape[1]
            strips.extend(empty_strips(genes) if basis is None else [np.zeros(basis.shape)])
        if basis is None:
            block.add_gram(strips)
        else:
            strips[0] += block.over_genes(block.over_samples(basis.T)).T

    sums, between = _centring_each(slabs, accumulate)
    accumulate(DenseBlock(between))
    projected = sums.mean if basis is None else sums.mean @ basis
    return {slabs.cut: replace(sums, projected_mean=projected, strips=strips)}


@np.errstate(over="ignore", invalid="ignore")
def moments(dtype: str, slabs: Slabs) -> dict[int, CrossProducts]:
    """Only the means and the sums of squares."""
    slabs.dtype = dtype
    return {slabs.cut: _centring_each(slabs, lambda _: None)[0]}


def _centring_each(slabs: Slabs, use: Callable[[Centred], None]) -> tuple[CrossProducts, Matrix]:
    """Hands on each slab about its own means. Also returns rows for the spread of those means."""
    sizes, means, squares = [], [], np.zeros(1)
    for span, blocks in slabs:
        with placed(slabs.cut, span.start, range(blocks[0].shape[1])):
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
    return CrossProducts(sum(sizes), mean, np.zeros(0), squares + row_norms(between.T), []), between


def scores(
    dtype: str, all_centers: Sequence[Matrix], all_weights: Sequence[Matrix], slabs: Slabs
) -> tuple[int, Matrix]:
    """The study of these samples, and their centred values times its weights."""
    slabs.dtype, centers, weights = dtype, all_centers[slabs.cut], all_weights[slabs.cut]
    shift, rounded = centers.astype(slabs.dtype), weights.astype(slabs.dtype)
    rest = (centers - shift) @ weights
    pieces = [about(blocks[0], shift).over_samples(rounded.T).T - rest for _, blocks in slabs]
    return slabs.cut, np.vstack(pieces)
