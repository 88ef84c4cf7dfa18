"""Cleaning each block as it is read, so that the solvers see neither gaps nor covariates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.linalg.standardize import NotFinite
from blast_dask.linalg.sums import sum_of
from blast_dask.statistics.cleaning import Trend, fill_gaps, remove_covariates
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.observed import ObservedSums, observed_sums
from blast_dask.studies.study import Study

if TYPE_CHECKING:
    from blast_dask.engine.sweeps.slabs import Slabs


@dataclass(frozen=True)
class Cleaner:
    """Fills the gaps in one study's blocks, and takes its covariates out of them.

    Attributes
    ----------
    basis
        The intercept and the covariates; None if there are no covariates.
    levels
        Of a covariate that is absorbed, and so is not in the basis.
    trend
        For blocks of samples. A block of genes holds all that is needed to clean it.
    """

    study: int
    scattered: bool
    basis: Array | None
    levels: Levels | None
    trend: Trend | None = None

    @classmethod
    def of(cls, study: int, member: Study) -> "Cleaner | None":
        basis = member.covariates.basis if member.covariates and member.covariate_count else None
        levels = member.covariates.levels if member.covariates else None
        return cls(study, member.scattered, basis, levels) if member.needs_cleaning else None

    def __call__(self, block: Array, span: slice) -> None:
        if self.basis is None:
            (fill_gaps if self.trend is None else self.trend.fill_gaps)(block)
            return
        if self.trend is not None:
            self.trend.remove(
                block, self.basis[span], self.scattered, self.levels and self.levels[span]
            )
            return
        with placed(self.study, 0, range(span.start, span.stop)):
            if self.scattered or self.levels is not None:
                fixed = self.basis.shape[1]
                sums, _ = observed_sums(
                    block.copy(), self.basis, fixed, self.scattered, self.levels
                )
                Trend.of(sums).remove(block, self.basis, self.scattered, self.levels)
            else:
                remove_covariates(block, self.basis)


@contextmanager
def placed(study: int, first_row: int, genes: Sequence[int] | Array) -> Iterator[None]:
    """Turn the place of a bad value in a block of these genes into its place in the study."""
    try:
        yield
    except NotFinite as error:
        row, column, value = error.args
        raise NotFinite(study, first_row + row, int(genes[column]), value) from None


def trend_sums(
    dtype: str, cleaners: Sequence[Cleaner | None], slabs: "Slabs"
) -> dict[int, ObservedSums | None]:
    """The sums behind a `Trend`, over this task's samples."""
    slabs.dtype, cleaner = dtype, cleaners[slabs.slicing]

    def sums(span: slice, block: Array) -> ObservedSums | None:
        if cleaner is None:
            return None
        basis = np.ones((len(block), 1)) if cleaner.basis is None else cleaner.basis[span]
        levels = cleaner.levels and cleaner.levels[span]
        with placed(cleaner.study, span.start, range(block.shape[1])):
            return observed_sums(block, basis, basis.shape[1], cleaner.scattered, levels)[0]

    return {slabs.slicing: sum_of(sums(span, blocks[0]) for span, blocks in slabs)}
