"""The paper's variance inflation factors, for the calibrations "mean" and "max"."""

from functools import partial

import numpy as np

from blast_dask.blast.mathematics.inflation import Part
from blast_dask.blast.posterior.gene_blocks import Model
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.slabs import Share, Slabs, Slicing, map_slabs
from blast_dask.randomness.streams import Purpose, generator


def inflation_factors(model: Model, output: Output) -> list[float]:
    """ρ of the shared part, then of each study. Each is one task that sees all genes."""
    shared = output.arrays["estimates/shared_loadings"]
    variances = model.inflation_variances
    parts = [[shared, output.arrays[variances[0]]]]
    parts += [
        [output.arrays[f"estimates/{name}/specific_loadings"], output.arrays[variance], shared]
        for name, variance in zip(model.names, model.paths(variances[1]), strict=True)
    ]
    slicings = [Slicing(arrays, 0, shared.shape[0]) for arrays in parts]
    shares = [Share(index, [0]) for index in range(len(slicings))]
    return map_slabs(output.executor, "Inflation", partial(_inflation, model), slicings, shares)


def _inflation(model: Model, slabs: Slabs) -> float:
    _, (loadings, variance, *beside) = next(iter(slabs))
    if loadings.shape[1] == 0:
        return 1.0
    if not (known := ~np.isnan(variance)).all():
        loadings, variance, beside = loadings[known], variance[known], [b[known] for b in beside]
    noise = model.noise_for_inflation(slabs.slicing, variance)
    part = Part(loadings, noise, beside[0] if beside else loadings[:, :0])
    if model.settings.calibration == "max":
        return part.maximum()
    return part.mean(generator(model.settings.seed, Purpose.PAIRS, slabs.slicing))
