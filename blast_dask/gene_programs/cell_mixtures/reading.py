"""Sweeps over the counts of all cells, with whatever else is known of each cell beside them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call
from typing import Any, TypeAlias, TypeVar

import numpy as np

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.engine.sweeps.task_shares import task_count
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.linalg.sums import add
from blast_dask.sizes import SIZES, deal
from blast_dask.store.arrays import StoredArray
from blast_dask.store.counts import end_to_end
from blast_dask.store.problems import DamagedError
from blast_dask.store.rows import Rows, overlaps, scores_in_a_chunk
from blast_dask.studies.study import StudyArray

T = TypeVar("T")
# A row for each cell, end to end or study by study.
ByCell: TypeAlias = Array | list[Any]
# A chunk's first row, its rows of each array unless those are stored, and its studies' sums.
_Chunk: TypeAlias = tuple[int, tuple[list[Array], list[tuple[int, Any]]]]
# A slab of joined studies has at most so many, unless one study's own slabs are longer.
JOINED_CELLS, JOINED_ENTRIES = 2**14, 2**20


@dataclass(frozen=True)
class Cells:
    """The cells of all studies, end to end.

    A kernel takes one slab's counts, in CSR, and its rows of each array that goes `beside` them.
    """

    sweeper: Sweeper

    @cached_property
    def spans(self) -> list[slice]:
        return consecutive(self.sweeper.studies.sizes)

    def by_study(self, values: Array) -> list[Array]:
        return [values[span] for span in self.spans]

    def total(self, label: str, kernel: Callable[..., T], *beside: ByCell) -> T:
        """The sum of what the kernel gives."""
        return self.total_and_rows(label, partial(_with_no_rows, kernel), *beside)[0]

    def total_and_rows(
        self, label: str, kernel: Callable[..., tuple[T, Any]], *beside: ByCell
    ) -> tuple[T, list[Any]]:
        """The sum of the kernel's first results, and its second ones in the order of the slabs."""
        # The first sweep of a run records the studies' checksums, by which it can be resumed.
        is_first = self.sweeper.needs_digest and not beside
        sweeper = self.sweeper if is_first else self._joined
        split = (each if isinstance(each, list) else self.by_study(each) for each in beside)
        if sweeper is not self.sweeper:
            split = ([_stacked(each)] for each in beside)
        slicings = [
            replace(slicing, arrays=[*slicing.arrays, *own])
            for slicing, *own in zip(sweeper.slicings, *split, strict=True)
        ]
        over_slabs = partial(_over_slabs, kernel)
        total, rows = sweeper.total(label, over_slabs, slicings=slicings if beside else None)
        return total, [rows[place] for place in sorted(rows)]

    @cached_property
    def _joined(self) -> Sweeper:
        """A slab takes many small studies at once, if they lie end to end in their store."""
        sweeper = self.sweeper
        if len(sweeper.slicings) == 1 or (counts := end_to_end(sweeper.studies.arrays)) is None:
            return sweeper
        longest = max(slicing.length for slicing in sweeper.slicings)
        small = min(JOINED_CELLS, JOINED_ENTRIES * counts.shape[0] // max(1, counts.entries_read))
        slicing = Slicing([counts], 0, max(longest, small))
        return Sweeper(sweeper.studies, [slicing], sweeper.executor, sweeper.checkpoints / "joined")

    def by_cell(
        self,
        label: str,
        kernel: Callable[..., tuple[list[Array], T]],
        beside: Sequence[Array],
        targets: Sequence[StoredArray],
    ) -> tuple[list[list[StudyArray]], list[T]]:
        """Give each study's rows of each array that the kernel makes, and each study's sum.

        The kernel takes the study's number first. With `targets`, which hold all studies end to
        end, a task writes each of their chunks, and no row comes to this process.
        """
        sweeper, sizes = self.sweeper, self.sweeper.studies.sizes
        length, receipts = scores_in_a_chunk(sum(sizes)), sweeper.checkpoints / label.lower()
        done = [(int(name),) for name in sorted(receipts.names()) if name.isdecimal()]
        check = partial(_finished_chunk, targets, receipts)
        found = dict(
            filter(None, sweeper.executor.map("Checking finished work", call, done, check))
        )
        split = [self.by_study(each) for each in beside]
        jobs = [
            (start, [(at, rows, [each[at][rows] for each in split]) for at, rows in own])
            for start, own in zip(
                range(0, sum(sizes), length), overlaps(sizes, length), strict=True
            )
            if start not in found
        ]
        sources = [(slicing.arrays[0], slicing.length) for slicing in sweeper.slicings]
        task = partial(_of_chunk, kernel, sources, targets, receipts)
        groups = deal([1] * len(jobs), max(task_count(sweeper.slicings), SIZES.ample_tasks))
        found |= dict(sweeper.executor.map(label, call, jobs, task, groups=groups))
        chunks = [found[start] for start in sorted(found)]
        sums: list[Any] = [None] * len(sizes)
        for study, own in (pair for _, pairs in chunks for pair in pairs):
            sums[study] = add(sums[study], own)
        if targets:
            return [[Rows(each, span) for span in self.spans] for each in targets], sums
        joined = map(np.concatenate, zip(*(blocks for blocks, _ in chunks), strict=True))
        return [[*self.by_study(each)] for each in joined], sums


def _stacked(values: ByCell) -> StudyArray:
    if not isinstance(values, list):
        return values
    return values[0].whole if isinstance(values[0], Rows) else np.concatenate(values)


def _with_no_rows(kernel: Callable[..., T], *blocks: Any) -> tuple[T, None]:
    return kernel(*blocks), None


def _of_chunk(
    kernel: Callable[..., tuple[list[Array], T]],
    sources: Sequence[tuple[Any, int]],
    targets: Sequence[StoredArray],
    receipts: Checkpoints,
    start: int,
    pieces: Sequence[tuple[int, slice, Sequence[Array]]],
) -> _Chunk:
    """Write a chunk of each target, or else return its rows. Also return each slab's sum."""
    parts, sums = [], []
    for study, rows, beside in pieces:
        counts, length = sources[study]
        for top in range(0, rows.stop - rows.start, length):
            span = slice(rows.start + top, min(rows.start + top + length, rows.stop))
            given = (each[top : top + length] for each in beside)
            blocks, own = kernel(study, counts.read_sparse(span).counts, *given)
            parts.append(blocks)
            sums.append((study, own))
    blocks = [np.concatenate(each) for each in zip(*parts, strict=True)]
    if not targets:
        return start, (blocks, sums)
    for target, block in zip(targets, blocks, strict=True):
        target.write(slice(start, start + len(block)), block)
    receipts.save(str(start), sums)
    return start, ([], sums)


def _finished_chunk(
    targets: Sequence[StoredArray], receipts: Checkpoints, start: int
) -> _Chunk | None:
    """A crash of the machine may have cost a chunk whose receipt is there."""
    with suppress(DamagedError):
        for target in targets:
            target.read(slice(start, start + 1))
        if (sums := receipts.load(str(start))) is not None:
            return start, ([], sums)
    return None


def _over_slabs(
    kernel: Callable[..., tuple[Any, Any]], slabs: Slabs
) -> tuple[Any, dict[tuple[int, int], Any]]:
    total, rows, beside = None, {}, iter(slabs.pieces)
    for span, (counts, _) in slabs.counts():
        given = (next(beside) if each is None else each.read(span) for each in slabs.stored[1:])
        part, own = kernel(counts, *given)
        total = add(total, part)
        if own is not None:
            rows[slabs.slicing, span.start] = own
    return total, rows
