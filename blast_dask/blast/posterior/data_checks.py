"""What a fit's own sums say of data that `prepare` has not checked."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from blast_dask.blast.posterior.gene_blocks import Model
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.slabs import Share, Slabs, Slicing, map_slabs
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of
from blast_dask.preparing.checks.studies import GeneSums, study_warnings

_GENES_AT_A_TIME = 2**18


def data_warnings(model: Model, output: Output) -> list[str]:
    """Whether studies look unlogged, or are on different scales. That needs their means."""
    if not model.settings.center:
        return []
    patterns = ["estimates/*/center", "estimates/*/scale", "statistics/*/sum_squares"]
    patterns += model.value_counts
    slicings = [
        Slicing([output.arrays[each.replace("*", name)] for each in patterns], 0, _GENES_AT_A_TIME)
        for name in model.names
    ]
    shares = [Share(study, range(len(slicing.spans))) for study, slicing in enumerate(slicings)]
    kernel = partial(_sums, model.design.sizes)
    if all(isinstance(array, np.ndarray) for slicing in slicings for array in slicing.arrays):
        # Sending them to a task for each study would take longer than the sums.
        pairs = zip(model.design.sizes, slicings, strict=True)
        sums = [_of_block(size, *map(np.asarray, slicing.arrays)) for size, slicing in pairs]
    else:
        sums = map_slabs(output.executor, "Checking the scales", kernel, slicings, shares)
    return study_warnings(
        dict(zip(model.names, sums, strict=True)), scaled=bool(model.settings.scale)
    )


def _sums(sizes: Sequence[int], slabs: Slabs) -> GeneSums:
    return sum_of(_of_block(sizes[slabs.slicing], *blocks) for _, blocks in slabs)


def _of_block(size: int, center: Array, scale: Array, squares: Array, *counts: Array) -> GeneSums:
    return GeneSums.of(size, center, squares * scale**2, *counts)
