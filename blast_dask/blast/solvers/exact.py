"""The exact solver: ranks and factors from Gram matrices, which lose nothing of the data."""

from collections.abc import Sequence
from operator import call

from blast_dask.blast.mathematics.compressed import CompressedStudies
from blast_dask.blast.mathematics.projection_averaging import find_factors
from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.blast.solvers.interface import Compressor, needs_double, use_double
from blast_dask.blast.solvers.state import Solution, State
from blast_dask.engine.graphs.execution import Executor
from blast_dask.linalg.dense import Overflow, leading_eigenpairs
from blast_dask.sizes import SIZES


def solve_exactly(
    compressor: Compressor[Solution], rule: RankRule, state: State[Solution]
) -> State[Solution]:
    """Read the data once for the Gram matrices, and wide data once more for JIC."""
    executor = compressor.sweeper.executor
    while True:
        try:
            compression = compressor.compress_exactly(state.dtype)
        except Overflow:
            use_double(state)
            continue
        _find_spectra(compression.studies, rule.depths(state.limits), executor)
        while not needs_double(compression, rule, state):
            state.curves = compression.curves(state.limits)
            wider = rule.widen(state.limits, state.curves)
            if wider == state.limits:
                ranks = rule.choose(compression.studies, state.limits, state.curves)
                factors = find_factors(
                    compression.studies, ranks.axes, ranks.specific, ranks.score_limits
                )
                state.take(ranks, compression.solution(factors))
                state.converged = True
                return state
            state.limits = wider
            _find_spectra(compression.studies, rule.depths(wider), executor)


def _find_spectra(studies: CompressedStudies, depths: Sequence[int], executor: Executor) -> None:
    """Find each large study's spectrum in a task. A small one's is found when it is asked for."""
    sizes = [rows.stop - rows.start for rows in studies.rows]
    wanted = [
        (study, depth)
        for study, depth in enumerate(depths)
        if sizes[study] >= SIZES.smallest_sent_gram and not studies.has_spectrum(study, depth)
    ]
    jobs = [(studies.own(study), depth) for study, depth in wanted]
    found = executor.map("Singular vectors", call, jobs, leading_eigenpairs)
    for (study, depth), pairs in zip(wanted, found, strict=True):
        studies.keep_spectrum(study, depth, *pairs)
