"""The paper's variance inflation factors, for the calibrations "mean" and "max"."""

from functools import partial

from blast_dask.model.inflation import Part
from blast_dask.model.settings import Settings
from blast_dask.model.streams import Purpose, generator
from blast_dask.posterior.gene_blocks import Model
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.slabs import Cut, Share, Slabs, map_slabs


def inflation_factors(model: Model, output: Output) -> list[float]:
    """ρ of the shared part, then of each study. Each is one task that sees all genes."""
    shared = output.arrays["estimates/shared_loadings"]
    parts = [[shared, output.arrays["statistics/residual_variance"]]]
    parts += [
        [output.arrays[f"estimates/{name}/specific_loadings"], output.arrays[variance], shared]
        for name, variance in zip(
            model.names, model.paths("statistics/*/residual_variance"), strict=True
        )
    ]
    cuts = [Cut(arrays, 0, shared.shape[0]) for arrays in parts]
    shares = [Share(index, [0]) for index in range(len(cuts))]
    return map_slabs(
        output.executor, "Inflation", partial(_inflation, model.settings), cuts, shares
    )


def _inflation(settings: Settings, slabs: Slabs) -> float:
    _, (loadings, variance, *beside) = next(iter(slabs))
    if loadings.shape[1] == 0:
        return 1.0
    part = Part(loadings, variance, beside[0] if beside else loadings[:, :0])
    if settings.calibration == "max":
        return part.maximum()
    return part.mean(generator(settings.seed, Purpose.PAIRS, slabs.cut))
