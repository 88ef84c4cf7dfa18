"""The exact solver: ranks and factors from Gram matrices, which lose nothing of the data."""

from blast_dask.model.linalg import Overflow
from blast_dask.model.projection_averaging import find_factors
from blast_dask.model.ranks import RankRule
from blast_dask.solvers.interface import Compression, Side
from blast_dask.solvers.precision import needs_double, use_double
from blast_dask.solvers.state import Solution, State


def solve_exactly(
    side: Side[Solution], rule: RankRule, state: State[Solution]
) -> tuple[State[Solution], Compression[Solution]]:
    """One read for the Gram matrices, and for wide data one more for JIC."""
    while True:
        try:
            compression = side.compress_exactly(state.dtype)
        except Overflow:
            use_double(state)
            continue
        while not needs_double(compression, rule, state):
            state.curves = compression.curves(state.limits)
            wider = rule.widen(state.limits, state.curves)
            if wider == state.limits:
                ranks = rule.choose(compression.studies, state.limits, state.curves)
                factors = find_factors(compression.studies, ranks.axes, ranks.specific)
                state.take(ranks, compression.solution(factors))
                state.converged = True
                return state, compression
            state.limits = wider
