"""Point estimates of the loadings and noise variances, from the stored statistics."""

import math
from collections.abc import Iterator
from functools import partial
from operator import call

import numpy as np

from blast_dask.blast.mathematics.conjugate import Prior, Totals
from blast_dask.blast.mathematics.gap_estimates import GapTotals
from blast_dask.blast.posterior.gene_blocks import Block, Model, by_path, in_parts, write_by_gene
from blast_dask.blast.solvers.by_study.suitability import MANY_STUDIES
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.slabs import Share, Slabs, Slicing, map_slabs
from blast_dask.linalg.sums import add
from blast_dask.store.arrays import StoredArray

_TASK_BYTES, _LARGEST_TASK_BYTES = 24 * 2**20, 192 * 2**20
_MOST_RETURNED_PARTS = 16


def _statistics_slicing(model: Model, output: Output) -> Slicing:
    """A task takes whole chunks of the statistics, if these are not too long."""
    design, arrays = model.design, [output.arrays[path] for path in model.statistics_paths()]
    columns = len(design.sizes) * (design.shared_rank + 1) + sum(design.specific_ranks)
    chunk = arrays[0].chunks[0] if isinstance(arrays[0], StoredArray) else 1
    most = max(1, _TASK_BYTES // (8 * columns))
    if len(design.sizes) > MANY_STUDIES and 8 * columns * chunk <= _LARGEST_TASK_BYTES:
        # Otherwise the tasks, each of which reads a chunk of every study, grow with the studies.
        most = max(most, chunk)
    most = min(most, model.genes_per_task())
    return Slicing(arrays, 0, min(arrays[0].shape[0], most // chunk * chunk or most))


def stored_totals(model: Model, output: Output) -> Totals | GapTotals:
    """The sums over genes, for statistics whose sweep did not find them."""
    slicing = _statistics_slicing(model, output)
    shares = [Share(0, [slab]) for slab in range(len(slicing.spans))]
    kernel = partial(_totals, model, slicing.spans[-1].stop)
    return map_slabs(output.executor, "Prior", kernel, [slicing], shares, add)[0]


def _totals(model: Model, genes: int, slabs: Slabs) -> Totals | GapTotals:
    ((span, block),) = by_path(model.statistics_paths(), slabs)
    return model.totals(block, span.start, genes)


def write_estimates(model: Model, prior: Prior, totals: Totals | GapTotals, output: Output) -> None:
    slicing = _statistics_slicing(model, output)
    arrays = dict(zip(model.statistics_paths(), slicing.arrays, strict=True))
    in_memory = not any(isinstance(array, StoredArray) for array in slicing.arrays)
    if model.has_cheap_estimates and in_memory and len(model.names) > MANY_STUDIES:
        whole = {path: np.asarray(array) for path, array in arrays.items()}
        estimates = partial(model.estimates, prior=prior, totals=totals)
        if model.settings.per_study:
            # These take many steps. They come back to be written whole, which saves many files.
            genes = max(slicing.length, math.ceil(slicing.spans[-1].stop / _MOST_RETURNED_PARTS))
            jobs = [(part,) for _, part in in_parts(whole, genes)]
            parts = output.executor.map("Estimates", call, jobs, estimates)
        else:
            parts = [estimates(whole)]
        for path in list(parts[0]):
            output.put(path, np.concatenate([part.pop(path) for part in parts]))
        return
    nothing = {path: np.zeros((0, *a.shape[1:]), a.dtype) for path, a in arrays.items()}
    kernel = partial(_estimates, model, prior, totals)
    write_by_gene(output, "Estimates", kernel, slicing, model.estimates(nothing, prior, totals))


def _estimates(
    model: Model, prior: Prior, totals: Totals | GapTotals, slabs: Slabs
) -> Iterator[tuple[Block, None]]:
    for _, block in by_path(model.statistics_paths(), slabs):
        for _, part in in_parts(block, model.genes_at_a_time()):
            yield model.estimates(part, prior, totals), None


def prior_warning(model: Model, prior: Prior, totals: Totals | GapTotals) -> list[str]:
    """The default prior suits data on a scale near 1, and swamps data on a far smaller one."""
    typical = totals.residual_variance / totals.genes
    samples = min(model.design.sizes) if model.settings.per_study else model.design.samples
    if not 0 < samples * typical < prior.dof * prior.variance:
        return []
    suitable = 10.0 ** math.floor(math.log10(typical))
    return [
        f"The prior on noise variances (prior_variance={prior.variance:g}) outweighs the data, "
        f"whose noise variance is about {typical:.2g}, so noise and intervals come out too large. "
        f"Pass prior_variance={suitable:g}, or scale=True."
    ]
