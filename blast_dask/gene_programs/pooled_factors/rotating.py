"""Rotating the singular vectors into programs, with their scale, sign and order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from blast_dask.engine.graphs.execution import Executor
from blast_dask.gene_programs.pooled_factors.mathematics.rotation import Criterion, find_rotation
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.subspace import Subspace
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.varimax import representatives

# The rotation sees this many of the strongest genes, and as many again of the rest.
_LEADING_GENES = 10_000
_UNSETTLED = (
    "The search that tells the programs apart was still changing them when it reached its limit "
    "of steps, so some may be mixtures of others. Ask for fewer programs, with count or max_count."
)


@dataclass(frozen=True)
class Rotated:
    """This holds the whitened loadings L = V A, each study's scores X = T B, and B = A⁻ᵀ."""

    loadings: Array
    scores: list[Array]
    dual: Array
    settled: bool = True

    @property
    def warnings(self) -> list[str]:
        return [] if self.settled else [_UNSETTLED]

    @cached_property
    def score_grams(self) -> list[Array]:
        """These are each study's X'X."""
        return [each.T.astype(float) @ each for each in self.scores]


@dataclass(frozen=True)
class Unrotated:
    """This holds the axes V, each study's scores T, the sum of T'T, and what rotates them."""

    axes: Array
    scores: list[Array]
    gram: Array
    criterion: Criterion | None
    deviations: Array
    genes: int

    @classmethod
    def of(cls, stack: Stack, subspace: Subspace, varies: Array) -> "Unrotated":
        deviations, found, genes = subspace.deviations, subspace.found, int(varies.sum())
        if not subspace.values.size:
            scores = [np.zeros((size, 0)) for size in stack.sizes]
            return cls(np.zeros((stack.genes, 0)), scores, np.zeros((0, 0)), None, deviations, 0)
        axes = stack.projections("Loadings", deviations, found)
        axes *= np.sqrt(genes / found.values)
        scores = stack.sample_projections(deviations, found)
        if subspace.added is not None and subspace.added.values.size:
            axes = np.hstack([axes, subspace.added.vectors * math.sqrt(genes)])
            added = stack.scores(subspace.added.vectors / deviations[:, None])
            scores = [np.hstack(pair) for pair in zip(scores, added, strict=True)]
        grams = np.array([each.T.astype(float) @ each for each in scores]) / genes
        rows, shares = representatives(squared_norms(axes)[varies], _LEADING_GENES)
        rows = np.flatnonzero(varies)[rows]
        criterion = Criterion.of(axes[rows], shares, grams, np.array(stack.sizes), genes)
        return cls(axes, scores, grams.sum(axis=0), criterion, deviations, genes)


def rotate_subspace(stack: Stack, subspace: Subspace, varies: Array) -> Rotated:
    """The scores have a mean square of 1, and the loadings their longer tail on the right."""
    return rotate_each([Unrotated.of(stack, subspace, varies)], stack.sweeper.executor)[0]


def rotate_each(
    problems: Sequence[Unrotated], executor: Executor, rough: bool = False
) -> list[Rotated]:
    """Rotate them in one graph, since each takes one task."""
    criteria = [each.criterion for each in problems if each.criterion is not None]
    found = iter(executor.each("Rotation", partial(find_rotation, rough=rough), criteria))
    return [
        _rotated(each, *next(found))
        if each.criterion
        else Rotated(each.axes, each.scores, each.gram)
        for each in problems
    ]


def _rotated(problem: Unrotated, rotation: Array, settled: bool) -> Rotated:
    axes, scores = problem.axes, problem.scores
    deviations, genes = problem.deviations, problem.genes
    dual, samples = np.linalg.inv(rotation).T, sum(map(len, scores))
    rotation = rotation * np.sqrt(np.einsum("lk,lk->k", dual, problem.gram @ dual) / samples)
    loadings = axes @ rotation
    scaled = loadings * deviations[:, None]
    order = np.argsort(-squared_norms(scaled.T), kind="stable")
    signs = np.where(np.einsum("jk,jk,jk->k", scaled, scaled, scaled) < 0, -1, 1)[order]
    dual = np.linalg.inv(rotation[:, order] * signs).T
    # In place, since with a million cells the scores are the largest thing that is held.
    for each in scores:
        each[:] = each @ (dual / math.sqrt(genes))
    return Rotated(loadings[:, order] * signs, scores, dual, settled)
