"""The randomized solver for many studies, whose time and memory are linear in their number.

The method's steps are taken one after the other. A study's own SVD and its specific factors are
each finished within one task. Only the shared factors need sweeps, which return one small sum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from blast_dask.blast.mathematics.projection_averaging import leading_axes
from blast_dask.blast.mathematics.ranks import Ranks
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.by_study import tasks
from blast_dask.blast.solvers.by_study.tasks import Precision, Specific, StudySvd
from blast_dask.blast.solvers.interface import Compressor, too_large
from blast_dask.blast.solvers.randomized import OVERSAMPLING, not_converged
from blast_dask.blast.solvers.state import Scores, State
from blast_dask.blast.solvers.tall.driver import TallSolution
from blast_dask.blast.solvers.wide.driver import WideSolution
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.sweeps.by_study import StudySweeper
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import some_of
from blast_dask.linalg.dense import Array, Overflow, leading_eigenpairs
from blast_dask.linalg.krylov import Krylov, Search, Step, converge
from blast_dask.linalg.sums import sum_of
from blast_dask.randomness.streams import Purpose, generator

# Steps within a task cost no read, so there may be more of them than sweeps.
_STEPS_PER_SWEEP = 4
_MOST_CANCELLED, _FAST_FALL = 10, 1 / 3


@dataclass(frozen=True)
class Ranked:
    """The ranks, with axes over genes in columns, and what was learnt of the studies on the way."""

    ranks: Ranks
    limits: list[int]
    curves: list[Array]
    errors: list[float]
    dtype: str


class StudySolver:
    """Takes the steps of the method, each of which is a graph or a few."""

    def __init__(self, sweeper: Sweeper, settings: FitSettings, reading: Reading) -> None:
        self.rule, self.sweeper = settings.rank_rule(sweeper.studies.shapes), StudySweeper(sweeper)
        self._sizes, self._is_wide = sweeper.studies.sizes, sweeper.is_wide
        self.reading = reading
        # A covariance is wrong by about √2 times the angle of its vectors.
        steps = _STEPS_PER_SWEEP * settings.max_sweeps
        self.precision = Precision(settings.tolerance / 2, steps, settings.seed)

    @property
    def own_precision(self) -> Precision:
        """Own vectors are only averaged, and from independent starts their errors partly cancel."""
        weights = np.array(self.rule.weights)
        gain = float(weights.sum() / np.linalg.norm(weights))
        return replace(
            self.precision, tolerance=self.precision.tolerance * min(gain, _MOST_CANCELLED)
        )

    def own_svds(self, totals: Sequence[int | None]) -> list[StudySvd]:
        kernel = partial(tasks.own_svd, self.reading, self.rule, self.own_precision)
        try:
            found = self.sweeper.each("Studies", kernel, totals)
        except Overflow:
            raise too_large() from None
        if any(each.directions.dtype == float for each in found):
            self.reading = replace(self.reading, dtype="float64")
        return found

    def ranked(self) -> Ranked:
        rule, count = self.rule, len(self._sizes)
        found = self.own_svds([None] * count) if rule.searches else []
        limits = [each.limit for each in found] or [0] * count
        curves = [each.curve for each in found] or [np.zeros(0)] * count
        errors = [0.0] * count

        def average(totals: list[int], axes: int) -> tuple[Array, Array]:
            own = found.copy() or self.own_svds(totals)
            found.clear()
            errors[:] = map(max, errors, (each.error for each in own))
            ranks = [len(each.directions) for each in own]
            rule.require_directions(ranks, totals)
            rows = np.vstack([each.directions for each in own])
            del own
            random = generator(self.precision.seed, Purpose.SOLVER, 0)
            is_free = rule.shared is None and rule.specific is None
            return leading_axes(
                rows, ranks, rule.weights, random, axes, above=1 - rule.tau if is_free else -1
            )

        ranks = rule.choose_by(average, limits, curves)
        return Ranked(ranks, limits, curves, errors, self.reading.dtype)

    def specific(self, ranks: Ranks, width: int) -> tuple[Specific, Search]:
        """The specific factors, and the first sweep for `width` shared directions."""
        axes, genes = np.ascontiguousarray(ranks.axes.T), self.rule.genes
        guessed = self.random(1).standard_normal((min(width, genes) - len(axes), genes))
        block = np.linalg.qr(np.vstack([axes, guessed]).T)[0].T
        kernel = partial(tasks.specific, self.reading, self.precision, axes, block)
        found = self.sweeper.total("Specific factors", kernel, ranks.specific)
        known = Krylov.empty(genes).extended(block, found.product)
        return found, Search(known, steps=[Step(settled=not ranks.shared)])

    def shared_product(self, scores: Sequence[Array], sweep: int, block: Array) -> Array:
        """One sweep multiplies the block by Y'Y, for the studies without these scores."""
        kernel = partial(tasks.shared_product, self.reading, block)
        return self.sweeper.total(f"Sweep ({sweep})", kernel, scores)

    def judge(self, rank: int, tolerance: float, earlier: Search, known: Krylov) -> Step:
        """The error is that of the shared covariance, relative to its size."""
        error = known.covariance_error(rank, self.reading.dtype)
        change = known.covariance_change(earlier.space, rank)
        # That bound is loose where there is no gap. Changes that fall so fast add up to less.
        if len(earlier.steps) > 2 and change < _FAST_FALL * earlier.steps[-1].change:
            error = min(error, change)
        return Step(error <= tolerance, error, change)

    def solution(self, directions: Array, specific: Sequence[Array]) -> WideSolution | TallSolution:
        limits = self.rule.score_limits(len(directions), list(map(len, specific)))
        kernel = partial(tasks.projected, self.reading, not self._is_wide, directions, limits)
        parts = self.sweeper.each("Scores", kernel, specific)
        # The scores are orthonormal but for their scale and for rounding.
        gram = sum_of(part.shared @ part.shared.T for part in parts) / sum(self._sizes)
        correction = _orthonormalizer(gram)
        roots = [math.sqrt(size) for size in self._sizes]
        scores = Scores(
            [part.shared.T @ correction for part in parts],
            [each.T * root for each, root in zip(specific, roots, strict=True)],
        )
        if self._is_wide:
            return WideSolution(scores, [])
        solution = TallSolution([], [], [], [], [], [], scores)
        parts.reverse()
        for root in roots:
            part = parts.pop()
            assert part.products is not None
            assert part.moments is not None
            solution.shared_products.append(part.products[: len(correction)].T @ correction)
            solution.specific_products.append(
                part.products[len(correction) :].T.astype(float) * root
            )
            solution.center.append(part.moments.center)
            solution.scale.append(part.moments.scale)
            solution.sum_squares.append(part.moments.sum_squares)
        return solution

    def random(self, sweep: int) -> np.random.Generator:
        return generator(self.precision.seed, Purpose.SOLVER, sweep)


