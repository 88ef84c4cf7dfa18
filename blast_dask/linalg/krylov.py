"""Leading eigenvectors by the block Lanczos method, one product at a time. Vectors are rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from blast_dask.linalg.dense import (
    Array,
    leading_eigenpairs,
    orthonormal,
    relative_change,
    squared_norms,
)

# The basis holds at most so many blocks, and is then cut back to its best vectors.
MOST_BLOCKS, _KEPT_BLOCKS = 6, 2
# Products in each type are wrong by about this share of the largest eigenvalue.
_ROUNDING = {"float32": 3e-7, "float64": 1e-14}
# In float32 products, a direction this much weaker than the strongest is rounding error.
_WEAKEST_USABLE = 1e-7
# Eigenvalues this close are tied, and any choice among their vectors is as good.
_TIED = 1e-4


@dataclass(frozen=True)
class Eigenpairs:
    """The eigenvalues fall, and their vectors are columns."""

    values: Array
    vectors: Array

    def first(self, count: int) -> "Eigenpairs":
        return Eigenpairs(self.values[:count], self.vectors[:, :count])


@dataclass(frozen=True)
class Krylov:
    """What is known of a positive semi-definite matrix A.

    Attributes
    ----------
    values, vectors
        Approximate eigenvalues, descending, and their orthonormal vectors.
    products
        The vectors times A.
    """

    values: Array
    vectors: Array
    products: Array

    @classmethod
    def empty(cls, size: int) -> "Krylov":
        return cls(np.zeros(0), np.zeros((0, size)), np.zeros((0, size)))

    def next_block(self, width: int, random: np.random.Generator) -> Array:
        """Give at most `width` orthonormal rows to multiply next; none if the vectors span all."""
        known, size = self.vectors.shape
        width = min(width, size - known)
        residuals = self.residuals(width)
        residuals = residuals[squared_norms(residuals) > 0]
        block = np.vstack([residuals, random.standard_normal((width - len(residuals), size))])
        return self._beyond(block)

    def _beyond(self, directions: Array) -> Array:
        """Orthonormal rows for what these directions add to the vectors."""
        block = directions[: self.vectors.shape[1] - len(self.vectors)]
        # Twice, since what is left of a direction that has converged is mostly rounding error.
        for _ in range(2):
            block = orthonormal([self._outside(block).T]).T
        return block

    def _outside(self, rows: Array) -> Array:
        return np.asarray(rows - rows @ self.vectors.T @ self.vectors)

    def extended(self, block: Array, products: Array, needed: int = 0) -> "Krylov":
        """Add a block that is orthogonal to the vectors, given its products with A."""
        basis = np.vstack([self.vectors, block])
        inner = np.diag(np.append(self.values, np.zeros(len(block))))
        inner[len(self.values) :] = products @ basis.T
        values, rotation = leading_eigenpairs(np.tril(inner) + np.tril(inner, -1).T, len(basis))
        if max(MOST_BLOCKS * len(block), 2 * needed) <= len(basis) < basis.shape[1]:
            kept = max(_KEPT_BLOCKS * len(block), needed)
            values, rotation = values[:kept], rotation[:, :kept]
        return Krylov(values, rotation.T @ basis, rotation.T @ np.vstack([self.products, products]))

    def estimates(self, count: int) -> Eigenpairs:
        """The eigenpairs of Nyström's approximation of A are half a step ahead of the vectors."""
        usable = self.values > _WEAKEST_USABLE * self.values[:1]
        root = self.products[usable].T / np.sqrt(self.values[usable])
        values, vectors = leading_eigenpairs(root.T @ root, count)
        return Eigenpairs(values, root @ (vectors / np.sqrt(values)))

    def residuals(self, count: int) -> Array:
        return self.products[:count] - self.values[:count, None] * self.vectors[:count]

    def angles(self, count: int, dtype: str) -> Array:
        """How far each of the first `count` vectors may lie from the true ones' span."""
        return self._angles(count, dtype, self.values[count : count + 1].sum())

    def _angles(self, count: int, dtype: str, rest: float) -> Array:
        if len(self.values) <= count:
            return np.full(count, float(len(self.values) < self.vectors.shape[1]))
        lengths = np.sqrt(squared_norms(self.residuals(count))) - _ROUNDING[dtype] * self.values[0]
        gaps = np.maximum(self.values[:count] - rest, _TIED * self.values[:count])
        return np.divide(lengths, gaps, out=np.zeros(count), where=(lengths > 0) & (gaps > 0))

    def covariance_error(self, count: int, dtype: str) -> float:
        """The relative error of A's best approximation of this rank, as the products give it."""
        last = min(count, len(self.values) - 1)
        # The next value is too low while its vector is rough, and would feign a gap.
        rest = self.values[last] + np.linalg.norm(self.residuals(last + 1)[last]) * (last == count)
        angles = np.minimum(self._angles(count, dtype, rest), 1)
        error = np.sqrt(2) * rest * np.linalg.norm(angles)
        return float(error and error / np.linalg.norm(self.values[:count]))

    def covariance_change(self, earlier: "Krylov", count: int) -> float:
        """How far that approximation has moved since, relative to its size."""
        roots = np.vstack([each._root(count) for each in (earlier, self)])
        return relative_change(roots @ roots.T)

    def _root(self, count: int) -> Array:
        lengths = np.sqrt(self.values[:count, None])
        return np.asarray(self.products[:count] / np.where(lengths > 0, lengths, np.inf))


@dataclass(frozen=True)
class Step:
    """This is the verdict after one product, with whatever measures it rests on."""

    settled: bool
    error: float = math.nan
    change: float = math.inf


@dataclass(frozen=True)
class Search:
    """A search for eigenvectors can be saved after any step, and go on from there.

    If `start` is given, its rows are multiplied next, in place of the residuals.
    """

    space: Krylov
    start: Array | None = None
    steps: list[Step] = field(default_factory=list)

    @property
    def settled(self) -> bool:
        return bool(self.steps) and self.steps[-1].settled


def converge(
    search: Search,
    times: Callable[[int, Array], Array],
    width: int,
    most_steps: int,
    judge: Callable[[Search, Krylov], Step] = lambda *_: Step(False),
    random: Callable[[int], np.random.Generator] = np.random.default_rng,
    save: Callable[[Search], None] = lambda _: None,
) -> Search:
    """Multiply blocks of `width` rows until the search has settled, or has taken `most_steps`.

    `times` gets the step's number, from 1, and the block. `judge` gets the search as it was, and
    the space as it is after the step.
    """
    while not search.settled and len(search.steps) < most_steps:
        space, number = search.space, len(search.steps) + 1
        if search.start is None:
            block = space.next_block(width, random(number))
        else:
            block = space._beyond(search.start)
        if len(block):
            space = space.extended(block, times(number, block), width)
        step = judge(search, space)
        if len(space.values) == space.vectors.shape[1]:
            step = replace(step, settled=True)
        search = Search(space, steps=[*search.steps, step])
        save(search)
    return search
