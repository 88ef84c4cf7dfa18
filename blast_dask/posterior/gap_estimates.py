"""The prior and the point estimates of a fit with gaps, from its stored statistics."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from blast_dask.model.gap_estimates import GapEstimates, GapTotals, LeastSquares
from blast_dask.model.linalg import Matrix
from blast_dask.model.observed import among_all
from blast_dask.model.sums import add, sum_of
from blast_dask.posterior.estimates import statistics_cut
from blast_dask.posterior.gene_blocks import Model, StoredStatistics, by_path, in_parts
from blast_dask.sweeps.output import Output, Write
from blast_dask.sweeps.slabs import Share, Slabs, map_slabs

# The prior's few scales come from evenly spaced genes. With many samples fewer will do, since the
# prior then hardly matters.
_FEWEST_GENES, _MOST_GENES, _ENOUGH_VALUES = 2**9, 2**13, 2**24


def gap_totals(stored: StoredStatistics, output: Output) -> GapTotals:
    cut = statistics_cut(stored, output)
    enough = min(_MOST_GENES, max(_FEWEST_GENES, _ENOUGH_VALUES // stored.design.samples))
    stride = max(1, cut.arrays[0].shape[0] // enough)
    shares = [Share(0, [slab]) for slab in range(len(cut.spans))]
    kernel = partial(_totals, stored, stride)
    totals: GapTotals = map_slabs(output.executor, "Prior", kernel, [cut], shares, add)[0]
    return totals


def _totals(stored: StoredStatistics, stride: int, slabs: Slabs) -> GapTotals | None:
    ((span, block),) = by_path(stored.statistics_paths(), slabs)
    chosen = {path: values[-span.start % stride :: stride] for path, values in block.items()}
    parts = in_parts(chosen, stored.genes_at_a_time())
    return sum_of([None, *(_least_squares(stored, part).totals(stride) for _, part in parts)])


def _least_squares(stored: StoredStatistics, block: Mapping[str, Matrix]) -> LeastSquares:
    return LeastSquares(stored.equations(block), stored.settings.whiten, stored.settings.per_study)


def write_gap_estimates(model: Model, totals: GapTotals, output: Output) -> None:
    """Write the loadings, the noise variances, and what intervals and draws will need."""
    cut, paths = statistics_cut(model, output), model.statistics_paths()
    nothing = {path: output.arrays[path][:0] for path in paths}
    empty = dict(_estimates_of(model, totals, nothing))
    for path, values in empty.items():
        output.create(path, (cut.arrays[0].shape[0], *values.shape[1:]), float, cut.length)
    output.fill("Estimates", partial(_estimate, model, totals), cut, list(empty))


def _estimate(model: Model, totals: GapTotals, slabs: Slabs, write: Write) -> None:
    for span, block in by_path(model.statistics_paths(), slabs):
        parts = in_parts(block, model.genes_at_a_time())
        found = [dict(_estimates_of(model, totals, part)) for _, part in parts]
        for path in found[0]:
            write(path, span, np.concatenate([each[path] for each in found]))


def _estimates_of(
    model: Model, totals: GapTotals, block: Mapping[str, Matrix]
) -> Iterator[tuple[str, Matrix]]:
    settings, fit = model.settings, _least_squares(model, block)
    found = GapEstimates.of(fit, model.prior, totals, settings.per_study, settings.joint)
    equations, estimates = fit.equations, found.estimates
    unit = np.ones(equations.genes) if fit.whitening is None else fit.whitening
    if settings.whiten:
        yield "statistics/whitening", unit
    unit = np.where(equations.sizes > 0, unit, math.nan)
    yield "estimates/shared_loadings", estimates.shared * unit[:, None]
    yield "estimates/noise_variance", found.noise * unit**2
    yield "statistics/shared_error", found.shared_error * unit**2
    if settings.inflates:
        yield "statistics/residual_variance", fit.variance * unit**2
    for study, (name, each) in enumerate(zip(model.names, equations.studies, strict=True)):
        own_unit = unit[each.genes]
        own = {
            "estimates/*/specific_loadings": estimates.specific[study] * own_unit[:, None],
            "estimates/*/noise_variance": estimates.noise[study] * own_unit**2,
            "statistics/*/specific_error": found.specific_errors[study] * own_unit**2,
        }
        if settings.inflates:
            own["statistics/*/residual_variance"] = fit.study_variances[study] * own_unit**2
        if found.corrections is not None:
            own["statistics/*/noise_correction"] = found.corrections[study]
        for pattern, values in own.items():
            yield pattern.replace("*", name), among_all(values, each.genes, equations.genes)
