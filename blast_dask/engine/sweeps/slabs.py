"""Tasks that read arrays slab by slab, whether these are stored, in memory or lazy.

A stored array is read inside the task that uses it, so its chunks never pass through Dask.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import call
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import google_crc32c
import numpy as np
from dask.base import optimize
from dask.optimization import cull
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.cleaning import Cleaner
from blast_dask.engine.sweeps.watching import Watch
from blast_dask.linalg.sparse_rows import CsrArrays
from blast_dask.store.arrays import StoredArray, read_in_turn
from blast_dask.store.counts import CountBlock, StoredCounts
from blast_dask.studies.study import StudyArray

# With a larger share of values that are not zero, a dense block is multiplied faster.
_DENSEST_CSR = 0.35

T = TypeVar("T")
# What a task needs of a slicing: its axis, its stored arrays, its watch and its cleaners.
_Source = tuple[int, Sequence[StoredArray | None], Watch | None, Sequence[Cleaner | None]]


@dataclass(frozen=True)
class Slicing:
    """Arrays that are cut alike along one axis, into slabs of `length`.

    With a `watch`, a task that reads other values than it expects raises. `cleaners` go with
    the first arrays, and change each of their blocks before a kernel sees it.
    """

    arrays: Sequence[StudyArray]
    axis: int
    length: int
    watch: Watch | None = None
    cleaners: Sequence[Cleaner | None] = ()

    def only(self, position: int) -> "Slicing":
        """One of the arrays, still cleaned. The checksums were those of all, and are left out."""
        cleaners = self.cleaners[position : position + 1]
        return Slicing([self.arrays[position]], self.axis, self.length, None, cleaners)

    @cached_property
    def spans(self) -> list[slice]:
        size = self.arrays[0].shape[self.axis]
        return [slice(i, min(i + self.length, size)) for i in range(0, size, self.length)]

    @property
    def is_lazy(self) -> bool:
        """Whether a task's inputs all arrive before it starts, so that it should take one slab."""
        return any(isinstance(array, da.Array) for array in self.arrays)

    @cached_property
    def lazy_blocks(self) -> tuple[dict[Any, Any], dict[int, str]]:
        """The graph that makes the slabs of the lazy arrays, and each array's name in it."""
        graph: dict[Any, Any] = {}
        names = {}
        for position, array in enumerate(self.arrays):
            if isinstance(array, da.Array):
                chunks = [self.length if axis == self.axis else -1 for axis in range(array.ndim)]
                (ready,) = optimize(array.rechunk(tuple(chunks), method="tasks"))
                graph.update(ready.__dask_graph__())
                names[position] = ready.name
        return graph, names

    def pieces(self, slab: int) -> Iterator[NDArray[Any] | TaskRef]:
        """What a task must be handed to see one slab."""
        for position, array in enumerate(self.arrays):
            if isinstance(array, da.Array):
                index = [slab if axis == self.axis else 0 for axis in range(array.ndim)]
                yield TaskRef((self.lazy_blocks[1][position], *index))
            elif not isinstance(array, StoredArray):
                yield array[_along(self.axis, self.spans[slab])]


class Share(NamedTuple):
    """One task's work: which slicing, and which of its slabs."""

    slicing: int
    slabs: Sequence[int]


