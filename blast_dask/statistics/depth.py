"""Sequencing depth, whose effect on logged counts is a curve in the log of the library size."""

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.statistics.design import centred_basis, independent_columns

_DEGREE = 3


def depth_curves(library_sizes: Array) -> Array:
    """Samples by powers of the log library size. Any sample's row depends on it alone."""
    return np.vander(np.log10(library_sizes / 10_000), _DEGREE + 1, increasing=True)[:, 1:]


def depth_basis(library_sizes: Array | None, samples: int) -> Array:
    """Centred orthonormal columns for those, and fewer in a small study; none without sizes."""
    if library_sizes is None:
        return np.zeros((samples, 0))
    curves = depth_curves(library_sizes)[:, : samples // 10]
    return centred_basis(curves[:, independent_columns(curves)])[0][:, 1:] / np.sqrt(samples)
