"""Leading eigenpairs of a positive semi-definite matrix G that is costly to multiply by."""

from dataclasses import dataclass

import numpy as np

from blast_dask.model.linalg import Matrix, leading_eigenpairs, orthonormal

KEPT_BLOCKS = 4
# In float32 products, a direction this much weaker than the strongest is rounding error.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Eigenpairs:
    """Falling eigenvalues, and their vectors as columns."""

    values: Matrix
    vectors: Matrix

    def first(self, count: int) -> "Eigenpairs":
        return Eigenpairs(self.values[:count], self.vectors[:, :count])


@dataclass(frozen=True)
class KrylovSpace:
    """Orthonormal columns Q, and GQ."""

    basis: Matrix
    products: Matrix

    @classmethod
    def empty(cls, length: int) -> "KrylovSpace":
        return cls(np.zeros((length, 0)), np.zeros((length, 0)))

    def estimates(self, count: int) -> Eigenpairs:
        """Those of Nyström's GQ (Q'GQ)⁻¹ Q'G, which is half a step ahead of the Ritz pairs."""
        ritz = self._ritz(self.basis.shape[1])
        usable = ritz.values > _ROUNDING * ritz.values[:1]
        root = self.products @ (ritz.vectors[:, usable] / np.sqrt(ritz.values[usable]))
        values, vectors = leading_eigenpairs(root.T @ root, count)
        return Eigenpairs(values, root @ (vectors / np.sqrt(values)))

    def with_room_for(self, width: int) -> "KrylovSpace":
        """The space, cut to its best directions if a further block would make it too large."""
        kept = (KEPT_BLOCKS - 1) * width
        if self.basis.shape[1] <= kept:
            return self
        best = self._ritz(kept).vectors
        return KrylovSpace(self.basis @ best, self.products @ best)

    def beyond(self, directions: Matrix) -> Matrix:
        """Orthonormal columns for what these directions add to the space."""
        block = directions[:, : len(self.basis) - self.basis.shape[1]]
        # Twice, since what is left of a direction that has converged is mostly rounding error.
        for _ in range(2):
            block = orthonormal([block - self.basis @ (self.basis.T @ block)])
        return block

    def extended(self, block: Matrix, products: Matrix) -> "KrylovSpace":
        return KrylovSpace(np.hstack([self.basis, block]), np.hstack([self.products, products]))

    def _ritz(self, count: int) -> Eigenpairs:
        inner = self.basis.T @ self.products
        return Eigenpairs(*leading_eigenpairs((inner + inner.T) / 2, count))
