"""The varimax rotation of a matrix of loadings."""

import numpy as np

from blast_dask.model.linalg import Matrix, row_norms

_LEADING_GENES, _MOST_STEPS = 50_000, 1000


def varimax(loadings: Matrix, weights: Matrix | None = None, steps: int = _MOST_STEPS) -> Matrix:
    """The orthogonal matrix. Factors come by falling variance, largest loading positive.

    `weights` are given if the rows are already `representatives`.
    """
    rotation = np.eye(loadings.shape[1])
    if not loadings.any():
        return rotation
    rows = loadings
    if weights is None:
        chosen, weights = representatives(row_norms(loadings), _LEADING_GENES)
        rows = loadings[chosen]
    for _ in range(steps if len(rotation) > 1 else 0):
        turned = rows @ rotation
        squares = turned * turned
        slope = rows.T @ (weights[:, None] * turned * (squares - weights @ squares))
        left, _, right = np.linalg.svd(slope)
        previous, rotation = rotation, left @ right
        if np.abs(rotation - previous).max() < 1e-8:
            break
    turned = loadings @ rotation
    signs = np.where(turned.max(0) >= -turned.min(0), 1, -1)
    return np.asarray((rotation * signs)[:, np.argsort(-row_norms(turned.T), kind="stable")])


def representatives(strengths: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """The `count` strongest genes, up to as many of the rest, and the share that each stands for.

    A plain sample would miss the few genes that make up a sparse factor.
    """
    order = np.argsort(-strengths, kind="stable")
    leading, rest = order[:count], order[count:]
    some = rest[:: len(rest) // count + 1]
    weights = np.r_[np.ones(len(leading)), np.full(len(some), len(rest) / max(1, len(some)))]
    return np.r_[leading, some], weights / len(strengths)
