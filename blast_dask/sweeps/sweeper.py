"""A sweep: one pass over the studies, in which every task applies one kernel to its slabs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from blast_dask.errors import BlastError
from blast_dask.model.linalg import Matrix
from blast_dask.model.standardize import Moments, NotFinite, standardize
from blast_dask.model.sums import add, sum_of
from blast_dask.runtime.execution import Executor
from blast_dask.store.arrays import StoredArray
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.checkpoints import Checkpoints
from blast_dask.sweeps.rechunking import readable_arrays
from blast_dask.sweeps.slab_sizes import Layout
from blast_dask.sweeps.slabs import Cut, Slabs, map_slabs
from blast_dask.sweeps.task_shares import share_out, task_count
from blast_dask.sweeps.watching import Digest, Watch

T = TypeVar("T")


class Sweeper:
    """Runs sweeps over the studies.

    The first whole sweep also records checksums of the data, for a resumed run to compare. Later
    sweeps compare them too, except on local files, whose times tell more cheaply of a change.
    """

    def __init__(
        self, studies: Studies, cuts: Sequence[Cut], executor: Executor, checkpoints: Checkpoints
    ) -> None:
        self.studies, self.cuts, self.executor = studies, cuts, executor
        self.checkpoints = checkpoints
        self._needs_digest = checkpoints.folder is not None or any(map(_may_change_unseen, cuts))
        if (known := checkpoints.load("digest")) is not None:
            self._expect(known)

    def total(
        self,
        label: str,
        kernel: Callable[[Slabs], T],
        *,
        gram: bool = False,
        pilot: bool = False,
        cuts: Sequence[Cut] | None = None,
    ) -> T:
        """The sum of what the kernel gives in each task.

        `gram` says that those results are large, `pilot` reads only some slabs, and `cuts` may
        add further arrays to those of the studies.
        """
        shares = share_out(self.cuts, task_count(self.cuts, gram), pilot)
        with self.naming_bad_values():
            if pilot or cuts is not None or not self._needs_digest:
                return map_slabs(self.executor, label, kernel, cuts or self.cuts, shares, add)[0]
            digesting = partial(_digesting, kernel)
            result, digest = map_slabs(
                self.executor, label, digesting, self._watched(), shares, add
            )[0]
        self.checkpoints.save("digest", digest)
        self._expect(digest)
        return result

    def each(
        self, label: str, kernel: Callable[[Slabs], T], *, cuts: Sequence[Cut] | None = None
    ) -> list[T]:
        """What the kernel gives in each task, in the order of the slabs."""
        shares = share_out(self.cuts, task_count(self.cuts))
        with self.naming_bad_values():
            return map_slabs(self.executor, label, kernel, cuts or self.cuts, shares)

    def digest(self) -> Digest:
        """The checksums of the data as they are now."""
        parts = self.each(
            "Checking the data", partial(_digesting, _only_read), cuts=self._watched()
        )
        return sum_of(digest for _, digest in parts)

    def _watched(self) -> list[Cut]:
        return [replace(cut, watch=Watch(len(cut.arrays), cut.is_lazy)) for cut in self.cuts]

    def _expect(self, digest: Digest) -> None:
        self._needs_digest = False
        self.cuts = [
            replace(cut, watch=Watch(len(cut.arrays), cut.is_lazy, digest[str(index)]))
            if _may_change_unseen(cut)
            else cut
            for index, cut in enumerate(self.cuts)
        ]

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


@contextmanager
def open_sweeper(
    studies: Studies, layout: Layout, executor: Executor, checkpoints: Checkpoints
) -> Iterator[Sweeper]:
    """A sweeper over the studies, or over copies of those that the layout wants copied."""
    with readable_arrays(studies.arrays, layout, executor, checkpoints) as arrays:
        yield Sweeper(studies, layout.cuts(arrays), executor, checkpoints)


def standardize_at(
    block: Matrix, study: int, row: int, column: int, center: bool, scale: bool
) -> Moments:
    """Standardize a block whose first value is at this row and column of a study."""
    try:
        return standardize(block, center, scale)
    except NotFinite as error:
        within_row, within_column, value = error.args
        raise NotFinite(study, row + within_row, column + within_column, value) from None


def _may_change_unseen(cut: Cut) -> bool:
    return not all(isinstance(a, StoredArray) and a.location.path for a in cut.arrays)


def _digesting(kernel: Callable[[Slabs], T], slabs: Slabs) -> tuple[T, Digest]:
    assert slabs.watch is not None
    return kernel(slabs), {str(slabs.cut): slabs.watch.found}


def _only_read(slabs: Slabs) -> int:
    return sum(1 for _ in slabs)
