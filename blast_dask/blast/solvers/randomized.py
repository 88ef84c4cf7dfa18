"""The randomized solver: ranks and factors from compressed studies, improved sweep by sweep.

Each sweep compresses every study onto a basis, solves the method exactly on what is left, and
chooses better bases. How to compress is the business of a `Compressor`.
"""

import logging
from dataclasses import replace

import numpy as np

from blast_dask.blast.mathematics.projection_averaging import Factors, find_factors
from blast_dask.blast.mathematics.ranks import RankDeficient, RankRule
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.interface import Compression, Compressor, needs_double, use_double
from blast_dask.blast.solvers.state import Solution, State
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.sweeps.task_shares import pilot_share
from blast_dask.linalg.dense import Array, Overflow, share_outside
from blast_dask.randomness.streams import Purpose, generator

OVERSAMPLING = 10
_PILOT_SWEEPS = 2
_BELIEVABLE_RATES = 0.05, 0.9

logger = logging.getLogger("blast_dask")


def solve_randomized(
    compressor: Compressor[Solution],
    rule: RankRule,
    state: State[Solution],
    checkpoints: Checkpoints,
) -> State[Solution]:
    """Sweep until the ranks are safe and the covariances have stopped changing."""
    settings = compressor.settings
    if saved := checkpoints.load("sweep"):
        state = saved
    elif not state.bases:
        _extend(compressor, rule, state, None, None, step=0)
        for step in range(_PILOT_SWEEPS * (pilot_share(compressor.sweeper.slicings) > 0)):
            _sweep(compressor, rule, state, f"Warm start ({step + 1})", 1 + step, pilot=True)
        state.ranks, state.changes = [], []
    while not state.converged and len(state.changes) < settings.max_sweeps:
        count = len(state.changes) + 1
        _sweep(compressor, rule, state, f"Sweep ({count})", _PILOT_SWEEPS + count)
        logger.debug("Sweep %d: ranks %s, change %.1e", count, state.ranks, state.changes[-1])
        checkpoints.save("sweep", state)
    if not state.converged:
        state.warnings.append(not_converged(settings, state.error, "the ranks are still in doubt"))
    return state


def not_converged(settings: FitSettings, error: float, doubt: str) -> str:
    """Word the warning. `doubt` says what is amiss if the error is not."""
    if error > settings.tolerance:
        doubt = f"its error is about {error:.1e}, and the tolerance is {settings.tolerance:.1e}"
    return (
        f"The randomized solver has not converged after {settings.max_sweeps} sweeps: {doubt}. "
        "The spectrum may have no gap at these ranks. Use solver='exact', or raise max_sweeps."
    )


def _sweep(
    compressor: Compressor[Solution],
    rule: RankRule,
    state: State[Solution],
    label: str,
    step: int,
    pilot: bool = False,
) -> None:
    try:
        compression = compressor.compress(state, label, pilot)
    except Overflow:
        use_double(state)
        compression = compressor.compress(state, label, pilot)
    sharp = pilot or not needs_double(compression, rule, state)
    before, curves = replace(state), compression.curves(state.limits)
    change, factors = np.nan, None
    try:
        ranks = rule.choose(compression.studies, state.limits, curves)
    except RankDeficient:
        # A first look can miss directions that are there.
        if (
            not pilot
            and state.changes
            and (sharp or len(state.changes) + 1 >= compressor.settings.max_sweeps)
        ):
            raise
        state.ranks = []
    else:
        factors = find_factors(compression.studies, ranks.axes, ranks.specific, ranks.score_limits)
        state.take(ranks, compression.solution(factors))
        if before.solution is not None and before.ranks == state.ranks:
            change = compression.change(before.solution, factors)
    state.curves, state.limits = curves, rule.widen(state.limits, curves)
    state.changes = [*state.changes, float(change)]
    _extend(compressor, rule, state, compression, factors, step)
    state.error = _remaining_error(change, before.residual, state.residual)
    state.converged = bool(
        sharp
        and not pilot
        and state.error <= compressor.settings.tolerance
        and state.limits == before.limits
        and all(map(rule.is_settled, before.curves, curves))
    )


def _remaining_error(change: float, earlier_residual: float, residual: float) -> float:
    """The sum of all further changes, if they shrink as the residual just did.

    A change measures the error of the sweep before it, so the rate of the changes themselves would
    be known one read later.
    """
    rate = np.clip(residual / earlier_residual if earlier_residual > 0 else 1, *_BELIEVABLE_RATES)
    return float(change * rate / (1 - rate))


def _extend(
    compressor: Compressor[Solution],
    rule: RankRule,
    state: State[Solution],
    compression: Compression[Solution] | None,
    factors: Factors | None,
    step: int,
) -> None:
    """Choose the bases of the next sweep, making up with random columns for what is not known."""
    earlier, state.bases, residuals = state.bases, [], []
    for study, depth in enumerate(rule.depths(state.limits)):
        length, rank = compressor.basis_length(study), depth
        if factors is not None:
            rank = factors.shared.shape[1] + factors.specific[study].shape[1]
        # JIC looks as far as `depth`, but only the factors themselves must be sharp.
        width = min(max(depth, min(rank, depth) + OVERSAMPLING), length)
        known, others = np.zeros((length, 0)), list[Array]()
        if compression is not None:
            known, others = compression.directions(study, width, factors)
            if factors is not None:
                span = compression.span(study, earlier[study])
                residuals.append(share_outside(np.hstack([known[:, :rank], *others]), span))
        random = generator(compressor.settings.seed, Purpose.SOLVER, step, study)
        guessed = random.standard_normal((length, width - known.shape[1]))
        state.bases.append(compressor.basis(study, [known, guessed, *others], compression))
    state.residual = max(residuals, default=np.nan)
