"""The stack of wide studies. G is samples by samples, and each slab is standardized in its task."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blast_dask.model.linalg import (
    Matrix,
    add_gram,
    consecutive,
    empty_strips,
    from_strips,
    inner_products,
)
from blast_dask.model.programs.krylov import Eigenpairs, KrylovSpace
from blast_dask.model.standardize import Moments
from blast_dask.model.sums import sum_of
from blast_dask.solvers.pooled.stack import Evidence, Stack, evidence_sums, own_evidence
from blast_dask.sweeps.slabs import Cut, Slabs
from blast_dask.sweeps.sweeper import standardize_at


@dataclass(frozen=True)
class _Reading:
    dtype: str
    studies: int
    scale: bool

    def __call__(self, slabs: Slabs) -> Iterator[tuple[slice, list[Matrix], list[Moments]]]:
        slabs.dtype = self.dtype
        for span, blocks in slabs:
            own = enumerate(blocks[: self.studies])
            yield (
                span,
                blocks,
                [standardize_at(y, s, 0, span.start, True, self.scale) for s, y in own],
            )


class WideStack(Stack):
    @property
    def side(self) -> int:
        return sum(self.sizes)

    @property
    def _reading(self) -> _Reading:
        return _Reading(self.dtype, len(self.sizes), self.scale)

    def moments(self) -> list[Moments]:
        def read() -> Matrix:
            parts = self.sweeper.total("Means", partial(_moments, self._reading))
            return np.concatenate([parts[start] for start in sorted(parts)], axis=-1)

        return [Moments(*study) for study in self.sweeper.checkpoints.remember("moments", read)]

    def gram(self, deviations: Matrix) -> Matrix:
        kernel = partial(_gram, self._reading, deviations.astype(self.dtype))
        return from_strips(self.sweeper.total("Gram matrix", kernel, gram=True))

    def times(self, label: str, deviations: Matrix, block: Matrix, pilot: bool) -> Matrix:
        precisions = (deviations**-2).astype(self.dtype)
        kernel = partial(_power, self._reading, precisions, self._by_study(block))
        return np.hstack(self.sweeper.total(label, kernel, pilot=pilot), dtype=float).T

    def whitened_start(
        self, found: Eigenpairs, space: KrylovSpace, deviations: Matrix
    ) -> tuple[Matrix, KrylovSpace]:
        return found.vectors, KrylovSpace.empty(self.side)

    def projections(self, label: str, deviations: Matrix, found: Eigenpairs) -> Matrix:
        kernel = partial(_projections, self._reading, self._by_study(found.vectors))
        return np.asarray(np.vstack(self.sweeper.each(label, kernel)) / deviations[:, None])

    def sample_projections(self, deviations: Matrix, found: Eigenpairs) -> list[Matrix]:
        return [found.vectors[rows] * np.sqrt(found.values) for rows in consecutive(self.sizes)]

    def scores(self, weights: Matrix) -> list[Matrix]:
        cuts = self._cuts_with(weights)
        return self.sweeper.total("Scores", partial(_scores, self._reading), cuts=cuts)

    def evidence(self, deviations: Matrix, scores: list[Matrix], loadings: Matrix) -> Evidence:
        rounded = [each.astype(self.dtype) for each in scores]
        kernel = partial(_evidence, self._reading, deviations.astype(self.dtype), rounded)
        return self.sweeper.total("Agreement", kernel, cuts=self._cuts_with(loadings))

    def _by_study(self, columns: Matrix) -> list[Matrix]:
        return [np.ascontiguousarray(columns[r].T, self.dtype) for r in consecutive(self.sizes)]

    def _cuts_with(self, by_gene: Matrix) -> list[Cut]:
        """Slabs that end in their own genes' part of a matrix, transposed."""
        (cut,) = self.sweeper.cuts
        return [replace(cut, arrays=[*cut.arrays, by_gene.T.astype(self.dtype)])]


def _moments(reading: _Reading, slabs: Slabs) -> dict[int, Matrix]:
    return {span.start: np.array(moments) for span, _, moments in reading(slabs)}


def _gram(reading: _Reading, deviations: Matrix, slabs: Slabs) -> list[Matrix]:
    strips: list[Matrix] = []
    for span, blocks, _ in reading(slabs):
        stacked = np.vstack(blocks)
        stacked /= deviations[span]
        strips = strips or empty_strips(len(stacked))
        add_gram(strips, stacked)
    return strips


def _project(rows: list[Matrix], blocks: list[Matrix]) -> Matrix:
    return sum_of(own @ block for own, block in zip(rows, blocks, strict=True))


def _power(reading: _Reading, precisions: Matrix, rows: list[Matrix], slabs: Slabs) -> list[Matrix]:
    products = [np.zeros(own.shape) for own in rows]
    for span, blocks, _ in reading(slabs):
        projected = _project(rows, blocks) * precisions[span]
        for product, block in zip(products, blocks, strict=True):
            product += inner_products(projected, block)
    return [product.astype(reading.dtype) for product in products]


def _projections(reading: _Reading, rows: list[Matrix], slabs: Slabs) -> Matrix:
    return np.vstack([_project(rows, blocks).T for _, blocks, _ in reading(slabs)])


def _scores(reading: _Reading, slabs: Slabs) -> list[Matrix]:
    return sum_of(
        [(block @ blocks[-1].T).astype(float) for block in blocks[:-1]]
        for _, blocks, _ in reading(slabs)
    )


def _evidence(
    reading: _Reading, deviations: Matrix, scores: list[Matrix], slabs: Slabs
) -> Evidence:
    def of_slab(span: slice, blocks: list[Matrix]) -> Evidence:
        loadings, unit = blocks[-1].T, deviations[span, None]
        studies = [
            evidence_sums(own_evidence((own.T @ block).T / unit, own, loadings), loadings)
            for own, block in zip(scores, blocks, strict=False)
        ]
        return Evidence(
            np.array([s.squares for s in studies]), np.array([s.overlaps for s in studies])
        )

    return sum_of(of_slab(span, blocks) for span, blocks, _ in reading(slabs))
