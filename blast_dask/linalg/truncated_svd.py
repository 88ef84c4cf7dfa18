"""The leading singular vectors of one matrix, which may come in blocks. Vectors are rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.centred import Centred, DenseBlock
from blast_dask.linalg.dense import Array, Overflow, leading_eigenpairs, numerical_rank
from blast_dask.linalg.krylov import Krylov
from blast_dask.sizes import SIZES

SPARE_VECTORS = 8


@dataclass(frozen=True)
class Blocks:
    """A matrix Y of samples by genes. `read` yields each block and its span along `axis`.

    Without an axis there is one block. Products are made in `dtype` and returned in float64.
    """

    shape: tuple[int, int]
    dtype: str
    axis: int | None
    read: Callable[[], Iterable[tuple[slice, Centred]]]

    @classmethod
    def whole(cls, matrix: Array) -> "Blocks":
        samples, genes = matrix.shape
        return cls.held((samples, genes), matrix.dtype.name, DenseBlock(matrix))

    @classmethod
    def held(cls, shape: tuple[int, int], dtype: str, block: Centred) -> "Blocks":
        return cls(shape, dtype, None, lambda: [(slice(None), block)])

    def over_genes(self, rows: Array) -> Array:
        """Vectors over samples, times Y."""
        return self._product(rows, 1)

    def over_samples(self, rows: Array) -> Array:
        """Vectors over genes, times Y'."""
        return self._product(rows, 0)

    def gram(self, side: int, rows: Array | None = None) -> Array:
        """YY' for side 0 or Y'Y for side 1, which must not be cut; or `rows` times that."""
        size = self.shape[side]
        total = np.zeros((size if rows is None else len(rows), size))
        with np.errstate(over="ignore", invalid="ignore"):
            for _, block in self.read():
                if rows is None:
                    values = block.dense()
                    total += values.T @ values if side else values @ values.T
                else:
                    across = _times(rows.astype(self.dtype), block, 1 - side)
                    total += _times(across, block, side)
        if not np.isfinite(total).all():
            raise Overflow
        return total

    def _product(self, rows: Array, side: int) -> Array:
        result, rows = np.zeros((len(rows), self.shape[side])), rows.astype(self.dtype)
        for span, block in self.read() if len(rows) else ():
            if self.axis == side:
                result[:, span] = _times(rows, block, side)
            else:
                result += _times(rows[:, span], block, side)
        return result


def _times(rows: Array, block: Centred, side: int) -> Array:
    """The product whose rows lie over samples for side 0, or over genes for side 1."""
    return block.over_genes(rows) if side else block.over_samples(rows)


class TruncatedSvd:
    """This decomposes a matrix less its part along `without`, orthonormal rows over genes.

    Each step of `improve` reads the matrix once. With `exact`, its Gram matrix is made whatever
    its size.
    """

    def __init__(
        self,
        matrix: Blocks,
        random: np.random.Generator,
        without: Array | None = None,
        exact: bool = False,
    ) -> None:
        samples, genes = matrix.shape
        self._matrix, self._random = matrix, random
        self._without = np.zeros((0, genes)) if without is None else without
        # Working over genes saves a product, which pays unless they are many more.
        few_samples = samples < genes and (
            exact or samples <= SIZES.largest_study_gram or 2 * samples < genes
        )
        self._side = int(not few_samples) if matrix.axis is None else 1 - matrix.axis
        self._along = matrix.over_samples(self._without) if self._side == 0 else None
        self._known = Krylov.empty(matrix.shape[self._side])
        self._gram: Array | None = None
        self.is_exact = exact or matrix.shape[self._side] <= SIZES.largest_study_gram

    @property
    def values(self) -> Array:
        """The squared singular values found so far, without those that are rounding error."""
        return self._known.values[: numerical_rank(self._known.values)]

    def improve(self, count: int, depth: int = 0) -> None:
        """Sharpen the first `count` vectors, and keep rough ones down to `depth`."""
        if self.is_exact:
            self._solve(max(count, depth))
        elif len(block := self._known.next_block(count + SPARE_VECTORS, self._random)):
            self._known = self._known.extended(block, self._times(block), depth)

    def error(self, count: int) -> float:
        """The root mean square angle of the first `count` vectors from the true ones' span."""
        if self.is_exact or count == 0:
            return 0.0
        return float(np.sqrt(np.mean(self._known.angles(count, self._matrix.dtype) ** 2)))

    def residuals(self, count: int) -> Array:
        """For each of the first `count` values, a bound on its distance from a true one."""
        return np.linalg.norm(self._known.residuals(count), axis=1)

    def left(self, count: int) -> Array:
        """The orthonormal vectors over samples."""
        vectors = self._known.vectors[: len(self.values[:count])]
        if self._side == 0:
            return vectors
        return np.linalg.qr(self._matrix.over_samples(self._beside(vectors)).T)[0].T

    def projections(self, count: int) -> Array:
        """The left vectors times the matrix: the right vectors times the singular values."""
        values = self.values[:count]
        if self._side == 0:
            return self._beside(self._matrix.over_genes(self.left(count)))
        return self._known.products[: len(values)] / np.sqrt(values)[:, None]

    def _beside(self, rows: Array) -> Array:
        return rows - rows @ self._without.T @ self._without if len(self._without) else rows

    def _times(self, rows: Array) -> Array:
        if self._along is None:
            return self._beside(self._matrix.gram(1, self._beside(rows)))
        return self._matrix.gram(0, rows) - rows @ self._along.T @ self._along

    def _solve(self, count: int) -> None:
        if self._gram is None:
            gram = self._matrix.gram(self._side)
            along = self._along
            self._gram = (
                self._beside(self._beside(gram).T) if along is None else gram - along.T @ along
            )
        if len(self._known.values) < min(count, len(self._gram)):
            values, vectors = leading_eigenpairs(self._gram, count)
            self._known = Krylov(values, vectors.T, values[:, None] * vectors.T)
