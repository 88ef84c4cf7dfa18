"""Inside a task, from slabs to the centred and scaled values that a method sees."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from blast_dask.engine.sweeps.by_study import StudySlabs
from blast_dask.engine.sweeps.cleaning import placed
from blast_dask.engine.sweeps.pooling import pooled_moments
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.linalg.centred import Centred, DenseBlock, about, about_mean
from blast_dask.linalg.dense import Array, add_gram
from blast_dask.linalg.standardize import Moments, spread, standardize
from blast_dask.linalg.truncated_svd import Blocks
from blast_dask.sizes import SIZES

# A mean is subtracted in two steps if rounding it leaves more than this share of a gene's spread.
_LARGEST_OFFSET = 1e-5


@dataclass(frozen=True)
class Reading:
    """How every study is centred, scaled and whitened, and in which type it is multiplied."""

    dtype: str
    center: bool
    scale: bool
    whitening: Array | None = None

    def standardize(self, block: Array, study: int, first_gene: int) -> Moments:
        """Centre and scale, in place, all samples of some genes."""
        with placed(study, 0, range(first_gene, first_gene + block.shape[1])):
            return standardize(block, self.center, self.scale)

    def of_genes(
        self, slabs: Slabs, further: int = 0
    ) -> Iterator[tuple[slice, list[Array], list[Moments]]]:
        """Wide slabs, not whitened. So many `further` blocks follow those of the studies."""
        slabs.dtype = self.dtype
        for span, blocks in slabs:
            studies = range(len(blocks) - further)
            yield span, blocks, [self.standardize(blocks[s], s, span.start) for s in studies]

    def whitened(self, slabs: Slabs) -> Iterator[tuple[list[Array], list[Array]]]:
        """Wide slabs, and their genes' sums of squares."""
        for span, blocks, moments in self.of_genes(slabs):
            for study in range(len(blocks)):
                self._whiten(blocks[study], span)
            yield blocks, [self.whitened_squares(each, span) for each in moments]

    @np.errstate(over="ignore", invalid="ignore")
    def gram(self, slabs: Slabs) -> list[Array]:
        """The inner products of all samples in these wide slabs, as strips."""
        strips: list[Array] = []
        for blocks, _ in self.whitened(slabs):
            add_gram(strips, np.vstack(blocks))
        return strips

    def of_study(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        """One whole study, wide or tall, and its moments before whitening."""
        study.slabs.dtype = self.dtype
        if study.is_held:
            return self._held(study)
        return self._by_genes(study) if study.slabs.axis else self._by_samples(study)

    def whitened_squares(self, moments: Moments, genes: slice = slice(None)) -> Array:
        return moments.sum_squares / (1 if self.whitening is None else self.whitening[genes] ** 2)

    def _whiten(self, block: Array, genes: slice) -> None:
        if self.whitening is not None:
            block /= self.whitening[genes].astype(self.dtype)

    def _standardize_and_whiten(self, block: Array, study: int, genes: slice) -> Moments:
        moments = self.standardize(block, study, genes.start)
        self._whiten(block, genes)
        return moments

    def _held(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        # A small study goes into one Gram matrix, for which skipping its zeros does not pay.
        study.slabs.takes_sparse = self.center and min(study.shape) > SIZES.largest_study_gram
        whole = _whole(study)
        if not study.slabs.takes_sparse:
            return Blocks.whole(whole), self._standardize_and_whiten(
                whole, study.index, slice(0, None)
            )
        with placed(study.index, 0, range(study.shape[1])):
            block, (mean, _, squares) = about_mean(whole)
        scale = spread(squares * self.scale, study.shape[0])
        if self.scale:
            block = block.divided(scale)
        if self.whitening is not None:
            block = block.divided(self.whitening)
        return Blocks.held(study.shape, self.dtype, block), Moments(mean, scale, squares / scale**2)

    def _by_genes(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        def read() -> Iterator[tuple[slice, Centred]]:
            for span, blocks in study.slabs:
                self._standardize_and_whiten(blocks[0], study.index, span)
                yield span, DenseBlock(blocks[0])

        parts = [
            self._standardize_and_whiten(blocks[0], study.index, span)
            for span, blocks in study.slabs
        ]
        moments = Moments(*map(np.concatenate, zip(*parts, strict=True)))
        return Blocks(study.shape, self.dtype, 1, read), moments

    def _by_samples(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        sums = pooled_moments(self.dtype, study.slabs)[study.index]
        center, scale, _ = moments = sums.moments(self.center, self.scale)
        shift = center.astype(self.dtype)
        offset = (center - shift).astype(self.dtype)
        is_coarse = np.any(
            np.abs(offset) > _LARGEST_OFFSET * spread(sums.sum_squares, sums.samples)
        )
        divisors = (scale * (1 if self.whitening is None else self.whitening)).astype(self.dtype)

        study.slabs.takes_sparse = not is_coarse

        # Finding the zeros of a dense slab is no faster for the few products of each read.
        def read() -> Iterator[tuple[slice, Centred]]:
            for span, blocks in study.slabs:
                if sparse.issparse(blocks[0]):
                    yield span, about(blocks[0], shift).divided(divisors)
                    continue
                blocks[0] -= shift
                if is_coarse:
                    blocks[0] -= offset
                if self.scale or self.whitening is not None:
                    blocks[0] /= divisors
                yield span, DenseBlock(blocks[0])

        return Blocks(study.shape, self.dtype, 0, read), moments


def _whole(study: StudySlabs) -> Any:
    """All of a study's slabs in one block."""
    if study.slabs.axis == 0 and study.slabs.stored[0] is not None and study.slabs.watch is None:
        # In one read, since the slabs of some samples share chunks. Checksums go slab by slab.
        study = replace(study, slabs=replace(study.slabs, spans=[slice(0, study.shape[0])]))
    slabs = iter(study.slabs)
    span, (first,) = next(slabs)
    if len(study.slabs.spans) == 1:
        return first
    if sparse.issparse(first):
        return sparse.vstack([first, *(blocks[0] for _, blocks in slabs)], format="csr")
    whole = np.empty(study.shape, first.dtype)
    whole[span] = first
    del first
    for span, blocks in slabs:
        whole[span] = blocks[0]
    return whole
