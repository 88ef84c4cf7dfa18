"""From least squares to loadings: shrunk alone, corrected by the other programs, shrunk again."""

from operator import call

import numpy as np

from blast_dask.discovery.concord import Concord
from blast_dask.discovery.genes import GeneFits
from blast_dask.discovery.rotating import Rotated
from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.programs.loading_errors import (
    RoughLoadings,
    are_entangled,
    corrected_by_others,
    rotation_errors,
)
from blast_dask.model.programs.shrinkage import Posterior, shrink
from blast_dask.runtime.execution import Bulky, Executor

_LOADINGS_IN_A_TASK = 2**16
# Workers hold all of a graph's inputs and results at once, so large ones go in several graphs.
_LOADINGS_IN_A_GRAPH = 2**20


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
    # Most work is on one program at a time, so columns are kept contiguous.
    estimates = np.asfortranarray(np.where(shown, fits.estimates, 0))
    rough = RoughLoadings(
        estimates,
        np.asfortranarray(np.where(shown, fits.errors * concord.widening, 0)),
        rotation_errors(estimates, row_norms(rotated.loadings.T), genes),
    )
    # The errors of a gene that some study lacks are correlated in a way of their own.
    common = np.flatnonzero(measured.all(axis=1) & rough.regression_errors.all(axis=1))
    if are_entangled(concord.error_covariance):
        _correct(rough, common, concord.error_covariance, executor)
    loadings, _, rates = _shrink_each(rough, executor)
    loadings[~shown] = rates[~shown] = np.nan
    return np.ascontiguousarray(loadings), np.ascontiguousarray(rates)


def _shrink_each(rough: RoughLoadings, executor: Executor) -> Posterior:
    genes, count = rough.estimates.shape
    posterior = Posterior(*(np.empty((genes, count), order="F") for _ in Posterior._fields))
    # An even number keeps two workers busy to the end.
    for programs in _batches(np.arange(count), 2 * max(1, _LOADINGS_IN_A_GRAPH // genes)):
        jobs = [tuple(map(Bulky, rough.of_program(program))) for program in programs]
        found = executor.map("Genes", call, jobs, shrink)
        for program, columns in zip(programs, found, strict=True):
            for whole, column in zip(posterior, columns, strict=True):
                whole[:, program] = column
    return posterior


def _correct(rough: RoughLoadings, genes: Matrix, covariance: Matrix, executor: Executor) -> None:
    """In place, for these genes."""
    alone = _shrink_each(rough, executor)
    for batch in _batches(genes, _LOADINGS_IN_A_GRAPH // len(covariance)):
        blocks = _batches(batch, _LOADINGS_IN_A_TASK // len(covariance))
        jobs = [(Bulky(rough.of_genes(b)), Bulky(alone.of_genes(b))) for b in blocks]
        found = executor.map("Errors", corrected_by_others, jobs, covariance)
        for block, (estimates, errors) in zip(blocks, found, strict=True):
            rough.estimates[block], rough.regression_errors[block] = estimates, errors


def _batches(positions: Matrix, most: int) -> list[Matrix]:
    return [positions[start : start + most] for start in range(0, len(positions), most)]
