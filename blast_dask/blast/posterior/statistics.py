"""The statistics of each gene in each study, which are all that later stages know of the data.

A further statistic is declared in `store/fits.py`, and gets a line in `_block`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from blast_dask.blast.mathematics.conjugate import GeneStatistics, Totals
from blast_dask.blast.posterior.gene_blocks import Block, Model, write_by_gene
from blast_dask.blast.solvers.by_study.suitability import MANY_STUDIES
from blast_dask.blast.solvers.interface import Side
from blast_dask.blast.solvers.state import Scored
from blast_dask.blast.solvers.tall.driver import TallSolution
from blast_dask.blast.solvers.wide.driver import WideSide
from blast_dask.blast.solvers.wide.tasks import gene_statistics, score_rows
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.engine.sweeps.task_shares import task_count
from blast_dask.linalg.dense import Array

_FEWEST_TASKS, _LARGEST_TASK_BYTES = 4, 48 * 2**20


def write_statistics(side: Side[Any], scored: Scored[Any], model: Model, output: Output) -> Totals:
    """Write each study's statistics, centre and scale, and return the totals over genes."""
    if isinstance(side, WideSide):
        return _from_a_sweep(side, scored, model, output)
    # A solution of tall data holds them already.
    solution: TallSolution = scored.solution
    statistics = solution.statistics(model.design)
    for path, values in _block(model, statistics, solution.center, solution.scale).items():
        output.put(path, values)
    return statistics.divided_by(side.whitening).totals(side.settings.per_study)


def _block(
    model: Model, statistics: GeneStatistics, centers: Sequence[Array], scales: Sequence[Array]
) -> Block:
    by_pattern = {
        "statistics/*/sum_squares": statistics.sum_squares,
        "statistics/*/shared_products": statistics.shared_products,
        "statistics/*/specific_products": statistics.specific_products,
        "estimates/*/center": centers,
        "estimates/*/scale": scales,
    }
    return model.block_of(by_pattern)


def _from_a_sweep(side: WideSide, scored: Scored[Any], model: Model, output: Output) -> Totals:
    (slicing,), design, plain = (
        side.sweeper.slicings,
        model.design,
        [np.zeros(0)] * len(model.names),
    )
    shared = [np.zeros((0, design.shared_rank))] * len(plain)
    specific = [np.zeros((0, rank)) for rank in design.specific_ranks]
    empty = _block(model, GeneStatistics(design, plain, shared, specific), plain, plain)
    per_task = _slabs_per_task(
        slicing, len(plain), sum(math.prod(v.shape[1:]) for v in empty.values())
    )
    kernel = partial(_of_slabs, side.reading(scored.dtype), score_rows(scored.scores), model)
    with side.sweeper.naming_bad_values():
        return write_by_gene(output, "Statistics", kernel, slicing, empty, per_task)


def _slabs_per_task(slicing: Slicing, studies: int, values_per_gene: int) -> int:
    """A task writes one chunk of each variable. With many studies, small chunks are many files."""
    if slicing.is_lazy:
        return 1
    usual = math.ceil(len(slicing.spans) / task_count([slicing]))
    if studies <= MANY_STUDIES:
        return usual
    fitting = _LARGEST_TASK_BYTES // (8 * values_per_gene * slicing.length)
    return max(usual, min(fitting, math.ceil(len(slicing.spans) / _FEWEST_TASKS)))


def _of_slabs(
    reading: Reading, scores: list[Array], model: Model, slabs: Slabs
) -> Iterator[tuple[Block, Totals]]:
    for span, blocks, moments in reading.of_genes(slabs):
        statistics = gene_statistics(scores, model.design, blocks, moments)
        whitening = None if reading.whitening is None else reading.whitening[span]
        totals = statistics.divided_by(whitening).totals(model.settings.per_study)
        centers, scales, _ = zip(*moments, strict=True)
        yield _block(model, statistics, centers, scales), totals
