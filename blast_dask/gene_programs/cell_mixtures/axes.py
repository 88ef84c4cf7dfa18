"""The axes of all cells' whitened counts. A sample gives the start, but can miss a rare type."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.batches import find_batch_factors
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import (
    Shape,
    Whitening,
    gram_times,
    renewed_noise,
    rescaled,
    whiten_sample,
)
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.survey import Sample, Survey, draw_sample
from blast_dask.linalg.dense import Array
from blast_dask.linalg.krylov import Eigenpairs, Krylov, Search, Step, converge
from blast_dask.linalg.sparse import column_moments, scaled_columns, times, transposed_times
from blast_dask.randomness.streams import Purpose, generator

MOST_SWEEPS = 6
# The search ends once no eigenvalue that matters has risen by more than this share in a sweep.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Scaling:
    """This turns counts into X / s: the variable genes, over batch factors and noise levels."""

    columns: Array
    batch_factors: Array
    noise: Array

    def __call__(self, counts: csr_array, batches: Array) -> csr_array:
        present, own = np.unique(batches, return_inverse=True)
        scales = 1 / (self.batch_factors[present] * self.noise)
        return scaled_columns(counts, self.columns, scales, own)


@dataclass(frozen=True)
class Problem:
    """`count` programs, or all, are sought in these cells, which may be a half of all."""

    cells: Cells
    survey: Survey
    batches: Array
    shape: Shape
    count: int | None
    seed: int

    def with_count(self, count: int) -> "Problem":
        return replace(
            self, count=count, shape=replace(self.shape, most=min(count, self.shape.most))
        )


@dataclass(frozen=True)
class Start:
    batch_factors: Array
    whitening: Whitening


@dataclass(frozen=True)
class Axes:
    """This holds Z, as its scaling and its cells' squared weights, and what is known of Z'Z."""

    scaling: Scaling
    weights: Array
    space: Krylov
    found: Eigenpairs


def find_starts(problems: Sequence[Problem]) -> list[Start | None]:
    """Whiten a sample of each problem that allows programs, in a task each."""
    starts = [each.cells.sweeper.checkpoints.load("start") for each in problems]
    left = (at for at, each in enumerate(problems) if starts[at] is None and each.shape.most > 1)
    samples = {at: _sampled(problems[at]) for at in left}
    works = [work for _, work in samples.values()]
    found = problems[0].cells.sweeper.executor.each("Noise levels", call, works)
    for (at, (factors, _)), whitening in zip(samples.items(), found, strict=True):
        starts[at] = Start(factors, whitening)
        problems[at].cells.sweeper.checkpoints.save("start", starts[at])
    return starts


def _sampled(problem: Problem) -> tuple[Array, Callable[[], Whitening]]:
    """Return the batch factors, and the work that is left."""
    cells, survey, batches = problem.cells, problem.survey, problem.batches
    random = generator(problem.seed, Purpose.SOLVER, 0)
    sample = draw_sample(cells, survey, batches, random)
    factors = find_batch_factors(cells, sample, np.bincount(batches, survey.depths))
    return factors, partial(_whitened, sample, factors, survey.shares, problem.shape.most)


def _whitened(sample: Sample, factors: Array, shares: Array, most: int) -> Whitening:
    return whiten_sample(sample.counts(factors), sample.depths, shares, most)


def find_axes(problem: Problem, start: Start) -> Axes:
    """Sweep once for each block of a Krylov space, until the axes that are sought have settled."""
    cells, survey, batches, shape = problem.cells, problem.survey, problem.batches, problem.shape
    checkpoints = cells.sweeper.checkpoints
    axes = checkpoints.remember("axes 1", partial(_first, cells, survey, batches, start, shape))

    def product(sweep: int, block: Array) -> Array:
        kernel = partial(_multiplied, axes.scaling, block.T.astype(np.float32))
        return np.asarray(cells.total(f"Axes ({sweep})", kernel, batches, axes.weights).T)

    def judge(earlier: Search, space: Krylov) -> Step:
        before, found = (each.estimates(shape.width) for each in (earlier.space, space))
        return Step(_has_settled(before.values, found, shape, problem.count))

    search = checkpoints.load("axes") or Search(axes.space, steps=[Step(False)])
    save = partial(checkpoints.save, "axes")
    space = converge(search, product, shape.width, MOST_SWEEPS, judge, save=save).space
    return replace(axes, space=space, found=space.estimates(shape.width))


def _has_settled(before: Array, found: Eigenpairs, shape: Shape, count: int | None) -> bool:
    values = found.values[: len(before)]
    rises, kept = values - before[: len(values)], count or len(shape.above_noise(found).values)
    may_emerge = count is None and kept < shape.most
    may_emerge = may_emerge and bool((values + rises)[kept:].max(initial=0) > shape.edge)
    return not may_emerge and bool((rises <= _TOLERANCE * values)[:kept].all())


def _first(cells: Cells, survey: Survey, batches: Array, start: Start, shape: Shape) -> Axes:
    """The first sweep also weighs every cell, and measures each gene's noise again."""
    whitening = start.whitening
    scaling = Scaling(survey.columns, start.batch_factors, whitening.noise)
    kernel = partial(_weighed, scaling, whitening)
    (products, squares), weights = cells.total_and_rows("Axes (1)", kernel, batches, survey.depths)
    space = Krylov.empty(shape.genes).extended(whitening.axes.T, products.T)
    signal = shape.above_noise(space.estimates(whitening.count))
    noise = renewed_noise(whitening.noise, whitening.least_noise, squares, signal, shape)
    space = rescaled(space, whitening.noise / noise)
    found = space.estimates(shape.width)
    return Axes(replace(scaling, noise=noise), np.concatenate(weights), space, found)


def _weighed(
    scaling: Scaling, whitening: Whitening, counts: csr_array, batches: Array, depths: Array
) -> tuple[list[Array], Array]:
    scaled = scaling(counts, batches)
    scores = times(scaled, whitening.axes)
    weights = whitening.cell_weights(scaled, scores, depths)
    products = transposed_times(scaled, scores * weights[:, None]).astype(float)
    return [products, column_moments(scaled, weights).squares], weights


def _multiplied(
    scaling: Scaling, block: Array, counts: csr_array, batches: Array, weights: Array
) -> Array:
    return gram_times(scaling(counts, batches), weights, block)
