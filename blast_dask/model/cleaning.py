"""Filling a block's gaps with each gene's mean, and taking the covariates out of it, in place.

Scores are found from blocks that were cleaned like this. A block with infinity in it stays one,
so that whoever reads it next can name the place.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.observed import EXPLAINED_WHOLLY, ObservedSums
from blast_dask.model.standardize import NotFinite


@np.errstate(over="ignore", invalid="ignore")
def fill_gaps(block: Matrix) -> None:
    """Of a block that holds all of a study's samples."""
    gaps = np.flatnonzero(np.isnan(block))
    if not len(gaps):
        return
    flat, genes = block.reshape(-1), gaps % block.shape[1]
    lowest, highest = np.fmin.reduce(block, axis=0), np.fmax.reduce(block, axis=0)
    flat[gaps] = 0
    counts = len(block) - np.bincount(genes, minlength=block.shape[1])
    means = np.ones(len(block), block.dtype) @ block / np.maximum(counts, 1)
    # The bounds keep a constant gene exactly constant.
    means = np.nan_to_num(np.clip(means, lowest, highest), posinf=0, neginf=0)
    flat[gaps] = means.astype(block.dtype)[genes]


@np.errstate(over="ignore", invalid="ignore")
def remove_covariates(block: Matrix, basis: Matrix) -> None:
    """Leave the residuals of a block of all samples on a `centred_basis`."""
    first, columns = block[0].copy(), basis.astype(block.dtype)
    if np.isfinite(first).all():
        block -= first
    slopes = (columns.T / len(block)) @ block
    if not np.isfinite(slopes).all() and not np.isfinite(block).all():
        row, column = np.argwhere(~np.isfinite(block))[0]
        raise NotFinite(int(row), int(column), float(block[row, column]))
    subtract_product(block, columns, slopes)
    # The first rows show which genes are worth a closer look.
    floors = EXPLAINED_WHOLLY * len(block) * row_norms(slopes.T.astype(float))
    suspects = np.flatnonzero(row_norms(block[:8].T.astype(float)) < floors)
    block[:, suspects[row_norms(block[:, suspects].T.astype(float)) < floors[suspects]]] = 0


def subtract_product(block: Matrix, left: Matrix, right: Matrix) -> None:
    """``block -= left @ right``, without a temporary of the block's size."""
    assert block.flags.c_contiguous
    if block.size and len(right):
        gemm = get_blas_funcs("gemm", (block,))
        gemm(-1, right.T, left.T, beta=1, c=block.T, overwrite_c=True)


@dataclass(frozen=True)
class Trend:
    """What cleaning some samples must know of all: each gene's mean, and its slopes on a basis.

    `explained` lists the genes of which the covariates leave nothing.
    """

    means: Matrix
    slopes: Matrix
    explained: Matrix

    @classmethod
    def of(cls, sums: ObservedSums, samples: int) -> "Trend":
        """From the sums over all samples, whose columns are a `centred_basis`."""
        sums = sums.about_the_mean()
        slopes = sums.products[:, 1:] / samples
        left = sums.squares - samples * row_norms(slopes)
        explained = np.flatnonzero(left < EXPLAINED_WHOLLY * sums.squares)
        return cls(sums.shift, np.ascontiguousarray(slopes.T), explained)

    def fill_gaps(self, block: Matrix) -> None:
        gaps = np.flatnonzero(np.isnan(block))
        block.reshape(-1)[gaps] = self.means.astype(block.dtype)[gaps % block.shape[1]]

    def remove_covariates(self, block: Matrix, basis: Matrix) -> None:
        """`basis` holds the rows of the block's samples."""
        means = self.means.astype(block.dtype)
        block -= means
        slopes = np.vstack([self.means - means, self.slopes])
        subtract_product(block, basis.astype(block.dtype), slopes.astype(block.dtype))
        block[:, self.explained] = 0
