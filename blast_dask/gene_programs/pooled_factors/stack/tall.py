"""The stack of tall studies. G is genes by genes, and a first sweep finds each study's moments."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular

from blast_dask.engine.sweeps.pooling import pooled_moments
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.gene_programs.pooled_factors.mathematics.cross_fitting import CrossFit, Evidence
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.linalg.centred import Centred, about
from blast_dask.linalg.dense import Array, from_strips
from blast_dask.linalg.krylov import Eigenpairs, Krylov
from blast_dask.linalg.standardize import Moments
from blast_dask.linalg.sums import add, sum_of


@dataclass(frozen=True)
class _PartialEvidence:
    """A study's sums over some of its samples. Once all are in, only its evidence is kept."""

    fit: CrossFit
    table: Array
    products: Array
    gram: Array
    samples: int
    all_samples: int

    def __add__(self, other: "_PartialEvidence") -> "_PartialEvidence | Evidence":
        products, gram = self.products + other.products, self.gram + other.gram
        samples = self.samples + other.samples
        return replace(self, products=products, gram=gram, samples=samples).reduced()

    def reduced(self) -> "_PartialEvidence | Evidence":
        if self.samples < self.all_samples:
            return self
        return self.fit.evidence(self.products, self.gram, self.fit.mixing(self.gram), self.table)


class TallStack(Stack):
    _plain_gram: Array | None = None

    @property
    def side(self) -> int:
        return self.genes

    def _read_moments(self) -> Array:
        sums = self.sweeper.total("Means", partial(pooled_moments, self.dtype))
        return np.array([sums[s].moments(True, self.scale) for s in range(len(self.sizes))])

    @cached_property
    def _moments(self) -> Moments:
        """These have a row for each study, in the type of the products."""
        return Moments(*np.ascontiguousarray(self._saved_moments.transpose(1, 0, 2), self.dtype))

    def gram(self, deviations: Array) -> Array:
        if self._plain_gram is None:
            strips = self.sweeper.total("Gram matrix", partial(_gram, self._moments), gram=True)
            self._plain_gram = from_strips(strips)
        return np.asarray(self._plain_gram / deviations / deviations[:, None])

    def times(self, label: str, deviations: Array, block: Array, pilot: bool) -> Array:
        rows = np.ascontiguousarray(block.T / deviations, self.dtype)
        products = self.sweeper.total(label, partial(_power, self._moments, rows), pilot=pilot)
        return np.asarray(products / deviations).T

    def whitened_start(
        self, found: Eigenpairs, space: Krylov, deviations: Array
    ) -> tuple[Array, Krylov]:
        # With D the deviations, D⁻¹GD⁻¹ times DQ is D⁻¹GQ, which needs no sweep.
        basis, upper = np.linalg.qr((space.vectors * deviations).T)
        products = solve_triangular(upper, space.products / deviations, trans="T")
        whitened = Krylov.empty(self.side).extended(basis.T, products)
        return whitened.estimates(len(found.values)).vectors, whitened

    def projections(self, label: str, deviations: Array, found: Eigenpairs) -> Array:
        return np.asarray(found.vectors * np.sqrt(found.values))

    def sample_projections(self, deviations: Array, found: Eigenpairs) -> list[Array]:
        return self.scores(found.vectors / deviations[:, None])

    def scores(self, weights: Array) -> list[Array]:
        rows = np.ascontiguousarray(weights.T, self.dtype)
        return self.sweeper.by_sample("Scores", partial(_scores, self._moments, rows))

    def evidence(self, deviations: Array, fit: CrossFit, table: Array) -> list[Evidence]:
        # The scores are made in the tasks, and never travel.
        rows = np.ascontiguousarray(fit.weights(table).T / deviations, self.dtype)
        kernel = partial(_evidence, self._moments, deviations, rows, fit, table, self.depths())
        found = self.sweeper.total("Agreement", kernel)
        return [each for _, each in sorted(found.items()) if isinstance(each, Evidence)]


def _centred(moments: Moments, slabs: Slabs) -> Iterator[Centred]:
    """The blocks are not scaled, since that costs less on the other factor of a product."""
    slabs.dtype = moments.center.dtype
    return (about(blocks[0], moments.center[slabs.slicing]) for _, blocks in slabs)


def _scores(moments: Moments, rows: Array, slabs: Slabs) -> Array:
    scaled = rows / moments.scale[slabs.slicing]
    return np.vstack([y.over_samples(scaled).T for y in _centred(moments, slabs)])


def _gram(moments: Moments, slabs: Slabs) -> list[Array]:
    strips: list[Array] = []
    for block in _centred(moments, slabs):
        block.divided(moments.scale[slabs.slicing]).add_gram(strips)
    return strips


def _power(moments: Moments, rows: Array, slabs: Slabs) -> Array:
    scale = moments.scale[slabs.slicing]
    scaled = rows / scale
    blocks = _centred(moments, slabs)
    products = sum_of(y.over_genes(y.over_samples(scaled)).astype(float) for y in blocks)
    return np.asarray(products / scale)


def _evidence(
    moments: Moments,
    deviations: Array,
    rows: Array,
    fit: CrossFit,
    table: Array,
    depths: list[Array],
    slabs: Slabs,
) -> dict[int, _PartialEvidence | Evidence]:
    scale, depth, sums = moments.scale[slabs.slicing], depths[slabs.slicing], None
    for span, block in zip(slabs.spans, _centred(moments, slabs), strict=True):
        columns = np.vstack([block.over_samples(rows / scale), depth[span].T])
        products = block.over_genes(columns).T / (scale * deviations)[:, None]
        sums = add(sums, [products, columns.astype(float) @ columns.T, columns.shape[1]])
    assert sums is not None
    return {
        slabs.slicing: _PartialEvidence(fit, table, sums[0], sums[1], sums[2], len(depth)).reduced()
    }
