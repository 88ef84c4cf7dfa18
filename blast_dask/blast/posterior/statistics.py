"""The statistics of each gene in each study, which are all that later stages know of the data.

A further statistic is declared in `store/fits.py`, and gets a line in `_block`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blast_dask.blast.mathematics.conjugate import GeneStatistics, Totals
from blast_dask.blast.posterior.gene_blocks import Block, Model, write_by_gene
from blast_dask.blast.posterior.sketches import (
    Excerpt,
    KnownGenes,
    Sketching,
    sketchings,
    write_tails,
    write_tall_sketches,
)
from blast_dask.blast.solvers.by_study.suitability import MANY_STUDIES
from blast_dask.blast.solvers.interface import Compressor
from blast_dask.blast.solvers.state import Scored
from blast_dask.blast.solvers.tall.driver import TallSolution
from blast_dask.blast.solvers.wide.driver import WideCompressor
from blast_dask.blast.solvers.wide.tasks import gene_statistics, score_rows
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.engine.sweeps.task_shares import task_count
from blast_dask.linalg.dense import Array

_FEWEST_TASKS, _LARGEST_TASK_BYTES = 4, 48 * 2**20


def write_statistics(
    compressor: Compressor[Any], scored: Scored[Any], model: Model, output: Output
) -> Totals:
    """Write each study's statistics, centre and scale, and return the totals over genes."""
    scores = map(np.hstack, zip(scored.scores.shared, scored.scores.specific, strict=True))
    sketches = sketchings(compressor.sweeper, scores)
    if isinstance(compressor, WideCompressor):
        totals, excerpts = _from_a_sweep(compressor, scored, model, sketches, output)
        write_tails(excerpts, output)
        return totals
    # A solution of tall data holds all but the sketches already.
    solution: TallSolution = scored.solution
    statistics = solution.statistics(model.design)
    for path, values in _block(model, statistics, solution.center, solution.scale).items():
        output.put(path, values)

    def known(study: int) -> KnownGenes:
        center, scale = solution.center[study], solution.scale[study]
        return replace(_known(statistics, study), scale=scale, center=center)

    write_tall_sketches(compressor.sweeper, sketches, map(known, range(len(sketches))), output)
    return statistics.divided_by(compressor.whitening).totals(compressor.settings.per_study)


def _known(statistics: GeneStatistics, study: int) -> KnownGenes:
    products = np.hstack([statistics.shared_products[study], statistics.specific_products[study]])
    return KnownGenes(statistics.sum_squares[study], products, statistics.design.sizes[study])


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


def _from_a_sweep(
    compressor: WideCompressor,
    scored: Scored[Any],
    model: Model,
    sketches: list[Sketching],
    output: Output,
) -> tuple[Totals, list[Excerpt]]:
    (slicing,), design = compressor.sweeper.slicings, model.design
    plain = [np.zeros(0)] * len(model.names)
    shared = [np.zeros((0, design.shared_rank))] * len(plain)
    specific = [np.zeros((0, rank)) for rank in design.specific_ranks]
    empty = _block(model, GeneStatistics(design, plain, shared, specific), plain, plain)
    for sketching in sketches:
        empty |= sketching.of_no_genes()
    gene_bytes = sum(math.prod(each.shape[1:]) * each.itemsize for each in empty.values())
    per_task = _slabs_per_task(slicing, len(plain), gene_bytes)
    reading, scores = compressor.reading(scored.dtype), score_rows(scored.scores)
    kernel = partial(_of_slabs, reading, scores, model, sketches)
    with compressor.sweeper.naming_bad_values():
        return write_by_gene(output, "Statistics", kernel, slicing, empty, per_task)


def _slabs_per_task(slicing: Slicing, studies: int, gene_bytes: int) -> int:
    """A task writes one chunk of each variable. With many studies, small chunks are many files."""
    if slicing.is_lazy:
        return 1
    usual = math.ceil(len(slicing.spans) / task_count([slicing]))
    if studies <= MANY_STUDIES:
        return usual
    fitting = _LARGEST_TASK_BYTES // (gene_bytes * slicing.length)
    return max(usual, min(fitting, math.ceil(len(slicing.spans) / _FEWEST_TASKS)))


def _of_slabs(
    reading: Reading, scores: list[Array], model: Model, sketches: list[Sketching], slabs: Slabs
) -> Iterator[tuple[Block, tuple[Totals, list[Excerpt]]]]:
    for span, blocks, moments in reading.of_genes(slabs):
        statistics = gene_statistics(scores, model.design, blocks, moments)
        whitening = None if reading.whitening is None else reading.whitening[span]
        totals = statistics.divided_by(whitening).totals(model.settings.per_study)
        centers, scales, _ = zip(*moments, strict=True)
        block, excerpts = _block(model, statistics, centers, scales), []
        for study, sketching in enumerate(sketches):
            own, excerpt = sketching.of_genes(_known(statistics, study), blocks[study], span.start)
            block |= own
            excerpts.append(excerpt)
        yield block, (totals, excerpts)
