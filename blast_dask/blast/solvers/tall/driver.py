"""Sweeps over blocks of samples, each holding all genes of one study. Bases lie over genes.

A sweep gives CW, for a study's cross-product matrix C and a basis W. From that follow the
compressed study Q'Y, where Q is an orthonormal basis of YW, and the way from Q to the scores.
Centring, scaling and whitening all act on these small results.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from blast_dask.blast.mathematics.compressed import RowStudies
from blast_dask.blast.mathematics.conjugate import Design, GeneStatistics
from blast_dask.blast.mathematics.projection_averaging import Factors, signs
from blast_dask.blast.mathematics.reweighting import reweighted_factors, weighted_loadings
from blast_dask.blast.solvers.interface import Compression, Compressor
from blast_dask.blast.solvers.state import Scored, Scores, State
from blast_dask.blast.solvers.tall import tasks
from blast_dask.engine.sweeps.pooling import CrossProducts
from blast_dask.linalg.dense import (
    Array,
    Overflow,
    from_strips,
    leading_eigenpairs,
    orthonormal,
    relative_change,
    squared_norms,
)
from blast_dask.linalg.standardize import spread
from blast_dask.statistics.jic import jic_curve, jic_sums

# Directions this much weaker than the strongest are rounding error, in each precision.
_NOISE_FLOORS = {"float32": 1e-6, "float64": 1e-13}
_SMALLEST_SINGLE_RESIDUAL = 1e-4


@dataclass(frozen=True)
class TallSolution:
    """For each study, over genes: ‖y‖², M'y and F'y, and the centre and scale behind them.

    The centred data times `weights` are the scores, the shared ones first. A solver that has
    the `scores` already gives those instead.
    """

    sum_squares: list[Array]
    shared_products: list[Array]
    specific_products: list[Array]
    center: list[Array]
    scale: list[Array]
    weights: list[Array]
    scores: Scores | None = None

    def statistics(self, design: Design) -> GeneStatistics:
        return GeneStatistics(
            design, self.sum_squares, self.shared_products, self.specific_products
        )


class _CompressedStudy:
    """One compressed study, after centring and scaling but before whitening."""

    def __init__(
        self, compressor: "TallCompressor", sums: CrossProducts, basis: Array | None, dtype: str
    ):
        center, self.samples = compressor.settings.center, sums.samples
        product = from_strips(sums.strips) if basis is None else sums.strips[0]
        if not center:
            product = product + np.outer(sums.samples * sums.mean, sums.projected_mean)
        with np.errstate(over="ignore", invalid="ignore"):
            self.center, self.scale, self.sum_squares = sums.moments(
                center, bool(compressor.settings.scale)
            )
        if not (np.isfinite(product).all() and np.isfinite(self.sum_squares).all()):
            raise Overflow
        floor, most = _NOISE_FLOORS[dtype], sums.samples - center
        if basis is None:
            rows, self.weights = _factor_whole(product, 10 * floor, most)
        else:
            rows, self.weights = _factor_projected(product, basis, floor, most)
        self.rows = rows / self.scale


def _factor_whole(product: Array, floor: float, most: int) -> tuple[Array, Callable[..., Array]]:
    """Q'Y by pivoted Cholesky, and the function from coordinates x to R such that YR = Qx."""
    lengths = spread(np.diag(product), 2)
    factor, order, rank, _ = dpstrf(product / np.outer(lengths, lengths), tol=floor)
    order, rank = order - 1, min(rank, most)
    upper = np.triu(factor[:rank])

    def weights(coordinates: Array) -> Array:
        result = np.zeros((len(product), coordinates.shape[1]))
        result[order[:rank]] = solve_triangular(upper[:, :rank], coordinates)
        return result / lengths[:, None]

    return upper[:, np.argsort(order)] * lengths, weights


def _factor_projected(
    product: Array, basis: Array, floor: float, most: int
) -> tuple[Array, Callable[..., Array]]:
    inner = basis.T @ product
    values, vectors = leading_eigenpairs((inner + inner.T) / 2, most)
    usable = values > floor * values[:1]
    root = vectors[:, usable] / np.sqrt(values[usable])
    return (product @ root).T, lambda coordinates: basis @ (root @ coordinates)


