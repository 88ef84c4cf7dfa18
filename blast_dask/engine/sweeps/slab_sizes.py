"""How to cut the studies into slabs, and which of them must first be copied into other chunks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from blast_dask.engine.sweeps.slabs import Slicing
from blast_dask.sizes import SIZES
from blast_dask.store.arrays import StoredArray
from blast_dask.store.counts import StoredCounts
from blast_dask.store.layout import even_length, is_wide, panel_length
from blast_dask.studies.gathering import Studies
from blast_dask.studies.study import StudyArray

# A task holds a sparse slab as it was stored, and in a few other forms.
_BYTES_OF_AN_ENTRY = 24


@dataclass(frozen=True)
class Layout:
    """Slabs run between genes if `wide`, else between samples.

    Attributes
    ----------
    lengths
        The length of a slab: one for all wide studies, or one for each tall study.
    copied
        For each study, whether it is copied to scratch space first.
    """

    wide: bool
    lengths: list[int]
    copied: list[bool]

    def length_of(self, study: int) -> int:
        return self.lengths[0 if self.wide else study]

    def slicings(self, arrays: Sequence[StudyArray]) -> list[Slicing]:
        """Wide studies are cut together between genes, tall ones each alone between samples."""
        if self.wide:
            return [Slicing(arrays, 1, self.lengths[0])]
        return [Slicing([a], 0, length) for a, length in zip(arrays, self.lengths, strict=True)]


@dataclass(frozen=True)
class Approach:
    """What a planner chose. Results depend on it in their last digits."""

    solver: str
    layout: Layout


def choose_layout(
    studies: Studies, most_bytes: int, on_cluster: bool, wide: bool | None = None
) -> Layout:
    """Slabs of whole chunks and at most `most_bytes`; studies that forbid it are copied."""
    arrays, itemsize = studies.arrays, np.dtype(studies.dtype).itemsize
    if isinstance(arrays[0], StoredCounts) and arrays[0].is_sparse:
        return counts_layout(studies, min(SIZES.slab_entries, most_bytes // _BYTES_OF_AN_ENTRY))
    if wide is None and isinstance(arrays[0], StoredCounts):
        # Slabs of genes need a dense copy, which pays only for few cells.
        wide = sum(studies.sizes) <= len(studies.genes)
    wide = is_wide(studies.sizes, len(studies.genes)) if wide is None else wide
    axis, lengths, copied = int(wide), [], []
    for group in [arrays] if wide else [[array] for array in arrays]:
        size, across = group[0].shape[axis], sum(array.shape[1 - axis] for array in group)
        longest = max(1, most_bytes // (across * itemsize))
        target = min(panel_length(size, across, itemsize), even_length(size, longest))
        chunks = [min(size, chunk_shape(array)[axis]) for array in group]
        usable = [chunk for chunk in chunks if chunk <= longest] or [1]
        step = math.lcm(*usable) if math.lcm(*usable) <= max(target, *usable) else max(usable)
        lengths.append(step * max(1, target // step))
        copied += [chunk > longest for chunk in chunks]
    in_memory = [isinstance(array, np.ndarray) for array in arrays]
    held = sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))
    if on_cluster and held > most_bytes:
        # Otherwise every sweep would send all of it to the workers at once.
        copied = [copy or here for copy, here in zip(copied, in_memory, strict=True)]
    return Layout(wide, lengths, copied)


def counts_layout(studies: Studies, entries: int | None = None) -> Layout:
    """Cut `Studies.as_counts` into slabs of cells with about so many counts above zero."""
    lengths = []
    for counts in studies.arrays:
        assert isinstance(counts, StoredCounts)
        cells = counts.shape[0]
        most = (entries or SIZES.slab_entries) * cells // max(cells, counts.entries)
        lengths.append(even_length(cells, max(1, most)))
    return Layout(False, lengths, [False] * len(lengths))


def whole_layout(studies: Studies, slicings: Sequence[Slicing], on_cluster: bool) -> Layout:
    """For all genes, given the slicings of the common ones: slabs no larger, unless chunks are."""
    axis, whole = slicings[0].axis, studies.whole
    lines = max(
        slicing.length * sum(a.shape[1 - axis] for a in slicing.arrays) for slicing in slicings
    )
    bands = [chunk_shape(array)[axis] * array.shape[1 - axis] for array in whole.arrays]
    values = max(lines, sum(bands) if axis else max(bands))
    most = np.clip(
        values * np.dtype(whole.dtype).itemsize, SIZES.panel_bytes // 4, SIZES.slab_budgets[0]
    )
    return choose_layout(whole, int(most), on_cluster, wide=bool(axis))


def chunk_shape(array: StudyArray) -> Sequence[int]:
    """The largest piece that is read as a whole."""
    if isinstance(array, da.Array):
        return [int(size) for size in array.chunksize]
    if isinstance(array, StoredCounts):
        return 1, array.shape[1]
    return array.chunks if isinstance(array, StoredArray) else (1, 1)


def copy_block(array: StudyArray, axis: int, length: int) -> tuple[int, int]:
    """What one task copies: whole slabs along `axis`, and whole chunks of the source across it."""
    along, across = (min(chunk_shape(array)[each], array.shape[each]) for each in (axis, 1 - axis))
    along = math.ceil(along / length) * length
    across *= max(1, SIZES.panel_bytes // (along * across * array.dtype.itemsize))
    across = min(across, array.shape[1 - axis])
    return (across, along) if axis else (along, across)
