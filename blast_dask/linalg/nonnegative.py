"""Least squares with unknowns that cannot be negative, for many problems with one Gram matrix."""

import numpy as np

from blast_dask.linalg import sparse
from blast_dask.linalg.dense import Array, pseudo_inverse

_SWEEPS = 40


def nonnegative_solutions(products: Array, gram: Array) -> Array:
    """For each row c of `products`, a row x ≥ 0 that minimises x'Gx/2 − c'x."""
    start = np.maximum(pseudo_inverse(gram) @ products.T, 0)
    unknown = np.ascontiguousarray(start, np.float32)
    descend(unknown, products.T, gram, _SWEEPS)
    return unknown.T.astype(float)


def descend(
    unknown: Array, products: Array, gram: Array, sweeps: int, right: Array | None = None
) -> None:
    """Lower x'Gx/2 − c'x in place, for each column x ≥ 0 of `unknown` and c of `products`.

    Each sweep sets every coordinate in turn to its best value. No column depends on another.
    With `right`, the c are the columns of `products` times that, which saves a pass over them.
    """
    diagonal = np.diag(gram)
    inverse = np.divide(1, diagonal, out=np.zeros(len(gram)), where=diagonal > 1e-30)[:, None]
    coupling = np.ascontiguousarray((gram - np.diag(diagonal)) * inverse, np.float32)
    targets = np.multiply(products, inverse.astype(np.float32), dtype=np.float32, order="C")
    targets = targets if right is None else targets @ right
    if sparse.compiled is not None and unknown.size:
        sparse.compiled.descend(unknown, targets, coupling, sweeps)
        return
    for _ in range(sweeps):
        for k, weights in enumerate(coupling):
            np.maximum(targets[k] - weights @ unknown, 0, out=unknown[k])
