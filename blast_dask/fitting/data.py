"""The studies, cut into slabs and ready to be swept."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from blast_dask.errors import BlastError
from blast_dask.fitting.checkpoints import Checkpoints
from blast_dask.fitting.slabs import Array, Cut, Share, Slabs, add, slab_jobs
from blast_dask.fitting.studies import Studies
from blast_dask.model.linalg import Matrix
from blast_dask.model.standardize import Moments, NotFinite, standardize
from blast_dask.runtime.execution import Executor

_PILOT_STRIDE = 16
_LARGEST_PILOT_SHARE = 1 / 6
_TASK_BYTES = 256 * 2**20
_FEWEST_TASKS, _MOST_TASKS = 16, 512
_FEWEST_GRAM_TASKS = 4
_GRAM_TASK_FLOPS = 2e11


def cut_studies(arrays: Sequence[Array], wide: bool, lengths: Sequence[int]) -> list[Cut]:
    """Wide studies are cut together between genes, tall ones each alone between samples."""
    if wide:
        return [Cut(arrays, 1, lengths[0])]
    return [Cut([array], 0, length) for array, length in zip(arrays, lengths, strict=True)]


def task_count(cuts: Sequence[Cut], gram: bool = False) -> int:
    """How many tasks a sweep has. It depends on the data alone, so sums keep their order."""
    values = sum(math.prod(array.shape) for cut in cuts for array in cut.arrays)
    if gram:
        # A task's result is large, so there are only as many as the arithmetic pays for.
        side = sum(array.shape[1 - cuts[0].axis] for array in cuts[0].arrays)
        return min(
            _MOST_TASKS, _FEWEST_GRAM_TASKS * math.ceil(values * side / 4 / _GRAM_TASK_FLOPS)
        )
    return min(_MOST_TASKS, max(_FEWEST_TASKS, 4 * values // _TASK_BYTES))


def share_out(cuts: Sequence[Cut], tasks: int, pilot: bool = False) -> list[Share]:
    """Deal the slabs, or a sixteenth of them, to about this many tasks."""
    chosen = [_pilot_slabs(cut) if pilot else range(len(cut.spans)) for cut in cuts]
    total = sum(map(len, chosen))
    shares = []
    for index, (cut, slabs) in enumerate(zip(cuts, chosen, strict=True)):
        count = (
            len(slabs) if cut.is_lazy else min(len(slabs), math.ceil(tasks * len(slabs) / total))
        )
        shares += [Share(index, part.tolist()) for part in np.array_split(np.array(slabs), count)]
    return shares


def pilot_share(cuts: Sequence[Cut]) -> float:
    """The share of the data that a warm start reads in a sweep; 0 if it would save nothing."""
    share = sum(len(_pilot_slabs(cut)) for cut in cuts) / sum(len(cut.spans) for cut in cuts)
    return share if share <= _LARGEST_PILOT_SHARE else 0.0


def _pilot_slabs(cut: Cut) -> range:
    count = len(cut.spans)
    return range(min(_PILOT_STRIDE, count - 1) // 2, count, _PILOT_STRIDE)


class StudyData:
    """Runs sweeps over the studies.

    The first whole sweep of a fit that can be resumed also records a checksum of the data.
    """

    def __init__(
        self, studies: Studies, cuts: Sequence[Cut], executor: Executor, checkpoints: Checkpoints
    ) -> None:
        self.studies, self.cuts, self.executor = studies, cuts, executor
        self.checkpoints = checkpoints
        self._needs_digest = checkpoints.folder is not None and not checkpoints.load("digest")

    def sweep(
        self,
        label: str,
        kernel: Callable[[Any, Slabs], Any],
        shared: Any,
        *,
        gram: bool = False,
        pilot: bool = False,
        cuts: Sequence[Cut] | None = None,
        combine: bool = True,
    ) -> Any:
        """The sum, or else the list, of ``kernel(shared, slabs)`` over all tasks.

        `cuts` may add further arrays to those of the studies.
        """
        shares = share_out(self.cuts, task_count(self.cuts, gram), pilot)
        digests = self._needs_digest and combine and not pilot and cuts is None
        if digests:
            kernel, shared = _digesting, (kernel, shared)
        jobs = slab_jobs(kernel, shared, cuts or self.cuts, shares)
        with self.naming_bad_values():
            results = self.executor.map(label, **jobs, combine=add if combine else None)
        if not digests:
            return results[0] if combine else results
        result, digest = results[0]
        self.checkpoints.save("digest", digest)
        self._needs_digest = False
        return result

    def digest(self) -> int:
        """The checksum of the data as they are now."""
        shares = share_out(self.cuts, task_count(self.cuts))
        jobs = slab_jobs(_digesting, (_only_read, None), self.cuts, shares)
        return int(self.executor.map("Checking the data", **jobs, combine=add)[0][1])

    @contextmanager
    def naming_bad_values(self) -> Iterator[None]:
        try:
            yield
        except NotFinite as error:
            study, row, column, value = error.args
            member = self.studies.members[study]
            raise BlastError(
                f"Study {member.name!r} has the value {value} at sample {member.obs[row]!r}, gene "
                f"{self.studies.genes[column]!r}, and a fit needs finite numbers. Fill or drop "
                "missing values first, for example with prepare(..., missing='mean')."
            ) from None


def standardize_at(
    block: Matrix, study: int, row: int, column: int, center: bool, scale: bool
) -> Moments:
    """Standardize a block whose first value is at this row and column of a study."""
    try:
        return standardize(block, center, scale)
    except NotFinite as error:
        within_row, within_column, value = error.args
        raise NotFinite(study, row + within_row, column + within_column, value) from None


def _digesting(common: Any, slabs: Slabs) -> tuple[Any, int]:
    kernel, shared = common
    slabs.digest = 0
    return kernel(shared, slabs), slabs.digest


def _only_read(_: None, slabs: Slabs) -> int:
    return sum(1 for _ in slabs)