@dataclass
class Slabs:
    """Inside a task, yields the span and the arrays' blocks for each of its slabs.

    Attributes
    ----------
    dtype
        If set, blocks come in this type, are the task's own to change, and last only until
        the next slab is read.
    watch
        If not None, it is shown each block as it was read.
    takes_sparse
        If set, the logs of single cells come as a CSR matrix if they are mostly zero, and need
        neither cleaning nor float64.
    """

    slicing: int
    axis: int
    spans: Sequence[slice]
    stored: Sequence[StoredArray | None]
    pieces: Sequence[Any]
    watch: Watch | None = None
    cleaners: Sequence[Cleaner | None] = ()
    dtype: Any = None
    takes_sparse: bool = False

    def __iter__(self) -> Iterator[tuple[slice, list[NDArray[Any]]]]:
        pieces = iter(self.pieces)
        reuses = self.dtype is not None and len(self.spans) > 1
        cells, first = self.stored[0], 1
        if not (isinstance(cells, StoredCounts) and cells.total and self.axis == 0):
            cells, first = None, 0
        stored = [array for array in self.stored[first:] if array is not None]
        buffers = [array.new_buffer() if reuses else None for array in stored]
        for span in self.spans:
            read = read_in_turn(stored, _along(self.axis, span), buffers)
            blocks = [] if cells is None else [self._logs(cells, span)]
            blocks += [
                self._block(position, span, next(pieces if array is None else read), self.watch)
                for position, array in enumerate(self.stored[first:], first)
            ]
            yield span, blocks
            # Free this slab before the next is read.
            blocks.clear()

    @property
    def are_sparse(self) -> bool:
        return isinstance(self.stored[0], StoredCounts) and self.stored[0].is_sparse

    def counts(self) -> Iterator[tuple[slice, CountBlock]]:
        """The slabs of one study of `Studies.as_counts`. They are the task's own to change."""
        study = self.stored[0]
        assert isinstance(study, StoredCounts)
        for span in self.spans:
            block = study.read_sparse(span)
            if self.watch is not None:
                counts = block.counts
                self.watch.see(
                    0, span, counts.data, counts.indices, counts.indptr, block.library_sizes
                )
            yield span, block

    def _logs(self, cells: StoredCounts, span: slice) -> Any:
        checksums: list[int] = []

        def see(counts: CsrArrays) -> None:
            if self.watch is not None:
                checksums.extend(google_crc32c.value(part.view(np.uint8)) for part in counts)

        is_plain = not any(self.cleaners[:1]) and cells.measured[cells.columns].all()
        may_be_sparse = self.takes_sparse and is_plain and self.dtype == cells.dtype
        if may_be_sparse and cells.density <= _DENSEST_CSR:
            block = cells.sparse_logs(span, see)
        else:
            block = self._block(0, span, cells.dense_logs(span, see), None)
        if self.watch is not None:
            self.watch.see(0, span, np.array(checksums), cells.library_sizes[cells.rows[span]])
        return block

    def _block(self, position: int, span: slice, given: Any, watch: Watch | None) -> NDArray[Any]:
        block = np.asarray(given)
        is_own = self.stored[position] is not None
        cleaner = self.cleaners[position] if position < len(self.cleaners) else None
        dtype = self.dtype
        if cleaner is not None and dtype is None:
            dtype = np.result_type(block.dtype, np.float32)
        if watch is not None:
            contiguous = np.ascontiguousarray(block)
            watch.see(position, span, contiguous)
            if dtype is not None:
                block, is_own = contiguous, is_own or contiguous is not block
        if dtype is None:
            return block
        block = np.array(block, dtype, order="C", copy=None if is_own else True)
        if cleaner is not None:
            cleaner(block, span)
        return block


def map_slabs(
    executor: Executor,
    label: str,
    kernel: Callable[[Slabs], T],
    slicings: Sequence[Slicing],
    shares: Sequence[Share],
    combine: Callable[[T, T], T] | None = None,
    groups: Sequence[range] | None = None,
) -> list[T]:
    """Run the kernel on each share; `combine` and `groups` are those of `Executor.map`.

    The kernel is sent once to each worker, with whatever arguments are bound to it.
    """
    jobs, upstream = [], {}
    for index, slabs in shares:
        slicing = slicings[index]
        pieces = (piece for slab in slabs for piece in slicing.pieces(slab))
        jobs.append((index, [slicing.spans[slab] for slab in slabs], *pieces))
    for each in slicings:
        upstream.update(each.lazy_blocks[0])
    needed = [piece.key for job in jobs for piece in job if isinstance(piece, TaskRef)]
    sources = [
        (c.axis, [a if isinstance(a, StoredArray) else None for a in c.arrays], c.watch, c.cleaners)
        for c in slicings
    ]
    graph = cull(upstream, needed)[0] if needed else None
    task = partial(_run_kernel, kernel, sources)
    return executor.map(label, call, jobs, task, combine=combine, upstream=graph, groups=groups)


def _run_kernel(
    kernel: Callable[[Slabs], T],
    sources: Sequence[_Source],
    index: int,
    spans: Sequence[slice],
    *pieces: Any,
) -> T:
    axis, stored, watch, cleaners = sources[index]
    return kernel(Slabs(index, axis, spans, stored, pieces, watch and watch.fresh(), cleaners))


def _along(axis: int, span: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, span)
