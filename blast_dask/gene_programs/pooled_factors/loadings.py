"""From least squares to loadings: shrunk alone, corrected by the other programs, shrunk again."""

from operator import call

import numpy as np

from blast_dask.engine.graphs.execution import Executor
from blast_dask.gene_programs.pooled_factors.agreement import StudyComparison
from blast_dask.gene_programs.pooled_factors.gene_fits import GeneFits
from blast_dask.gene_programs.pooled_factors.mathematics.loading_errors import (
    RoughLoadings,
    are_entangled,
    corrected_by_others,
    rotation_errors,
)
from blast_dask.gene_programs.pooled_factors.mathematics.shrinkage import Posterior, shrink
from blast_dask.gene_programs.pooled_factors.rotating import Rotated
from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.sizes import SIZES


def shrunk_loadings(
    fits: GeneFits,
    active: Array,
    rotated: Rotated,
    comparison: StudyComparison,
    genes: int,
    executor: Executor,
) -> tuple[Array, Array]:
    """Return the loadings and their local false sign rates.

    Both are NaN for a gene that no study in which the program is `active` has measured. The
    rotation saw this many `genes`.
    """
    measured = ~np.isnan(fits.centers)
    shown = (measured.astype(np.float32) @ active > 0) & ~np.isnan(fits.estimates)
    # Most work is on one program at a time, so columns are kept contiguous.
    estimates = np.asfortranarray(np.where(shown, fits.estimates, 0))
    rough = RoughLoadings(
        estimates,
        np.asfortranarray(np.where(shown, fits.errors * comparison.widening, 0)),
        rotation_errors(estimates, squared_norms(rotated.loadings.T), genes),
    )
    # The errors of a gene that some study lacks are correlated in a way of their own.
    common = np.flatnonzero(measured.all(axis=1) & rough.regression_errors.all(axis=1))
    if are_entangled(comparison.error_covariance):
        _correct(rough, common, comparison.error_covariance, executor)
    loadings, _, rates = _shrink_each(rough, executor)
    loadings[~shown] = rates[~shown] = np.nan
    return np.ascontiguousarray(loadings), np.ascontiguousarray(rates)


def score_gains(loadings: Array, fits: GeneFits) -> Array:
    """Return by how much least squares on the shrunk loadings overstates each program's scores."""
    used = np.isfinite(loadings).all(axis=1) & (fits.noise > 0)
    weighted = (loadings[used] / fits.noise[used, None]).T
    gains = np.diag(pseudo_inverse(weighted @ loadings[used]) @ (weighted @ fits.estimates[used]))
    return np.where(gains > 0, gains, 1)


def _shrink_each(rough: RoughLoadings, executor: Executor) -> Posterior:
    genes, count = rough.estimates.shape
    posterior = Posterior(*(np.empty((genes, count), order="F") for _ in Posterior._fields))
    # An even number keeps two workers busy to the end.
    for programs in _batches(np.arange(count), 2 * max(1, SIZES.loadings_in_a_graph // genes)):
        jobs = [tuple(rough.of_program(program)) for program in programs]
        found = executor.map("Genes", call, jobs, shrink)
        for program, columns in zip(programs, found, strict=True):
            for whole, column in zip(posterior, columns, strict=True):
                whole[:, program] = column
    return posterior


def _correct(rough: RoughLoadings, genes: Array, covariance: Array, executor: Executor) -> None:
    """Correct these genes' estimates in place."""
    alone = _shrink_each(rough, executor)
    for batch in _batches(genes, SIZES.loadings_in_a_graph // len(covariance)):
        blocks = _batches(batch, SIZES.loadings_in_a_task // len(covariance))
        jobs = [(rough.of_genes(b), alone.of_genes(b)) for b in blocks]
        found = executor.map("Errors", corrected_by_others, jobs, covariance)
        for block, (estimates, errors) in zip(blocks, found, strict=True):
            rough.estimates[block], rough.regression_errors[block] = estimates, errors


def _batches(positions: Array, most: int) -> list[Array]:
    return [positions[start : start + most] for start in range(0, len(positions), most)]
