"""From the axes to the programs: a sample that keeps unusual cells, and its factorisation."""

from functools import partial
from operator import call

import numpy as np
from scipy.sparse import csr_array

from blast_dask.engine.graphs.execution import Bulky
from blast_dask.gene_programs.cell_mixtures.axes import Axes, Scaling
from blast_dask.gene_programs.cell_mixtures.mathematics.factorisation import (
    Factors,
    error_factors,
    from_random_start,
    inclusion_chances,
    refined,
)
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture, high_bars
from blast_dask.gene_programs.cell_mixtures.mathematics.whitening import Shape
from blast_dask.gene_programs.cell_mixtures.reading import Cells, task_seeds
from blast_dask.linalg.dense import Array
from blast_dask.linalg.krylov import Eigenpairs
from blast_dask.linalg.sparse import times
from blast_dask.sizes import SIZES

STARTS = 4


def sample_size(count: int) -> int:
    """About so many cells are factorised."""
    return SIZES.factorised_cells_for_a_program * max(count, 25)


def find_mixture(
    cells: Cells, batches: Array, axes: Axes, signal: Eigenpairs, random: np.random.Generator
) -> Mixture:
    """With the programs in falling order of their mean usage."""
    scaling, weighed = axes.scaling, int(np.count_nonzero(axes.weights))
    kernel = partial(_sampled_scores, scaling, signal, weighed)
    lots = random.random(len(batches), np.float32)
    _, parts = cells.total_and_rows("Unusual cells", kernel, batches, axes.weights, lots)
    scores, stands_for = (np.concatenate(each) for each in zip(*parts, strict=True))
    noise = Shape(weighed, len(scaling.noise), 0).score_noise(signal.values)
    start = Bulky(partial(from_random_start, scores, signal.vectors))
    jobs = [(seed,) for seed in task_seeds(random, STARTS)]
    tries: list[Factors] = cells.sweeper.executor.map("Factorising", call, jobs, start)
    best = min(tries, key=lambda each: each.misfit)
    best = cells.in_a_task(
        "Refining", partial(refined, best, scores, signal.vectors, stands_for, noise)
    )
    profiles = best.shapes.T * scaling.noise[:, None]
    sizes = profiles.sum(axis=0)
    means, bars = high_bars(best.weights.T * sizes, stands_for)
    order = np.argsort(-means, kind="stable")
    signatures, errors = profiles / sizes, error_factors(best.shapes, signal.vectors, noise)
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
