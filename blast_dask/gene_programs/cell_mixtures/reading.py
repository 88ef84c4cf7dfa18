"""Sweeps over the counts of all cells, with whatever else is known of each cell beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.linalg.sums import add

T = TypeVar("T")
# A row for each cell, end to end or study by study.
ByCell: TypeAlias = Array | list[Array]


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
        slicings = self._slicings_with(beside) if beside else None
        total, rows = self.sweeper.total(label, partial(_over_slabs, kernel), slicings=slicings)
        return total, [rows[place] for place in sorted(rows)]

    def kept_rows(self, label: str, kernel: Callable[..., T], *beside: Array) -> list[list[T]]:
        """What the kernel gives for each slab of each study. It is large, so tasks save it."""
        folder, slicings = self.sweeper.checkpoints / label.lower(), self.sweeper.slicings
        rows: dict[tuple[int, int], T] = {}
        for name in folder.names():
            rows |= folder.load(name) or {}
        if len(rows) < sum(len(slicing.spans) for slicing in slicings):
            rows.clear()
            rows = self.sweeper.total(
                label, partial(_saved, kernel, folder), slicings=self._slicings_with(beside)
            )
        return [
            [rows[study, span.start] for span in slicing.spans]
            for study, slicing in enumerate(slicings)
        ]

    def _slicings_with(self, beside: Sequence[ByCell]) -> list[Slicing]:
        split = (each if isinstance(each, list) else self.by_study(each) for each in beside)
        return [
            replace(slicing, arrays=[*slicing.arrays, *own])
            for slicing, *own in zip(self.sweeper.slicings, *split, strict=True)
        ]


def _with_no_rows(kernel: Callable[..., T], *blocks: Any) -> tuple[T, None]:
    return kernel(*blocks), None


def _saved(kernel: Callable[..., T], folder: Checkpoints, slabs: Slabs) -> dict[tuple[int, int], T]:
    rows = _over_slabs(lambda *blocks: (None, kernel(*blocks)), slabs)[1]
    folder.save(f"{slabs.slicing}-{slabs.spans[0].start}", rows)
    return rows


def _over_slabs(
    kernel: Callable[..., tuple[Any, Any]], slabs: Slabs
) -> tuple[Any, dict[tuple[int, int], Any]]:
    total, rows, beside = None, {}, iter(slabs.pieces)
    for span, (counts, _) in slabs.counts():
        part, own = kernel(counts, *islice(beside, len(slabs.stored) - 1))
        total = add(total, part)
        if own is not None:
            rows[slabs.slicing, span.start] = own
    return total, rows
