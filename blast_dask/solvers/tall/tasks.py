"""What the tasks of a tall sweep do with their slabs of samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.model.linalg import (
    Matrix,
    add_gram,
    consecutive,
    empty_strips,
    inner_products,
    row_norms,
)
from blast_dask.sweeps.slabs import Slabs
from blast_dask.sweeps.sweeper import standardize_at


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
    sizes, means, squares = [], [], np.zeros(1)

    def accumulate(rows: Matrix) -> None:
        if not strips:
            strips.extend(empty_strips(rows.shape[1]) if basis is None else [np.zeros(basis.shape)])
        if basis is None:
            add_gram(strips, rows.T)
        elif basis.size:
            strips[0] += (inner_products(basis.T, rows) @ rows).T

    for span, blocks in slabs:
        moments = standardize_at(blocks[0], slabs.cut, span.start, 0, center=True, scale=False)
        accumulate(blocks[0])
        sizes.append(span.stop - span.start)
        means.append(moments.center)
        squares = squares + moments.sum_squares
    # Each slab was centred alone, so the spread of their means is still to be added. Measuring
    # from the first keeps that exactly zero for a constant gene.
    gaps = np.array(means) - means[0]
    offset = np.average(gaps, 0, sizes)
    between, mean = np.sqrt(sizes)[:, None] * (gaps - offset), means[0] + offset
    accumulate(between)
    projected = mean if basis is None else mean @ basis
    return {
        slabs.cut: CrossProducts(
            sum(sizes), mean, projected, squares + row_norms(between.T), strips
        )
    }


def scores(
    dtype: str, all_centers: Sequence[Matrix], all_weights: Sequence[Matrix], slabs: Slabs
) -> tuple[int, Matrix]:
    """The study of these samples, and their centred values times its weights."""
    slabs.dtype, centers, weights = dtype, all_centers[slabs.cut], all_weights[slabs.cut]
    shift, rounded = centers.astype(slabs.dtype), weights.astype(slabs.dtype)
    pieces = []
    for _, blocks in slabs:
        blocks[0] -= shift
        pieces.append(blocks[0] @ rounded - (centers - shift) @ weights)
    return slabs.cut, np.vstack(pieces)
