"""Turning the singular vectors into programs, with their scale, sign and order."""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import call

import numpy as np

from blast_dask.discovery.subspace import Subspace
from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.programs.rotation import Criterion, find_turn
from blast_dask.model.varimax import representatives
from blast_dask.runtime.execution import Bulky
from blast_dask.solvers.pooled.stack import Stack

# The rotation sees this many of the strongest genes, and as many again of the rest.
_LEADING_GENES = 10_000
_UNSETTLED = (
    "The search that tells the programs apart was still changing them when it reached its limit "
    "of steps, so some may be mixtures of others. Ask for fewer programs, with count or max_count."
)


@dataclass(frozen=True)
class Rotated:
    """Whitened loadings L = V A, each study's scores X = T B, and the B = A⁻ᵀ behind them."""

    loadings: Matrix
    scores: list[Matrix]
    dual: Matrix
    settled: bool = True

    @property
    def warnings(self) -> list[str]:
        return [] if self.settled else [_UNSETTLED]

    @cached_property
    def score_grams(self) -> list[Matrix]:
        """X'X of each study."""
        return [each.T.astype(float) @ each for each in self.scores]


def rotate_subspace(stack: Stack, subspace: Subspace, varies: Matrix) -> Rotated:
    """The scores have a mean square of 1, and the loadings their longer tail on the right."""
    deviations, found, genes = subspace.deviations, subspace.found, int(varies.sum())
    if not found.values.size:
        scores = [np.zeros((size, 0)) for size in stack.sizes]
        return Rotated(np.zeros((stack.genes, 0)), scores, np.zeros((0, 0)))
    axes = stack.projections("Loadings", deviations, found)
    axes *= np.sqrt(genes / found.values)
    scores = stack.sample_projections(deviations, found)
    grams = np.array([each.T.astype(float) @ each for each in scores]) / genes
    rows, shares = representatives(row_norms(axes)[varies], _LEADING_GENES)
    rows = np.flatnonzero(varies)[rows]
    criterion = Criterion.of(axes[rows], shares, grams, np.array(stack.sizes), genes)
    executor = stack.sweeper.executor
    turn, settled = executor.map("Rotation", call, [(Bulky(criterion),)], find_turn)[0]
    dual = np.linalg.inv(turn).T
    turn = turn * np.sqrt(np.einsum("lk,lk->k", dual, grams.sum(axis=0) @ dual) / sum(stack.sizes))
    loadings = axes @ turn
    scaled = loadings * deviations[:, None]
    order = np.argsort(-row_norms(scaled.T), kind="stable")
    signs = np.where(np.einsum("jk,jk,jk->k", scaled, scaled, scaled) < 0, -1, 1)[order]
    dual = np.linalg.inv(turn[:, order] * signs).T
    # In place, since with a million cells the scores are the largest thing that is held.
    for each in scores:
        each[:] = each @ (dual / math.sqrt(genes))
    return Rotated(loadings[:, order] * signs, scores, dual, settled)
