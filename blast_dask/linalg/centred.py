"""Products of a centred block of samples by genes. Vectors are rows, of the block's type.

Centring would fill in the zeros of single-cell data. So where most values are zero, the block is
left as it is, compiled loops skip the zeros, and the means are taken out of the products instead.
A CSR matrix goes through the products of `sparse`. A dense block gets masks of its zeros, which is
quicker than making a CSR matrix of it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from blast_dask.linalg.dense import Array, add_gram, inner_products
from blast_dask.linalg.sparse import column_moments, times, transposed_times
from blast_dask.linalg.standardize import TINY_SQUARES, Moments, standardize

try:
    from blast_dask.linalg import _sparse_products as compiled  # type: ignore[attr-defined]
except ImportError:
    compiled = None

# With a larger share of values that are not zero, or a shorter side, BLAS is about as fast.
_DENSEST, _SHORTEST_SIDE = 0.5, 128
_EXAMINED_ROWS = 32
# Taking a mean out of a product loses digits if its square is most of the gene's mean square. Such
# a gene has few zeros to lose, so it is centred in place. If one is missed, the whole block is.
_SHIFTED_MEAN_SHARE, _LARGEST_MEAN_SHARE = 0.65, 0.9
# No gene of a CSR matrix is centred in place. Up to this share, its products keep five digits.
_LARGEST_CSR_MEAN_SHARE = 0.999


@dataclass(frozen=True)
class Centred(ABC):
    """A matrix Y. It owns the `values` that it was made from, and may have changed them."""

    values: Array

    @abstractmethod
    def over_samples(self, rows: Array) -> Array:
        """Vectors over genes, times Y'."""

    @abstractmethod
    def over_genes(self, rows: Array) -> Array:
        """Vectors over samples, times Y."""

    @abstractmethod
    def add_gram(self, strips: list[Array]) -> None:
        """Add Y'Y to the strips of `empty_strips`."""

    @abstractmethod
    def divided(self, divisors: Array) -> "Centred":
        """Takes this block's place, with each gene divided."""

    @abstractmethod
    def dense(self) -> Array: ...


class DenseBlock(Centred):
    def over_samples(self, rows: Array) -> Array:
        return inner_products(rows, self.values)

    def over_genes(self, rows: Array) -> Array:
        return np.asarray(rows @ self.values)

    def add_gram(self, strips: list[Array]) -> None:
        add_gram(strips, self.values.T)

    def divided(self, divisors: Array) -> Centred:
        np.divide(self.values, divisors.astype(self.values.dtype), out=self.values)
        return self

    def dense(self) -> Array:
        return self.values


@dataclass(frozen=True)
class MaskedBlock(Centred):
    """Y is `values` less `center`, over `divisors`. `masked` knows where the zeros are."""

    masked: Any
    center: Array
    divisors: Array

    def over_samples(self, rows: Array) -> Array:
        columns = np.ascontiguousarray((rows / self.divisors).T)
        ones = np.ones(len(self.values), np.float32)
        return np.asarray(self.masked.times(columns, ones, -self.center @ columns).T)

    def over_genes(self, rows: Array) -> Array:
        columns, sums = np.ascontiguousarray(rows.T), rows @ np.ones(len(self.values), np.float32)
        product = self.masked.times(columns, -self.center, sums, transposed=True)
        return np.asarray(product.T / self.divisors)

    def add_gram(self, strips: list[Array]) -> None:
        for strip in strips:
            self.masked.add_gram(strip, self.center.astype(float), 1 / self.divisors.astype(float))

    def divided(self, divisors: Array) -> Centred:
        return replace(self, divisors=(self.divisors * divisors).astype(np.float32))

    def dense(self) -> Array:
        values = self.values - self.center
        return np.divide(values, self.divisors, out=values)


@dataclass(frozen=True)
class CsrBlock(Centred):
    """Y is the float32 CSR matrix `values` less `center`, over `divisors`."""

    values: csr_array
    center: Array
    divisors: Array

    def over_samples(self, rows: Array) -> Array:
        columns = (rows / self.divisors).T
        return np.asarray((times(self.values, columns) - self.center @ columns).T)

    def over_genes(self, rows: Array) -> Array:
        product = transposed_times(self.values, rows.T).T - np.outer(rows.sum(axis=1), self.center)
        return np.asarray(product / self.divisors)

    def add_gram(self, strips: list[Array]) -> None:
        # One of the two factors must be dense in any case.
        about(self.values.toarray(), self.center).divided(self.divisors).add_gram(strips)

    def divided(self, divisors: Array) -> Centred:
        return replace(self, divisors=(self.divisors * divisors).astype(np.float32))

    def dense(self) -> Array:
        return DenseBlock(self.values.toarray() - self.center).divided(self.divisors).values


def about_mean(values: Array | csr_array) -> tuple[Centred, Moments]:
    """The block less its own means. Raises `NotFinite`, as `standardize` does."""
    if isinstance(values, csr_array):
        samples = values.shape[0]
        _, sums, squares = column_moments(values, np.ones(samples))
        if (sums**2 <= _LARGEST_CSR_MEAN_SHARE * samples * squares).all():
            mean = sums / samples
            moments = Moments(mean, np.ones(len(mean)), squares - sums * mean)
            return about(values, mean.astype(np.float32)), moments
        values = values.toarray()
    masked, taken = _masked(values, None)
    if masked is None:
        moments = standardize(values, center=True, scale=False)
        return DenseBlock(values), moments._replace(center=taken + moments.center)
    left, ones = masked.sums / len(values), np.ones(len(taken))
    block = MaskedBlock(values, masked, left.astype(np.float32), ones.astype(np.float32))
    return block, Moments(taken + left, ones, np.maximum(masked.squares - masked.sums * left, 0))


def about(values: Array | csr_array, center: Array) -> Centred:
    """The block less this centre, which has its type."""
    if isinstance(values, csr_array):
        return CsrBlock(values, center, np.ones_like(center))
    masked, taken = _masked(values, center)
    if masked is None:
        values -= center - taken
        return DenseBlock(values)
    return MaskedBlock(values, masked, center - taken, np.ones_like(center))


@np.errstate(over="ignore", invalid="ignore")
def _masked(values: Array, center: Array | None) -> tuple[Any, Array]:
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
