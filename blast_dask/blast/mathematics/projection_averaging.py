"""Projection averaging, and the specific and shared factors that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blast_dask.blast.mathematics.compressed import CompressedStudies
from blast_dask.linalg.dense import (
    Array,
    consecutive,
    leading_eigenpairs,
    leading_eigenvectors,
    numerical_rank,
)
from blast_dask.linalg.truncated_svd import Blocks, TruncatedSvd
from blast_dask.sizes import SIZES

_FURTHER_EIGENVALUES = 10
_VALUE_ERROR, _MOST_STEPS = 5e-4, 200
# An error in the axes leaks into the specific factors, the more so the wider the data's range.
_AXIS_ERRORS = {"float32": 1e-6, "float64": 1e-11}


@dataclass(frozen=True)
class Factors:
    """Factors as coordinates over the rows Z of the compressed studies.

    Attributes
    ----------
    axes
        Z' times these gives the leading eigenvectors of the mean projector.
    specific
        For each study, its specific scores, with columns of unit length.
    shared
        The shared scores of all studies, stacked, with columns of unit length.
    """

    axes: Array
    specific: list[Array]
    shared: Array


def average_projectors(
    studies: CompressedStudies, ranks: Sequence[int], weights: Sequence[float], count: int
) -> tuple[Array, Array]:
    """The eigenvalues of the weighted mean of the studies' projectors, and `count` axes."""
    blocks = []
    for study, (rank, weight) in enumerate(zip(ranks, weights, strict=True)):
        values, vectors = studies.spectrum(study, rank)
        blocks.append(vectors * np.sqrt(weight / values))
    if len(blocks) == 1:
        # Every eigenvalue is 1, so the study's own order breaks the tie.
        return np.ones(ranks[0]), blocks[0]
    values, vectors = leading_eigenpairs(studies.between(blocks), sum(ranks))
    count = min(count, numerical_rank(values))
    leading = vectors[:, :count] / np.sqrt(values[:count])
    pieces = zip(blocks, consecutive(ranks), strict=True)
    return np.minimum(values, 1), np.vstack([block @ leading[rows] for block, rows in pieces])


def leading_axes(
    directions: Array,
    ranks: Sequence[int],
    weights: Sequence[float],
    random: np.random.Generator,
    axes: int,
    *,
    above: float = -1.0,
) -> tuple[Array, Array]:
    """The leading eigenvalues of that mean, and its axes as columns over genes.

    `directions` stacks the right singular vectors of all studies, and is changed. Of so many
    `axes`, those whose eigenvalues are not `above` a threshold stay rough.
    """
    count = min(max(axes, *ranks) + _FURTHER_EIGENVALUES, *directions.shape)
    if count == 0:
        return np.zeros(0), directions.T
    directions *= np.sqrt(np.repeat(weights, ranks))[:, None].astype(directions.dtype)
    svd = TruncatedSvd(
        Blocks.whole(directions), random, exact=len(directions) <= SIZES.largest_axes_gram
    )
    for _ in range(_MOST_STEPS):
        svd.improve(count)
        residuals = svd.residuals(count)
        axis_error = residuals[: min(axes, np.count_nonzero(svd.values > above))].max(initial=0)
        if residuals.max() < _VALUE_ERROR and axis_error < _AXIS_ERRORS[directions.dtype.name]:
            break
    return np.minimum(svd.values[:count], 1), np.linalg.qr(svd.projections(axes).T)[0]


def find_factors(
    studies: CompressedStudies,
    axes: Array,
    specific_ranks: Sequence[int],
    score_limits: Sequence[int],
) -> Factors:
    """Take specific factors from what the shared axes leave, and shared ones from the rest."""
    along_axes = studies.times(axes)
    specific = [
        _beside_axes(studies.own(study), along_axes[rows], rank)
        for study, (rows, rank) in enumerate(zip(studies.rows, specific_ranks, strict=True))
    ]

    def without_specific(coordinates: Array) -> Array:
        pairs = zip(specific, studies.rows, strict=True)
        return np.vstack([coordinates[rows] - u @ (u.T @ coordinates[rows]) for u, rows in pairs])

    shared = leading_eigenvectors(
        lambda x: without_specific(studies.times(without_specific(x))), studies.size, axes.shape[1]
    )
    shared = without_specific(shared)
    if min(score_limits) < axes.shape[1]:
        pairs = zip(studies.rows, score_limits, strict=True)
        shared = nearest_orthonormal(np.vstack([limited(shared[rows], k) for rows, k in pairs]))
    return Factors(axes, specific, shared)


def limited(scores: Array, dimensions: int) -> Array:
    """The nearest scores, as samples by factors, that span no more than so many dimensions."""
    if dimensions >= min(scores.shape):
        return scores
    left, values, right = np.linalg.svd(scores, full_matrices=False)
    return left[:, :dimensions] * values[:dimensions] @ right[:dimensions]


def nearest_orthonormal(columns: Array) -> Array:
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return left @ right


def signs(scores: Array) -> Array:
    """+1 or −1 for each factor, so that its scores have their longer tail on the right."""
    # The first sample decides for scores that are exactly symmetric.
    return np.where(
        np.einsum("ik,ik,ik->k", scores, scores, scores) + 1e-3 * scores[0] < 0, -1.0, 1.0
    )


def _beside_axes(own: Array, along_axes: Array, rank: int) -> Array:
    rest = own - along_axes @ along_axes.T
    return leading_eigenvectors(lambda x: rest @ x, len(rest), rank)
