"""Which studies the randomized solver takes one by one. It follows from their shapes alone."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np

from blast_dask.engine.sweeps.by_study import held_studies
from blast_dask.engine.sweeps.slabs import Slicing
from blast_dask.sizes import SIZES

MANY_STUDIES = 16
_HELD_SHARE = 0.75
_MOST_GENES, _MOST_GENES_PER_STUDY = 60_000, 500


def goes_by_study(slicings: Sequence[Slicing], among: int = 0) -> bool:
    """Whether that beats sweeps that compress all studies together.

    Studies that are a sample of `among` studies go the way that all of those would.
    """
    arrays, held = (
        [array for slicing in slicings for array in slicing.arrays],
        held_studies(slicings),
    )
    count, genes = max(among, len(arrays)), arrays[0].shape[1]
    # The driver holds each study's singular vectors over genes, in place of their inner products.
    if count <= MANY_STUDIES or genes > max(_MOST_GENES, _MOST_GENES_PER_STUDY * count):
        return False
    # A study that is too large to hold is read many times, which a lazy one cannot be.
    if any(
        isinstance(a, da.Array) and not is_held for a, is_held in zip(arrays, held, strict=True)
    ):
        return False
    values = np.array([math.prod(array.shape) for array in arrays])
    return bool(count > SIZES.very_many_studies or values[held].sum() >= _HELD_SHARE * values.sum())
