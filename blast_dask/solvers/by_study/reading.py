"""Inside a task, from the slabs of one study to the matrix that the model sees."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blast_dask.model.centred import Centred, DenseBlock, about_mean
from blast_dask.model.linalg import Matrix
from blast_dask.model.standardize import Moments, spread
from blast_dask.model.truncated_svd import LARGEST_GRAM, Blocks
from blast_dask.solvers.tall import tasks as tall_tasks
from blast_dask.sweeps.by_study import StudySlabs
from blast_dask.sweeps.cleaning import placed
from blast_dask.sweeps.sweeper import standardize_at

# A mean is subtracted in two steps if rounding it leaves more than this share of a gene's spread.
_LARGEST_OFFSET = 1e-5


@dataclass(frozen=True)
class StudyReading:
    """How every study is centred, scaled and whitened, and in which type it is multiplied."""

    dtype: str
    center: bool
    scale: bool
    whitening: Matrix | None

    def __call__(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        """The matrix, and its moments before whitening."""
        study.slabs.dtype = self.dtype
        if study.is_held:
            return self._held(study)
        return self._by_genes(study) if study.slabs.axis else self._by_samples(study)

    def whitened_squares(self, moments: Moments) -> Matrix:
        return moments.sum_squares / (1 if self.whitening is None else self.whitening**2)

    def _standardize(self, block: Matrix, study: int, genes: slice) -> Moments:
        moments = standardize_at(block, study, 0, genes.start, self.center, self.scale)
        if self.whitening is not None:
            block /= self.whitening[genes].astype(self.dtype)
        return moments

    def _held(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        if len(study.slabs.spans) == 1:
            whole = next(iter(study.slabs))[1][0]
        else:
            whole = np.empty(study.shape, self.dtype)
            for span, blocks in study.slabs:
                whole[span] = blocks[0]
        # A small study goes into one Gram matrix, for which skipping its zeros does not pay.
        if not self.center or min(study.shape) <= LARGEST_GRAM:
            return Blocks.whole(whole), self._standardize(whole, study.index, slice(0, None))
        with placed(study.index, 0, range(study.shape[1])):
            block, (mean, _, squares) = about_mean(whole)
        scale = spread(squares * self.scale, len(whole))
        if self.scale:
            block = block.divided(scale)
        if self.whitening is not None:
            block = block.divided(self.whitening)
        return Blocks.held(study.shape, self.dtype, block), Moments(mean, scale, squares / scale**2)

    def _by_genes(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        def read() -> Iterator[tuple[slice, Centred]]:
            for span, blocks in study.slabs:
                self._standardize(blocks[0], study.index, span)
                yield span, DenseBlock(blocks[0])

        parts = [self._standardize(blocks[0], study.index, span) for span, blocks in study.slabs]
        moments = Moments(*map(np.concatenate, zip(*parts, strict=True)))
        return Blocks(study.shape, self.dtype, 1, read), moments

    def _by_samples(self, study: StudySlabs) -> tuple[Blocks, Moments]:
        samples = study.shape[0]
        sums = tall_tasks.moments(self.dtype, study.slabs)[study.index]
        mean, squares = sums.mean, sums.sum_squares
        center, scale = mean * self.center, spread(squares * self.scale, samples)
        moments = Moments(center, scale, (squares + samples * (mean - center) ** 2) / scale**2)
        shift = center.astype(self.dtype)
        offset = (center - shift).astype(self.dtype)
        is_coarse = np.any(np.abs(offset) > _LARGEST_OFFSET * spread(squares, samples))
        divisors = (scale * (1 if self.whitening is None else self.whitening)).astype(self.dtype)

        # Dense, since skipping the zeros is no faster for the few products of each read.
        def read() -> Iterator[tuple[slice, Centred]]:
            for span, blocks in study.slabs:
                blocks[0] -= shift
                if is_coarse:
                    blocks[0] -= offset
                if self.scale or self.whitening is not None:
                    blocks[0] /= divisors
                yield span, DenseBlock(blocks[0])

        return Blocks(study.shape, self.dtype, 0, read), moments
