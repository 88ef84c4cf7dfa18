"""The statistics of each gene in each study, which are all that later stages know of the data.

A further statistic is declared in `store/fits.py`, and gets a line in `_by_path`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from blast_dask.model.conjugate import Design, GeneStatistics, Totals
from blast_dask.model.linalg import Matrix
from blast_dask.model.sums import sum_of
from blast_dask.solvers.by_study.suitability import MANY_STUDIES
from blast_dask.solvers.interface import Side
from blast_dask.solvers.state import Scored
from blast_dask.solvers.tall.driver import TallSolution
from blast_dask.solvers.wide.driver import WideSide
from blast_dask.solvers.wide.tasks import Reading, gene_statistics, score_rows
from blast_dask.sweeps.output import Output, Write
from blast_dask.sweeps.slabs import Cut, Slabs
from blast_dask.sweeps.task_shares import task_count

_FEWEST_TASKS, _LARGEST_TASK_BYTES = 4, 48 * 2**20


def write_statistics(
    side: Side[Any], scored: Scored[Any], design: Design, output: Output
) -> Totals:
    """Write each study's statistics, centre and scale, and return the totals over genes."""
    if isinstance(side, WideSide):
        return _from_a_sweep(side, scored, design, output)
    # A solution of tall data holds them already.
    solution: TallSolution = scored.solution
    statistics, names = solution.statistics(design), side.sweeper.studies.names
    for path, values in _by_path(names, statistics, solution.center, solution.scale).items():
        output.put(path, values)
    return statistics.divided_by(side.whitening).totals(side.settings.per_study)


def _by_path(
    names: Sequence[str],
    statistics: GeneStatistics,
    centers: Sequence[Matrix],
    scales: Sequence[Matrix],
) -> dict[str, Matrix]:
    by_pattern = {
        "statistics/*/sum_squares": statistics.sum_squares,
        "statistics/*/shared_products": statistics.shared_products,
        "statistics/*/specific_products": statistics.specific_products,
        "estimates/*/center": centers,
        "estimates/*/scale": scales,
    }
    return {
        pattern.replace("*", name): values[study]
        for study, name in enumerate(names)
        for pattern, values in by_pattern.items()
    }


def _columns(names: Sequence[str], design: Design) -> dict[str, tuple[int, ...]]:
    """The shape of each variable after its gene axis, as a block of no genes shows it."""
    plain = [np.zeros(0)] * len(names)
    shared = [np.zeros((0, design.shared_rank))] * len(names)
    specific = [np.zeros((0, rank)) for rank in design.specific_ranks]
    empty = _by_path(names, GeneStatistics(design, plain, shared, specific), plain, plain)
    return {path: values.shape[1:] for path, values in empty.items()}


def _from_a_sweep(side: WideSide, scored: Scored[Any], design: Design, output: Output) -> Totals:
    cut, names = side.cut_with_whitening(), side.sweeper.studies.names
    columns = _columns(names, design)
    per_task = _slabs_per_task(cut, len(names), sum(map(math.prod, columns.values())))
    for path, shape in columns.items():
        output.create(path, (side.genes, *shape), float, per_task * cut.length)
    reading, scores = side.reading(scored.dtype), score_rows(scored.scores)
    kernel = partial(_write_slabs, reading, scores, design, names, side.settings.per_study)
    with side.sweeper.naming_bad_values():
        return output.fill("Statistics", kernel, cut, list(columns), per_task)


def _slabs_per_task(cut: Cut, studies: int, values_per_gene: int) -> int:
    """A task writes one chunk of each variable. With many studies, small chunks are many files."""
    if cut.is_lazy:
        return 1
    usual = math.ceil(len(cut.spans) / task_count([cut]))
    if studies <= MANY_STUDIES:
        return usual
    fitting = _LARGEST_TASK_BYTES // (8 * values_per_gene * cut.length)
    return max(usual, min(fitting, math.ceil(len(cut.spans) / _FEWEST_TASKS)))


def _write_slabs(
    reading: Reading,
    scores: list[Matrix],
    design: Design,
    names: Sequence[str],
    per_study: bool,
    slabs: Slabs,
    write: Write,
) -> Totals:
    totals, parts = [], []
    for _, blocks, moments in reading(slabs):
        statistics = gene_statistics(scores, design, blocks, moments)
        whitening = blocks[-1][0].astype(float) if len(blocks) > reading.studies else None
        totals.append(statistics.divided_by(whitening).totals(per_study))
        centers, scales, _ = zip(*moments, strict=True)
        parts.append(_by_path(names, statistics, centers, scales))
    span = slice(slabs.spans[0].start, slabs.spans[-1].stop)
    for path in parts[0]:
        write(path, span, np.concatenate([part[path] for part in parts]))
    return sum_of(totals)
