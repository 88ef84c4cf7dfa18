"""Dealing slabs out to tasks. It depends on the data's shape alone, so sums keep their order."""

import math
from collections.abc import Sequence

import numpy as np

from blast_dask.engine.sweeps.slabs import Share, Slicing
from blast_dask.sizes import SIZES, deal
from blast_dask.store.counts import StoredCounts

_PILOT_STRIDE = 16
_LARGEST_PILOT_SHARE = 1 / 6
_TASK_BYTES, _STUDY_TASK_BYTES = 128 * 2**20, 48 * 2**20
_FEWEST_TASKS, _MOST_TASKS = 16, 512
_FEWEST_GRAM_TASKS = 4
_GRAM_TASK_FLOPS = 2e11
_SLABS_IN_A_PACK = 6


def task_count(slicings: Sequence[Slicing], gram: bool = False) -> int:
    """How many tasks a sweep has."""
    values = sum(math.prod(array.shape) for slicing in slicings for array in slicing.arrays)
    if gram:
        # A task's result is large, so there are only as many as the arithmetic pays for.
        side = sum(array.shape[1 - slicings[0].axis] for array in slicings[0].arrays)
        return min(
            _MOST_TASKS, _FEWEST_GRAM_TASKS * math.ceil(values * side / 4 / _GRAM_TASK_FLOPS)
        )
    return min(_MOST_TASKS, max(_FEWEST_TASKS, 4 * values // _TASK_BYTES))


def share_out(slicings: Sequence[Slicing], tasks: int, pilot: bool = False) -> list[Share]:
    """Deal the slabs, or a sixteenth of them, to about this many tasks."""
    chosen = [_pilot_slabs(slicing) if pilot else range(len(slicing.spans)) for slicing in slicings]
    total = sum(map(len, chosen))
    shares = []
    for index, (slicing, slabs) in enumerate(zip(slicings, chosen, strict=True)):
        count = (
            len(slabs)
            if slicing.is_lazy
            else min(len(slabs), math.ceil(tasks * len(slabs) / total))
        )
        shares += [Share(index, part.tolist()) for part in np.array_split(np.array(slabs), count)]
    return shares


def pack_shares(slicings: Sequence[Slicing], shares: Sequence[Share]) -> list[range]:
    """Say which shares each task takes. Small studies of cells are quick, and go together."""
    studies = [slicing.arrays[0] for slicing in slicings]
    sizes = [each.entries_read for each in studies if isinstance(each, StoredCounts)]
    if len(sizes) < len(studies):
        return deal([1] * len(shares), len(shares))
    read = [sizes[at] * len(slabs) / len(slicings[at].spans) + 1 for at, slabs in shares]
    full = int(sum(read)) // SIZES.slab_entries
    # Neighbouring tasks both read the chunk between them, so each gets at least two slabs' worth.
    for_a_cluster = min(full // 2, SIZES.ample_tasks)
    return deal(read, max(_FEWEST_TASKS, for_a_cluster, full // _SLABS_IN_A_PACK))


def group_studies(slicings: Sequence[Slicing]) -> list[range]:
    """Say which studies each task takes, given a slicing for each."""
    # All that a task needs of a lazy array is made before it starts.
    if any(slicing.is_lazy for slicing in slicings):
        return deal([1] * len(slicings), len(slicings))
    values = [math.prod(slicing.arrays[0].shape) for slicing in slicings]
    return deal(values, min(_MOST_TASKS, max(_FEWEST_TASKS, 4 * sum(values) // _STUDY_TASK_BYTES)))


def pilot_share(slicings: Sequence[Slicing]) -> float:
    """The share of the data that a warm start reads in a sweep; 0 if it would save nothing."""
    read = sum(len(_pilot_slabs(slicing)) for slicing in slicings)
    share = read / sum(len(slicing.spans) for slicing in slicings)
    return share if share <= _LARGEST_PILOT_SHARE else 0.0


def _pilot_slabs(slicing: Slicing) -> range:
    count = len(slicing.spans)
    return range(min(_PILOT_STRIDE, count - 1) // 2, count, _PILOT_STRIDE)
