"""A sweep: one pass over the studies, in which every task applies one kernel to its slabs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor, current_client
from blast_dask.engine.sweeps.cleaning import Cleaner, trend_sums
from blast_dask.engine.sweeps.rechunking import readable_arrays
from blast_dask.engine.sweeps.slab_sizes import Layout, whole_layout
from blast_dask.engine.sweeps.slabs import Slabs, Slicing, map_slabs
from blast_dask.engine.sweeps.subsets import some_samples
from blast_dask.engine.sweeps.task_shares import pack_shares, share_out, task_count
from blast_dask.engine.sweeps.watching import Digest, Watch
from blast_dask.errors import BlastError
from blast_dask.linalg.dense import Array
from blast_dask.linalg.standardize import NotFinite
from blast_dask.linalg.sums import add, sum_of
from blast_dask.statistics.cleaning import Trend
from blast_dask.store.arrays import StoredArray
from blast_dask.studies.gathering import Studies

T = TypeVar("T")


class Sweeper:
    """Runs sweeps over the studies.

    Kernels see the genes that all studies have, with gaps filled and covariates taken out, unless
    the sweeper is `raw`. For tall data that takes one more read.

    The first whole sweep also records checksums of the data, for a resumed run to compare. Later
    sweeps compare them too, except on local files, whose times tell more cheaply of a change.
    """

    def __init__(
        self,
        studies: Studies,
        slicings: Sequence[Slicing],
        executor: Executor,
        checkpoints: Checkpoints,
        *,
        raw: bool = False,
    ) -> None:
        self.studies, self._slicings, self.executor = studies, slicings, executor
        self.checkpoints, self.is_wide = checkpoints, slicings[0].axis == 1
        self._needs_cleaners = not raw and any(m.needs_cleaning for m in studies.members)
        self.needs_digest = checkpoints.folder is not None or any(map(_may_change_unseen, slicings))
        if (known := checkpoints.load("digest")) is not None:
            self._expect(known)

    @property
    def slicings(self) -> Sequence[Slicing]:
        if self._needs_cleaners:
            self._needs_cleaners = False
            found = self._cleaners()
            groups = [found] if self.is_wide else [[each] for each in found]
            self._slicings = [
                replace(c, cleaners=g) for c, g in zip(self._slicings, groups, strict=True)
            ]
        return self._slicings

    @contextmanager
    def open_whole(self) -> Iterator["Sweeper"]:
        """A sweeper over the raw values of all genes, which are NaN where not measured."""
        whole, executor, checkpoints = self.studies.whole, self.executor, self.checkpoints
        if whole is self.studies:
            yield Sweeper(whole, self._raw_slicings(), executor, checkpoints, raw=True)
            return
        layout = whole_layout(self.studies, self._slicings, current_client() is not None)
        with readable_arrays(whole.arrays, layout, executor, checkpoints / "whole") as arrays:
            yield Sweeper(whole, layout.slicings(arrays), executor, checkpoints / "whole", raw=True)

    def total(
        self,
        label: str,
        kernel: Callable[[Slabs], T],
        *,
        gram: bool = False,
        pilot: bool = False,
        slicings: Sequence[Slicing] | None = None,
    ) -> T:
        """The sum of what the kernel gives in each task.

        `gram` says that those results are large, `pilot` reads only some slabs, and `slicings` may
        add further arrays to those of the studies.
        """
        shares = share_out(self.slicings, task_count(self.slicings, gram), pilot)
        groups = pack_shares(self.slicings, shares)
        run = partial(map_slabs, self.executor, label, shares=shares, combine=add, groups=groups)
        with self.naming_bad_values():
            if pilot or slicings is not None or not self.needs_digest:
                total: T = run(kernel, slicings or self.slicings)[0]
                return total
            total, digest = run(partial(_digesting, kernel), _watched(self.slicings))[0]
        self.record_digest(digest)
        return total

    def record_digest(self, digest: Digest) -> None:
        """Keep the checksums that the first whole sweep found, if it `needs_digest`."""
        self.checkpoints.save("digest", digest | self._digest_of_whole())
        self._expect(digest)

    def each(
        self, label: str, kernel: Callable[[Slabs], T], *, slicings: Sequence[Slicing] | None = None
    ) -> list[T]:
        """What the kernel gives in each task, in the order of the slabs."""
        shares = share_out(self.slicings, task_count(self.slicings))
        with self.naming_bad_values():
            given, groups = slicings or self.slicings, pack_shares(self.slicings, shares)
            return map_slabs(self.executor, label, kernel, given, shares, groups=groups)

    def by_sample(self, label: str, kernel: Callable[[Slabs], Array]) -> list[Array]:
        """For each tall study, the rows that the kernel gives for its slabs, stacked."""
        pieces: list[list[Array]] = [[] for _ in self.slicings]
        for study, piece in self.each(label, partial(_with_study, kernel)):
            pieces[study].append(piece)
        return [np.vstack(each) for each in pieces]

    def of_samples(self, rows: Sequence[Array], checkpoints: Checkpoints) -> "Sweeper":
        """A sweeper over these rows of each study, in rising order, and of the common genes.

        Its slabs have as many values as this one's. A study with no rows is left out.
        """
        arrays = [array for slicing in self._slicings for array in slicing.arrays]
        kept = [study for study, own in enumerate(rows) if len(own)]
        members = [
            some_samples(replace(self.studies.members[s], values=arrays[s]), rows[s]) for s in kept
        ]
        studies = replace(self.studies, members=members, uncut=None)
        lengths = [self._slicings[study].length for study in ([0] if self.is_wide else kept)]
        slicings = Layout(self.is_wide, lengths, [False] * len(kept)).slicings(studies.arrays)
        return Sweeper(studies, slicings, self.executor, checkpoints)

    def digest(self) -> Digest:
        """The checksums of the data as they are now."""
        slicings, kernel = _watched(self._raw_slicings()), partial(_digesting, only_read)
        shares = share_out(slicings, task_count(slicings))
        parts = map_slabs(self.executor, "Checking the data", kernel, slicings, shares)
        return sum_of(digest for _, digest in parts) | self._digest_of_whole()

    def _digest_of_whole(self) -> Digest:
        """A resumed run must also notice a change in the genes that only the last sweep reads."""
        if self.studies.uncut is None or self.checkpoints.folder is None:
            return {}
        with self.open_whole() as whole:
            digest = whole.digest()
        whole.checkpoints.save("digest", digest)
        return {f"whole {index}": checksums for index, checksums in digest.items()}

    def _raw_slicings(self) -> list[Slicing]:
        return [replace(slicing, cleaners=()) for slicing in self._slicings]

    def _cleaners(self) -> list[Cleaner | None]:
        cleaners = [Cleaner.of(study, member) for study, member in enumerate(self.studies.members)]
        if self.is_wide:
            return cleaners

        def read() -> list[Trend | None]:
            sums = self.total("Means", partial(trend_sums, self.studies.dtype, cleaners))
            found = (sums[study] for study in range(len(cleaners)))
            return [None if each is None else Trend.of(each) for each in found]

        trends = self.checkpoints.remember("trends", read)
        return [c and replace(c, trend=t) for c, t in zip(cleaners, trends, strict=True)]

    def _expect(self, digest: Digest) -> None:
        self.needs_digest = False
        self._slicings = [
            replace(slicing, watch=Watch(len(slicing.arrays), slicing.is_lazy, digest[str(index)]))
            if _may_change_unseen(slicing)
            else slicing
            for index, slicing in enumerate(self._slicings)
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
                f"{self.studies.genes[column]!r}, and a fit needs finite numbers. If it was not "
                "measured, pass missing='keep' with NaN in its place, or fill it with "
                "prepare(..., missing='mean')."
            ) from None


@contextmanager
def open_sweeper(
    studies: Studies, layout: Layout, executor: Executor, checkpoints: Checkpoints
) -> Iterator[Sweeper]:
    """A sweeper over the studies, or over copies of those that the layout wants copied."""
    with readable_arrays(studies.arrays, layout, executor, checkpoints) as arrays:
        yield Sweeper(studies, layout.slicings(arrays), executor, checkpoints)


def _watched(slicings: Sequence[Slicing]) -> list[Slicing]:
    return [
        replace(slicing, watch=Watch(len(slicing.arrays), slicing.is_lazy)) for slicing in slicings
    ]


def _may_change_unseen(slicing: Slicing) -> bool:
    return not all(isinstance(a, StoredArray) and a.location.path for a in slicing.arrays)


def _digesting(kernel: Callable[[Slabs], T], slabs: Slabs) -> tuple[T, Digest]:
    assert slabs.watch is not None
    return kernel(slabs), {str(slabs.slicing): slabs.watch.found}


def _with_study(kernel: Callable[[Slabs], T], slabs: Slabs) -> tuple[int, T]:
    return slabs.slicing, kernel(slabs)


def only_read(slabs: Slabs) -> int:
    return sum(1 for _ in (slabs.counts() if slabs.are_sparse else slabs))
