"""One compression of many studies, made study by study, that serves every candidate's ranks.

Each study keeps its own leading directions, and its part along a basis that is common to all.
That holds the mean projector's axes, and the factors that are too weak to show in any one study.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.fitting.held_out import Division, require_finite
from blast_dask.model.common_space import CommonSpace
from blast_dask.model.krylov import Krylov
from blast_dask.model.linalg import Matrix, leading_eigenpairs, numerical_rank
from blast_dask.model.projection_averaging import leading_axes
from blast_dask.model.rank_search import Candidate, Panel
from blast_dask.model.settings import Settings
from blast_dask.model.standardize import Moments
from blast_dask.model.streams import Purpose, generator
from blast_dask.solvers.by_study import tasks
from blast_dask.solvers.by_study.driver import StudySolver
from blast_dask.solvers.by_study.reading import StudyReading
from blast_dask.solvers.by_study.tasks import Effort
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.sweeps.by_study import StudySlabs, StudySweeper, held_studies
from blast_dask.sweeps.slabs import Cut
from blast_dask.sweeps.sweeper import Sweeper

_OWN_STEPS, _COMMON_SWEEPS = 4, 3


class SomeSamples(StoredArray):
    """Some rows of a stored array, in rising order, which a task reads for itself."""

    def __init__(self, stored: StoredArray, rows: Matrix) -> None:
        vars(self).update(vars(stored))
        self._whole, self._rows = stored, rows
        self.shape = (len(rows), stored.shape[1])

    def read(
        self, key: Region | slice = (), buffer: NDArray[np.uint8] | None = None
    ) -> NDArray[Any]:
        span, genes = self._bounded(key)
        rows = self._rows[span]
        return self._whole.read((slice(rows[0], rows[-1] + 1), genes), buffer)[rows - rows[0]]


@dataclass(frozen=True)
class Compressed:
    """What the search needs: factors at any ranks, genes to score them on, and where to start."""

    space: CommonSpace
    panel: Panel
    jic: Candidate
    limits: list[int]


@dataclass(frozen=True)
class _Part:
    """One study of a `CommonSpace`, with its rows and moments in the chosen genes."""

    values: Matrix
    along: Matrix
    rows: Matrix
    moments: Moments


def read_in_place(training: Sweeper, sweeper: Sweeper, division: Division) -> Sweeper:
    """The training part of what `sweeper` reads, with no graph between its stores and the tasks."""
    members, arrays = [], [array for cut in sweeper.cuts for array in cut.arrays]
    for member, array, (rows, _) in zip(training.studies.members, arrays, division, strict=True):
        values = SomeSamples(array, rows) if isinstance(array, StoredArray) else member.values
        members.append(replace(member, values=values))
    studies = replace(training.studies, members=members)
    if sweeper.is_wide:
        cuts = [Cut(studies.arrays, 1, sweeper.cuts[0].length)]
    else:
        # Slabs of the training rows cut across the chunks, so a study is one slab if it can be.
        parts = zip(studies.arrays, sweeper.cuts, held_studies(sweeper.cuts), strict=True)
        cuts = [Cut([a], 0, a.shape[0] if is_held else cut.length) for a, cut, is_held in parts]
    return Sweeper(studies, cuts, sweeper.executor, sweeper.checkpoints)


def compress_by_study(
    sweeper: Sweeper, training: Sweeper, division: Division, settings: Settings, chosen: Matrix
) -> Compressed:
    """`sweeper` reads all samples, and the panel has the genes in the mask `chosen`."""
    solver = StudySolver(training, settings, training.studies.dtype, None)
    solver.effort = Effort(0, _OWN_STEPS, settings.seed, deep=True)
    rule, random = solver.rule, generator(settings.seed, Purpose.SOLVER, 0)
    own = solver.own_svds([None] * len(division))
    limits, totals = [each.limit for each in own], [len(each.directions) for each in own]
    lefts, found = [np.asarray(each.left) for each in own], []

    def average(ranks: list[int]) -> tuple[Matrix, Matrix]:
        rule.require_directions(totals, ranks)
        rows = np.vstack([each.directions for each in own])
        spectrum, axes = leading_axes(
            rows, ranks, rule.weights, random, fewest=max(limits), above=1 - rule.tau
        )
        found.append(axes.T)
        return spectrum, axes

    ranks = rule.choose_by(average, limits, [each.curve for each in own])
    weak, strong = Krylov.empty(rule.genes), [u[:k] for u, k in zip(lefts, totals, strict=True)]
    for sweep in range(_COMMON_SWEEPS):
        if len(block := weak.next_block(min(limits), random)):
            kernel = partial(tasks.shared_product, solver.reading, block)
            weak = weak.extended(
                block, solver.sweeper.total(f"Sweep ({sweep + 1})", kernel, strong)
            )
    basis = np.linalg.qr(np.vstack([*found, weak.vectors[: min(limits)]]).T)[0].T
    parts = solver.sweeper.each("Compressing", partial(_part, solver.reading, basis, chosen), lefts)
    arguments = [(held, part.moments) for (_, held), part in zip(division, parts, strict=True)]
    reader = partial(_held_out, solver.reading.dtype, chosen)
    panel = Panel(
        [part.rows for part in parts],
        [part.moments.sum_squares for part in parts],
        StudySweeper(sweeper).each("Held-out samples", reader, arguments),
        [part.moments.scale for part in parts],
    )
    space = CommonSpace([p.values for p in parts], [p.along for p in parts], rule.weights)
    limits = [min(limit, len(part.values)) for limit, part in zip(limits, parts, strict=True)]
    return Compressed(space, panel, Candidate(ranks.shared, tuple(ranks.specific)), limits)


def _part(
    reading: StudyReading, basis: Matrix, chosen: Matrix, left: Matrix, study: StudySlabs
) -> _Part:
    matrix, moments = reading(study)
    rows = matrix.over_genes(np.linalg.qr(np.vstack([left, matrix.over_samples(basis)]).T)[0].T)
    values, vectors = leading_eigenpairs(rows @ rows.T, len(rows))
    rank = numerical_rank(values)
    rows = vectors[:, :rank].T @ rows
    kept = np.ascontiguousarray(rows[:, chosen], reading.dtype)
    return _Part(values[:rank], rows @ basis.T, kept, Moments(*(m[chosen] for m in moments)))


def _held_out(
    dtype: str, chosen: Matrix, argument: tuple[Matrix, Moments], study: StudySlabs
) -> Matrix:
    """The held-out samples in the chosen genes, after the training centre and scale."""
    (held, moments), pieces = argument, []
    for span, blocks in study.slabs:
        samples, genes = slice(0, study.shape[0]), slice(0, None)
        samples, genes = (samples, span) if study.slabs.axis else (span, genes)
        rows = held[(samples.start <= held) & (held < samples.stop)]
        values = blocks[0][rows - samples.start]
        require_finite(values, study.index, rows, genes.start)
        pieces.append(values[:, chosen[genes]])
    centred = np.concatenate(pieces, study.slabs.axis) - moments.center
    return np.ascontiguousarray(centred / moments.scale, dtype)
