"""Sweeps over blocks of samples, each holding all genes of one study. Bases lie over genes.

A sweep gives CW, for a study's cross-product matrix C and a basis W. From that follow the
compressed study Q'Y, where Q is an orthonormal basis of YW, and the way from Q to the scores.
Centring, scaling and whitening all act on these small results.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from blast_dask.fitting.data import standardize_at
from blast_dask.fitting.output import Output
from blast_dask.fitting.slabs import Slabs
from blast_dask.fitting.solver import Compression, Overflow, Side, State
from blast_dask.fitting.variables import STUDY_STATISTICS
from blast_dask.model.compressed import RowStudies
from blast_dask.model.factors import Factors, signs
from blast_dask.model.jic import jic_curve, jic_sums
from blast_dask.model.linalg import (
    Matrix,
    add_gram,
    consecutive,
    empty_strips,
    from_strips,
    leading_eigenpairs,
    orthonormal,
    relative_change,
    row_norms,
)
from blast_dask.model.posterior import Design, GeneStatistics
from blast_dask.model.standardize import spread

# Directions this much weaker than the strongest are rounding error, in each precision.
_NOISE_FLOORS = {"float32": 1e-6, "float64": 1e-13}
_SMALLEST_SINGLE_RESIDUAL = 1e-4


@dataclass
class CrossProducts:
    """Sums about the mean of some samples. Adding two pools their samples, by Chan's formula.

    `strips` holds CW in one piece, or C in the strips of `empty_strips`.
    """

    samples: int
    mean: Matrix
    projected_mean: Matrix
    sum_squares: Matrix
    strips: list[Matrix]

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        samples = self.samples + other.samples
        share, weight = other.samples / samples, self.samples * other.samples / samples
        gap, projected_gap = other.mean - self.mean, other.projected_mean - self.projected_mean
        strips = [a + b for a, b in zip(self.strips, other.strips, strict=True)]
        for strip, rows in zip(strips, consecutive([len(s) for s in strips]), strict=True):
            strip += np.outer(weight * gap[rows], projected_gap[: strip.shape[1]])
        return CrossProducts(
            samples,
            self.mean + share * gap,
            self.projected_mean + share * projected_gap,
            self.sum_squares + other.sum_squares + weight * gap**2,
            strips,
        )


class _Study:
    """One compressed study, after centring and scaling but before whitening."""

    def __init__(self, side: "TallSide", sums: CrossProducts, basis: Matrix | None, dtype: str):
        center, self.samples = side.settings.center, sums.samples
        product = from_strips(sums.strips) if basis is None else sums.strips[0]
        squares = sums.sum_squares
        if not center:
            product = product + np.outer(sums.samples * sums.mean, sums.projected_mean)
            squares = squares + sums.samples * sums.mean**2
        if not (np.isfinite(product).all() and np.isfinite(squares).all()):
            raise Overflow
        self.center = sums.mean * center
        self.scale = spread(sums.sum_squares * side.settings.scale, sums.samples)
        self.sum_squares = squares / self.scale**2
        floor, most = _NOISE_FLOORS[dtype], sums.samples - center
        if basis is None:
            rows, self.weights = _factor_whole(product, 10 * floor, most)
        else:
            rows, self.weights = _factor_projected(product, basis, floor, most)
        self.rows = rows / self.scale


def _factor_whole(product: Matrix, floor: float, most: int) -> tuple[Matrix, Callable[..., Matrix]]:
    """Q'Y by pivoted Cholesky, and the function from coordinates x to R such that YR = Qx."""
    lengths = spread(np.diag(product), 2)
    factor, order, rank, _ = dpstrf(product / np.outer(lengths, lengths), tol=floor)
    order, rank = order - 1, min(rank, most)
    upper = np.triu(factor[:rank])

    def weights(coordinates: Matrix) -> Matrix:
        result = np.zeros((len(product), coordinates.shape[1]))
        result[order[:rank]] = solve_triangular(upper[:, :rank], coordinates)
        return result / lengths[:, None]

    return upper[:, np.argsort(order)] * lengths, weights


def _factor_projected(
    product: Matrix, basis: Matrix, floor: float, most: int
) -> tuple[Matrix, Callable[..., Matrix]]:
    inner = basis.T @ product
    values, vectors = leading_eigenpairs((inner + inner.T) / 2, most)
    usable = values > floor * values[:1]
    root = vectors[:, usable] / np.sqrt(values[usable])
    return (product @ root).T, lambda coordinates: basis @ (root @ coordinates)


