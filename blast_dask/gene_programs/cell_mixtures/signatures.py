"""From the axes to the programs: a sample that keeps unusual cells, and its factorisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from blast_dask.engine.graphs.execution import Executor
from blast_dask.gene_programs.cell_mixtures.axes import Problem, Scaling, find_axes, in_parts
from blast_dask.gene_programs.cell_mixtures.mathematics.factorisation import (
    Factors,
    consensus,
    error_factors,
    from_start,
    guide,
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
# A start takes only so many of the sample. Their consensus is then settled on all of it.
_CELLS_OF_A_START = 5000


def sample_size(count: int) -> int:
    """About so many cells are factorised."""
    return SIZES.factorised_cells_for_a_program * max(count, 25)


@dataclass(frozen=True)
class ScoredSample:
    """This holds a sample's rows of T, in a random order, and how many cells each stands for.

    `noise` is the variance that noise gives the scores on each of the `axes`.
    """

    scaling: Scaling
    axes: Array
    scores: Array
    stands_for: Array
    noise: Array


def score_samples(problem: Problem) -> list[ScoredSample]:
    """Draw each part's sample that is factorised. There is none if there is no program."""
    axes, shapes = find_axes(problem), problem.shapes
    found = [s.estimates(shape.width) for s, shape in zip(axes.spaces, shapes, strict=True)]
    whole = found[0].first(shapes[0].most) if problem.count else shapes[0].above_noise(found[0])
    # One axis is only the profile that all cells share.
    if len(whole.values) < 2:
        return []
    pairs = zip(found, shapes, strict=True)
    signals = [own.first(min(len(whole.values), shape.most)) for own, shape in pairs]
    if min(len(signal.values) for signal in signals) < 2:
        signals = [whole]
    is_weighed = axes.weights > 0
    marks = [is_weighed, *(is_weighed & (problem.halves == half) for half in (1, 2))]
    sizes = [int(np.count_nonzero(each)) for each in marks[: len(signals)]]
    kernel = partial(_sampled_scores, axes.scaling, signals, sizes)
    lots = problem.survey.lots(generator(problem.seed, Purpose.SOLVER, 1))
    beside = problem.batches, problem.halves, axes.weights, lots
    _, slabs = problem.cells.total_and_rows("Unusual cells", kernel, *beside)
    samples = []
    for signal, size, pieces in zip(signals, sizes, zip(*slabs, strict=True), strict=True):
        scores, stands_for, own_lots = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(own_lots * stands_for, kind="stable")
        noise = Shape(size, shapes[0].genes, 0).score_noise(signal.values)
        samples.append(
            ScoredSample(axes.scaling, signal.vectors, scores[order], stands_for[order], noise)
        )
    return samples


def factorise(
    samples: Sequence[ScoredSample], seed: int, executor: Executor
) -> list[tuple[Mixture, Array]]:
    """Find the mixture of all cells and then of any halves, and the stability of its programs.

    The samples go in one graph, since each gives only a few tasks.
    """
    guides = executor.each("Rotating", guide, [sample.axes for sample in samples])
    seeds = generator(seed, Purpose.SOLVER, 2).integers(2**62, size=(len(samples), STARTS))
    counts = [STARTS_OF_A_HALF if at else STARTS for at in range(len(samples))]
    jobs = [
        (at, int(seeds[at, start]), start < _GUIDED_STARTS)
        for at, count in enumerate(counts)
        for start in range(count)
    ]
    given = [
        (s.scores[:_CELLS_OF_A_START], s.axes, g) for s, g in zip(samples, guides, strict=True)
    ]
    tries = executor.map("Factorising", _from_seed, jobs, given)
    starts = [tries[span] for span in consecutive(counts)]
    # Dask starts the last task first, and the whole takes longest.
    return executor.each("Refining", _mixture, list(zip(samples, starts, strict=True))[::-1])[::-1]


def _from_seed(
    given: Sequence[tuple[Array, Array, Array]], at: int, seed: int, is_guided: bool
) -> Factors:
    scores, axes, rotated = given[at]
    return from_start(scores, axes, seed, rotated if is_guided else None)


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
    signals: Sequence[Eigenpairs],
    sizes: Sequence[int],
    counts: csr_array,
    batches: Array,
    halves: Array,
    weights: Array,
    lots: Array,
) -> tuple[None, list[tuple[Array, Array, Array]]]:
    parts = zip(signals, sizes, in_parts(scaling(counts, batches), halves), strict=False)
    return None, [
        _chosen_cells(signal, size, scaled, weights[rows], lots[rows])
        for signal, size, (scaled, rows) in parts
    ]


def _chosen_cells(
    signal: Eigenpairs, cells: int, scaled: csr_array, weights: Array, lots: Array
) -> tuple[Array, Array, Array]:
    """Return rows of T, each weighted for the cells that it stands for, their number, and lots."""
    scores = times(scaled, signal.vectors) * np.sqrt(weights)[:, None]
    chances = inclusion_chances(scores, signal.values, cells, sample_size(len(signal.values)))
    chosen = (lots < chances) & (weights > 0)
    stands_for = 1 / chances[chosen]
    weighted = (scores[chosen] * np.sqrt(stands_for)[:, None]).astype(np.float32)
    return weighted, stands_for, lots[chosen]
