"""The stack of wide studies. G is samples by samples, and each slab is standardized in its task."""

from dataclasses import replace
from functools import partial

import numpy as np

from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.gene_programs.pooled_factors.mathematics.cross_fitting import CrossFit, Evidence
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.linalg.dense import (
    Array,
    consecutive,
    from_strips,
)
from blast_dask.linalg.krylov import Eigenpairs, Krylov
from blast_dask.linalg.sums import sum_of


class WideStack(Stack):
    @property
    def side(self) -> int:
        return sum(self.sizes)

    @property
    def _reading(self) -> Reading:
        return Reading(self.dtype, True, self.scale)

    def _read_moments(self) -> Array:
        parts = self.sweeper.total("Means", partial(_moments, self._reading))
        return np.concatenate([parts[start] for start in sorted(parts)], axis=-1)

    def gram(self, deviations: Array) -> Array:
        kernel = replace(self._reading, whitening=deviations).gram
        return from_strips(self.sweeper.total("Gram matrix", kernel, gram=True))

    def times(self, label: str, deviations: Array, block: Array, pilot: bool) -> Array:
        precisions = (deviations**-2).astype(self.dtype)
        kernel = partial(_power, self._reading, precisions, self._by_study(block))
        return np.hstack(self.sweeper.total(label, kernel, pilot=pilot), dtype=float).T

    def whitened_start(
        self, found: Eigenpairs, space: Krylov, deviations: Array
    ) -> tuple[Array, Krylov]:
        return found.vectors, Krylov.empty(self.side)

    def projections(self, label: str, deviations: Array, found: Eigenpairs) -> Array:
        kernel = partial(_projections, self._reading, self._by_study(found.vectors))
        return np.asarray(np.vstack(self.sweeper.each(label, kernel)) / deviations[:, None])

    def sample_projections(self, deviations: Array, found: Eigenpairs) -> list[Array]:
        return [found.vectors[rows] * np.sqrt(found.values) for rows in consecutive(self.sizes)]

    def scores(self, weights: Array) -> list[Array]:
        slicings = self._cuts_with(weights)
        return self.sweeper.total("Scores", partial(_scores, self._reading), slicings=slicings)

    def evidence(self, deviations: Array, fit: CrossFit, table: Array) -> list[Evidence]:
        scores = self.scores(fit.weights(table) / deviations[:, None])
        columns = [
            np.hstack(pair, dtype=self.dtype) for pair in zip(scores, self.depths(), strict=True)
        ]
        kernel = partial(_evidence, self._reading, deviations, fit, columns)
        return self.sweeper.total("Agreement", kernel, slicings=self._cuts_with(table))

    def _by_study(self, columns: Array) -> list[Array]:
        return [np.ascontiguousarray(columns[r].T, self.dtype) for r in consecutive(self.sizes)]

    def _cuts_with(self, by_gene: Array) -> list[Slicing]:
        """Slabs that end in their own genes' part of a matrix, transposed."""
        (slicing,) = self.sweeper.slicings
        return [replace(slicing, arrays=[*slicing.arrays, by_gene.T.astype(self.dtype)])]


def _moments(reading: Reading, slabs: Slabs) -> dict[int, Array]:
    return {span.start: np.array(moments) for span, _, moments in reading.of_genes(slabs)}


def _project(rows: list[Array], blocks: list[Array]) -> Array:
    return sum_of(own @ block for own, block in zip(rows, blocks, strict=True))


def _power(reading: Reading, precisions: Array, rows: list[Array], slabs: Slabs) -> list[Array]:
    products = [np.zeros(own.shape) for own in rows]
    for span, blocks, _ in reading.of_genes(slabs):
        projected = _project(rows, blocks) * precisions[span]
        for product, block in zip(products, blocks, strict=True):
            product += projected @ block.T
    return [product.astype(reading.dtype) for product in products]


def _projections(reading: Reading, rows: list[Array], slabs: Slabs) -> Array:
    return np.vstack([_project(rows, blocks).T for _, blocks, _ in reading.of_genes(slabs)])


def _scores(reading: Reading, slabs: Slabs) -> list[Array]:
    return sum_of(
        [(block @ blocks[-1].T).astype(float) for block in blocks[:-1]]
        for _, blocks, _ in reading.of_genes(slabs, further=1)
    )


def _evidence(
    reading: Reading, deviations: Array, fit: CrossFit, columns: list[Array], slabs: Slabs
) -> list[Evidence]:
    grams = [each.T.astype(float) @ each for each in columns]
    studies = list(zip(columns, grams, map(fit.mixing, grams), strict=True))
    return sum_of(
        [
            fit.evidence((own.T @ block).T / deviations[span, None], gram, mixing, blocks[-1].T)
            for (own, gram, mixing), block in zip(studies, blocks, strict=False)
        ]
        for span, blocks, _ in reading.of_genes(slabs, further=1)
    )
