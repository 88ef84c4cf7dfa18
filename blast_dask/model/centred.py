"""Products of a centred block of samples by genes. Vectors are rows, of the block's type.

Centring would fill in the zeros of single-cell data. So where most values are zero, the block is
left as it is, compiled loops skip the zeros, and the means are taken out of the products instead.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blast_dask.model.linalg import Matrix, add_gram, inner_products
from blast_dask.model.standardize import TINY_SQUARES, Moments, standardize

try:
    from blast_dask.model import _sparse_products as compiled  # type: ignore[attr-defined]
except ImportError:
    compiled = None

# With a larger share of values that are not zero, or a shorter side, BLAS is about as fast.
_DENSEST, _SHORTEST_SIDE = 0.5, 128
_EXAMINED_ROWS = 32
# Taking a mean out of a product loses digits if its square is most of the gene's mean square. Such
# a gene has few zeros to lose, so it is centred in place. If one is missed, the whole block is.
_SHIFTED_MEAN_SHARE, _LARGEST_MEAN_SHARE = 0.65, 0.9


@dataclass(frozen=True)
class Centred(ABC):
    """A matrix Y. It owns the `values` that it was made from, and may have changed them."""

    values: Matrix

    @abstractmethod
    def over_samples(self, rows: Matrix) -> Matrix:
        """Vectors over genes, times Y'."""

    @abstractmethod
    def over_genes(self, rows: Matrix) -> Matrix:
        """Vectors over samples, times Y."""

    @abstractmethod
    def add_gram(self, strips: list[Matrix]) -> None:
        """Add Y'Y to the strips of `empty_strips`."""

    @abstractmethod
    def divided(self, divisors: Matrix) -> "Centred":
        """Takes this block's place, with each gene divided."""

    @abstractmethod
    def dense(self) -> Matrix: ...


class DenseBlock(Centred):
    def over_samples(self, rows: Matrix) -> Matrix:
        return inner_products(rows, self.values)

    def over_genes(self, rows: Matrix) -> Matrix:
        return np.asarray(rows @ self.values)

    def add_gram(self, strips: list[Matrix]) -> None:
        add_gram(strips, self.values.T)

    def divided(self, divisors: Matrix) -> Centred:
        np.divide(self.values, divisors.astype(self.values.dtype), out=self.values)
        return self

    def dense(self) -> Matrix:
        return self.values


@dataclass(frozen=True)
class SparseBlock(Centred):
    """Y is `values` less `center`, over `divisors`. `masked` knows where the zeros are."""

    masked: Any
    center: Matrix
    divisors: Matrix

    def over_samples(self, rows: Matrix) -> Matrix:
        columns = np.ascontiguousarray((rows / self.divisors).T)
        ones = np.ones(len(self.values), np.float32)
        return np.asarray(self.masked.times(columns, ones, -self.center @ columns).T)

    def over_genes(self, rows: Matrix) -> Matrix:
        columns, sums = np.ascontiguousarray(rows.T), rows @ np.ones(len(self.values), np.float32)
        product = self.masked.times(columns, -self.center, sums, transposed=True)
        return np.asarray(product.T / self.divisors)

    def add_gram(self, strips: list[Matrix]) -> None:
        for strip in strips:
            self.masked.add_gram(strip, self.center.astype(float), 1 / self.divisors.astype(float))

    def divided(self, divisors: Matrix) -> Centred:
        return replace(self, divisors=(self.divisors * divisors).astype(np.float32))

    def dense(self) -> Matrix:
        values = self.values - self.center
        return np.divide(values, self.divisors, out=values)


def about_mean(values: Matrix) -> tuple[Centred, Moments]:
    """The block less its own means. Raises `NotFinite`, as `standardize` does."""
    masked, taken = _masked(values, None)
    if masked is None:
        moments = standardize(values, center=True, scale=False)
        return DenseBlock(values), moments._replace(center=taken + moments.center)
    left, ones = masked.sums / len(values), np.ones(len(taken))
    block = SparseBlock(values, masked, left.astype(np.float32), ones.astype(np.float32))
    return block, Moments(taken + left, ones, np.maximum(masked.squares - masked.sums * left, 0))


def about(values: Matrix, center: Matrix) -> Centred:
    """The block less this centre, which has its type."""
    masked, taken = _masked(values, center)
    if masked is None:
        values -= center - taken
        return DenseBlock(values)
    return SparseBlock(values, masked, center - taken, np.ones_like(center))


@np.errstate(over="ignore", invalid="ignore")
def _masked(values: Matrix, center: Matrix | None) -> tuple[Any, Matrix]:
    """The masks, or None if BLAS must do the work; and what was taken from each gene in place.

    That is its `center`, or else about its mean, for the genes that the examined rows show to
    need it.
    """
    taken = np.zeros(values.shape[1], values.dtype)
    if compiled is None or values.dtype != np.float32 or min(values.shape) < _SHORTEST_SIDE:
        return None, taken
    some = values[:: -(-len(values) // _EXAMINED_ROWS)]
    if np.count_nonzero(some != 0) > _DENSEST * some.size or not values.flags.c_contiguous:
        return None, taken
    # In float64, so that a constant gene becomes exactly zero.
    means = some.mean(axis=0, dtype=float)
    is_full = means**2 > _SHIFTED_MEAN_SHARE * np.mean(some**2, axis=0)
    taken[is_full] = (means if center is None else center)[is_full]
    masked = compiled.Masked(values, taken)
    sums, squares = masked.sums, masked.squares
    is_unsafe = sums**2 > _LARGEST_MEAN_SHARE * len(values) * squares
    is_unsafe |= ~np.isfinite(squares) | ((squares < TINY_SQUARES) & (sums != 0))
    return None if is_unsafe.any() else masked, taken
