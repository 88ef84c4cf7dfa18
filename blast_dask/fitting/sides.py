"""What the solvers ask of a way to sweep the data. `wide` and `tall` provide it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blast_dask.fitting.data import StudyData
from blast_dask.fitting.output import Output
from blast_dask.fitting.settings import Settings
from blast_dask.model.compressed import CompressedStudies
from blast_dask.model.factors import Factors
from blast_dask.model.linalg import Matrix
from blast_dask.model.posterior import Design
from blast_dask.model.ranks import Ranks

# In float32, a squared singular value this far below the first keeps about three digits.
_WIDEST_SINGLE_RANGE = 1e4
_SMALLEST_SINGLE = 1e-20


class Overflow(ArithmeticError):
    """Products of the data do not fit the floating-point type."""


class Compression(ABC):
    """The studies as one sweep saw them."""

    studies: CompressedStudies

    @abstractmethod
    def curves(self, limits: Sequence[int]) -> list[Matrix]:
        """JIC of each study, up to its limit."""

    @abstractmethod
    def solution(self, factors: Factors) -> dict[str, Any]:
        """The factors in a form that outlives this compression."""

    @abstractmethod
    def change(self, previous: dict[str, Any], factors: Factors) -> float:
        """The largest relative change of a low-rank covariance since a solution of equal ranks."""

    @abstractmethod
    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Matrix, list[Matrix]]:
        """Better singular vectors, at most `width`, and what else the next basis should hold."""

    @abstractmethod
    def span(self, study: int, basis: Matrix) -> Matrix:
        """Orthonormal columns for the directions that a basis reaches."""

    def too_coarse(self, depths: Sequence[int]) -> bool:
        """Whether float32 products have lost digits that the fit needs."""
        for study, depth in enumerate(depths):
            values = self.studies.spectrum(study, depth)[0]
            if len(values) < depth:
                return True
            if depth and values[-1] < max(values[0] / _WIDEST_SINGLE_RANGE, _SMALLEST_SINGLE):
                return True
        return False


class Side(ABC):
    """One way to sweep the data: over blocks of genes, or over blocks of samples."""

    def __init__(self, data: StudyData, settings: Settings) -> None:
        self.data, self.settings = data, settings
        self.sizes, self.genes = data.studies.sizes, len(data.studies.genes)
        self.whitening: Matrix | None = None

    @abstractmethod
    def basis_length(self, study: int) -> int: ...

    @abstractmethod
    def basis(self, study: int, blocks: Sequence[Matrix], compression: Any) -> Matrix:
        """A basis for the next sweep that spans these columns, in their order."""

    @abstractmethod
    def compress_exactly(self, dtype: str) -> Compression: ...

    @abstractmethod
    def compress(self, state: "State", label: str, pilot: bool) -> Compression: ...

    @abstractmethod
    def scores(self, solution: dict[str, Any], dtype: str) -> dict[str, Any]:
        """The solution with ``shared_scores`` and ``specific_scores``, in their final signs."""

    @abstractmethod
    def variances(self, solution: dict[str, Any], design: Design, dtype: str) -> Matrix:
        """For each gene, its mean square before (row 0) and after (row 1) the factors."""

    @abstractmethod
    def reweight(self, solution: dict[str, Any], design: Design, dtype: str) -> dict[str, Any]:
        """The solution whose scores weigh each gene by its precision in their own study."""

    @abstractmethod
    def write_statistics(
        self, solution: dict[str, Any], design: Design, dtype: str, output: Output
    ) -> dict[str, Any]:
        """Write each study's statistics, centre and scale, and return the totals over genes."""


@dataclass
class State:
    """Where a solver stands. It holds only what a checkpoint can.

    `residual` is how far the last sweep's directions lay outside its bases, and `error` the
    estimate of what further sweeps would change.
    """

    dtype: str
    limits: list[int]
    bases: list[Matrix] = field(default_factory=list)
    solution: dict[str, Any] = field(default_factory=dict)
    ranks: list[int] = field(default_factory=list)
    curves: list[Matrix] = field(default_factory=list)
    spectrum: Matrix = field(default_factory=lambda: np.zeros(0))
    changes: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    residual: float = np.nan
    error: float = np.nan
    converged: bool = False

    def take(self, compression: Compression, ranks: Ranks, factors: Factors) -> None:
        self.solution = compression.solution(factors)
        self.ranks = [ranks.shared, *ranks.specific]
        self.spectrum, self.warnings = ranks.spectrum, ranks.warnings

    def restarted(self) -> "State":
        """The warm start for a fit of the same data with other weights."""
        return State(self.dtype, self.limits, self.bases, self.solution)
