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
_EXAMINED_ROWS = 16
# Taking a mean out of a product loses digits if its square is more than this share of the gene's
# mean square. Such a gene has few zeros to lose, so it is centred in place.
_LARGEST_MEAN_SHARE = 0.75


class Centred(ABC):
    """A matrix Y. It owns the values that it was made from, and may have changed them."""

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


@dataclass(frozen=True)
class DenseBlock(Centred):
    values: Matrix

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

    values: Matrix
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
    if (masked := _masked(values)) is None:
        return DenseBlock(values), standardize(values, center=True, scale=False)
    mean, ones = masked.sums / len(values), np.ones(values.shape[1])
    center, squares = mean.astype(np.float32), masked.squares - masked.sums * mean
    if len(full := _full_genes(masked, len(values))):
        part = values.take(full, axis=1)
        mean[full], _, squares[full] = standardize(part, center=True, scale=False)
        values[:, full], center[full] = part, 0
        masked.fill(full)
    block = SparseBlock(values, masked, center, ones.astype(np.float32))
    return block, Moments(mean, ones, squares)


def about(values: Matrix, center: Matrix) -> Centred:
    """The block less this centre, which has its type."""
    if (masked := _masked(values)) is None:
        values -= center
        return DenseBlock(values)
    full, center = _full_genes(masked, len(values)), center.copy()
    values[:, full] -= center[full]
    center[full] = 0
    masked.fill(full)
    return SparseBlock(values, masked, center, np.ones_like(center))


def _masked(values: Matrix) -> Any:
    """None unless the loops suit these values, and float32 holds their squares."""
    if compiled is None or values.dtype != np.float32 or min(values.shape) < _SHORTEST_SIDE:
        return None
    some = values[:: -(-len(values) // _EXAMINED_ROWS)]
    if np.count_nonzero(some != 0) > _DENSEST * some.size or not values.flags.c_contiguous:
        return None
    masked = compiled.Masked(values)
    is_tiny = (masked.squares < TINY_SQUARES) & (masked.sums != 0)
    return masked if np.isfinite(masked.squares).all() and not is_tiny.any() else None


def _full_genes(masked: Any, samples: int) -> Matrix:
    return np.flatnonzero(masked.sums**2 > _LARGEST_MEAN_SHARE * samples * masked.squares)
