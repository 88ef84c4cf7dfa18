"""Weighing each gene by its noise."""

import numpy as np

from blast_dask.linalg.dense import Array

SMALLEST_NOISE_SHARE = 0.005


def whitening_from(mean_squares: Array) -> Array:
    """What to divide each gene by: the root of its residual variance.

    A gene that makes up a factor alone would get an endless weight, hence the floor. Values are
    rounded to float32, so that blocks of either type are divided by the same numbers.
    """
    total, residual = mean_squares
    root = np.sqrt(np.maximum(residual, SMALLEST_NOISE_SHARE * total)).astype(np.float32)
    return np.where(np.isfinite(root) & (root > 0), root, 1).astype(float)
