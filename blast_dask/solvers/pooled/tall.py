"""The stack of tall studies. G is genes by genes, and a first sweep finds each study's moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from blast_dask.model.centred import Centred, about
from blast_dask.model.linalg import Matrix, empty_strips, from_strips
from blast_dask.model.programs.krylov import Eigenpairs, KrylovSpace
from blast_dask.model.standardize import Moments, spread
from blast_dask.model.sums import sum_of
from blast_dask.solvers.pooled.stack import Evidence, Stack, evidence_sums, own_evidence
from blast_dask.solvers.tall import tasks
from blast_dask.sweeps.slabs import Slabs


@dataclass(frozen=True)
class _Reading:
    """Each study's centre and scale, in the type of the products."""

    centers: Matrix
    scales: Matrix

    def centred(self, slabs: Slabs) -> Iterator[Centred]:
        """The blocks are not scaled, since that costs less on the other factor of a product."""
        slabs.dtype = self.centers.dtype
        for _, blocks in slabs:
            yield about(blocks[0], self.centers[slabs.cut])


@dataclass(frozen=True)
class _PartialEvidence:
    """The o of some of a study's samples. That of all is reduced at once, so few are ever held."""

    own: Matrix
    loadings: Matrix
    samples: int
    all_samples: int

    def __add__(self, other: "_PartialEvidence") -> "_PartialEvidence | Evidence":
        own, samples = self.own + other.own, self.samples + other.samples
        return _PartialEvidence(own, self.loadings, samples, self.all_samples).reduced()

    def reduced(self) -> "_PartialEvidence | Evidence":
        return evidence_sums(self.own, self.loadings) if self.samples == self.all_samples else self


class TallStack(Stack):
    _reading: _Reading
    _plain_gram: Matrix | None = None

    @property
    def side(self) -> int:
        return self.genes

    def moments(self) -> list[Moments]:
        def read() -> Matrix:
            sums = self.sweeper.total("Means", partial(tasks.moments, self.dtype))
            return np.array([[sums[s].mean, sums[s].sum_squares] for s in range(len(self.sizes))])

        moments = []
        saved = self.sweeper.checkpoints.remember("moments", read)
        for (mean, squares), size in zip(saved, self.sizes, strict=True):
            scale = spread(squares * self.scale, size)
            moments.append(Moments(mean, scale, squares / scale**2))
        centers, scales, _ = (np.array(each, self.dtype) for each in zip(*moments, strict=True))
        self._reading = _Reading(centers, scales)
        return moments

    def gram(self, deviations: Matrix) -> Matrix:
        if self._plain_gram is None:
            strips = self.sweeper.total("Gram matrix", partial(_gram, self._reading), gram=True)
            self._plain_gram = from_strips(strips)
        return np.asarray(self._plain_gram / deviations / deviations[:, None])

    def times(self, label: str, deviations: Matrix, block: Matrix, pilot: bool) -> Matrix:
        rows = np.ascontiguousarray(block.T / deviations, self.dtype)
        products = self.sweeper.total(label, partial(_power, self._reading, rows), pilot=pilot)
        return np.asarray(products / deviations).T

    def whitened_start(
        self, found: Eigenpairs, space: KrylovSpace, deviations: Matrix
    ) -> tuple[Matrix, KrylovSpace]:
        # With D the deviations, D⁻¹GD⁻¹ times DQ is D⁻¹GQ, which needs no sweep.
        basis, upper = np.linalg.qr(space.basis * deviations[:, None])
        products = solve_triangular(upper, space.products.T / deviations, trans="T").T
        whitened = KrylovSpace(basis, products)
        return whitened.estimates(len(found.values)).vectors, whitened

    def projections(self, label: str, deviations: Matrix, found: Eigenpairs) -> Matrix:
        return np.asarray(found.vectors * np.sqrt(found.values))

    def sample_projections(self, deviations: Matrix, found: Eigenpairs) -> list[Matrix]:
        return self.scores(found.vectors / deviations[:, None])

    def scores(self, weights: Matrix) -> list[Matrix]:
        rows = np.ascontiguousarray(weights.T, self.dtype)
        pieces: list[list[Matrix]] = [[] for _ in self.sizes]
        for study, piece in self.sweeper.each("Scores", partial(_scores, self._reading, rows)):
            pieces[study].append(piece)
        return [np.vstack(each) for each in pieces]

    def evidence(self, deviations: Matrix, scores: list[Matrix], loadings: Matrix) -> Evidence:
        # The scores are the data times these weights, and are made again rather than sent.
        weights = np.linalg.pinv(loadings) / deviations
        rows, loadings = weights.astype(self.dtype), loadings.astype(self.dtype)
        kernel = partial(_evidence, self._reading, deviations, rows, loadings, self.sizes)
        found = self.sweeper.total("Agreement", kernel)
        studies = [each for _, each in sorted(found.items()) if isinstance(each, Evidence)]
        return Evidence(
            np.array([s.squares for s in studies]), np.array([s.overlaps for s in studies])
        )


def _gram(reading: _Reading, slabs: Slabs) -> list[Matrix]:
    strips = empty_strips(reading.centers.shape[1])
    for block in reading.centred(slabs):
        block.divided(reading.scales[slabs.cut]).add_gram(strips)
    return strips


def _power(reading: _Reading, rows: Matrix, slabs: Slabs) -> Matrix:
    scale = reading.scales[slabs.cut]
    scaled = rows / scale
    blocks = reading.centred(slabs)
    products = sum_of(y.over_genes(y.over_samples(scaled)).astype(float) for y in blocks)
    return np.asarray(products / scale)


def _scores(reading: _Reading, rows: Matrix, slabs: Slabs) -> tuple[int, Matrix]:
    scaled = rows / reading.scales[slabs.cut]
    return slabs.cut, np.vstack([y.over_samples(scaled).T for y in reading.centred(slabs)])


def _evidence(
    reading: _Reading,
    deviations: Matrix,
    rows: Matrix,
    loadings: Matrix,
    sizes: list[int],
    slabs: Slabs,
) -> dict[int, _PartialEvidence | Evidence]:
    scale = reading.scales[slabs.cut]
    scaled, unit = rows / scale, (scale * deviations)[:, None]
    own, samples = np.zeros(loadings.shape), 0
    for block in reading.centred(slabs):
        scores = block.over_samples(scaled)
        own += own_evidence(block.over_genes(scores).T / unit, scores.T, loadings)
        samples += scores.shape[1]
    return {slabs.cut: _PartialEvidence(own, loadings, samples, sizes[slabs.cut]).reduced()}
