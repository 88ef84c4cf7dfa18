"""What the tasks of a wide sweep do with their slabs of genes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blast_dask.blast.mathematics.conjugate import Design, GeneStatistics
from blast_dask.blast.mathematics.reweighting import weighted_loadings
from blast_dask.blast.solvers.state import Scores
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.linalg.dense import (
    Array,
    add_gram,
    consecutive,
    leading_eigenpairs,
    squared_norms,
)
from blast_dask.linalg.standardize import Moments
from blast_dask.linalg.sums import add, sum_of
from blast_dask.statistics.jic import JicSums, jic_sums

# A gene whose factors leave less than this share of it gets its statistics in float64.
_SMALLEST_SINGLE_RESIDUAL = 1e-2
SMALLEST_USABLE_EIGENVALUE = 1e-12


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

    gram: list[Array]
    products: list[Array]
    jic: list[JicSums] | None


@dataclass(frozen=True)
class WeightedSums:
    """For each study, the YWL and L'WL of `reweighted_factors`."""

    products: list[Array]
    grams: list[Array]


def jic(reading: Reading, vectors: list[Array], slabs: Slabs) -> list[JicSums]:
    return sum_of(
        [jic_sums(s, v @ b) for s, v, b in zip(squares, vectors, blocks, strict=True)]
        for blocks, squares in reading.whitened(slabs)
    )


@np.errstate(over="ignore", invalid="ignore")
def power(
    reading: Reading, bases: list[Array], guides: Array, limits: list[int], slabs: Slabs
) -> PowerSums:
    rows = consecutive([len(basis) for basis in bases])
    strips, criterion = list[Array](), None
    products = [np.zeros((len(basis) + len(guides), basis.shape[1])) for basis in bases]
    for blocks, squares in reading.whitened(slabs):
        compressed = np.empty((rows[-1].stop, blocks[0].shape[1]), reading.dtype)
        for study, span in enumerate(rows):
            np.matmul(bases[study], blocks[study], out=compressed[span])
        add_gram(strips, compressed)
        across = guides @ compressed
        for study, span in enumerate(rows):
            products[study] += np.vstack([compressed[span], across]) @ blocks[study].T
        if any(limits):
            # A basis starts with the best singular vectors that the last sweep could offer.
            parts = zip(squares, rows, limits, strict=True)
            criterion = add(criterion, [jic_sums(s, compressed[r][:k]) for s, r, k in parts])
    # These only steer the next bases, and are most of what travels between workers.
    return PowerSums(strips, [each.astype(reading.dtype) for each in products], criterion)


def score_rows(scores: Scores) -> list[Array]:
    """Each study's scores as `gene_statistics` takes them: factors in rows, the shared first."""
    pairs = zip(scores.shared, scores.specific, strict=True)
    return [np.ascontiguousarray(np.hstack(pair).T) for pair in pairs]


def gene_statistics(
    scores: list[Array], design: Design, blocks: list[Array], moments: list[Moments]
) -> GeneStatistics:
    rank, squares, products = design.shared_rank, [], []
    for study, rows in enumerate(scores):
        block, own_squares = blocks[study], moments[study].sum_squares
        product = (rows.astype(block.dtype) @ block).T.astype(float)
        fitted = squared_norms(product @ _inverse_root(rows @ rows.T))
        sharp = own_squares - fitted < _SMALLEST_SINGLE_RESIDUAL * own_squares
        if block.dtype != float and sharp.any():
            precise = block[:, sharp].astype(float).T
            product[sharp], own_squares[sharp] = precise @ rows.T, squared_norms(precise)
        squares.append(own_squares)
        products.append(product)
    shared, specific = [p[:, :rank] for p in products], [p[:, rank:] for p in products]
    return GeneStatistics(design, squares, shared, specific)


def _inverse_root(gram: Array) -> Array:
    values, vectors = leading_eigenpairs(gram, len(gram))
    usable = values > SMALLEST_USABLE_EIGENVALUE * values[:1]
    return vectors[:, usable] / np.sqrt(values[usable])


def variances(reading: Reading, scores: list[Array], design: Design, slabs: Slabs) -> Array:
    parts = (
        gene_statistics(scores, design, blocks, moments)
        for _, blocks, moments in reading.of_genes(slabs)
    )
    return np.hstack([statistics.mean_squares() for statistics in parts])


def weighted_products(
    reading: Reading, scores: list[Array], design: Design, slabs: Slabs
) -> WeightedSums:
    total: Any = None
    for _, blocks, moments in reading.of_genes(slabs):
        statistics = gene_statistics(scores, design, blocks, moments)
        parts = [weighted_loadings(statistics, study) for study in range(len(blocks))]
        products = [y @ wl.astype(y.dtype) for y, (wl, _) in zip(blocks, parts, strict=True)]
        sums = WeightedSums([p.astype(float) for p in products], [g for _, g in parts])
        total = add(total, sums)
    return total
