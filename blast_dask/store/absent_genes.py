"""Studies that lack some of their store's genes: how they are chunked, and how they are read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.layout import is_wide, panel_length, study_chunks

# The dimension, on disk, of the genes that a study has.
OWN_GENES = "measured_gene"

# Zarr pads the last chunk of a row to full width. This is the share of disk allowed for that.
_MOST_PADDING = 0.05
_MOST_CUTS = 24
# With fewer common genes than this, chunks cut to suit them would be too many and too small.
_FEWEST_TO_SUIT = 32


class PartlyMeasured(StoredArray):
    """A study over all genes of its store, of which only the measured ones are on disk.

    Parameters
    ----------
    stored
        Samples by the measured genes.
    measured
        Marks those among the store's genes. The others read as NaN.
    """

    def __init__(self, stored: StoredArray, measured: NDArray[np.bool_]) -> None:
        vars(self).update(vars(stored))
        self.stored, self.measured = stored, measured
        self.shape = (stored.shape[0], len(measured))

    @property
    def dims(self) -> tuple[str, ...]:
        return ("obs", "gene")

    def first_genes(self, count: int) -> "PartlyMeasured":
        """The same study on the store's first genes, such as those that all studies have."""
        return PartlyMeasured(self.stored, self.measured[:count])

    def read(
        self, key: Region | slice = (), buffer: NDArray[np.uint8] | None = None
    ) -> NDArray[Any]:
        rows, genes = self._bounded(key)
        measured = self.measured[genes]
        start, count = np.count_nonzero(self.measured[: genes.start]), np.count_nonzero(measured)
        found = self.stored.read((rows, slice(start, start + count)), buffer)
        if count == len(measured):
            return found
        values = np.full((len(found), len(measured)), np.nan, self.dtype)
        # Genes are grouped by the studies that have them, so the measured ones come in runs.
        taken = 0
        for first, last in np.flatnonzero(np.diff(measured, prepend=0, append=0)).reshape(-1, 2):
            values[:, first:last] = found[:, taken : taken + last - first]
            taken += last - first
        return values

    def write(self, key: Region | slice, values: NDArray[Any]) -> None:
        raise TypeError("Write to the array of the measured genes, `stored`.")


def chunks_by_common_genes(
    sizes: Sequence[int], widths: Sequence[int], common: int, itemsize: int
) -> tuple[list[tuple[int, int]], bool]:
    """The chunk shapes of studies with `widths` genes, and whether they hold whole columns.

    They suit a fit of the first `common` genes. Those are cut further only where a full-width
    last chunk would waste disk.
    """
    suited = common if common >= _FEWEST_TO_SUIT else max(widths)
    wide, shapes = is_wide(sizes, suited), study_chunks(sizes, suited, itemsize)
    if all(width == suited for width in widths):
        return shapes, wide
    if wide:
        width = _thrifty_width(suited, math.ceil(suited / shapes[0][1]), sizes, widths)
        return [(size, width) for size in sizes], True
    # One task writes a band of all the study's genes, which may be many times the common ones.
    return [
        (panel_length(size, max(suited, own // 4), itemsize), _thrifty_width(suited, 1, [1], [own]))
        for size, own in zip(sizes, widths, strict=True)
    ], False


def _thrifty_width(genes: int, fewest: int, sizes: Sequence[int], widths: Sequence[int]) -> int:
    """The widest even cut of `genes`, into `fewest` pieces or more, that pads studies little."""
    own = np.array(widths)
    for pieces in range(fewest, fewest + _MOST_CUTS):
        width = math.ceil(genes / pieces)
        padding = np.where(own > width, -own % width, 0)
        if np.dot(sizes, padding) <= _MOST_PADDING * np.dot(sizes, own):
            break
    return width
