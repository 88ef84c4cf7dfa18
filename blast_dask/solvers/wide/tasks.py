"""What the tasks of a wide sweep do with their slabs of genes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blast_dask.model.conjugate import Design, GeneStatistics
from blast_dask.model.jic import JicSums, jic_sums
from blast_dask.model.linalg import (
    Matrix,
    add_gram,
    consecutive,
    empty_strips,
    inner_products,
    leading_eigenpairs,
    row_norms,
)
from blast_dask.model.reweighting import weighted_loadings
from blast_dask.model.standardize import Moments
from blast_dask.model.sums import add, sum_of
from blast_dask.solvers.state import Scores
from blast_dask.sweeps.slabs import Slabs
from blast_dask.sweeps.sweeper import standardize_at

# A gene whose factors leave less than this share of it gets its statistics in float64.
_SMALLEST_SINGLE_RESIDUAL = 1e-2
SMALLEST_USABLE_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Reading:
    """How a task turns the blocks of a slab into what the model sees."""

    dtype: str
    studies: int
    center: bool
    scale: bool

    def __call__(self, slabs: Slabs) -> Iterator[tuple[slice, list[Matrix], list[Moments]]]:
        """Centre and scale in place. A block after those of the studies holds the whitening."""
        slabs.dtype = self.dtype
        for span, blocks in slabs:
            yield (
                span,
                blocks,
                [
                    standardize_at(blocks[study], study, 0, span.start, self.center, self.scale)
                    for study in range(self.studies)
                ],
            )

    def whitened(self, slabs: Slabs) -> Iterator[tuple[list[Matrix], list[Matrix]]]:
        """The blocks that the factors are found from, and their genes' sums of squares."""
        for _, blocks, moments in self(slabs):
            squares = [each.sum_squares for each in moments]
            if len(blocks) > self.studies:
                whitening = blocks.pop()[0]
                for block in blocks:
                    block /= whitening
                squares = [each / whitening.astype(float) ** 2 for each in squares]
            yield blocks, squares


@dataclass(frozen=True)
class PowerSums:
    """One power step, with Z = Q'Y for each study's basis Q.

    Attributes
    ----------
    gram
        ZZ' for the stacked Z of all studies, in strips.
    products
        For each study, its own Z and then the guided rows of all Z, times Y'.
    jic
        For each study; None if no rank is searched.
    """

    gram: list[Matrix]
    products: list[Matrix]
    jic: list[JicSums] | None


@dataclass(frozen=True)
class WeightedSums:
    """For each study, the YWL and L'WL of `reweighted_factors`."""

    products: list[Matrix]
    grams: list[Matrix]


@np.errstate(over="ignore", invalid="ignore")
def gram(reading: Reading, slabs: Slabs) -> list[Matrix]:
    strips: list[Matrix] = []
    for blocks, _ in reading.whitened(slabs):
        strips = strips or empty_strips(sum(map(len, blocks)))
        add_gram(strips, np.vstack(blocks))
    return strips


def jic(reading: Reading, vectors: list[Matrix], slabs: Slabs) -> list[JicSums]:
    return sum_of(
        [jic_sums(s, v @ b) for s, v, b in zip(squares, vectors, blocks, strict=True)]
        for blocks, squares in reading.whitened(slabs)
    )


@np.errstate(over="ignore", invalid="ignore")
def power(
    reading: Reading, bases: list[Matrix], guides: Matrix, limits: list[int], slabs: Slabs
) -> PowerSums:
    rows = consecutive([len(basis) for basis in bases])
    strips, criterion = empty_strips(rows[-1].stop), None
    products = [np.zeros((len(basis) + len(guides), basis.shape[1])) for basis in bases]
    for blocks, squares in reading.whitened(slabs):
        compressed = np.empty((rows[-1].stop, blocks[0].shape[1]), reading.dtype)
        for study, span in enumerate(rows):
            np.matmul(bases[study], blocks[study], out=compressed[span])
        add_gram(strips, compressed)
        across = guides @ compressed
        for study, span in enumerate(rows):
            products[study] += inner_products(np.vstack([compressed[span], across]), blocks[study])
        if any(limits):
            # A basis starts with the best singular vectors that the last sweep could offer.
            parts = zip(squares, rows, limits, strict=True)
            criterion = add(criterion, [jic_sums(s, compressed[r][:k]) for s, r, k in parts])
    # These only steer the next bases, and are most of what travels between workers.
    return PowerSums(strips, [each.astype(reading.dtype) for each in products], criterion)


def score_rows(scores: Scores) -> list[Matrix]:
    """Each study's scores as `gene_statistics` takes them: factors in rows, the shared first."""
    pairs = zip(scores.shared, scores.specific, strict=True)
    return [np.ascontiguousarray(np.hstack(pair).T) for pair in pairs]


def gene_statistics(
    scores: list[Matrix], design: Design, blocks: list[Matrix], moments: list[Moments]
) -> GeneStatistics:
    rank, squares, products = design.shared_rank, [], []
    for study, rows in enumerate(scores):
        block, own_squares = blocks[study], moments[study].sum_squares
        product = (rows.astype(block.dtype) @ block).T.astype(float)
        fitted = row_norms(product @ _inverse_root(rows @ rows.T))
        sharp = own_squares - fitted < _SMALLEST_SINGLE_RESIDUAL * own_squares
        if block.dtype != float and sharp.any():
            precise = block[:, sharp].astype(float).T
            product[sharp], own_squares[sharp] = precise @ rows.T, row_norms(precise)
        squares.append(own_squares)
        products.append(product)
    shared, specific = [p[:, :rank] for p in products], [p[:, rank:] for p in products]
    return GeneStatistics(design, squares, shared, specific)


def _inverse_root(gram: Matrix) -> Matrix:
    values, vectors = leading_eigenpairs(gram, len(gram))
    usable = values > SMALLEST_USABLE_EIGENVALUE * values[:1]
    return vectors[:, usable] / np.sqrt(values[usable])


def variances(reading: Reading, scores: list[Matrix], design: Design, slabs: Slabs) -> Matrix:
    parts = (
        gene_statistics(scores, design, blocks, moments) for _, blocks, moments in reading(slabs)
    )
    return np.hstack([statistics.mean_squares() for statistics in parts])


def weighted_products(
    reading: Reading, scores: list[Matrix], design: Design, slabs: Slabs
) -> WeightedSums:
    total: Any = None
    for _, blocks, moments in reading(slabs):
        statistics = gene_statistics(scores, design, blocks, moments)
        parts = [weighted_loadings(statistics, study) for study in range(reading.studies)]
        products = [y @ wl.astype(y.dtype) for y, (wl, _) in zip(blocks, parts, strict=True)]
        sums = WeightedSums([p.astype(float) for p in products], [g for _, g in parts])
        total = add(total, sums)
    return total
