"""A sweep: one pass over the studies, in which every task applies one kernel to its slabs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from blast_dask.errors import BlastError
from blast_dask.model.linalg import Matrix
from blast_dask.model.standardize import Moments, NotFinite, standardize
from blast_dask.model.sums import add
from blast_dask.runtime.execution import Executor
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.checkpoints import Checkpoints
from blast_dask.sweeps.rechunking import readable_arrays
from blast_dask.sweeps.slab_sizes import Layout
from blast_dask.sweeps.slabs import Cut, Slabs, map_slabs
from blast_dask.sweeps.task_shares import share_out, task_count

T = TypeVar("T")


class Sweeper:
    """Runs sweeps over the studies.

    The first whole sweep of a run that can be resumed also records a checksum of the data.
    """

    def __init__(
        self, studies: Studies, cuts: Sequence[Cut], executor: Executor, checkpoints: Checkpoints
    ) -> None:
        self.studies, self.cuts, self.executor = studies, cuts, executor
        self.checkpoints = checkpoints
        self._needs_digest = checkpoints.folder is not None and not checkpoints.load("digest")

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
            result, digest = map_slabs(self.executor, label, digesting, self.cuts, shares, add)[0]
        self.checkpoints.save("digest", digest)
        self._needs_digest = False
        return result

    def each(
        self, label: str, kernel: Callable[[Slabs], T], *, cuts: Sequence[Cut] | None = None
    ) -> list[T]:
        """What the kernel gives in each task, in the order of the slabs."""
        shares = share_out(self.cuts, task_count(self.cuts))
        with self.naming_bad_values():
            return map_slabs(self.executor, label, kernel, cuts or self.cuts, shares)

    def digest(self) -> int:
        """The checksum of the data as they are now."""
        parts = self.each("Checking the data", partial(_digesting, _only_read))
        return sum(digest for _, digest in parts)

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


def _digesting(kernel: Callable[[Slabs], T], slabs: Slabs) -> tuple[T, int]:
    slabs.digest = 0
    return kernel(slabs), slabs.digest


def _only_read(slabs: Slabs) -> int:
    return sum(1 for _ in slabs)
