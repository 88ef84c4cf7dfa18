"""The varimax rotation of a matrix of loadings."""

import numpy as np

from blast_dask.model.linalg import Matrix, row_norms

_LEADING_GENES, _MOST_STEPS = 50_000, 1000


def varimax(loadings: Matrix) -> Matrix:
    """The orthogonal matrix. Factors come by falling variance, largest loading positive."""
    rotation = np.eye(loadings.shape[1])
    if not loadings.any():
        return rotation
    rows, weights = _representatives(loadings)
    for _ in range(_MOST_STEPS if len(rotation) > 1 else 0):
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


def _representatives(loadings: Matrix) -> tuple[Matrix, Matrix]:
    """The longest rows, which rule a quartic criterion, and a weighted sample of the rest."""
    order = np.argsort(-row_norms(loadings), kind="stable")
    leading, rest = order[:_LEADING_GENES], order[_LEADING_GENES:]
    some = rest[:: len(rest) // _LEADING_GENES + 1]
    weights = np.r_[np.ones(len(leading)), np.full(len(some), len(rest) / max(1, len(some)))]
    return loadings[np.r_[leading, some]], weights / len(loadings)
