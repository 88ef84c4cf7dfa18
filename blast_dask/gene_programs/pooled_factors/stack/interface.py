"""All studies, centred and scaled, as one matrix Y that is known through sweeps."""

from abc import ABC, abstractmethod
from functools import cached_property

from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.gene_programs.pooled_factors.mathematics.cross_fitting import CrossFit, Evidence
from blast_dask.linalg.dense import Array
from blast_dask.linalg.krylov import Eigenpairs, Krylov
from blast_dask.linalg.standardize import Moments
from blast_dask.statistics.depth import depth_basis


class Stack(ABC):
    """G is the Gram matrix of the shorter side of Y, with each gene divided by `deviations`."""

    def __init__(self, sweeper: Sweeper, scale: bool) -> None:
        self.sweeper, self.scale = sweeper, scale
        self.sizes, self.genes = sweeper.studies.sizes, len(sweeper.studies.genes)
        # Unscaled genes can differ by more than float32 products hold.
        self.dtype = sweeper.studies.dtype if scale else "float64"

    @property
    @abstractmethod
    def side(self) -> int:
        """G has so many rows."""

    def moments(self) -> list[Moments]:
        """Return each study's centre, scale and sum of squares."""
        return [Moments(*study) for study in self._saved_moments]

    @cached_property
    def _saved_moments(self) -> Array:
        return self.sweeper.checkpoints.remember("moments", self._read_moments)

    @abstractmethod
    def _read_moments(self) -> Array:
        """Return them as studies by moments by genes."""

    @abstractmethod
    def gram(self, deviations: Array) -> Array: ...

    @abstractmethod
    def times(self, label: str, deviations: Array, block: Array, pilot: bool) -> Array:
        """Multiply a block by G, or in a pilot by an estimate from some of the slabs."""

    @abstractmethod
    def whitened_start(
        self, found: Eigenpairs, space: Krylov, deviations: Array
    ) -> tuple[Array, Krylov]:
        """Return directions to try, and what still holds of a space, once genes are divided."""

    @abstractmethod
    def projections(self, label: str, deviations: Array, found: Eigenpairs) -> Array:
        """Return the right singular vectors times the singular values, as genes by components."""

    @abstractmethod
    def sample_projections(self, deviations: Array, found: Eigenpairs) -> list[Array]:
        """Return each study's rows of the left singular vectors times the singular values."""

    @abstractmethod
    def scores(self, weights: Array) -> list[Array]:
        """Multiply each study by a matrix with a row for each gene."""

    @abstractmethod
    def evidence(self, deviations: Array, fit: CrossFit, table: Array) -> list[Evidence]:
        """Return each study's, with its sequencing depth projected out where that is known."""

    def depths(self) -> list[Array]:
        members = self.sweeper.studies.members
        return [depth_basis(m.library_sizes, len(m.obs)).astype(self.dtype) for m in members]
