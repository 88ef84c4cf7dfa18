"""The steps of this method, in order. Each is skipped if an interrupted run had finished it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.method import FoundPrograms, Method
from blast_dask.gene_programs.pooled_factors.agreement import compare_studies
from blast_dask.gene_programs.pooled_factors.costs import ProgramCosts
from blast_dask.gene_programs.pooled_factors.gene_fits import complete_fits, observed_fits
from blast_dask.gene_programs.pooled_factors.loadings import score_gains, shrunk_loadings
from blast_dask.gene_programs.pooled_factors.mathematics.counting import StackShape
from blast_dask.gene_programs.pooled_factors.presence import presence_among
from blast_dask.gene_programs.pooled_factors.rotating import (
    Rotated,
    Unrotated,
    rotate_each,
    rotate_subspace,
)
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.stack.tall import TallStack
from blast_dask.gene_programs.pooled_factors.stack.wide import WideStack
from blast_dask.gene_programs.pooled_factors.subspace import Subspace, find_subspace, rough_pairs
from blast_dask.gene_programs.recurrence import open_halves, recurrence
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.standardize import Moments
from blast_dask.store.programs import PROGRAMS_SCHEMA
from blast_dask.studies.gathering import Studies

_DEPTH_REMEDY = (
    "To take depth out of every gene first, pass covariates='depth' (--covariates depth)."
)
_SMALL_SIZE, _SAMPLES_TO_A_PROGRAM = 40, 20
_SMALL_STUDIES = (
    f"Most studies have under {_SMALL_SIZE} samples. A program that only some of them have can "
    "then be missed or blended with others, and the blend can be active in a study that lacks it. "
    "Trust the programs with a high recurrence (recurrence=True, --recurrence)."
)


def find_programs(sweeper: Sweeper, settings: ProgramSettings, solver: str) -> FoundPrograms:
    studies, executor, remember = sweeper.studies, sweeper.executor, sweeper.checkpoints.remember
    stack = stack_of(sweeper, settings.scale)
    moments = stack.moments()
    require_variation(studies.names, moments)
    squares, shape = _measured(studies, moments)
    subspace = remember("subspace", partial(find_subspace, stack, shape, squares, settings, solver))
    for message in subspace.warnings:
        warn(message)
    rotated = remember("rotated", partial(rotate_subspace, stack, subspace, squares > 0))
    for message in rotated.warnings:
        warn(message)
    concord = compare_studies(stack, shape, moments, subspace, rotated)
    if studies.has_gaps or studies.has_covariates:
        fits = remember("genes", partial(observed_fits, sweeper, rotated, settings.scale))
    else:
        fits = complete_fits(moments, subspace.deviations, rotated, shape.free_samples)
    presence = presence_among(concord, settings, executor)
    active = (presence.status == "active") | (presence.variance == presence.variance.max(axis=0))
    common = studies.common
    loadings, rates = shrunk_loadings(fits, active, rotated, concord, shape.genes, executor)
    shares = fits.strengths(common) / fits.mean_squares[common].sum(axis=0)[:, None]
    variables = {
        "noise_variance": fits.noise,
        **presence.activities(shares, np.nan_to_num(loadings[common]), settings.scale),
        "agreement": concord.agreement,
        "status": presence.status,
        "score_variance": presence.variance,
        "score_gain": score_gains(loadings, fits),
    }
    pairs = zip(fits.centers.T, fits.scales.T, strict=True)
    by_study = [{"center": center, "scale": scale} for center, scale in pairs]
    warnings = [*subspace.warnings, *rotated.warnings]
    if _are_small(studies, len(rotated.dual)):
        warn(_SMALL_STUDIES)
        warnings.append(_SMALL_STUDIES)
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


def _measured(studies: Studies, moments: Sequence[Moments]) -> tuple[Array, StackShape]:
    """Each gene's sum of squares, and the shape of the stack."""
    squares = np.sum([each.sum_squares for each in moments], axis=0)
    free_samples = sum(studies.shapes.sizes) - len(moments)
    return squares, StackShape(sum(studies.sizes), free_samples, int(np.count_nonzero(squares)))


def _found_again(
    sweeper: Sweeper, settings: ProgramSettings, solver: str, whole: Subspace, rotated: Rotated
) -> list[Array]:
    """Loadings from each half of the samples, only as exact as a correlation needs them."""
    problems, keys = [], [squared_norms(each) for each in rotated.scores]
    for half in open_halves(sweeper, keys, settings.seed):
        stack = stack_of(half, settings.scale)
        squares, shape = _measured(half.studies, stack.moments())
        count = min(len(whole.found.values), shape.most_programs)
        find = partial(rough_pairs, stack, whole.deviations, count, settings.seed, solver)
        found = half.checkpoints.remember("pairs", find)
        problems.append(Unrotated.of(stack, replace(whole, found=found), squares > 0))
    again = rotate_each(problems, sweeper.executor, rough=True)
    return [each.loadings * whole.deviations[:, None] for each in again]


def _are_small(studies: Studies, count: int) -> bool:
    """Whether there are studies to compare, and too few samples for this many programs."""
    sizes = studies.shapes.sizes
    is_crowded = count > max(2, sum(sizes) / _SAMPLES_TO_A_PROGRAM)
    return bool(len(sizes) > 1 and is_crowded and np.median(sizes) < _SMALL_SIZE)
