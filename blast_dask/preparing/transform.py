"""What is done to the values, as matrices that do it to each band as it is read."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from blast_dask.linalg.sparse import row_sums
from blast_dask.linalg.sparse_rows import (
    fill_scaled_logs,
    moved_columns,
    scaled_logs,
    sums_of_scaled_logs,
)
from blast_dask.preparing.matrices.bands import Block, Matrix, dense, ranges, stack
from blast_dask.preparing.settings import LIBRARY_SIZE, Scale
from blast_dask.preparing.values.sizes import PER_MILLION, sizes_by_ratios
from blast_dask.sizes import SIZES


class Normalised(Matrix):
    """Samples by the chosen genes, with repeats merged and counts normalised.

    Parameters
    ----------
    raw
        Samples by all of a source's columns.
    targets
        The position of each column in the result, or -1.
    is_gene
        The columns that make up a library.
    adds_up
        Whether repeats are summed. If not, they are averaged.

    Attributes
    ----------
    reference
        For the sizes of bulk libraries: the counts of the reference genes, and their profile.
    known_sizes
        The library sizes of all samples, once a pass has found them.
    """

    known_sizes: NDArray[np.float64] | None = None
    reference: "tuple[Normalised, NDArray[np.float64]] | None" = None

    def __init__(
        self,
        raw: Matrix,
        targets: NDArray[np.intp],
        is_gene: NDArray[np.bool_],
        scale: Scale,
        *,
        adds_up: bool,
    ) -> None:
        self.raw, self.scale, self._adds_up = raw, scale, adds_up
        self.not_genes = np.flatnonzero(~is_gene)
        kept = np.flatnonzero(targets >= 0)
        columns = kept[np.argsort(targets[kept], kind="stable")].astype(np.int32)
        repeats = np.bincount(targets[kept])
        self.shape, self.grain = (raw.shape[0], len(repeats)), raw.grain
        self._columns = None if np.array_equal(columns, np.arange(len(targets))) else columns
        self._starts = np.cumsum(repeats) - repeats if len(columns) > len(repeats) else None
        # A mean of repeats skips missing values, which sparse products cannot do.
        needs_dense = self._starts is not None and not adds_up
        self.density = None if needs_dense else raw.density

    def bands(self) -> list[tuple[int, int]]:
        """Sized by the raw rows, which are what a task holds."""
        if self.density is None and self.raw.density is not None:
            return ranges(self.shape[0], max(1, SIZES.band_values // self.raw.shape[1]))
        return self.raw.bands()

    def read(self, start: int, stop: int) -> Block:
        sizes, parts = self.known_sizes, self._parts(start, stop)
        return stack(
            [
                self.apply(self.raw.read(a, b), None if sizes is None else sizes[a:b])
                for a, b in parts
            ]
        )

    def _parts(self, start: int, stop: int) -> list[tuple[int, int]]:
        return [(start + a, start + b) for a, b in ranges(stop - start, self.bands()[0][1])]

    @property
    def is_sparse_counts(self) -> bool:
        """Whether each result is the log of one sparse count, for which there are quicker ways."""
        return self.scale == Scale.PER_10K and self.density is not None and self._starts is None

    def read_dense(self, start: int, stop: int) -> NDArray[np.float32]:
        if not self.is_sparse_counts:
            return super().read_dense(start, stop)
        values, targets = np.empty((stop - start, self.shape[1]), np.float32), self._targets()
        for first, last in self._parts(start, stop):
            raw, known = self.raw.read(first, last), self.known_sizes
            factors = self._factors(self.totals(raw) if known is None else known[first:last])
            fill_scaled_logs(values[first - start : last - start], raw, factors, targets)
        return values

    def sums_of_logs(self, raw: Block, sizes: NDArray[np.float64]) -> NDArray[np.float64]:
        """`sums_of_scaled_logs` of the result's genes, where `is_sparse_counts`."""
        if not len(sizes):
            return np.zeros((3, self.shape[1]))
        sums = sums_of_scaled_logs(raw, self._factors(sizes))
        return sums if self._columns is None else sums[:, self._columns]

    def on(self, raw: Matrix) -> "Normalised":
        """The same transform of other samples of the same source, sharing the large arrays."""
        other = copy.copy(self)
        other.raw, other.shape, other.grain = raw, (raw.shape[0], self.shape[1]), raw.grain
        other.density = None if self.density is None else raw.density
        return other

    def apply(self, raw: Block, sizes: NDArray[np.float64] | None = None) -> Block:
        """Transform raw rows. Their library `sizes` are worked out unless they are given."""
        block = raw if self._columns is None else self._chosen_columns(raw, self._columns)
        block = block if self.density is not None else dense(block)
        if self._starts is not None:
            block = self._merge(block, self._starts)
        if self.scale == Scale.AS_IS:
            return block
        values = stored_values(block)
        if self.scale.is_of_counts:
            factors = self._factors(self.sizes(raw, self.totals(raw)) if sizes is None else sizes)
            if sparse.issparse(block):
                values = scaled_logs(block, factors)
            else:
                values = np.multiply(block, factors[:, None], order="C")
                np.log1p(values, out=values)
        else:
            values = np.log1p(values)
        if self.scale != Scale.PER_10K:
            values /= np.float32(np.log(2))
        return with_values(block, values)

    def counts(self, raw: Block) -> sparse.csr_array:
        """Raw rows on the chosen genes, with repeats added up and no zero stored."""
        block = raw if sparse.issparse(raw) else sparse.csr_array(raw)
        block = block if self._columns is None else self._chosen_columns(block, self._columns)
        block = block if self._starts is None else self._merge(block, self._starts)
        if block.data.min(initial=1) == 0:
            block = block.copy()
            block.eliminate_zeros()
        return block

    @property
    def keeps_order(self) -> bool:
        """Whether `counts` of rows with sorted indices surely has them sorted too."""
        is_rising = self._columns is None or bool((np.diff(self._columns) > 0).all())
        return is_rising and self._starts is None

    def sizes(self, raw: Block, totals: NDArray[np.float64]) -> NDArray[np.float64]:
        """Give the library sizes of raw rows, which are their `totals` if there is no reference."""
        if self.reference is None:
            return totals
        counts, profile = self.reference
        return sizes_by_ratios(dense(counts.apply(raw)), profile, totals)

    def totals(self, raw: Block) -> NDArray[np.float64]:
        sizes = _row_sums(raw)
        return sizes - _row_sums(raw[:, self.not_genes]) if len(self.not_genes) else sizes

    def _chosen_columns(self, raw: Block, columns: NDArray[np.int32]) -> Block:
        if not sparse.issparse(raw):
            return np.take(raw, columns, axis=1)
        return moved_columns(raw, self._targets(), len(columns))

    def _targets(self) -> NDArray[np.int32]:
        """For each raw column, its place among the chosen ones, or -1."""
        if self._columns is None:
            return np.arange(self.raw.shape[1], dtype=np.int32)
        targets = np.full(self.raw.shape[1], -1, np.int32)
        targets[self._columns] = np.arange(len(self._columns))
        return targets

    def _factors(self, sizes: NDArray[np.float64]) -> NDArray[np.float32]:
        total = LIBRARY_SIZE if self.scale == Scale.PER_10K else PER_MILLION
        return (total / np.where(sizes > 0, sizes, 1)).astype(np.float32)

    def _merge(self, block: Block, starts: NDArray[np.intp]) -> Block:
        width = block.shape[1]
        if sparse.issparse(block):
            parts = (np.ones(width), np.arange(width), np.append(starts, width))
            return (block @ sparse.csc_array(parts)).tocsr().astype(np.float32)
        if self._adds_up:
            return np.add.reduceat(block, starts, axis=1, dtype=np.float64).astype(np.float32)
        seen = ~np.isnan(block)
        sums = np.add.reduceat(np.where(seen, block, 0), starts, axis=1, dtype=np.float64)
        with np.errstate(invalid="ignore"):
            return (sums / np.add.reduceat(seen, starts, axis=1, dtype=np.int32)).astype(np.float32)


