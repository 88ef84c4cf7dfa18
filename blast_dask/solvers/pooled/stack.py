"""All studies, centred and scaled, as one matrix Y that is known through sweeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.programs.krylov import Eigenpairs, KrylovSpace
from blast_dask.model.standardize import Moments
from blast_dask.sweeps.sweeper import Sweeper


@dataclass(frozen=True)
class Evidence:
    """What each study says about whitened loadings L, as studies by programs.

    With R the study's residual and X its scores, its evidence for a program is o = R'X + ‖X‖² L.
    These are ‖o‖² and o'L.
    """

    squares: Matrix
    overlaps: Matrix


def own_evidence(products: Matrix, scores: Matrix, loadings: Matrix) -> Matrix:
    """The o of `Evidence` for some genes and samples, from their whitened Y'X."""
    gram = scores.T @ scores
    return np.asarray(products - loadings @ (gram - np.diag(np.diag(gram))))


def evidence_sums(own: Matrix, loadings: Matrix) -> Evidence:
    own = own.astype(float)
    return Evidence(row_norms(own.T), np.einsum("jk,jk->k", own, loadings))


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
    def gram(self, deviations: Matrix) -> Matrix: ...

    @abstractmethod
    def times(self, label: str, deviations: Matrix, block: Matrix, pilot: bool) -> Matrix:
        """G times a block; in a pilot, an estimate from some of the slabs."""

    @abstractmethod
    def whitened_start(
        self, found: Eigenpairs, space: KrylovSpace, deviations: Matrix
    ) -> tuple[Matrix, KrylovSpace]:
        """Directions to try first, and what still holds of a space, once genes are divided."""

    @abstractmethod
    def projections(self, label: str, deviations: Matrix, found: Eigenpairs) -> Matrix:
        """The right singular vectors times the singular values, as genes by components."""

    @abstractmethod
    def sample_projections(self, deviations: Matrix, found: Eigenpairs) -> list[Matrix]:
        """For each study, its rows of the left singular vectors times the singular values."""

    @abstractmethod
    def scores(self, weights: Matrix) -> list[Matrix]:
        """Each study times a matrix with a row for each gene."""

    @abstractmethod
    def evidence(self, deviations: Matrix, scores: list[Matrix], loadings: Matrix) -> Evidence: ...
