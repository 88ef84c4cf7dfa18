"""Filling a block's gaps, and taking the covariates out of it, in place.

A gap gets the gene's mean in the study, or with covariates the value that these predict. Scores
are found from blocks that were cleaned like this.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.standardize import NotFinite
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.observed import EXPLAINED_WHOLLY, ObservedSums, times

_RIDGE = 1e-13
_ROWS_AT_A_TIME = 256


@np.errstate(over="ignore", invalid="ignore")
def fill_gaps(block: Array) -> None:
    """The block has all samples. Infinity stays, so that the next reader can name its place."""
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
def remove_covariates(block: Array, basis: Array) -> None:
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
    floors = EXPLAINED_WHOLLY * len(block) * squared_norms(slopes.T.astype(float))
    suspects = np.flatnonzero(squared_norms(block[:8].T.astype(float)) < floors)
    block[:, suspects[squared_norms(block[:, suspects].T.astype(float)) < floors[suspects]]] = 0


def subtract_product(block: Array, left: Array, right: Array) -> None:
    """``block -= left @ right``, without a temporary of the block's size."""
    assert block.flags.c_contiguous
    if block.size and len(right):
        gemm = get_blas_funcs("gemm", (block,))
        gemm(-1, right.T, left.T, beta=1, c=block.T, overwrite_c=True)


@dataclass(frozen=True)
class Trend:
    """Each gene's mean and slopes over a whole study, with which a block of samples is cleaned.

    `explained` lists the genes of which the covariates leave nothing. `offsets` is levels by genes,
    if a category is absorbed.
    """

    means: Array
    slopes: Array
    explained: Array
    offsets: Array | None = None

    @classmethod
    def of(cls, sums: ObservedSums) -> "Trend":
        """From the sums over all samples, whose columns are a `centred_basis` and all fixed."""
        sums = sums.about_the_mean()
        gram, products, squares = sums.fixed_equations()
        # The ridge settles the slopes that a gene's gaps leave open.
        gram = gram + _RIDGE * (1 + gram[:, :1, :1]) * np.eye(gram.shape[1])
        slopes = times(np.linalg.inv(gram), products)
        left = squares - np.einsum("jk,jk->j", slopes, products)
        explained = np.flatnonzero(left < EXPLAINED_WHOLLY * sums.squares)
        offsets = (
            None if sums.levels is None else np.ascontiguousarray(sums.levels.offsets(slopes).T)
        )
        return cls(
            sums.shift + slopes[:, 0], np.ascontiguousarray(slopes[:, 1:].T), explained, offsets
        )

    def fill_gaps(self, block: Array) -> None:
        gaps = np.flatnonzero(np.isnan(block))
        block.reshape(-1)[gaps] = self.means.astype(block.dtype)[gaps % block.shape[1]]

    def remove(self, block: Array, basis: Array, gaps: bool, levels: Levels | None) -> None:
        """Leave the residuals, which are 0 at any gaps. The rest is of the block's samples."""
        means = self.means.astype(block.dtype)
        block -= means
        slopes = np.vstack([self.means - means, self.slopes])
        subtract_product(block, basis.astype(block.dtype), slopes.astype(block.dtype))
        if levels is not None and self.offsets is not None:
            for start in range(0, len(block), _ROWS_AT_A_TIME):
                rows = slice(start, start + _ROWS_AT_A_TIME)
                block[rows] -= self.offsets[levels.codes[rows]]
        block[:, self.explained] = 0
        if gaps:
            block.reshape(-1)[np.flatnonzero(np.isnan(block))] = 0
