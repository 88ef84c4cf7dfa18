"""What the tasks of a tall sweep do with their slabs of samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blast_dask.engine.sweeps.pooling import CrossProducts, centring_each
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.linalg.centred import Centred, DenseBlock, about
from blast_dask.linalg.dense import Array


@np.errstate(over="ignore", invalid="ignore")
def cross_products(
    dtypes: Sequence[str], bases: Sequence[Array | None], slabs: Slabs
) -> dict[int, CrossProducts]:
    """CW for the basis W of this task's study, or C itself if it has none."""
    slabs.dtype, basis = dtypes[slabs.slicing], bases[slabs.slicing]
    strips = [] if basis is None else [np.zeros(basis.shape)]

    def accumulate(block: Centred) -> None:
        if basis is None:
            block.add_gram(strips)
        else:
            strips[0] += block.over_genes(block.over_samples(basis.T)).T

    sums, between = centring_each(slabs, accumulate)
    accumulate(DenseBlock(between))
    projected = sums.mean if basis is None else sums.mean @ basis
    return {slabs.slicing: replace(sums, projected_mean=projected, strips=strips)}


def scores(
    dtype: str, all_centers: Sequence[Array], all_weights: Sequence[Array], slabs: Slabs
) -> Array:
    """These samples' centred values times their study's weights."""
    slabs.dtype, centers, weights = dtype, all_centers[slabs.slicing], all_weights[slabs.slicing]
    slabs.takes_sparse = True
    shift, rounded = centers.astype(slabs.dtype), weights.astype(slabs.dtype)
    rest = (centers - shift) @ weights
    pieces = [about(blocks[0], shift).over_samples(rounded.T).T - rest for _, blocks in slabs]
    return np.vstack(pieces)
