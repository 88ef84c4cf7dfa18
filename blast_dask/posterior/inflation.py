"""The paper's variance inflation factors, for the calibrations "mean" and "max"."""

from functools import partial

import numpy as np

from blast_dask.model.inflation import Part
from blast_dask.model.settings import Settings
from blast_dask.model.streams import Purpose, generator
from blast_dask.posterior.gene_blocks import Model
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.slabs import Cut, Share, Slabs, map_slabs


def inflation_factors(model: Model, output: Output) -> list[float]:
    """ρ of the shared part, then of each study. Each is one task that sees all genes."""
    shared = output.arrays["estimates/shared_loadings"]
    variances, sizes = ["statistics/residual_variance", "statistics/*/residual_variance"], None
    if model.gaps is not None:
        # A gene with gaps counts as a complete one whose noise would give it the same errors.
        variances = ["statistics/shared_error", "statistics/*/specific_error"]
        sizes = [model.design.samples, *model.design.sizes]
    parts = [[shared, output.arrays[variances[0]]]]
    parts += [
        [output.arrays[f"estimates/{name}/specific_loadings"], output.arrays[variance], shared]
        for name, variance in zip(model.names, model.paths(variances[1]), strict=True)
    ]
    cuts = [Cut(arrays, 0, shared.shape[0]) for arrays in parts]
    shares = [Share(index, [0]) for index in range(len(cuts))]
    kernel = partial(_inflation, model.settings, sizes)
    return map_slabs(output.executor, "Inflation", kernel, cuts, shares)


def _inflation(settings: Settings, sizes: list[int] | None, slabs: Slabs) -> float:
    _, (loadings, variance, *beside) = next(iter(slabs))
    if loadings.shape[1] == 0:
        return 1.0
    if sizes is not None:
        known = ~np.isnan(variance)
        loadings, beside = loadings[known], [each[known] for each in beside]
        variance = variance[known] * sizes[slabs.cut]
    part = Part(loadings, variance, beside[0] if beside else loadings[:, :0])
    if settings.calibration == "max":
        return part.maximum()
    return part.mean(generator(settings.seed, Purpose.PAIRS, slabs.cut))
