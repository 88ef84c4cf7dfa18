"""The varimax rotation of a matrix of loadings."""

import numpy as np

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.sizes import SIZES

_MOST_STEPS = 1000


def varimax(loadings: Array, weights: Array | None = None, steps: int = _MOST_STEPS) -> Array:
    """The orthogonal matrix. Factors come by falling variance, largest loading positive.

    `weights` are given if the rows are already `representatives`.
    """
    rotation = np.eye(loadings.shape[1])
    if not loadings.any():
        return rotation
    rows = loadings
    if weights is None:
        chosen, weights = representatives(squared_norms(loadings), SIZES.varimax_genes)
        rows = loadings[chosen]
    for _ in range(steps if len(rotation) > 1 else 0):
        rotated = rows @ rotation
        squares = rotated * rotated
        gradient = rows.T @ (weights[:, None] * rotated * (squares - weights @ squares))
        left, _, right = np.linalg.svd(gradient)
        previous, rotation = rotation, left @ right
        if np.abs(rotation - previous).max() < 1e-8:
            break
    rotated = loadings @ rotation
    signs = np.where(rotated.max(0) >= -rotated.min(0), 1, -1)
    return np.asarray((rotation * signs)[:, np.argsort(-squared_norms(rotated.T), kind="stable")])


def representatives(strengths: Array, count: int) -> tuple[Array, Array]:
    """The `count` strongest genes, up to as many of the rest, and the share that each stands for.

    A plain sample would miss the few genes that make up a sparse factor.
    """
    order = np.argsort(-strengths, kind="stable")
    leading, rest = order[:count], order[count:]
    some = rest[:: len(rest) // count + 1]
    weights = np.r_[np.ones(len(leading)), np.full(len(some), len(rest) / max(1, len(some)))]
    return np.r_[leading, some], weights / len(strengths)
