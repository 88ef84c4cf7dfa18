"""Point estimates of the loadings and noise variances, from the stored statistics."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from blast_dask.model.conjugate import Totals, pooled_estimates
from blast_dask.model.gap_estimates import GapTotals
from blast_dask.model.gibbs import per_study_estimates
from blast_dask.model.linalg import Matrix
from blast_dask.model.sums import add
from blast_dask.posterior.gene_blocks import Model, StoredStatistics, by_path
from blast_dask.solvers.by_study.suitability import MANY_STUDIES
from blast_dask.store.arrays import StoredArray
from blast_dask.sweeps.output import Output, Write
from blast_dask.sweeps.slabs import Cut, Share, Slabs, map_slabs

_TASK_BYTES, _LARGEST_TASK_BYTES = 24 * 2**20, 192 * 2**20
# With scattered gaps the work grows with the values, and must be shared out more finely.
_TASK_VALUES, _FEWEST_GENES = 2**24, 256


def statistics_cut(stored: StoredStatistics, output: Output) -> Cut:
    """A task takes whole chunks of the statistics, if these are not too long."""
    design, arrays = stored.design, [output.arrays[path] for path in stored.statistics_paths()]
    columns = len(design.sizes) * (design.shared_rank + 1) + sum(design.specific_ranks)
    genes, chunk = (
        arrays[0].shape[0],
        arrays[0].chunks[0] if isinstance(arrays[0], StoredArray) else 1,
    )
    most = max(1, _TASK_BYTES // (8 * columns))
    if len(design.sizes) > MANY_STUDIES and 8 * columns * chunk <= _LARGEST_TASK_BYTES:
        # Otherwise the tasks, each of which reads a chunk of every study, grow with the studies.
        most = max(most, chunk)
    if stored.gaps is not None and any(stored.gaps.scattered):
        most = min(most, max(_FEWEST_GENES, _TASK_VALUES // design.samples))
    return Cut(arrays, 0, min(genes, most // chunk * chunk or most))


def stored_totals(stored: StoredStatistics, output: Output) -> Totals:
    """The sums over genes, for statistics whose sweep did not find them."""
    cut = statistics_cut(stored, output)
    shares = [Share(0, [slab]) for slab in range(len(cut.spans))]
    return map_slabs(output.executor, "Prior", partial(_totals, stored), [cut], shares, add)[0]


def _totals(stored: StoredStatistics, slabs: Slabs) -> Totals:
    ((_, block),) = by_path(stored.statistics_paths(), slabs)
    return stored.statistics(block).totals(stored.settings.per_study)


def write_estimates(model: Model, totals: Totals, output: Output) -> None:
    """Write the loadings and noise variances, and what the calibration will need."""
    settings, design, cut = model.settings, model.design, statistics_cut(model, output)
    if len(model.names) > MANY_STUDIES and not any(isinstance(a, StoredArray) for a in cut.arrays):
        # Sending every study's statistics to the workers would take longer than the arithmetic.
        whole = dict(zip(model.statistics_paths(), map(np.asarray, cut.arrays), strict=True))
        for path, values in _by_path(model, totals, whole):
            output.put(path, values)
        return
    columns: dict[str, tuple[int, ...]] = {"estimates/shared_loadings": (design.shared_rank,)}
    specific = zip(model.paths("estimates/*/specific_loadings"), design.specific_ranks, strict=True)
    columns |= {path: (rank,) for path, rank in specific}
    plain = ["estimates/noise_variance", "estimates/*/noise_variance"]
    plain += ["statistics/residual_variance", "statistics/*/residual_variance"] * settings.inflates
    plain += ["statistics/*/noise_correction"] * (settings.per_study and settings.joint)
    columns |= dict.fromkeys(model.paths(*plain), ())
    for path, shape in columns.items():
        output.create(path, (cut.arrays[0].shape[0], *shape), float, cut.length)
    output.fill("Estimates", partial(_estimate, model, totals), cut, list(columns))


def _estimate(model: Model, totals: Totals, slabs: Slabs, write: Write) -> None:
    for span, block in by_path(model.statistics_paths(), slabs):
        for path, values in _by_path(model, totals, block):
            write(path, span, values)


def _by_path(
    model: Model, totals: Totals, block: Mapping[str, Matrix]
) -> Iterator[tuple[str, Matrix]]:
    for pattern, values in _estimates_of(model, totals, block).items():
        yield from zip(model.paths(pattern), values, strict=True)


def _estimates_of(
    model: Model, totals: Totals, block: Mapping[str, Matrix]
) -> dict[str, list[Matrix]]:
    settings, design, statistics = model.settings, model.design, model.statistics(block)
    studies = range(len(model.names))
    found: dict[str, list[Matrix]] = {}
    if settings.per_study:
        corrections = None
        if settings.joint:
            corrections = [statistics.noise_correction(totals, study) for study in studies]
            found["statistics/*/noise_correction"] = corrections
        estimates = per_study_estimates(statistics, model.prior, corrections)
        noise = list(estimates.noise)
    else:
        estimates = pooled_estimates(statistics, model.prior, totals, settings.joint)
        noise = [estimates.noise[0] for _ in studies]
    pooled = np.average(noise, 0, design.sizes) if settings.per_study else noise[0]
    variances = {"estimates/noise_variance": [pooled], "estimates/*/noise_variance": noise}
    if settings.inflates:
        variances["statistics/residual_variance"] = [statistics.residual_variance]
        variances["statistics/*/residual_variance"] = [
            statistics.study_variance(study, estimates.shared) for study in studies
        ]
    unit = block.get("statistics/whitening", np.ones(1))
    found["estimates/shared_loadings"] = [estimates.shared * unit[:, None]]
    found["estimates/*/specific_loadings"] = [each * unit[:, None] for each in estimates.specific]
    return found | {path: [v * unit**2 for v in values] for path, values in variances.items()}


def prior_warning(model: Model, totals: Totals | GapTotals) -> list[str]:
    """The default prior suits data on a scale near 1, and swamps data on a far smaller one."""
    prior, typical = model.prior, totals.residual_variance / totals.genes
    samples = min(model.design.sizes) if model.settings.per_study else model.design.samples
    if not 0 < samples * typical < prior.dof * prior.variance:
        return []
    suitable = 10.0 ** math.floor(math.log10(typical))
    return [
        f"The prior on noise variances (prior_variance={prior.variance:g}) outweighs the data, "
        f"whose noise variance is about {typical:.2g}, so noise and intervals come out too large. "
        f"Pass prior_variance={suitable:g}, or scale=True."
    ]
