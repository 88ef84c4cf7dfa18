"""Centring and scaling one block of one study, without losing digits to a large mean."""

from typing import NamedTuple

import numpy as np

from blast_dask.linalg.dense import Array

# Past this ratio of squared mean to variance, float32 is too coarse for the mean.
_LARGE_MEAN = 1e3
TINY_SQUARES = 1e-25


class NotFinite(ArithmeticError):
    """A block holds NaN or infinity; the arguments are its row, column and value."""


class Moments(NamedTuple):
    """For each gene: what was subtracted, what was divided by, and the squares that remain."""

    center: Array
    scale: Array
    sum_squares: Array


def standardize(block: Array, center: bool, scale: bool) -> Moments:
    """Centre and scale the columns of a samples-by-genes block, in place."""
    samples, genes = block.shape
    with np.errstate(all="ignore"):
        shift = np.full(samples, 1 / samples, block.dtype) @ block
        if not np.isfinite(shift).all():
            row, column = np.argwhere(~np.isfinite(block))[0]
            raise NotFinite(int(row), int(column), float(block[row, column]))
        # Without centring, a scale still needs the spread about the mean.
        centred = block if center or not scale else block.copy()
        mean = np.zeros(genes)
        if center or scale:
            centred -= shift
            mean += shift
        squares = np.einsum("ij,ij->j", centred, centred).astype(float)
        unsure = (samples * mean**2 > _LARGE_MEAN * squares) | np.isinf(squares)
        unsure |= (squares < TINY_SQUARES) & (shift != 0)
        if unsure.any():
            precise = centred[:, unsure].astype(float)
            if center or scale:
                rest = precise.mean(axis=0)
                precise -= rest
                mean[unsure] += rest
                centred[:, unsure] = precise
            squares[unsure] = np.einsum("ij,ij->j", precise, precise)
        return (
            _scaled(block, mean, squares, center)
            if scale
            else Moments(mean, np.ones(genes), squares)
        )


def spread(centred_squares: Array, samples: int) -> Array:
    """The sample standard deviation, or 1 for a constant gene."""
    return np.where(centred_squares > 0, np.sqrt(centred_squares / max(1, samples - 1)), 1.0)


def _scaled(block: Array, mean: Array, squares: Array, center: bool) -> Moments:
    deviation = spread(squares, len(block))
    block /= deviation.astype(block.dtype)
    if center:
        return Moments(mean, deviation, squares / deviation**2)
    return Moments(np.zeros_like(mean), deviation, (squares + len(block) * mean**2) / deviation**2)