class ZerosAsMissing(Matrix):
    """Another matrix, made dense, with NaN for each zero."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self.shape, self.grain = matrix, matrix.shape, matrix.grain

    def read(self, start: int, stop: int) -> Block:
        values = self._matrix.read_dense(start, stop)
        return np.where(values == 0, np.float32(np.nan), values)


class Filled(Matrix):
    """Samples by genes, with each gene's missing values set to its `means`."""

    def __init__(self, matrix: Matrix, means: NDArray[np.float32]) -> None:
        self._matrix, self._means = matrix, means
        self.shape, self.density = matrix.shape, matrix.density

    def bands(self) -> list[tuple[int, int]]:
        return self._matrix.bands()

    def read(self, start: int, stop: int) -> Block:
        block = self._matrix.read(start, stop)
        if not sparse.issparse(block):
            return np.where(np.isnan(block), self._means, block)
        values = np.where(np.isnan(block.data), self._means[block.indices], block.data)
        return with_values(block, values)


class RankNormal(Matrix):
    """Genes by samples, each gene as Φ⁻¹(rank / (n + 1)) with average ranks for ties.

    Only the n observed values are ranked. With `fill`, missing ones get the mean of the result.
    """

    def __init__(self, by_gene: Matrix, *, fill: bool) -> None:
        self._matrix, self.shape, self._fill = by_gene, by_gene.shape, fill

    def read(self, start: int, stop: int) -> Block:
        values = dense(self._matrix.read(start, stop))
        scores = np.empty(values.shape, np.float32)
        # Ranking takes several times the memory of its input.
        for first, last in ranges(len(values), max(1, SIZES.band_values // 8 // self.shape[1])):
            scores[first:last] = _normal_scores(values[first:last])
        return scores if self._fill else np.where(np.isnan(values), values, scores)


def stored_values(block: Block) -> NDArray[np.float32]:
    return block.data if sparse.issparse(block) else block


def with_values(block: Block, values: NDArray[Any]) -> Block:
    if not sparse.issparse(block):
        return values
    return sparse.csr_array((values, block.indices, block.indptr), block.shape)


def _normal_scores(values: NDArray[np.float32]) -> NDArray[np.float64]:
    from scipy.stats import rankdata  # Slow to import, and seldom needed.

    missing = np.isnan(values)
    observed = values.shape[1] - missing.sum(axis=1, keepdims=True)
    # As infinities, the missing values rank last and leave the other ranks alone.
    ranks = rankdata(np.where(missing, np.inf, values), axis=1).astype(np.float64)
    scores = ndtri(np.where(missing, 0.5, ranks / (observed + 1)))
    return np.where(missing, scores.sum(axis=1, keepdims=True) / observed, scores)


def _row_sums(block: Block) -> NDArray[np.float64]:
    """Sums in float64, which are exact for counts, skipping missing values."""
    if not sparse.issparse(block):
        sums = block.sum(axis=1, dtype=np.float64)
        return np.nansum(block, axis=1, dtype=np.float64) if np.isnan(sums).any() else sums
    sums = row_sums(block)
    return row_sums(with_values(block, np.nan_to_num(block.data))) if np.isnan(sums).any() else sums
