"""Filling a block's gaps, and taking the covariates out of it, in place.

A gap gets the gene's mean in the study, or with covariates the value that these predict. Scores
are found from blocks that were cleaned like this.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.observed import EXPLAINED_WHOLLY, ObservedSums, times
from blast_dask.model.standardize import NotFinite

_RIDGE = 1e-13


@np.errstate(over="ignore", invalid="ignore")
def fill_gaps(block: Matrix) -> None:
    """Of a block of all samples. Infinity stays, so that the next reader can name its place."""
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
    """Leave the residuals of a block of all samples, without gaps, on a `centred_basis`."""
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
    def of(cls, sums: ObservedSums) -> "Trend":
        """From the sums over all samples, whose columns are a `centred_basis` and all fixed."""
        sums = sums.about_the_mean()
        # The ridge settles the slopes that a gene's gaps leave open.
        gram = sums.cross + _RIDGE * (1 + sums.cross[:, :1, :1]) * np.eye(sums.cross.shape[1])
        slopes = times(np.linalg.inv(gram), sums.products)
        left = sums.squares - np.einsum("jk,jk->j", slopes, sums.products)
        explained = np.flatnonzero(left < EXPLAINED_WHOLLY * sums.squares)
        return cls(sums.shift + slopes[:, 0], np.ascontiguousarray(slopes[:, 1:].T), explained)

    def fill_gaps(self, block: Matrix) -> None:
        gaps = np.flatnonzero(np.isnan(block))
        block.reshape(-1)[gaps] = self.means.astype(block.dtype)[gaps % block.shape[1]]

    def remove(self, block: Matrix, basis: Matrix, gaps: bool) -> None:
        """Leave the residuals, which are 0 at any gaps. `basis` holds the block's samples."""
        means = self.means.astype(block.dtype)
        block -= means
        slopes = np.vstack([self.means - means, self.slopes])
        subtract_product(block, basis.astype(block.dtype), slopes.astype(block.dtype))
        block[:, self.explained] = 0
        if gaps:
            block.reshape(-1)[np.flatnonzero(np.isnan(block))] = 0
