"""From singular vectors to programs.

The loadings V A should have heavy tails, and the scores T A⁻ᵀ should be uncorrelated within each
study. Either wish alone leaves some programs mixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from blast_dask.linalg.dense import Array
from blast_dask.linalg.varimax import varimax
from blast_dask.sizes import SIZES

# The loadings are taken to follow Student's t with 4 degrees of freedom.
_TAIL_WEIGHT, _TAIL_SCALE = 2.5, 3.0
_START_STEPS = 30
_STEPS_PER_ROUND = 25
_SETTLED_STEP, _ROUGH_STEP = 1e-4, 0.05
_LEAST_CURVATURE = 0.05


@dataclass(frozen=True)
class Criterion:
    """The function f(A) that the rotation minimises, for one gene.

    Attributes
    ----------
    axes, gene_shares
        Rows of V, and the share of all genes that each stands for.
    moments, study_weights
        The upper triangle of each study's C, as a row, and its w n / p.
    """

    axes: Array
    gene_shares: Array
    moments: Array
    study_weights: Array

    @classmethod
    def of(
        cls, axes: Array, gene_shares: Array, score_grams: Array, sizes: Array, genes: int
    ) -> "Criterion":
        moments = score_grams / sizes[:, None, None] + np.eye(axes.shape[1]) / genes
        moments = moments[:, *np.triu_indices(axes.shape[1])]
        # With more samples than genes, a slight correlation would otherwise split a program.
        weight = min(1, genes / sizes.sum())
        return cls(axes, gene_shares, moments, weight * sizes / genes)

    def value_and_gradient(self, rotation: Array) -> tuple[float, Array]:
        loadings, dual = self.axes @ rotation, np.linalg.inv(rotation).T
        spread = loadings * loadings
        spread += _TAIL_SCALE
        loadings /= spread
        loadings *= self.gene_shares[:, None]
        value = _TAIL_WEIGHT * (self.gene_shares @ np.log(spread, out=spread)).sum()
        gradient = 2 * _TAIL_WEIGHT * (self.axes.T @ loadings)
        volume = self.study_weights.sum() - 1
        variances = self._score_variances(dual)
        value += volume * np.linalg.slogdet(rotation)[1]
        value += (self.study_weights @ np.log(variances)).sum() / 2
        first, second = np.triu_indices(len(dual))
        weighted = np.empty((len(dual),) * 3)
        triangles = self.moments.T @ (self.study_weights[:, None] / variances)
        weighted[first, second] = weighted[second, first] = triangles
        by_dual = np.einsum("lmk,mk->lk", weighted, dual)
        return float(value), gradient + volume * dual - dual @ by_dual.T @ dual

    def curvatures(self, rotation: Array) -> Array:
        """Roughly the second derivative of f(A (I + E)) in each entry of E."""
        squares = (self.axes @ rotation) ** 2
        tails = 2 * _TAIL_WEIGHT * (_TAIL_SCALE - squares) / (_TAIL_SCALE + squares) ** 2
        variances = self._score_variances(np.linalg.inv(rotation).T)
        by_scores = (self.study_weights[:, None] / variances).T @ variances
        np.fill_diagonal(by_scores, 1)
        by_loadings = (squares * self.gene_shares[:, None]).T @ tails
        return np.maximum(by_loadings + by_scores, _LEAST_CURVATURE)

    def _score_variances(self, dual: Array) -> Array:
        """The diagonal of B'CB for each study, as one product."""
        first, second = np.triu_indices(len(dual))
        pairs = dual[first] * dual[second] * np.where(first == second, 1, 2)[:, None]
        return np.asarray(self.moments @ pairs)


def find_rotation(criterion: Criterion, rough: bool = False) -> tuple[Array, bool]:
    """The matrix A, by L-BFGS from the varimax rotation, and whether it has settled.

    Programs differ in variance a thousandfold, which would stall plain L-BFGS. So it runs in
    rounds, each in coordinates that are scaled by the curvature at its start.
    """
    rotation = varimax(criterion.axes, criterion.gene_shares, _START_STEPS)
    for _ in range(SIZES.most_rotation_rounds):
        step = _round(criterion, rotation)
        rotation = rotation + rotation @ step
        if np.abs(step).max() < (_ROUGH_STEP if rough else _SETTLED_STEP):
            return rotation, True
    return rotation, False


def _round(criterion: Criterion, rotation: Array) -> Array:
    units = criterion.curvatures(rotation) ** -0.5

    def objective(flat: Array) -> tuple[float, Array]:
        value, gradient = criterion.value_and_gradient(
            rotation + rotation @ (units * flat.reshape(rotation.shape))
        )
        return value, (units * (rotation.T @ gradient)).ravel()

    options = {"maxiter": _STEPS_PER_ROUND, "ftol": 1e-13, "gtol": 1e-6}
    found = minimize(
        objective, np.zeros(rotation.size), jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(units * found.x.reshape(rotation.shape))
