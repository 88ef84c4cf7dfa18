"""Sweeps in which a task takes whole studies, one after the other, each with its own argument."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, TypeVar

from dask.optimization import cull
from dask.task_spec import TaskRef

from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.engine.sweeps.sweeper import Sweeper, only_read
from blast_dask.engine.sweeps.task_shares import group_studies
from blast_dask.engine.sweeps.watching import Digest, Watch
from blast_dask.linalg.sums import add, sum_of
from blast_dask.sizes import SIZES
from blast_dask.store.arrays import StoredArray

T = TypeVar("T")
A = TypeVar("A")

# A study is held whole if it is no larger than so many slabs, which the planner can shrink.
_MOST_HELD_SLABS, _MOST_HELD_VALUES = 8, 2**25


@dataclass(frozen=True)
class StudySlabs:
    """One study in a task. Its slabs can be gone through again and again."""

    index: int
    shape: tuple[int, int]
    is_held: bool
    slabs: Slabs


def held_studies(slicings: Sequence[Slicing]) -> list[bool]:
    """For each study, whether a task may hold it whole."""
    held = []
    for slicing in slicings:
        slab = slicing.length * sum(array.shape[1 - slicing.axis] for array in slicing.arrays)
        most = max(slab, min(_MOST_HELD_SLABS * slab, _MOST_HELD_VALUES))
        held += [math.prod(a.shape) <= min(most, SIZES.largest_held_study) for a in slicing.arrays]
    return held


class StudySweeper:
    """Runs ``kernel(argument, study)`` for every study of a `Sweeper`."""

    def __init__(self, sweeper: Sweeper) -> None:
        self._sweeper = sweeper

    def each(
        self, label: str, kernel: Callable[[A, StudySlabs], T], arguments: Sequence[A]
    ) -> list[T]:
        """What the kernel gives for each study."""
        groups = self._map(label, kernel, arguments, summed=False)
        return [result for group in groups for result in group]

    def total(self, label: str, kernel: Callable[[A, StudySlabs], T], arguments: Sequence[A]) -> T:
        """The sum of that over the studies."""
        total: T = self._map(label, kernel, arguments, summed=True)[0]
        return total

    def _map(
        self, label: str, kernel: Callable[..., Any], arguments: Sequence[Any], summed: bool
    ) -> list[Any]:
        sweeper, slicings = self._sweeper, self._slicings()
        records, held = sweeper.needs_digest, held_studies(sweeper.slicings)
        jobs, upstream = [], {}
        for group in group_studies(slicings):
            visits, pieces = [], []
            for study in group:
                slicing = slicings[study]
                own = [
                    piece for slab in range(len(slicing.spans)) for piece in slicing.pieces(slab)
                ]
                watch = Watch(1, slicing.is_lazy) if records else slicing.watch
                slabs = _slabs(study, replace(slicing, watch=watch))
                shape: Any = slicing.arrays[0].shape
                visits.append((arguments[study], StudySlabs(study, shape, held[study], slabs)))
                pieces += own
                upstream.update(slicing.lazy_blocks[0])
            jobs.append((visits, *pieces))
        needed = [piece.key for job in jobs for piece in job if isinstance(piece, TaskRef)]
        with sweeper.naming_bad_values():
            found = sweeper.executor.map(
                label,
                call,
                jobs,
                partial(_visit, kernel, summed, records),
                combine=add if summed else None,
                upstream=cull(upstream, needed)[0] if needed else None,
            )
        if records:
            sweeper.record_digest({k: v for _, digest in found for k, v in digest.items()})
        return [result for result, _ in found]

    def _slicings(self) -> Sequence[Slicing]:
        """One for each study."""
        sweeper = self._sweeper
        if not sweeper.is_wide:
            return sweeper.slicings
        # A checksum of wide data spans all studies. The sweep for the statistics compares them.
        if sweeper.needs_digest:
            sweeper.total("Checking the data", only_read)
        (slicing,) = sweeper.slicings
        genes = slicing.arrays[0].shape[1]
        return [
            replace(slicing.only(study), length=genes if is_held else slicing.length)
            for study, is_held in enumerate(held_studies([slicing]))
        ]


def _slabs(study: int, slicing: Slicing) -> Slabs:
    stored = [array if isinstance(array, StoredArray) else None for array in slicing.arrays]
    return Slabs(study, slicing.axis, slicing.spans, stored, (), slicing.watch, slicing.cleaners)


def _visit(
    kernel: Callable[[Any, StudySlabs], Any],
    summed: bool,
    records: bool,
    visits: Sequence[tuple[Any, StudySlabs]],
    *pieces: Any,
) -> tuple[Any, Digest]:
    digest: Digest = {}
    left = iter(pieces)

    def visit(argument: Any, study: StudySlabs) -> Any:
        slabs = study.slabs
        own = [next(left) for _ in slabs.spans if slabs.stored[0] is None]
        watch = slabs.watch and slabs.watch.fresh()
        result = kernel(argument, replace(study, slabs=replace(slabs, pieces=own, watch=watch)))
        if records and watch is not None:
            digest[str(study.index)] = watch.found
        return result

    results = (visit(*each) for each in visits)
    return sum_of(results) if summed else list(results), digest
