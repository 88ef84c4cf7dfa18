"""Run the planned solver on wide or tall data, and again if the fit is whitened."""

from dataclasses import dataclass
from typing import Any, Generic

from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.by_study.driver import solve_by_study
from blast_dask.blast.solvers.by_study.suitability import goes_by_study
from blast_dask.blast.solvers.exact import solve_exactly
from blast_dask.blast.solvers.interface import Compressor
from blast_dask.blast.solvers.randomized import solve_randomized
from blast_dask.blast.solvers.state import Scored, Solution, State
from blast_dask.blast.solvers.tall.driver import TallCompressor
from blast_dask.blast.solvers.wide.driver import WideCompressor
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array
from blast_dask.stages import begin_stage
from blast_dask.statistics.whitening import whitening_from


@dataclass(frozen=True)
class Solved(Generic[Solution]):
    """The ranks and factors, and the sweeps that found them."""

    compressor: Compressor[Solution]
    state: State[Solution]

    def scored(self) -> Scored[Solution]:
        assert self.state.solution is not None
        return self.compressor.scores(self.state.solution, self.state.dtype)

    def final_scores(self) -> Scored[Solution]:
        """With each study's own weights on the genes, if the settings ask for that."""
        scored = self.scored()
        if not self.compressor.settings.reweights:
            return scored
        return self.compressor.scores(self.compressor.reweight(scored), scored.dtype)


def solve(sweeper: Sweeper, settings: FitSettings, solver: str) -> Solved[Any]:
    """Find the ranks and factors."""
    compressor: Compressor[Any] = (WideCompressor if sweeper.is_wide else TallCompressor)(
        sweeper, settings
    )
    rule, checkpoints = compressor.rule, sweeper.checkpoints

    def run(stage: str, start: State[Any]) -> Solved[Any]:
        if saved := (checkpoints / stage).load("solved"):
            return Solved(compressor, saved)
        if solver == "randomized" and goes_by_study(sweeper.slicings):
            return Solved(compressor, solve_by_study(compressor, start.dtype, checkpoints / stage))
        if solver == "randomized":
            return Solved(
                compressor, solve_randomized(compressor, rule, start, checkpoints / stage)
            )
        state = solve_exactly(compressor, rule, start)
        (checkpoints / stage).save("solved", state)
        return Solved(compressor, state)

    def weigh() -> Array:
        begin_stage("Whitening")
        return whitening_from(compressor.variances(solved.scored()))

    solved = run("plain", State(sweeper.studies.dtype, rule.first_limits()))
    if settings.whiten:
        compressor.whitening = checkpoints.remember("whitening", weigh)
        solved = run("whitened", solved.state.restarted())
    return solved
