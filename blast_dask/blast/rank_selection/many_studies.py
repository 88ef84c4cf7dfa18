"""One compression of many studies, made study by study, that serves every candidate's ranks.

Each study keeps its own leading directions, and its part along a basis that is common to all.
That holds the mean projector's axes, and the factors that are too weak to show in any one study.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from blast_dask.blast.mathematics.common_space import CommonSpace
from blast_dask.blast.mathematics.projection_averaging import leading_axes
from blast_dask.blast.mathematics.rank_search import Candidate, Panel
from blast_dask.blast.rank_selection.held_out import Division, require_finite
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.by_study.driver import StudySolver
from blast_dask.blast.solvers.by_study.tasks import Effort
from blast_dask.engine.sweeps.by_study import StudySlabs, StudySweeper
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, leading_eigenpairs, numerical_rank
from blast_dask.linalg.krylov import Krylov, Search, converge
from blast_dask.linalg.standardize import Moments
from blast_dask.randomness.streams import Purpose, generator

_OWN_STEPS, _COMMON_SWEEPS = 4, 3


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

    values: Array
    along: Array
    rows: Array
    moments: Moments


def compress_by_study(
    sweeper: Sweeper, training: Sweeper, division: Division, settings: FitSettings, chosen: Array
) -> Compressed:
    """`sweeper` reads all samples, and the panel has the genes in the mask `chosen`."""
    reading = Reading(training.studies.dtype, settings.center, settings.scale)
    solver = StudySolver(training, settings, reading)
    solver.effort = Effort(0, _OWN_STEPS, settings.seed, deep=True)
    rule, random = solver.rule, generator(settings.seed, Purpose.SOLVER, 0)
    own = solver.own_svds([None] * len(division))
    limits, totals = [each.limit for each in own], [len(each.directions) for each in own]
    lefts, found = [np.asarray(each.left) for each in own], []

    def average(ranks: list[int]) -> tuple[Array, Array]:
        rule.require_directions(totals, ranks)
        rows = np.vstack([each.directions for each in own])
        spectrum, axes = leading_axes(
            rows, ranks, rule.weights, random, fewest=max(limits), above=1 - rule.tau
        )
        found.append(axes.T)
        return spectrum, axes

    ranks = rule.choose_by(average, limits, [each.curve for each in own])
    strong = [u[:k] for u, k in zip(lefts, totals, strict=True)]
    times, start = partial(solver.shared_product, strong), Search(Krylov.empty(rule.genes))
    weak = converge(start, times, min(limits), _COMMON_SWEEPS, random=lambda _: random).space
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


def _part(reading: Reading, basis: Array, chosen: Array, left: Array, study: StudySlabs) -> _Part:
    matrix, moments = reading.of_study(study)
    rows = matrix.over_genes(np.linalg.qr(np.vstack([left, matrix.over_samples(basis)]).T)[0].T)
    values, vectors = leading_eigenpairs(rows @ rows.T, len(rows))
    rank = numerical_rank(values)
    rows = vectors[:, :rank].T @ rows
    kept = np.ascontiguousarray(rows[:, chosen], reading.dtype)
    return _Part(values[:rank], rows @ basis.T, kept, Moments(*(m[chosen] for m in moments)))


def _held_out(
    dtype: str, chosen: Array, argument: tuple[Array, Moments], study: StudySlabs
) -> Array:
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
