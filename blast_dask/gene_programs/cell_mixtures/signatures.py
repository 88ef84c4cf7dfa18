"""From the axes to the programs: a sample that keeps unusual cells, and its factorisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.engine.graphs.execution import Bulky, Executor
from blast_dask.gene_programs.cell_mixtures.axes import (
    Problem,
    Scaling,
    Start,
    find_axes,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.factorisation import (
    Factors,
    error_factors,
    from_random_start,
    inclusion_chances,
    refined,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture, high_bars
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import Shape
from blast_dask.gene_programs.cell_mixtures.reading import task_seeds
from blast_dask.linalg.dense import Array
from blast_dask.linalg.krylov import Eigenpairs
from blast_dask.linalg.sparse import times
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.sizes import SIZES

STARTS = 4


def sample_size(count: int) -> int:
    """About so many cells are factorised."""
    return SIZES.factorised_cells_for_a_program * max(count, 25)


@dataclass(frozen=True)
class Scored:
    """A sample's rows of T, the cells that each stands for, and a seed for each start.

    `noise` is the variance that noise gives the scores on each of the `axes`.
    """

    scaling: Scaling
    axes: Array
    scores: Array
    stands_for: Array
    noise: Array
    seeds: list[int]


def score_sample(problem: Problem, start: Start | None) -> Scored | None:
    """None if there is no program."""
    checkpoints = problem.cells.sweeper.checkpoints
    return (
        None if start is None else checkpoints.remember("scored", partial(_scored, problem, start))
    )


def _scored(problem: Problem, start: Start) -> Scored | None:
    axes, shape, batches = find_axes(problem, start), problem.shape, problem.batches
    signal = axes.found.first(shape.most) if problem.count else shape.above_noise(axes.found)
    # One axis is only the profile that all cells share.
    if len(signal.values) < 2:
        return None
    scaling, weighed = axes.scaling, int(np.count_nonzero(axes.weights))
    kernel = partial(_sampled_scores, scaling, signal, weighed)
    random = generator(problem.seed, Purpose.SOLVER, 1)
    lots = random.random(len(batches), np.float32)
    _, parts = problem.cells.total_and_rows("Unusual cells", kernel, batches, axes.weights, lots)
    scores, stands_for = (np.concatenate(each) for each in zip(*parts, strict=True))
    noise = Shape(weighed, len(scaling.noise), 0).score_noise(signal.values)
    return Scored(scaling, signal.vectors, scores, stands_for, noise, task_seeds(random, STARTS))


def factorise(samples: Sequence[Scored], executor: Executor) -> list[Mixture]:
    """Side by side, since each gives only a few tasks."""
    jobs = [(at, seed) for at, each in enumerate(samples) for seed in each.seeds]
    tries = executor.map("Factorising", _from_seed, jobs, Bulky(samples))
    starts = (tries[at : at + STARTS] for at in range(0, len(tries), STARTS))
    best = [min(own, key=lambda each: each.misfit) for own in starts]
    return executor.each("Refining", _mixture, list(zip(samples, best, strict=True)))


def _from_seed(samples: Sequence[Scored], at: int, seed: int) -> Factors:
    return from_random_start(samples[at].scores, samples[at].axes, seed)


def _mixture(given: tuple[Scored, Factors]) -> Mixture:
    """With the programs in falling order of their mean usage."""
    sample, best = given
    scaling, stands_for, noise = sample.scaling, sample.stands_for, sample.noise
    best = refined(best, sample.scores, sample.axes, stands_for, noise)
    profiles = best.shapes.T * scaling.noise[:, None]
    sizes = profiles.sum(axis=0)
    means, bars = high_bars(best.weights.T * sizes, stands_for)
    order = np.argsort(-means, kind="stable")
    signatures, errors = profiles / sizes, error_factors(best.shapes, sample.axes, noise)
    return Mixture(
        scaling.columns,
        1 / scaling.noise,
        signatures[:, order],
        scaling.batch_factors,
        bars[order],
        errors[order],
    )


def _sampled_scores(
    scaling: Scaling,
    signal: Eigenpairs,
    cells: int,
    counts: csr_array,
    batches: Array,
    weights: Array,
    lots: Array,
) -> tuple[None, tuple[Array, Array]]:
    """Rows of T, each weighted for the cells that it stands for, and their number."""
    scores = times(scaling(counts, batches), signal.vectors) * np.sqrt(weights)[:, None]
    chances = inclusion_chances(scores, signal.values, cells, sample_size(len(signal.values)))
    chosen = (lots < chances) & (weights > 0)
    stands_for = 1 / chances[chosen]
    return None, ((scores[chosen] * np.sqrt(stands_for)[:, None]).astype(np.float32), stands_for)
