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
from blast_dask.engine.sweeps.rechunking import readable_arrays, stored_copies
from blast_dask.engine.sweeps.slab_sizes import Layout, whole_layout
from blast_dask.engine.sweeps.slabs import Cut, Slabs, map_packs, map_slabs
from blast_dask.engine.sweeps.subsets import SomeSamples, some_samples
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
        cuts: Sequence[Cut],
        executor: Executor,
        checkpoints: Checkpoints,
        *,
        raw: bool = False,
    ) -> None:
        self.studies, self._cuts, self.executor = studies, cuts, executor
        self.checkpoints, self.is_wide = checkpoints, cuts[0].axis == 1
        self._needs_cleaners = not raw and any(m.needs_cleaning for m in studies.members)
        self.needs_digest = checkpoints.folder is not None or any(map(_may_change_unseen, cuts))
        if (known := checkpoints.load("digest")) is not None:
            self._expect(known)

    @property
    def cuts(self) -> Sequence[Cut]:
        if self._needs_cleaners:
            self._needs_cleaners = False
            found = self._cleaners()
            groups = [found] if self.is_wide else [[each] for each in found]
            self._cuts = [replace(c, cleaners=g) for c, g in zip(self._cuts, groups, strict=True)]
        return self._cuts

    @contextmanager
    def open_whole(self) -> Iterator["Sweeper"]:
        """A sweeper over the raw values of all genes, which are NaN where not measured."""
        whole, executor, checkpoints = self.studies.whole, self.executor, self.checkpoints
        if whole is self.studies:
            yield Sweeper(whole, self._raw_cuts(), executor, checkpoints, raw=True)
            return
        layout = whole_layout(self.studies, self._cuts, current_client() is not None)
        with readable_arrays(whole.arrays, layout, executor, checkpoints / "whole") as arrays:
            yield Sweeper(whole, layout.cuts(arrays), executor, checkpoints / "whole", raw=True)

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
        packs = pack_shares(self.cuts, share_out(self.cuts, task_count(self.cuts, gram), pilot))
        with self.naming_bad_values():
            if pilot or cuts is not None or not self.needs_digest:
                return map_packs(self.executor, label, kernel, cuts or self.cuts, packs, add)[0]
            digesting, watched = partial(_digesting, kernel), _watched(self.cuts)
            result, digest = map_packs(self.executor, label, digesting, watched, packs, add)[0]
        self.record_digest(digest)
        return result

    def record_digest(self, digest: Digest) -> None:
        """Keep the checksums that the first whole sweep found, if it `needs_digest`."""
        self.checkpoints.save("digest", digest | self._digest_of_whole())
        self._expect(digest)

    def each(
        self, label: str, kernel: Callable[[Slabs], T], *, cuts: Sequence[Cut] | None = None
    ) -> list[T]:
        """What the kernel gives in each task, in the order of the slabs."""
        shares = share_out(self.cuts, task_count(self.cuts))
        with self.naming_bad_values():
            return map_slabs(self.executor, label, kernel, cuts or self.cuts, shares)

    def by_sample(self, label: str, kernel: Callable[[Slabs], Array]) -> list[Array]:
        """For each tall study, the rows that the kernel gives for its slabs, stacked."""
        pieces: list[list[Array]] = [[] for _ in self.cuts]
        for study, piece in self.each(label, partial(_with_study, kernel)):
            pieces[study].append(piece)
        return [np.vstack(each) for each in pieces]

    def of_samples(self, rows: Sequence[Array], checkpoints: Checkpoints) -> "Sweeper":
        """A sweeper over these rows of each study, in rising order, and of the common genes.

        Its slabs have as many values as this one's. A few rows of a tall study lie in all of its
        chunks, so they are copied once if `checkpoints` has a folder. A study with no rows is left
        out.
        """
        arrays = [array for cut in self._cuts for array in cut.arrays]
        kept = [study for study, own in enumerate(rows) if len(own)]
        members = [
            some_samples(replace(self.studies.members[s], values=arrays[s]), rows[s]) for s in kept
        ]
        studies = replace(self.studies, members=members, uncut=None)
        lengths = [self._cuts[study].length for study in ([0] if self.is_wide else kept)]
        are_few = [isinstance(own, SomeSamples) and own.are_few for own in studies.arrays]
        layout, arrays = Layout(self.is_wide, lengths, are_few), studies.arrays
        if checkpoints.folder is not None and not self.is_wide:
            arrays = stored_copies(arrays, layout, self.executor, checkpoints / "copies")
        return Sweeper(studies, layout.cuts(arrays), self.executor, checkpoints)

    def digest(self) -> Digest:
        """The checksums of the data as they are now."""
        cuts, kernel = _watched(self._raw_cuts()), partial(_digesting, only_read)
        shares = share_out(cuts, task_count(cuts))
        parts = map_slabs(self.executor, "Checking the data", kernel, cuts, shares)
        return sum_of(digest for _, digest in parts) | self._digest_of_whole()

    def _digest_of_whole(self) -> Digest:
        """A resumed run must also notice a change in the genes that only the last sweep reads."""
        if self.studies.uncut is None or self.checkpoints.folder is None:
            return {}
        with self.open_whole() as whole:
            digest = whole.digest()
        whole.checkpoints.save("digest", digest)
        return {f"whole {cut}": checksums for cut, checksums in digest.items()}

    def _raw_cuts(self) -> list[Cut]:
        return [replace(cut, cleaners=()) for cut in self._cuts]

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
        self._cuts = [
            replace(cut, watch=Watch(len(cut.arrays), cut.is_lazy, digest[str(index)]))
            if _may_change_unseen(cut)
            else cut
            for index, cut in enumerate(self._cuts)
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
        yield Sweeper(studies, layout.cuts(arrays), executor, checkpoints)


def _watched(cuts: Sequence[Cut]) -> list[Cut]:
    return [replace(cut, watch=Watch(len(cut.arrays), cut.is_lazy)) for cut in cuts]


def _may_change_unseen(cut: Cut) -> bool:
    return not all(isinstance(a, StoredArray) and a.location.path for a in cut.arrays)


def _digesting(kernel: Callable[[Slabs], T], slabs: Slabs) -> tuple[T, Digest]:
    assert slabs.watch is not None
    return kernel(slabs), {str(slabs.cut): slabs.watch.found}


def _with_study(kernel: Callable[[Slabs], T], slabs: Slabs) -> tuple[int, T]:
    return slabs.cut, kernel(slabs)


def only_read(slabs: Slabs) -> int:
    return sum(1 for _ in (slabs.counts() if slabs.are_sparse else slabs))
