"""Sweeps over blocks of genes, each holding all samples of all studies. Bases lie over samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blast_dask.fitting import wide_tasks
from blast_dask.fitting.data import task_count
from blast_dask.fitting.output import Output
from blast_dask.fitting.sides import Compression, Overflow, Side, State
from blast_dask.fitting.slabs import Cut
from blast_dask.fitting.variables import STUDY_STATISTICS, study_columns
from blast_dask.fitting.wide_tasks import Reading
from blast_dask.model.compressed import GramStudies
from blast_dask.model.factors import Factors, signs
from blast_dask.model.jic import jic_curve
from blast_dask.model.linalg import (
    Matrix,
    consecutive,
    from_strips,
    leading_eigenpairs,
    orthonormal,
    relative_change,
)
from blast_dask.model.posterior import Design
from blast_dask.model.reweighting import reweighted_factors


class WideSide(Side):
    def basis_length(self, study: int) -> int:
        return self.sizes[study]

    def basis(self, study: int, blocks: Sequence[Matrix], compression: Any) -> Matrix:
        # Centred data have nothing along the constant vector, so no column is spent on it.
        constant = np.ones((self.sizes[study], int(self.settings.center)))
        return orthonormal([constant, *blocks])[:, constant.shape[1] :]

    def reading(self, dtype: str) -> Reading:
        return Reading(dtype, len(self.sizes), self.settings.center, self.settings.scale)

    def sweep(self, label: str, kernel: Any, shared: Any, **options: Any) -> Any:
        cuts = None if self.whitening is None else [self.cut_with_whitening()]
        return self.data.sweep(label, kernel, shared, cuts=cuts, **options)

    def cut_with_whitening(self) -> Cut:
        (cut,) = self.data.cuts
        extra = [] if self.whitening is None else [self.whitening[None, :]]
        return Cut([*cut.arrays, *extra], cut.axis, cut.length) if extra else cut

    def compress_exactly(self, dtype: str) -> "WideCompression":
        def read() -> list[Matrix]:
            return list(self.sweep("Gram matrix", wide_tasks.gram, self.reading(dtype), gram=True))

        # Saving a matrix that is as large as the data takes longer than making it again.
        worth_saving = self.genes > 16 * sum(self.sizes)
        name = f"gram-{dtype}-{self.whitening is not None}"
        strips = self.data.checkpoints.remember(name, read) if worth_saving else read()
        return WideCompression(self, dtype, _finite(strips), None, {})

    def compress(self, state: State, label: str, pilot: bool) -> "WideCompression":
        bases = [np.ascontiguousarray(basis.T, state.dtype) for basis in state.bases]
        shared = self.reading(state.dtype), bases, _guides(state), state.limits
        sums = self.sweep(label, wide_tasks.power, shared, pilot=pilot)
        _finite(sums["products"])
        return WideCompression(self, state.dtype, _finite(sums.pop("gram")), state.bases, sums)

    def scores(self, solution: dict[str, Any], dtype: str) -> dict[str, Any]:
        shared_signs = signs(np.vstack(solution["shared_scores"]))
        return {
            "shared_scores": [scores * shared_signs for scores in solution["shared_scores"]],
            "specific_scores": [scores * signs(scores) for scores in solution["specific_scores"]],
        }

    def variances(self, solution: dict[str, Any], design: Design, dtype: str) -> Matrix:
        shared = self.reading(dtype), _score_rows(solution), design
        return np.hstack(
            self.data.sweep("Noise levels", wide_tasks.variances, shared, combine=False)
        )

    def reweight(self, solution: dict[str, Any], design: Design, dtype: str) -> dict[str, Any]:
        shared = self.reading(dtype), _score_rows(solution), design
        sums = self.data.sweep("Weighted scores", wide_tasks.weighted_products, shared)
        factors = reweighted_factors(sums["products"], sums["grams"], design.shared_rank)
        common = factors.shared * math.sqrt(design.samples)
        return {
            "shared_scores": [common[rows] for rows in consecutive(self.sizes)],
            "specific_scores": [own * math.sqrt(len(own)) for own in factors.specific],
        }

    def write_statistics(
        self, solution: dict[str, Any], design: Design, dtype: str, output: Output
    ) -> dict[str, Any]:
        cut, names = self.cut_with_whitening(), self.data.studies.names
        per_task = 1 if cut.is_lazy else math.ceil(len(cut.spans) / task_count([cut]))
        paths = []
        for study, name in enumerate(names):
            for path, columns in zip(STUDY_STATISTICS, study_columns(design, study), strict=True):
                paths.append(path.replace("*", name))
                output.create(paths[-1], (self.genes, *columns), float, per_task * cut.length)
        shared = self.reading(dtype), _score_rows(solution), design, self.settings.per_study, paths
        with self.data.naming_bad_values():
            return dict(
                output.fill("Statistics", wide_tasks.write_statistics, shared, cut, paths, per_task)
            )


class WideCompression(Compression):
    """The Gram matrix of the compressed studies. Without `bases` nothing was compressed."""

    def __init__(
        self,
        side: WideSide,
        dtype: str,
        strips: list[Matrix],
        bases: list[Matrix] | None,
        sums: dict[str, Any],
    ) -> None:
        self._side, self._dtype, self._bases, self._sums = side, dtype, bases, sums
        widths = side.sizes if bases is None else [basis.shape[1] for basis in bases]
        self.studies = GramStudies(from_strips(strips), widths)

    def over_samples(self, study: int, coordinates: Matrix) -> Matrix:
        return coordinates if self._bases is None else self._bases[study] @ coordinates

    def curves(self, limits: Sequence[int]) -> list[Matrix]:
        if not any(limits):
            return [np.zeros(0) for _ in limits]
        spectra = [self.studies.spectrum(study, limit) for study, limit in enumerate(limits)]
        sums = self._sums.get("jic")
        if sums is None:
            rows = [np.ascontiguousarray(vectors.T, self._dtype) for _, vectors in spectra]
            sums = self._side.sweep(
                "Ranks", wide_tasks.jic, (self._side.reading(self._dtype), rows)
            )
        parts = zip(sums, self._side.sizes, spectra, strict=True)
        return [jic_curve(each, size)[: len(values)] for each, size, (values, _) in parts]

    def solution(self, factors: Factors) -> dict[str, Any]:
        sizes, rows = self._side.sizes, list(enumerate(self.studies.rows))
        shared = factors.shared * math.sqrt(sum(sizes))
        return {
            "axes": [self.over_samples(s, factors.axes[span]) for s, span in rows],
            "shared_scores": [self.over_samples(s, shared[span]) for s, span in rows],
            "specific_scores": [
                self.over_samples(s, factors.specific[s] * math.sqrt(sizes[s])) for s, _ in rows
            ],
        }

    def change(self, previous: dict[str, Any], factors: Factors) -> float:
        # The earlier scores lie within these bases, so the Gram matrix knows their loadings too.
        assert self._bases is not None
        sizes = self._side.sizes
        earlier = [q.T @ m for q, m in zip(self._bases, previous["shared_scores"], strict=True)]
        both = np.hstack([np.vstack(earlier) / math.sqrt(sum(sizes)), factors.shared])
        grams = [both.T @ self.studies.times(both)]
        for study, scores in enumerate(previous["specific_scores"]):
            before = self._bases[study].T @ scores / math.sqrt(sizes[study])
            both = np.hstack([before, factors.specific[study]])
            grams.append(both.T @ self.studies.own(study) @ both)
        return max(map(relative_change, grams))

    def span(self, study: int, basis: Matrix) -> Matrix:
        return basis

    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Matrix, list[Matrix]]:
        rows = self.studies.rows[study]
        size = rows.stop - rows.start
        own, across = np.hsplit(self._sums["products"][study].T.astype(float), [size])
        # Nyström's approximation of YY' is half a power step ahead of the Ritz vectors.
        values, vectors = self.studies.spectrum(study, size)
        root = own @ (vectors / np.sqrt(values))
        values, vectors = leading_eigenpairs(root.T @ root, width)
        better = root @ vectors[:, values > wide_tasks.SMALLEST_USABLE_EIGENVALUE * values[:1]]
        if factors is None:
            return better, []
        specific = factors.specific[study]
        kept = self.over_samples(
            study, np.hstack([specific, factors.shared[rows], factors.axes[rows]])
        )
        return better, [kept, own @ specific, across]


def _guides(state: State) -> Matrix:
    """The last shared axes and scores, as rows of coordinates.

    The later steps of the method leave each study's own leading subspace in their direction.
    """
    if not state.solution:
        return np.zeros((0, sum(basis.shape[1] for basis in state.bases)), state.dtype)
    parts = zip(state.bases, state.solution["axes"], state.solution["shared_scores"], strict=True)
    guides = np.vstack([basis.T @ np.hstack([axes, scores]) for basis, axes, scores in parts])
    return np.ascontiguousarray(orthonormal([guides]).T, state.dtype)


def _finite(arrays: list[Matrix]) -> list[Matrix]:
    if not all(np.isfinite(array).all() for array in arrays):
        raise Overflow
    return arrays


def _score_rows(solution: dict[str, Any]) -> list[Matrix]:
    pairs = zip(solution["shared_scores"], solution["specific_scores"], strict=True)
    return [np.ascontiguousarray(np.hstack(pair).T) for pair in pairs]
