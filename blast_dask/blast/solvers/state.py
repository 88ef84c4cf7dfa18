"""What the solvers have found so far. All of it can be saved in a checkpoint."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from blast_dask.blast.mathematics.conjugate import Design
from blast_dask.blast.mathematics.ranks import Ranks
from blast_dask.blast.settings import FitSettings
from blast_dask.linalg.dense import Array

# The factors, in the form that suits wide or tall data.
Solution = TypeVar("Solution")


@dataclass(frozen=True)
class Scores:
    """Each study's shared scores M and specific scores F, as samples by factors."""

    shared: list[Array]
    specific: list[Array]

    def design(self, settings: FitSettings) -> Design:
        ranks = [scores.shape[1] for scores in self.specific]
        return Design.of(self.shared, ranks, settings.center, settings.reweights)


@dataclass(frozen=True)
class Scored(Generic[Solution]):
    """A solution and its scores, in their final signs. `dtype` is precise enough for the data."""

    solution: Solution
    scores: Scores
    dtype: str


@dataclass
class State(Generic[Solution]):
    """Where a solver stands.

    Attributes
    ----------
    limits, curves
        For each study, the largest rank searched, and JIC up to there.
    bases
        For each study, the directions that the next sweep will keep.
    ranks, spectrum
        The shared rank and then the specific ones, and the eigenvalues of the mean projector.
    changes, residual, error
        How much each sweep changed the fit, how far the last one's directions lay outside its
        bases, and the estimate of what further sweeps would change.
    """

    dtype: str
    limits: list[int]
    bases: list[Array] = field(default_factory=list)
    solution: Solution | None = None
    ranks: list[int] = field(default_factory=list)
    curves: list[Array] = field(default_factory=list)
    spectrum: Array = field(default_factory=lambda: np.zeros(0))
    changes: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    residual: float = np.nan
    error: float = np.nan
    converged: bool = False

    def take(self, ranks: Ranks, solution: Solution) -> None:
        self.solution, self.ranks = solution, [ranks.shared, *ranks.specific]
        self.spectrum, self.warnings = ranks.spectrum, ranks.warnings

    def restarted(self) -> "State[Solution]":
        """The warm start for a fit of the same data with other weights."""
        return State(self.dtype, self.limits, self.bases, self.solution)