class TallCompressor(Compressor[TallSolution]):
    _whole: tuple[str, list[_CompressedStudy]] | None = None

    def basis_length(self, study: int) -> int:
        return self.genes

    def basis(self, study: int, blocks: Sequence[Array], compression: Any) -> Array:
        divisors = np.ones(self.genes) if compression is None else compression.divisors(study)
        return orthonormal(blocks) / divisors[:, None]

    def compress_exactly(self, dtype: str) -> "TallCompression":
        # Whitening changes none of the sums, so its second fit needs no read.
        if self._whole is None or self._whole[0] != dtype:
            dtypes = self._dtypes(dtype, [self.genes] * len(self.sizes))

            def read() -> list[CrossProducts]:
                kernel = partial(tasks.cross_products, dtypes, [None] * len(dtypes))
                sums = self.sweeper.total("Gram matrices", kernel, gram=True)
                return [sums[study] for study in range(len(dtypes))]

            worth_saving = min(self.sizes) > 64 * self.genes
            sums = (
                self.sweeper.checkpoints.remember(f"gram-{dtype}", read) if worth_saving else read()
            )
            pairs = zip(sums, dtypes, strict=True)
            self._whole = dtype, [_CompressedStudy(self, s, None, d) for s, d in pairs]
        return TallCompression(self, self._whole[1])

    def compress(self, state: State[TallSolution], label: str, pilot: bool) -> "TallCompression":
        dtypes = self._dtypes(state.dtype, [basis.shape[1] for basis in state.bases])
        bases = [basis.astype(dtype) for basis, dtype in zip(state.bases, dtypes, strict=True)]
        sums = self.sweeper.total(label, partial(tasks.cross_products, dtypes, bases), pilot=pilot)
        studies = [
            _CompressedStudy(self, sums[s], bases[s].astype(float), d) for s, d in enumerate(dtypes)
        ]
        return TallCompression(self, studies)

    def scores(self, solution: TallSolution, dtype: str) -> Scored[TallSolution]:
        scores = solution.scores or self._read_scores(solution, dtype)
        shared_signs = signs(np.vstack(scores.shared))
        # In place, as with many studies these are most of what this process holds.
        for study, specific in enumerate(scores.specific):
            specific_signs = signs(specific)
            scores.shared[study] *= shared_signs
            solution.shared_products[study] *= shared_signs
            specific *= specific_signs
            solution.specific_products[study] *= specific_signs
            if solution.weights:
                solution.weights[study] *= np.append(shared_signs, specific_signs)
        return Scored(replace(solution, weights=[], scores=None), scores, dtype)

    def _read_scores(self, solution: TallSolution, dtype: str) -> Scores:
        rank = solution.shared_products[0].shape[1]
        kernel = partial(tasks.scores, dtype, solution.center, solution.weights)
        both = self.sweeper.by_sample("Scores", kernel)
        return Scores([e[:, :rank].copy("K") for e in both], [e[:, rank:].copy("K") for e in both])

    def variances(self, scored: Scored[TallSolution]) -> Array:
        return scored.solution.statistics(scored.scores.design(self.settings)).mean_squares()

    def reweight(self, scored: Scored[TallSolution]) -> TallSolution:
        design = scored.scores.design(self.settings)
        statistics = scored.solution.statistics(design)
        parts = [weighted_loadings(statistics, study) for study in range(len(self.sizes))]
        weighted, grams = zip(*parts, strict=True)
        pairs = zip(weighted, scored.solution.scale, strict=True)
        bases = [orthonormal([each]) / scale[:, None] for each, scale in pairs]
        compression = self.compress(State(scored.dtype, [], bases), "Weighted scores", pilot=False)
        products = [
            part.rows @ each for part, each in zip(compression.parts, weighted, strict=True)
        ]
        limits = self.rule.score_limits(design.shared_rank, design.specific_ranks)
        return compression.solution(reweighted_factors(products, grams, design.shared_rank, limits))

    def _dtypes(self, dtype: str, widths: Sequence[int]) -> list[str]:
        """With few samples W'CW is nearly singular, and float32 cannot tell what is left of it."""
        return [dtype if n > 2 * m else "float64" for n, m in zip(self.sizes, widths, strict=True)]


class TallCompression(Compression[TallSolution]):
    studies: RowStudies
    # The shared directions over genes, which the next basis of every study holds.
    _common: tuple[Factors, Array] | None = None

    def __init__(self, compressor: TallCompressor, parts: Sequence[_CompressedStudy]) -> None:
        self.parts, self._free_samples = parts, compressor.free_samples
        self._whitening = (
            np.ones(compressor.genes) if compressor.whitening is None else compressor.whitening
        )
        self.studies = RowStudies([part.rows / self._whitening for part in parts])

    def divisors(self, study: int) -> Array:
        """What the raw genes of a study are divided by, before factors are found."""
        return self.parts[study].scale * self._whitening

    def _projections(self, study: int, count: int) -> tuple[Array, Array]:
        vectors = self.studies.spectrum(study, count)[1]
        squares = self.parts[study].sum_squares / self._whitening**2
        return squares, vectors.T @ self.studies.studies[study]

    def too_coarse(self, depths: Sequence[int]) -> bool:
        for study, depth in enumerate(depths):
            squares, projections = self._projections(study, depth)
            if np.any(squares - squared_norms(projections.T) < _SMALLEST_SINGLE_RESIDUAL * squares):
                return True
        return super().too_coarse(depths)

    def curves(self, limits: Sequence[int]) -> list[Array]:
        return [
            jic_curve(jic_sums(*self._projections(study, limit)), self._free_samples[study])
            for study, limit in enumerate(limits)
        ]

    def solution(self, factors: Factors) -> TallSolution:
        total = math.sqrt(sum(part.samples for part in self.parts))
        studies = [
            (part, factors.shared[rows] * total, own * math.sqrt(part.samples))
            for part, rows, own in zip(self.parts, self.studies.rows, factors.specific, strict=True)
        ]
        return TallSolution(
            sum_squares=[part.sum_squares for part in self.parts],
            shared_products=[part.rows.T @ shared for part, shared, _ in studies],
            specific_products=[part.rows.T @ specific for part, _, specific in studies],
            center=[part.center for part in self.parts],
            scale=[part.scale for part in self.parts],
            weights=[part.weights(np.hstack(scores)) for part, *scores in studies],
        )

    def change(self, previous: TallSolution, factors: Factors) -> float:
        old, new = (
            [np.asarray(sum(each.shared_products)), *each.specific_products]
            for each in (previous, self.solution(factors))
        )
        pairs = (np.hstack(pair) / self._whitening[:, None] for pair in zip(old, new, strict=True))
        return max(relative_change(both.T @ both) for both in pairs)

    def span(self, study: int, basis: Array) -> Array:
        return orthonormal([basis * self.divisors(study)[:, None]])

    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Array, list[Array]]:
        better = self._projections(study, width)[1].T
        if factors is None:
            return better, []
        own = self.studies.studies[study].T @ factors.specific[study]
        if self._common is None or self._common[0] is not factors:
            over_genes = self.studies.over_genes(np.hstack([factors.axes, factors.shared]))
            self._common = factors, over_genes
        return better, [own, self._common[1]]