class TallSide(Side):
    _whole: tuple[str, list[_Study]] | None = None

    def basis_length(self, study: int) -> int:
        return self.genes

    def basis(self, study: int, blocks: Sequence[Matrix], compression: Any) -> Matrix:
        divisors = np.ones(self.genes) if compression is None else compression.divisors(study)
        return orthonormal(blocks) / divisors[:, None]

    def compress_exactly(self, dtype: str) -> "TallCompression":
        # Whitening changes none of the sums, so its second fit needs no read.
        if self._whole is None or self._whole[0] != dtype:
            dtypes = self._dtypes(dtype, [self.genes] * len(self.sizes))

            def read() -> list[dict[str, Any]]:
                shared = dtypes, [None] * len(dtypes)
                sums = self.data.sweep("Gram matrices", _cross_products, shared, gram=True)
                return [vars(sums[study]) for study in range(len(dtypes))]

            worth_saving = min(self.sizes) > 64 * self.genes
            sums = self.data.checkpoints.remember(f"gram-{dtype}", read) if worth_saving else read()
            pairs = zip(sums, dtypes, strict=True)
            self._whole = dtype, [_Study(self, CrossProducts(**s), None, d) for s, d in pairs]
        return TallCompression(self, self._whole[1])

    def compress(self, state: State, label: str, pilot: bool) -> "TallCompression":
        dtypes = self._dtypes(state.dtype, [basis.shape[1] for basis in state.bases])
        bases = [basis.astype(dtype) for basis, dtype in zip(state.bases, dtypes, strict=True)]
        sums = self.data.sweep(label, _cross_products, (dtypes, bases), pilot=pilot)
        studies = [_Study(self, sums[s], bases[s].astype(float), d) for s, d in enumerate(dtypes)]
        return TallCompression(self, studies)

    def scores(self, solution: dict[str, Any], dtype: str) -> dict[str, Any]:
        rank = solution["shared_products"][0].shape[1]
        shared = dtype, solution["center"], solution["weights"]
        pieces: list[list[Matrix]] = [[] for _ in self.sizes]
        for study, piece in self.data.sweep("Scores", _scores, shared, combine=False):
            pieces[study].append(piece)
        scores = [np.vstack(each) for each in pieces]
        flips = {
            "shared": [signs(np.vstack([each[:, :rank] for each in scores]))] * len(scores),
            "specific": [signs(each[:, rank:]) for each in scores],
        }
        unsigned = solution | {
            "shared_scores": [each[:, :rank] for each in scores],
            "specific_scores": [each[:, rank:] for each in scores],
        }
        return solution | {
            name: [values * flip for values, flip in zip(unsigned[name], flips[part], strict=True)]
            for part in flips
            for name in (f"{part}_scores", f"{part}_products")
        }

    def variances(self, solution: dict[str, Any], design: Design, dtype: str) -> Matrix:
        return _statistics(solution, design).mean_squares()

    def write_statistics(
        self, solution: dict[str, Any], design: Design, dtype: str, output: Output
    ) -> dict[str, Any]:
        for path in STUDY_STATISTICS:
            parts = zip(self.data.studies.names, solution[path.rpartition("/")[2]], strict=True)
            for name, values in parts:
                output.put(path.replace("*", name), values)
        statistics = _statistics(solution, design).divided_by(self.whitening)
        return statistics.totals(self.settings.per_study)

    def _dtypes(self, dtype: str, widths: Sequence[int]) -> list[str]:
        """With few samples W'CW is nearly singular, and float32 cannot tell what is left of it."""
        return [dtype if n > 2 * m else "float64" for n, m in zip(self.sizes, widths, strict=True)]