def solve_by_study(compressor: Compressor[Any], dtype: str, checkpoints: Checkpoints) -> State[Any]:
    """Find the ranks and factors, to the tolerance of the settings."""
    settings = compressor.settings
    solver = StudySolver(compressor.sweeper, settings, compressor.reading(dtype))
    ranked = checkpoints.remember("ranks", solver.ranked)
    solver.reading, ranks = replace(solver.reading, dtype=ranked.dtype), ranked.ranks
    width = ranks.shared and ranks.shared + OVERSAMPLING
    specific, shared = checkpoints.remember("specific", lambda: solver.specific(ranks, width))
    studies = [str(study) for study in range(len(compressor.sizes))]
    scores = [specific.scores[study] for study in studies]
    shared = converge(
        checkpoints.load("shared") or shared,
        partial(solver.shared_product, scores),
        width,
        settings.max_sweeps,
        partial(solver.judge, ranks.shared, settings.tolerance),
        solver.random,
        partial(checkpoints.save, "shared"),
    )
    errors = [step.error for step in shared.steps]
    state = State[Any](ranked.dtype, ranked.limits, curves=ranked.curves, changes=errors)
    state.take(ranks, solver.solution(shared.space.vectors[: ranks.shared], scores))
    is_rough = np.array(ranked.errors) > solver.own_precision.tolerance
    is_rough |= np.array([specific.errors[study] for study in studies]) > solver.precision.tolerance
    unsettled = list(compress(solver.rule.names, is_rough))
    state.converged = shared.settled and not unsettled
    if not state.converged:
        doubt = f"the factors of {some_of(unsettled)} have not settled"
        state.warnings.append(not_converged(settings, errors[-1], doubt))
    return state


def _orthonormalizer(gram: Array) -> Array:
    """T such that XT is orthonormal and keeps the directions of X's columns, from X'X."""
    lengths = np.sqrt(np.diag(gram))
    values, vectors = leading_eigenpairs(gram / np.outer(lengths, lengths), len(gram))
    return (vectors / np.sqrt(values)) @ vectors.T / lengths[:, None]
