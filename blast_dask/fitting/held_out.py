"""Compressed training samples beside held-out ones, gene by gene, for wide and for tall data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from blast_dask.model.linalg import Matrix
from blast_dask.model.rank_search import Panel
from blast_dask.model.standardize import NotFinite, standardize
from blast_dask.model.sums import sum_of
from blast_dask.solvers.solve import Solved
from blast_dask.solvers.tall.driver import TallCompression
from blast_dask.solvers.wide.driver import WideCompression
from blast_dask.sweeps.slabs import Slabs
from blast_dask.sweeps.sweeper import Sweeper

T = TypeVar("T")
Division = Sequence[tuple[Matrix, Matrix]]

_PANEL_GENES = 4096


def panels_of(
    sweeper: Sweeper, division: Division, solved: Solved[Any], vectors: Sequence[Matrix]
) -> "WidePanels | TallPanels":
    """The panels whose rows are these coordinates on a compression of the training samples.

    `sweeper` reads all samples, and `division` holds each study's training and held-out rows.
    """
    compression, settings, solution = (
        solved.compression,
        solved.side.settings,
        solved.state.solution,
    )
    if isinstance(compression, WideCompression):
        bases = [compression.over_samples(study, each) for study, each in enumerate(vectors)]
        return WidePanels(sweeper, _Reading(division, bases, settings.center, settings.scale))
    assert isinstance(compression, TallCompression)
    assert solution is not None
    pieces = sweeper.each("Held-out samples", partial(_rows, [held for _, held in division]))
    center, scale, squares = solution.center, solution.scale, solution.sum_squares
    held_out = [
        (np.vstack([rows for cut, rows in pieces if cut == study]) - center[study]) / scale[study]
        for study in range(len(vectors))
    ]
    rows = [each.T @ z for each, z in zip(vectors, compression.studies.studies, strict=True)]
    return TallPanels(Panel(rows, squares, held_out, scale))


@dataclass(frozen=True)
class TallPanels:
    """All genes are on the driver, so nothing more is read."""

    whole: Panel

    def gather(self, chosen: Matrix) -> Panel:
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
    reading: "_Reading"

    def gather(self, chosen: Matrix) -> Panel:
        reading = replace(self.reading, chosen=chosen)
        return Panel.joined(self.sweeper.each("Held-out samples", partial(_gather, reading)))

    def total(self, label: str, kernel: Callable[[Panel], T]) -> T:
        return self.sweeper.total(label, partial(_total, self.reading, kernel))


@dataclass(frozen=True)
class _Reading:
    """How a task turns slabs of genes into panels."""

    division: Division
    bases: Sequence[Matrix]
    center: bool
    scale: bool
    chosen: Matrix | None = None

    def __call__(self, slabs: Slabs) -> Iterator[Panel]:
        for span, blocks in slabs:
            studies = []
            for study, (train, held) in enumerate(self.division):
                block = blocks[study]
                require_finite(block[held], study, held, span.start)
                if self.chosen is not None:
                    block = block[:, self.chosen[span]]
                training = block[train].astype(float)
                center, scale, squares = standardize(training, self.center, self.scale)
                rows = self.bases[study].T @ training
                studies.append((rows, squares, (block[held] - center) / scale, scale))
            yield Panel(*zip(*studies, strict=True))


def _gather(reading: _Reading, slabs: Slabs) -> Panel:
    return Panel.joined(list(reading(slabs)))


def _total(reading: _Reading, kernel: Callable[[Panel], T], slabs: Slabs) -> T:
    return sum_of(kernel(panel) for panel in reading(slabs))


def _rows(held_out: Sequence[Matrix], slabs: Slabs) -> tuple[int, Matrix]:
    held, pieces = held_out[slabs.cut], []
    for span, blocks in slabs:
        rows = held[(span.start <= held) & (held < span.stop)]
        pieces.append(blocks[0][rows - span.start])
        require_finite(pieces[-1], slabs.cut, rows, 0)
    return slabs.cut, np.vstack(pieces)


def require_finite(values: Matrix, study: int, rows: Matrix, first_column: int) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        value = float(values[row, column])
        raise NotFinite(study, int(rows[row]), first_column + int(column), value)
