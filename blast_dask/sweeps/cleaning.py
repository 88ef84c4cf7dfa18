"""Cleaning each block as it is read, so that the solvers see neither gaps nor covariates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from blast_dask.model.cleaning import Trend, fill_gaps, remove_covariates
from blast_dask.model.linalg import Matrix
from blast_dask.model.observed import ObservedSums, observed_sums
from blast_dask.model.standardize import NotFinite
from blast_dask.model.sums import sum_of
from blast_dask.studies.study import Study

if TYPE_CHECKING:
    from blast_dask.sweeps.slabs import Slabs


@dataclass(frozen=True)
class Cleaner:
    """Fills the gaps in one study's blocks, and takes its covariates out of them.

    Attributes
    ----------
    basis
        The intercept and the covariates; None if there are no covariates.
    trend
        For blocks of samples. A block of genes holds all that is needed to clean it.
    """

    study: int
    scattered: bool
    basis: Matrix | None
    trend: Trend | None = None

    @classmethod
    def of(cls, study: int, member: Study) -> "Cleaner | None":
        basis = member.covariates.basis if member.covariates and member.covariate_count else None
        return cls(study, member.scattered, basis) if member.needs_cleaning else None

    def __call__(self, block: Matrix, span: slice) -> None:
        if self.basis is None:
            (fill_gaps if self.trend is None else self.trend.fill_gaps)(block)
            return
        if self.trend is not None:
            self.trend.remove(block, self.basis[span], self.scattered)
            return
        with placed(self.study, 0, range(span.start, span.stop)):
            if self.scattered:
                sums, _ = observed_sums(block.copy(), self.basis, self.basis.shape[1], gaps=True)
                Trend.of(sums).remove(block, self.basis, gaps=True)
            else:
                remove_covariates(block, self.basis)


@contextmanager
def placed(study: int, first_row: int, genes: Sequence[int] | Matrix) -> Iterator[None]:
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
    slabs.dtype, cleaner = dtype, cleaners[slabs.cut]

    def sums(span: slice, block: Matrix) -> ObservedSums | None:
        if cleaner is None:
            return None
        basis = np.ones((len(block), 1)) if cleaner.basis is None else cleaner.basis[span]
        with placed(cleaner.study, span.start, range(block.shape[1])):
            return observed_sums(block, basis, basis.shape[1], cleaner.scattered)[0]

    return {slabs.cut: sum_of(sums(span, blocks[0]) for span, blocks in slabs)}