class TallCompression(Compression):
    studies: RowStudies

    def __init__(self, side: TallSide, parts: Sequence[_Study]) -> None:
        self._parts = parts
        self._whitening = np.ones(side.genes) if side.whitening is None else side.whitening
        self.studies = RowStudies([part.rows / self._whitening for part in parts])

    def divisors(self, study: int) -> Matrix:
        """What the raw genes of a study are divided by, before factors are found."""
        return self._parts[study].scale * self._whitening

    def _projections(self, study: int, count: int) -> tuple[Matrix, Matrix]:
        vectors = self.studies.spectrum(study, count)[1]
        squares = self._parts[study].sum_squares / self._whitening**2
        return squares, vectors.T @ self.studies.studies[study]

    def too_coarse(self, depths: Sequence[int]) -> bool:
        for study, depth in enumerate(depths):
            squares, projections = self._projections(study, depth)
            if np.any(squares - row_norms(projections.T) < _SMALLEST_SINGLE_RESIDUAL * squares):
                return True
        return super().too_coarse(depths)

    def curves(self, limits: Sequence[int]) -> list[Matrix]:
        return [
            jic_curve(jic_sums(*self._projections(study, limit)), self._parts[study].samples)
            for study, limit in enumerate(limits)
        ]

    def solution(self, factors: Factors) -> dict[str, Any]:
        total = math.sqrt(sum(part.samples for part in self._parts))
        studies = []
        for part, rows, own in zip(self._parts, self.studies.rows, factors.specific, strict=True):
            shared, specific = factors.shared[rows] * total, own * math.sqrt(part.samples)
            studies.append(
                {
                    "sum_squares": part.sum_squares,
                    "shared_products": part.rows.T @ shared,
                    "specific_products": part.rows.T @ specific,
                    "center": part.center,
                    "scale": part.scale,
                    "weights": part.weights(np.hstack([shared, specific])),
                }
            )
        return {name: [study[name] for study in studies] for name in studies[0]}

    def change(self, previous: dict[str, Any], factors: Factors) -> float:
        old, new = (
            [sum(each["shared_products"]), *each["specific_products"]]
            for each in (previous, self.solution(factors))
        )
        pairs = (np.hstack(pair) / self._whitening[:, None] for pair in zip(old, new, strict=True))
        return max(relative_change(both.T @ both) for both in pairs)

    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Matrix, list[Matrix]]:
        better = self._projections(study, width)[1].T
        if factors is None:
            return better, []
        own = self.studies.studies[study].T @ factors.specific[study]
        return better, [own, self.studies.over_genes(np.hstack([factors.axes, factors.shared]))]


def _statistics(solution: dict[str, Any], design: Design) -> GeneStatistics:
    names = ("sum_squares", "shared_products", "specific_products")
    return GeneStatistics(design, *(solution[name] for name in names))


@np.errstate(over="ignore", invalid="ignore")
def _cross_products(shared: Any, slabs: Slabs) -> dict[int, CrossProducts]:
    slabs.dtype, basis = (each[slabs.cut] for each in shared)
    strips: list[Matrix] = []
    sizes, means, squares = [], [], np.zeros(1)

    def accumulate(rows: Matrix) -> None:
        if not strips:
            strips.extend(empty_strips(rows.shape[1]) if basis is None else [np.zeros(basis.shape)])
        if basis is None:
            add_gram(strips, rows.T)
        else:
            strips[0] += ((basis.T @ rows.T) @ rows).T

    for span, blocks in slabs:
        moments = standardize_at(blocks[0], slabs.cut, span.start, 0, center=True, scale=False)
        accumulate(blocks[0])
        sizes.append(span.stop - span.start)
        means.append(moments.center)
        squares = squares + moments.sum_squares
    # Each slab was centred alone, so the spread of their means is still to be added. Measuring
    # from the first keeps that exactly zero for a constant gene.
    gaps = np.array(means) - means[0]
    offset = np.average(gaps, 0, sizes)
    between, mean = np.sqrt(sizes)[:, None] * (gaps - offset), means[0] + offset
    accumulate(between)
    projected = mean if basis is None else mean @ basis
    return {
        slabs.cut: CrossProducts(
            sum(sizes), mean, projected, squares + row_norms(between.T), strips
        )
    }


def _scores(shared: Any, slabs: Slabs) -> tuple[int, Matrix]:
    slabs.dtype, centers, weights = shared[0], shared[1][slabs.cut], shared[2][slabs.cut]
    shift, rounded = centers.astype(slabs.dtype), weights.astype(slabs.dtype)
    pieces = []
    for _, blocks in slabs:
        blocks[0] -= shift
        pieces.append((rounded.T @ blocks[0].T).T - (centers - shift) @ weights)
    return slabs.cut, np.vstack(pieces)
