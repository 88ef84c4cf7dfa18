"""Sweeps over the counts of all cells, with whatever else is known of each cell beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from operator import call
from typing import Any, TypeVar

import numpy as np

from blast_dask.engine.graphs.execution import Bulky
from blast_dask.engine.sweeps.slabs import Cut, Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.linalg.sums import add

T = TypeVar("T")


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

    def total(self, label: str, kernel: Callable[..., T], *beside: Array) -> T:
        """The sum of what the kernel gives."""
        return self.total_and_rows(label, partial(_with_no_rows, kernel), *beside)[0]

    def total_and_rows(
        self, label: str, kernel: Callable[..., tuple[T, Any]], *beside: Array
    ) -> tuple[T, list[Any]]:
        """The sum of the kernel's first results, and its second ones in the order of the slabs."""
        cuts = self._cuts_with(beside) if beside else None
        total, rows = self.sweeper.total(label, partial(_over_slabs, kernel), cuts=cuts)
        return total, [rows[place] for place in sorted(rows)]

    def in_a_task(self, label: str, work: Callable[[], T]) -> T:
        """For work on a sample, which should not take the driver's time."""
        result: T = self.sweeper.executor.map(label, call, [()], Bulky(work))[0]
        return result

    def _cuts_with(self, beside: Sequence[Array]) -> list[Cut]:
        return [
            replace(cut, arrays=[*cut.arrays, *(each[span] for each in beside)])
            for cut, span in zip(self.sweeper.cuts, self.spans, strict=True)
        ]


def task_seeds(random: np.random.Generator, count: int) -> list[int]:
    """A task that is run again must draw the same numbers, so it gets no generator."""
    return [int(seed) for seed in random.integers(2**62, size=count)]


def _with_no_rows(kernel: Callable[..., T], *blocks: Any) -> tuple[T, None]:
    return kernel(*blocks), None


def _over_slabs(
    kernel: Callable[..., tuple[Any, Any]], slabs: Slabs
) -> tuple[Any, dict[tuple[int, int], Any]]:
    total, rows, beside = None, {}, iter(slabs.pieces)
    for span, (counts, _) in slabs.counts():
        part, own = kernel(counts, *islice(beside, len(slabs.stored) - 1))
        total = add(total, part)
        if own is not None:
            rows[slabs.cut, span.start] = own
    return total, rows
