"""Compressed training samples beside held-out ones, gene by gene, for wide and for tall data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from blast_dask.blast.mathematics.rank_search import Panel
from blast_dask.blast.solvers.solve import Solved
from blast_dask.blast.solvers.tall.driver import TallCompression
from blast_dask.blast.solvers.wide.driver import WideCompression
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array
from blast_dask.linalg.standardize import NotFinite
from blast_dask.linalg.sums import sum_of

T = TypeVar("T")
Division = Sequence[tuple[Array, Array]]

_Panels = Callable[[Slabs, Array | None], Iterator[Panel]]
_PANEL_GENES = 4096


def panels_of(
    sweeper: Sweeper, division: Division, solved: Solved[Any], vectors: Sequence[Array]
) -> "WidePanels | TallPanels":
    """The panels whose rows are these coordinates on a compression of the training samples.

    `sweeper` reads all samples, and `division` holds each study's training and held-out rows.
    """
    compression, solution = solved.compression, solved.state.solution
    if isinstance(compression, WideCompression):
        bases = [compression.over_samples(study, each) for study, each in enumerate(vectors)]
        return WidePanels(
            sweeper, partial(_panels, solved.side.reading("float64"), division, bases)
        )
    assert isinstance(compression, TallCompression)
    assert solution is not None
    raw = sweeper.by_sample("Held-out samples", partial(_rows, [held for _, held in division]))
    center, scale, squares = solution.center, solution.scale, solution.sum_squares
    held_out = [(values - center[study]) / scale[study] for study, values in enumerate(raw)]
    rows = [each.T @ z for each, z in zip(vectors, compression.studies.studies, strict=True)]
    return TallPanels(Panel(rows, squares, held_out, scale))


@dataclass(frozen=True)
class TallPanels:
    """All genes are on the driver, so nothing more is read."""

    whole: Panel

    def gather(self, chosen: Array) -> Panel:
        """The panel of the genes in a mask."""
        return self.whole.genes(chosen)

    def total(self, label: str, kernel: Callable[[Panel], T]) -> T:
        """The sum of ``kernel(panel)`` over panels that cover all genes."""
        starts = range(0, len(self.whole.scales[0]), _PANEL_GENES)
        panels = (self.whole.genes(slice(i, i + _PANEL_GENES)) for i in starts)
        return sum_of(kernel(panel) for panel in panels)


@dataclass(frozen=True)
class WidePanels:
    """The same methods, each of which reads the data once."""

    sweeper: Sweeper
    panels: _Panels

    def gather(self, chosen: Array) -> Panel:
        kernel = partial(_gather, self.panels, chosen)
        return Panel.joined(self.sweeper.each("Held-out samples", kernel))

    def total(self, label: str, kernel: Callable[[Panel], T]) -> T:
        return self.sweeper.total(label, partial(_total, self.panels, kernel))


def _panels(
    reading: Reading, division: Division, bases: Sequence[Array], slabs: Slabs, chosen: Array | None
) -> Iterator[Panel]:
    """Held-out samples are centred and scaled as the training samples are."""
    for span, blocks in slabs:
        studies = []
        for study, (train, held) in enumerate(division):
            require_finite(blocks[study][held], study, held, span.start)
            block = blocks[study] if chosen is None else blocks[study][:, chosen[span]]
            training = block[train].astype(reading.dtype)
            center, scale, squares = reading.standardize(training, study, span.start)
            rows = bases[study].T @ training
            studies.append((rows, squares, (block[held] - center) / scale, scale))
        yield Panel(*zip(*studies, strict=True))


def _gather(panels: _Panels, chosen: Array, slabs: Slabs) -> Panel:
    return Panel.joined(list(panels(slabs, chosen)))


def _total(panels: _Panels, kernel: Callable[[Panel], T], slabs: Slabs) -> T:
    return sum_of(map(kernel, panels(slabs, None)))


def _rows(held_out: Sequence[Array], slabs: Slabs) -> Array:
    held, pieces = held_out[slabs.slicing], []
    for span, blocks in slabs:
        rows = held[(span.start <= held) & (held < span.stop)]
        pieces.append(blocks[0][rows - span.start])
        require_finite(pieces[-1], slabs.slicing, rows, 0)
    return np.vstack(pieces)


def require_finite(values: Array, study: int, rows: Array, first_column: int) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        value = float(values[row, column])
        raise NotFinite(study, int(rows[row]), first_column + int(column), value)
