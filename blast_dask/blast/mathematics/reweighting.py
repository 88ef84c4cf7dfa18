"""Scores for noise that differs by study.

Whitening each study by its own noise would give each its own shared loadings, and the mean
projector would no longer find them. So the factors are found with one weight for each gene, and
each sample is then regressed on their loadings with the weights of its own study.
"""

from collections.abc import Sequence

import numpy as np

from blast_dask.blast.mathematics.conjugate import GeneStatistics
from blast_dask.blast.mathematics.projection_averaging import Factors, limited, nearest_orthonormal
from blast_dask.linalg.dense import Array, pseudo_inverse


def weighted_loadings(statistics: GeneStatistics, study: int) -> tuple[Array, Array]:
    """WL and L'WL, for all of a study's loadings L and the precisions W of its genes."""
    loadings = statistics.fits(study)
    weighted = loadings * statistics.study_weights(study)[:, None]
    return weighted, loadings.T @ weighted


def reweighted_factors(
    products: Sequence[Array], grams: Sequence[Array], shared_rank: int, limits: Sequence[int]
) -> Factors:
    """From each study's YWL and L'WL: its weighted scores, made orthonormal with M'F = 0."""
    shared, specific = [], []
    for product, gram, limit in zip(products, grams, limits, strict=True):
        common, own = np.hsplit(product @ pseudo_inverse(gram), [shared_rank])
        own = nearest_orthonormal(own)
        shared.append(limited(common - own @ (own.T @ common), limit))
        specific.append(own)
    stacked = nearest_orthonormal(np.vstack(shared))
    return Factors(stacked[:, :0], specific, stacked)
