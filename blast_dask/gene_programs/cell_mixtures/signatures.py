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
    consensus,
    error_factors,
    from_start,
    inclusion_chances,
    refined,
    resemblance,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture, high_bars
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import Shape
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.linalg.krylov import Eigenpairs
from blast_dask.linalg.sparse import times
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.sizes import SIZES

# Guided starts agree with each other, and so settle the programs. Free ones show which programs
# the data would have given anyway. A half of the cells gets only the first few.
_GUIDED_STARTS, _FREE_STARTS, STARTS_OF_A_HALF = 9, 3, 3
STARTS = _GUIDED_STARTS + _FREE_STARTS


def sample_size(count: int) -> int:
    """About so many cells are factorised."""
    return SIZES.factorised_cells_for_a_program * max(count, 25)


@dataclass(frozen=True)
class ScoredSample:
    """This holds a sample's rows of T, and how many cells each stands for.

    `noise` is the variance that noise gives the scores on each of the `axes`.
    """

    scaling: Scaling
    axes: Array
    scores: Array
    stands_for: Array
    noise: Array


def score_sample(problem: Problem, start: Start | None) -> ScoredSample | None:
    """Draw the sample that is factorised, or return None if there is no program."""
    checkpoints = problem.cells.sweeper.checkpoints
    return (
        None if start is None else checkpoints.remember("scored", partial(_scored, problem, start))
    )


def _scored(problem: Problem, start: Start) -> ScoredSample | None:
    axes, shape, batches = find_axes(problem, start), problem.shape, problem.batches
    signal = axes.found.first(shape.most) if problem.count else shape.above_noise(axes.found)
    # One axis is only the profile that all cells share.
    if len(signal.values) < 2:
        return None
    scaling, weighed = axes.scaling, int(np.count_nonzero(axes.weights))
    kernel = partial(_sampled_scores, scaling, signal, weighed)
    lots = problem.survey.lots(generator(problem.seed, Purpose.SOLVER, 1))
    _, parts = problem.cells.total_and_rows("Unusual cells", kernel, batches, axes.weights, lots)
    scores, stands_for = (np.concatenate(each) for each in zip(*parts, strict=True))
    noise = Shape(weighed, len(scaling.noise), 0).score_noise(signal.values)
    return ScoredSample(scaling, signal.vectors, scores, stands_for, noise)


def factorise(
    samples: Sequence[ScoredSample], seed: int, executor: Executor
) -> list[tuple[Mixture, Array]]:
    """Find the mixture of all cells and then of any halves, and the stability of its programs.

    The samples go in one graph, since each gives only a few tasks.
    """
    seeds = generator(seed, Purpose.SOLVER, 2).integers(2**62, size=(len(samples), STARTS))
    counts = [STARTS] + [STARTS_OF_A_HALF] * (len(samples) - 1)
    jobs = [
        (at, int(seeds[at, start]), start < _GUIDED_STARTS)
        for at, count in enumerate(counts)
        for start in range(count)
    ]
    tries = executor.map("Factorising", _from_seed, jobs, Bulky(samples))
    starts = [tries[span] for span in consecutive(counts)]
    return executor.each("Refining", _mixture, list(zip(samples, starts, strict=True)))


def _from_seed(samples: Sequence[ScoredSample], at: int, seed: int, is_guided: bool) -> Factors:
    return from_start(samples[at].scores, samples[at].axes, seed, is_guided)


def _mixture(given: tuple[ScoredSample, list[Factors]]) -> tuple[Mixture, Array]:
    """The programs come in falling order of their mean usage."""
    sample, starts = given
    scores, axes, scaling, noise = sample.scores, sample.axes, sample.scaling, sample.noise
    agreed = consensus(starts, scores, axes)
    guided, free = np.split(
        resemblance(agreed, starts, scores, axes, scaling.noise), [_GUIDED_STARTS]
    )
    # A free start may end far from any good answer, so one of those alone does not count.
    stable = np.minimum(guided.min(axis=0), free.mean(axis=0) if len(free) else 1)
    best = refined(agreed, scores, axes, sample.stands_for, noise)
    profiles = best.shapes.T * scaling.noise[:, None]
    sizes = profiles.sum(axis=0)
    means, bars = high_bars(best.weights.T * sizes, sample.stands_for)
    order = np.argsort(-means, kind="stable")
    signatures, errors = (profiles / sizes)[:, order], error_factors(best.shapes, axes, noise)
    weights, factors = 1 / scaling.noise, scaling.batch_factors
    mixture = Mixture(scaling.columns, weights, signatures, factors, bars[order], errors[order])
    return mixture, stable[order]


def _sampled_scores(
    scaling: Scaling,
    signal: Eigenpairs,
    cells: int,
    counts: csr_array,
    batches: Array,
    weights: Array,
    lots: Array,
) -> tuple[None, tuple[Array, Array]]:
    """Return rows of T, each weighted for the cells that it stands for, and their number."""
    scores = times(scaling(counts, batches), signal.vectors) * np.sqrt(weights)[:, None]
    chances = inclusion_chances(scores, signal.values, cells, sample_size(len(signal.values)))
    chosen = (lots < chances) & (weights > 0)
    stands_for = 1 / chances[chosen]
    return None, ((scores[chosen] * np.sqrt(stands_for)[:, None]).astype(np.float32), stands_for)
