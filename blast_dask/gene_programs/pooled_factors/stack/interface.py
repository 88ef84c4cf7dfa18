"""All studies, centred and scaled, as one matrix Y that is known through sweeps."""

from abc import ABC, abstractmethod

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
        """The number of rows of G."""

    @abstractmethod
    def moments(self) -> list[Moments]:
        """Each study's centre, scale and sum of squares. The other methods need this first."""

    @abstractmethod
    def gram(self, deviations: Array) -> Array: ...

    @abstractmethod
    def times(self, label: str, deviations: Array, block: Array, pilot: bool) -> Array:
        """G times a block; in a pilot, an estimate from some of the slabs."""

    @abstractmethod
    def whitened_start(
        self, found: Eigenpairs, space: Krylov, deviations: Array
    ) -> tuple[Array, Krylov]:
        """Directions to try first, and what still holds of a space, once genes are divided."""

    @abstractmethod
    def projections(self, label: str, deviations: Array, found: Eigenpairs) -> Array:
        """The right singular vectors times the singular values, as genes by components."""

    @abstractmethod
    def sample_projections(self, deviations: Array, found: Eigenpairs) -> list[Array]:
        """For each study, its rows of the left singular vectors times the singular values."""

    @abstractmethod
    def scores(self, weights: Array) -> list[Array]:
        """Each study times a matrix with a row for each gene."""

    @abstractmethod
    def evidence(self, deviations: Array, fit: CrossFit, table: Array) -> list[Evidence]:
        """Each study's, with its sequencing depth projected out where that is known."""

    def depths(self) -> list[Array]:
        members = self.sweeper.studies.members
        return [depth_basis(m.library_sizes, len(m.obs)).astype(self.dtype) for m in members]
