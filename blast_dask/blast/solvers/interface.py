"""What the solvers ask of a way to sweep the data, which `wide` and `tall` provide.

Products are made in float32 until that proves too coarse.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic

from blast_dask.blast.mathematics.compressed import CompressedStudies
from blast_dask.blast.mathematics.projection_averaging import Factors
from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.state import Scored, Solution, State
from blast_dask.engine.sweeps.reading import Reading
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import BlastError
from blast_dask.linalg.dense import Array

# In float32, a squared singular value this far below the first keeps about three digits.
_WIDEST_SINGLE_RANGE = 1e4
_SMALLEST_SINGLE = 1e-20

logger = logging.getLogger("blast_dask")


def is_too_coarse(values: Array, depth: int) -> bool:
    """Whether float32 has lost digits of the first `depth` of these squared singular values."""
    if len(values) < depth:
        return True
    return bool(
        depth and values[depth - 1] < max(values[0] / _WIDEST_SINGLE_RANGE, _SMALLEST_SINGLE)
    )


class Compression(ABC, Generic[Solution]):
    """The studies as one sweep saw them."""

    studies: CompressedStudies

    @abstractmethod
    def curves(self, limits: Sequence[int]) -> list[Array]:
        """JIC of each study, up to its limit."""

    @abstractmethod
    def solution(self, factors: Factors) -> Solution:
        """The factors in a form that outlives this compression."""

    @abstractmethod
    def change(self, previous: Solution, factors: Factors) -> float:
        """The largest relative change of a low-rank covariance since a solution of equal ranks."""

    @abstractmethod
    def directions(
        self, study: int, width: int, factors: Factors | None
    ) -> tuple[Array, list[Array]]:
        """Better singular vectors, at most `width`, and what else the next basis should hold."""

    @abstractmethod
    def span(self, study: int, basis: Array) -> Array:
        """Orthonormal columns for the directions that a basis reaches."""

    def too_coarse(self, depths: Sequence[int]) -> bool:
        """Whether float32 products have lost digits that the fit needs."""
        spectra = ((self.studies.spectrum(s, depth)[0], depth) for s, depth in enumerate(depths))
        return any(is_too_coarse(*each) for each in spectra)


class Compressor(ABC, Generic[Solution]):
    """Compresses the studies, in sweeps over blocks of genes or over blocks of samples."""

    def __init__(self, sweeper: Sweeper, settings: FitSettings) -> None:
        self.sweeper, self.settings = sweeper, settings
        self.sizes, self.genes = sweeper.studies.sizes, len(sweeper.studies.genes)
        # Less the degrees of freedom that covariates take.
        self.free_samples = sweeper.studies.shapes.sizes
        self.rule = settings.rank_rule(sweeper.studies.shapes)
        self.whitening: Array | None = None

    def reading(self, dtype: str) -> Reading:
        return Reading(dtype, self.settings.center, bool(self.settings.scale), self.whitening)

    @abstractmethod
    def basis_length(self, study: int) -> int: ...

    @abstractmethod
    def basis(self, study: int, blocks: Sequence[Array], compression: Any) -> Array:
        """A basis for the next sweep that spans these columns, in their order."""

    @abstractmethod
    def compress_exactly(self, dtype: str) -> Compression[Solution]: ...

    @abstractmethod
    def compress(
        self, state: State[Solution], label: str, pilot: bool
    ) -> Compression[Solution]: ...

    @abstractmethod
    def scores(self, solution: Solution, dtype: str) -> Scored[Solution]: ...

    @abstractmethod
    def variances(self, scored: Scored[Solution]) -> Array:
        """For each gene, its mean square before (row 0) and after (row 1) the factors."""

    @abstractmethod
    def reweight(self, scored: Scored[Solution]) -> Solution:
        """The solution whose scores weigh each gene by its precision in their own study."""


def needs_double(compression: Compression[Any], rule: RankRule, state: State[Any]) -> bool:
    """Whether this compression lost digits that matter. If so, the state moves to float64."""
    if state.dtype == "float64" or not compression.too_coarse(rule.depths(state.limits)):
        return False
    use_double(state)
    return True


def too_large() -> BlastError:
    return BlastError("The data are too large to square in float64. Rescale them.")


def use_double(state: State[Any]) -> None:
    if state.dtype == "float64":
        raise too_large()
    logger.info("float32 is too coarse for these data; going on in float64.")
    state.dtype = "float64"
