"""The steps of this method, in order. Each is skipped if an interrupted run had finished it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.method import FoundPrograms, Method
from blast_dask.gene_programs.pooled_factors.agreement import compare_studies
from blast_dask.gene_programs.pooled_factors.costs import ProgramCosts
from blast_dask.gene_programs.pooled_factors.gene_fits import complete_fits, observed_fits
from blast_dask.gene_programs.pooled_factors.loadings import score_gains, shrunk_loadings
from blast_dask.gene_programs.pooled_factors.presence import presence_among
from blast_dask.gene_programs.pooled_factors.rotating import (
    Rotated,
    Unrotated,
    rotate_each,
    rotate_subspace,
)
from blast_dask.gene_programs.pooled_factors.small_studies import with_small_studies
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.stack.tall import TallStack
from blast_dask.gene_programs.pooled_factors.stack.wide import WideStack
from blast_dask.gene_programs.pooled_factors.subspace import (
    Subspace,
    find_subspace,
    measured,
    rough_pairs,
)
from blast_dask.gene_programs.recurrence import open_halves, recurrence
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.standardize import Moments
from blast_dask.store.programs import PROGRAMS_SCHEMA

_DEPTH_REMEDY = (
    "To take depth out of every gene first, pass covariates='depth' (--covariates depth)."
)


def find_programs(
    sweeper: Sweeper, settings: ProgramSettings, solver: str, _: object
) -> FoundPrograms:
    studies, executor, remember = sweeper.studies, sweeper.executor, sweeper.checkpoints.remember
    stack = stack_of(sweeper, settings.scale)
    moments = stack.moments()
    require_variation(studies.names, moments)
    squares, shape = measured(stack)
    subspace = remember("subspace", partial(find_subspace, stack, shape, squares, settings, solver))
    if settings.count is None:
        subspace = remember("small", partial(with_small_studies, stack, subspace, settings, solver))
    for message in subspace.warnings:
        warn(message)
    rotated = remember("rotated", partial(rotate_subspace, stack, subspace, squares > 0))
    for message in rotated.warnings:
        warn(message)
    comparison = compare_studies(stack, shape, subspace, rotated)
    if studies.has_gaps or studies.has_covariates:
        fits = remember("genes", partial(observed_fits, sweeper, rotated, settings.scale))
    else:
        fits = complete_fits(moments, subspace.deviations, rotated, shape.free_samples)
    presence = presence_among(comparison, settings, executor)
    active = (presence.status == "active") | (presence.variance == presence.variance.max(axis=0))
    common = studies.common
    loadings, rates = shrunk_loadings(fits, active, rotated, comparison, shape.genes, executor)
    shares = fits.strengths(common) / fits.mean_squares[common].sum(axis=0)[:, None]
    variables = {
        "noise_variance": fits.noise,
        **presence.activities(shares, np.nan_to_num(loadings[common]), settings.scale),
        "agreement": comparison.agreement,
        "status": presence.status,
        "score_variance": presence.variance,
        "score_gain": score_gains(loadings, fits),
    }
    pairs = zip(fits.centers.T, fits.scales.T, strict=True)
    by_study = [{"center": center, "scale": scale} for center, scale in pairs]
    warnings = [*subspace.warnings, *rotated.warnings]
    if settings.recurrence and len(rotated.dual):
        again = remember(
            "halves", partial(_found_again, sweeper, settings, solver, subspace, rotated)
        )
        variables["recurrence"] = recurrence(rotated.loadings * subspace.deviations[:, None], again)
    return FoundPrograms(
        loadings, rates, rotated.scores, presence.variance, variables, by_study, warnings
    )


POOLED_FACTORS = Method(PROGRAMS_SCHEMA, ProgramCosts, find_programs, _DEPTH_REMEDY)


def stack_of(sweeper: Sweeper, scale: bool) -> Stack:
    return (WideStack if sweeper.is_wide else TallStack)(sweeper, scale)


def require_variation(names: Sequence[str], moments: Sequence[Moments]) -> None:
    for name, own in zip(names, moments, strict=True):
        if not own.sum_squares.any():
            raise BlastError(f"No gene varies in study {name!r}. Leave that study out.")


def _found_again(
    sweeper: Sweeper, settings: ProgramSettings, solver: str, whole: Subspace, rotated: Rotated
) -> list[Array]:
    """Find loadings in each half of the samples, only as exactly as a correlation needs them."""
    problems, keys = [], [squared_norms(each) for each in rotated.scores]
    for half in open_halves(sweeper, keys, settings.seed):
        stack = stack_of(half, settings.scale)
        squares, shape = measured(stack)
        count = min(len(whole.found.values), shape.most_programs)
        find = partial(rough_pairs, stack, whole.deviations, count, settings.seed, solver)
        found = half.checkpoints.remember("pairs", find)
        own = Subspace(whole.deviations, found, [])
        if added := len(whole.values) - len(whole.found.values):
            own = with_small_studies(stack, own, settings, solver, added)
        problems.append(Unrotated.of(stack, own, squares > 0))
    again = rotate_each(problems, sweeper.executor, rough=True)
    return [each.loadings * whole.deviations[:, None] for each in again]
