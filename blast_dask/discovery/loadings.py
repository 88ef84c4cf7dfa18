"""From least squares to loadings: shrunk alone, corrected by the other programs, shrunk again."""

from operator import call

import numpy as np

from blast_dask.discovery.concord import Concord
from blast_dask.discovery.genes import GeneFits
from blast_dask.discovery.rotating import Rotated
from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.programs.loading_errors import (
    RoughLoadings,
    corrected_by_others,
    rotation_errors,
)
from blast_dask.model.programs.shrinkage import Posterior, shrink
from blast_dask.runtime.execution import Bulky, Executor

_LOADINGS_IN_A_TASK = 2**15
_MOST_TASKS = 64


def shrunk_loadings(
    fits: GeneFits,
    active: Matrix,
    rotated: Rotated,
    concord: Concord,
    genes: int,
    executor: Executor,
) -> tuple[Matrix, Matrix]:
    """The loadings and their local false sign rates.

    Both are NaN for a gene that no study in which the program is `active` has measured. The
    rotation saw this many `genes`.
    """
    measured = ~np.isnan(fits.centers)
    shown = (measured.astype(np.float32) @ active > 0) & ~np.isnan(fits.estimates)
    estimates = np.where(shown, fits.estimates, 0)
    rough = RoughLoadings(
        estimates,
        np.where(shown, fits.errors * concord.widening, 0),
        rotation_errors(estimates, row_norms(rotated.loadings.T), genes),
    )
    if estimates.shape[1] > 1:
        # The errors of a gene that some study lacks are correlated in a way of their own.
        common = np.flatnonzero(measured.all(axis=1) & rough.regression_errors.all(axis=1))
        _correct(rough, common, concord.error_covariance, executor)
    loadings, _, rates = _shrink_each(rough, executor)
    loadings[~shown] = rates[~shown] = np.nan
    return loadings, rates


def _shrink_each(rough: RoughLoadings, executor: Executor) -> Posterior:
    programs = range(rough.estimates.shape[1])
    jobs = [tuple(map(Bulky, rough.of_program(program))) for program in programs]
    found = executor.map("Genes", call, jobs, shrink)
    del jobs
    posterior = Posterior(*(np.empty(rough.estimates.shape) for _ in Posterior._fields))
    for program in reversed(programs):
        for whole, own in zip(posterior, found.pop(), strict=True):
            whole[:, program] = own
    return posterior


def _correct(rough: RoughLoadings, genes: Matrix, covariance: Matrix, executor: Executor) -> None:
    """In place, for these genes."""
    alone = _shrink_each(rough, executor)
    tasks = min(_MOST_TASKS, 1 + len(genes) * len(covariance) // _LOADINGS_IN_A_TASK)
    blocks = np.array_split(genes, tasks)
    jobs = [(Bulky(rough.of_genes(b)), Bulky(alone.of_genes(b))) for b in blocks]
    del alone
    found = executor.map("Errors", corrected_by_others, jobs, covariance)
    for block, (estimates, errors) in zip(blocks, found, strict=True):
        rough.estimates[block], rough.regression_errors[block] = estimates, errors
