"""The space that the programs span: each gene's noise, and the singular vectors above it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from blast_dask.errors import BlastError
from blast_dask.gene_programs.pooled_factors.mathematics.counting import (
    StackShape,
    noise_deviations,
)
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.stack.spectrum import (
    MOST_SWEEPS,
    Spectrum,
    StoppingRule,
    exact_pairs,
    first_search,
    settle,
    whitened_search,
)
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.linalg.krylov import Eigenpairs
from blast_dask.randomness.streams import Purpose, generator

# How far the singular vectors may still rotate in a sweep. The noise needs them only roughly.
_NOISE_TOLERANCE, _PROGRAM_TOLERANCE = 0.1, 0.02


@dataclass(frozen=True)
class Subspace:
    """This holds each gene's √ψ, and the eigenpairs of the whitened stack that are programs.

    Small studies may have `added` some, whose vectors are over the genes.
    """

    deviations: Array
    found: Eigenpairs
    warnings: list[str]
    added: Eigenpairs | None = None

    @property
    def values(self) -> Array:
        return np.append(self.found.values, [] if self.added is None else self.added.values)


def measured(stack: Stack) -> tuple[Array, StackShape]:
    """Return each gene's sum of squares, and the shape of the stack."""
    moments, studies = stack.moments(), stack.sweeper.studies
    squares = np.sum([each.sum_squares for each in moments], axis=0)
    free_samples = sum(studies.shapes.sizes) - len(moments)
    return squares, StackShape(sum(studies.sizes), free_samples, int(np.count_nonzero(squares)))


def find_subspace(
    stack: Stack, shape: StackShape, sum_squares: Array, settings: ProgramSettings, solver: str
) -> Subspace:
    """Take two SVDs: one to measure the noise, and one of the genes divided by it."""
    most, checkpoints = min(settings.most, shape.most_programs), stack.sweeper.checkpoints
    if (settings.count or 0) > most:
        raise BlastError(
            f"count={settings.count} is too many for {shape.samples:,} samples and {shape.genes:,} "
            f"genes that vary, which allow {most}. Lower count, or leave it out."
        )
    ones = np.ones(stack.genes)

    def plain_search() -> Spectrum:
        count = partial(shape.count_near_jic, total=sum_squares.sum())
        start = partial(first_search, stack, ones, most, generator(settings.seed, Purpose.SOLVER))
        rule = StoppingRule(most, count, _NOISE_TOLERANCE)
        return settle("Noise", stack, ones, rule, start, checkpoints)

    def count_of(values: Array) -> int:
        return shape.count_above_noise(values) if settings.count is None else settings.count

    plain = None if solver == "exact" else plain_search()

    def measure_noise() -> Array:
        found = exact_pairs(stack, ones, most) if plain is None else plain.found
        projections = stack.projections("Noise levels", ones, found.first(most))
        return noise_deviations(sum_squares, projections, shape)

    deviations, warnings = checkpoints.remember("noise", measure_noise), []
    if plain is None:
        found = exact_pairs(stack, deviations, most)
    else:
        rule = StoppingRule(most, count_of, _PROGRAM_TOLERANCE)
        start = partial(whitened_search, stack, plain, deviations)
        search = settle("Programs", stack, deviations, rule, start, checkpoints)
        found = search.found.first(most)
        if not search.settled:
            warnings.append(
                f"The programs were still changing after {MOST_SWEEPS} passes over the data, so "
                "the weakest may be inexact. Ask for fewer, with count or max_count."
            )
    count = count_of(found.values)
    if count > len(found.values):
        raise BlastError(
            f"The studies vary in only {len(found.values)} directions, too few for {count} "
            "programs. Lower count, and look for repeated samples or genes."
        )
    if settings.count is None:
        warnings += _count_warnings(count, settings.max_count, shape)
    return Subspace(deviations, found.first(count), warnings)


def rough_pairs(stack: Stack, deviations: Array, count: int, seed: int, solver: str) -> Eigenpairs:
    """Find so many eigenpairs, if the data have them, for noise levels that are known already."""
    if solver == "exact" or count == 0:
        return exact_pairs(stack, deviations, count)
    rule = StoppingRule(count, len, _NOISE_TOLERANCE)
    start = partial(first_search, stack, deviations, count, generator(seed, Purpose.SOLVER))
    found = settle("Half", stack, deviations, rule, start, stack.sweeper.checkpoints).found
    return found.first(count)


def _count_warnings(count: int, max_count: int, shape: StackShape) -> list[str]:
    if count == 0:
        return [
            "No program stands above the noise. The studies may be too small, or their genes may "
            "not vary together. To see the strongest patterns anyway, give count (--count)."
        ]
    if count == max_count < shape.most_programs:
        return [
            f"These are the {count} strongest programs, and the data may hold more. To look for "
            "weaker ones, raise max_count (--max-count)."
        ]
    return []
