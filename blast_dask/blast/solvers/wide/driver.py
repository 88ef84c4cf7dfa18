"""Sweeps over blocks of genes, each holding all samples of all studies. Bases lie over samples."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from blast_dask.blast.mathematics.compressed import GramStudies
from blast_dask.blast.mathematics.projection_averaging import Factors, signs
from blast_dask.blast.mathematics.reweighting import reweighted_factors
from blast_dask.blast.solvers.interface import Compression, Compressor
from blast_dask.blast.solvers.state import Scored, Scores, State
from blast_dask.blast.solvers.wide import tasks
from blast_dask.blast.solvers.wide.tasks import PowerSums, score_rows
from blast_dask.linalg.dense import (
    Array,
    Overflow,
    consecutive,
    from_strips,
    leading_eigenpairs,
    orthonormal,
    relative_change,
)
from blast_dask.statistics.jic import jic_curve

T = TypeVar("T")


@dataclass(frozen=True)
class WideSolution:
    """The scores, and for each study the vectors over samples that lead to the shared axes."""

    scores: Scores
    axes: list[Array]


class WideCompressor(Compressor[WideSolution]):
    def basis_length(self, study: int) -> int:
        return self.sizes[study]

    def basis(self, study: int, blocks: Sequence[Array], compression: Any) -> Array:
        # Centred data have nothing along the constant vector, so no column is spent on it.
        constant = np.ones((self.sizes[study], int(self.settings.center)))
        return orthonormal([constant, *blocks])[:, constant.shape[1] :]

    def compress_exactly(self, dtype: str) -> "WideCompression":
        def read() -> list[Array]:
            return self.sweeper.total("Gram matrix", self.reading(dtype).gram, gram=True)

        # Saving a matrix that is as large as the data takes longer than making it again.
        worth_saving = self.genes > 16 * sum(self.sizes)
        name = f"gram-{dtype}-{self.whitening is not None}"
        strips = self.sweeper.checkpoints.remember(name, read) if worth_saving else read()
        return WideCompression(self, dtype, strips, None, None)

    def compress(self, state: State[WideSolution], label: str, pilot: bool) -> "WideCompression":
        bases = [np.ascontiguousarray(basis.T, state.dtype) for basis in state.bases]
        kernel = partial(
            tasks.power, self.reading(state.dtype), bases, _guides(state), state.limits
        )
        sums = self.sweeper.total(label, kernel, pilot=pilot)
        _require_finite(sums.products)
        # The strips are not kept, as the compression holds the whole matrix.
        kept = replace(sums, gram=[])
        return WideCompression(self, state.dtype, sums.gram, state.bases, kept)

    def scores(self, solution: WideSolution, dtype: str) -> Scored[WideSolution]:
        shared_signs = signs(np.vstack(solution.scores.shared))
        shared = [scores * shared_signs for scores in solution.scores.shared]
        signed = Scores(shared, [scores * signs(scores) for scores in solution.scores.specific])
        return Scored(WideSolution(signed, []), signed, dtype)

    def variances(self, scored: Scored[WideSolution]) -> Array:
        return np.hstack(self.sweeper.each("Noise levels", self._given(tasks.variances, scored)))

    def reweight(self, scored: Scored[WideSolution]) -> WideSolution:
        sums = self.sweeper.total("Weighted scores", self._given(tasks.weighted_products, scored))
        design = scored.scores.design(self.settings)
        limits = self.rule.score_limits(design.shared_rank, design.specific_ranks)
        factors = reweighted_factors(sums.products, sums.grams, design.shared_rank, limits)
        common = factors.shared * math.sqrt(sum(self.sizes))
        shared = [common[rows] for rows in consecutive(self.sizes)]
        specific = [own * math.sqrt(len(own)) for own in factors.specific]
        return WideSolution(Scores(shared, specific), [])

    def _given(self, kernel: Callable[..., T], scored: Scored[WideSolution]) -> partial[T]:
        design = scored.scores.design(self.settings)
        return partial(kernel, self.reading(scored.dtype), score_rows(scored.scores), design)


class WideCompression(Compression[WideSolution]):
    """The Gram matrix of the compressed studies. Without `bases` nothing was compressed."""

    def __init__(
        self,
        compressor: WideCompressor,
        dtype: str,
        strips: list[Array],
        bases: list[Array] | None,
        sums: PowerSums | None,
    ) -> None:
        self._compressor, self._dtype, self._bases, self._sums = compressor, dtype, bases, sums
        widths = compressor.sizes if bases is None else [basis.shape[1] for basis in bases]
        # A change between sweeps is a small difference of products, and so needs float64.
        gram = from_strips(strips, strips[0].dtype if bases is None else float)
        # The trace bounds every entry, and every product with a vector of length 1.
        with np.errstate(over="ignore"):
            _require_finite([np.trace(gram)])
        self.studies = GramStudies(gram, widths)

    def over_samples(self, study: int, coordinates: Array) -> Array:
        return coordinates if self._bases is None else self._bases[study] @ coordinates

    def curves(self, limits: Sequence[int]) -> list[Array]:
        if not any(limits):
            return [np.zeros(0) for _ in limits]
        spectra = [self.studies.spectrum(study, limit) for study, limit in enumerate(limits)]
        sums = self._sums.jic if self._sums else None
        if sums is None:
            rows = [np.ascontiguousarray(vectors.T, self._dtype) for _, vectors in spectra]
            kernel = partial(tasks.jic, self._compressor.reading(self._dtype), rows)
            sums = self._compressor.sweeper.total("Ranks", kernel)
        parts = zip(sums, self._compressor.free_samples, spectra, strict=True)
        return [jic_curve(each, size)[: len(values)] for each, size, (values, _) in parts]

    def solution(self, factors: Factors) -> WideSolution:
        sizes, rows = self._compressor.sizes, list(enumerate(self.studies.rows))
        shared = factors.shared * math.sqrt(sum(sizes))
        scores = Scores(
            [self.over_samples(s, shared[span]) for s, span in rows],
            [self.over_samples(s, factors.specific[s] * math.sqrt(sizes[s])) for s, _ in rows],
        )
        return WideSolution(scores, [self.over_samples(s, factors.axes[span]) for s, span in rows])

    def change(self, previous: WideSolution, factors: Factors) -> float:
        # The earlier scores lie within these bases, so the Gram matrix knows their loadings too.
        assert self._bases is not None
        sizes = self._compressor.sizes
        earlier = [q.T @ m for q, m in zip(self._bases, previous.scores.shared, strict=True)]
        both = np.hstack([np.vstack(earlier) / math.sqrt(sum(sizes)), factors.shared])
        grams = [both.T @ self.studies.times(both)]
        for study, scores in enumerate(previous.scores.specific):
            before = self._bases[study].T @ scores / math.sqrt(sizes[study])
            both = np.hstack([before, factors.specific[study]])
            grams.append(both.T @ self.studies.own(study) @ both)
        return max(map(relative_change, grams))

    def span(self, study: int, basis: Array) -> Array:
        return basis

    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Array, list[Array]]:
        assert self._sums is not None
        rows = self.studies.rows[study]
        size = rows.stop - rows.start
        own, across = np.hsplit(self._sums.products[study].T.astype(float), [size])
        # Nyström's approximation of YY' is half a power step ahead of the Ritz vectors.
        values, vectors = self.studies.spectrum(study, size)
        root = own @ (vectors / np.sqrt(values))
        values, vectors = leading_eigenpairs(root.T @ root, width)
        better = root @ vectors[:, values > tasks.SMALLEST_USABLE_EIGENVALUE * values[:1]]
        if factors is None:
            return better, []
        specific = factors.specific[study]
        kept = self.over_samples(
            study, np.hstack([specific, factors.shared[rows], factors.axes[rows]])
        )
        return better, [kept, own @ specific, across]


def _guides(state: State[WideSolution]) -> Array:
    """The last shared axes and scores, as rows of coordinates.

    The later steps of the method leave each study's own leading subspace in their direction.
    """
    if state.solution is None:
        return np.zeros((0, sum(basis.shape[1] for basis in state.bases)), state.dtype)
    parts = zip(state.bases, state.solution.axes, state.solution.scores.shared, strict=True)
    guides = np.vstack([basis.T @ np.hstack([axes, scores]) for basis, axes, scores in parts])
    return np.ascontiguousarray(orthonormal([guides]).T, state.dtype)


def _require_finite(arrays: list[Array]) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise Overflow
