"""Products of a centred block of samples by genes. Vectors are rows, of the block's type.

Centring would fill in the zeros of single-cell data. So a CSR matrix is left as it is, and the
means are taken out of its products instead.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from blast_dask.linalg.dense import Array, add_gram
from blast_dask.linalg.sparse import column_moments, times, transposed_times
from blast_dask.linalg.standardize import Moments, standardize

# Taking a mean out of a product loses digits if its square is most of the gene's mean square. Up to
# this share, five are left.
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
        """Add Y'Y to strips, as `add_gram` does."""

    @abstractmethod
    def divided(self, divisors: Array) -> "Centred":
        """Divide each gene. The result takes this block's place."""

    @abstractmethod
    def dense(self) -> Array: ...


class DenseBlock(Centred):
    def over_samples(self, rows: Array) -> Array:
        return np.asarray(rows @ self.values.T)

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
    return DenseBlock(values), standardize(values, center=True, scale=False)


def about(values: Array | csr_array, center: Array) -> Centred:
    """The block less this centre, which has its type."""
    if isinstance(values, csr_array):
        return CsrBlock(values, center, np.ones_like(center))
    values -= center
    return DenseBlock(values)
