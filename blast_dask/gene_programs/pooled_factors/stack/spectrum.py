"""Leading eigenpairs of a stack's Gram matrix: exactly, or by block Krylov sweeps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.sweeps.task_shares import pilot_share
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.linalg.dense import Array, leading_eigenpairs, orthonormal, share_outside
from blast_dask.linalg.krylov import Eigenpairs, Krylov, Search, Step, converge

OVERSAMPLING = 14
MOST_SWEEPS = 30
PILOT_SWEEPS = 2
_NUMERICAL_ZERO = 1e-7


@dataclass(frozen=True)
class StoppingRule:
    """The sweeps stop once the eigenpairs that matter have settled.

    Attributes
    ----------
    most, count
        How many eigenvalues may matter, and how many of some given ones do.
    tolerance
        The root mean square sine by which their vectors may still rotate in a sweep. Real spectra
        have no gap, so the last vectors settle late, but by then the programs have long done so.
    """

    most: int
    count: Callable[[Array], int]
    tolerance: float

    def is_met(self, earlier: Eigenpairs, found: Eigenpairs) -> bool:
        values, before = found.values[: self.most], earlier.values[: self.most]
        if len(values) != len(before):
            return False
        # Estimates rise towards the truth, so one that is still rising may yet come to count.
        count, hoped = self.count(values), self.count(values + 2 * np.maximum(values - before, 0))
        moved = share_outside(found.vectors[:, :count], earlier.vectors)
        return count == hoped and moved < self.tolerance


@dataclass(frozen=True)
class Spectrum:
    """The sweeps found these eigenpairs, a few more than may matter, in this space."""

    found: Eigenpairs
    space: Krylov
    settled: bool


def exact_pairs(stack: Stack, deviations: Array, most: int) -> Eigenpairs:
    if most == 0:
        return Eigenpairs(np.zeros(0), np.zeros((stack.side, 0)))
    values, vectors = leading_eigenpairs(stack.gram(deviations), most)
    return Eigenpairs(values, vectors).first(int(np.sum(values > _NUMERICAL_ZERO * values[:1])))


def first_search(stack: Stack, deviations: Array, most: int, random: np.random.Generator) -> Search:
    """Start from random directions, moved the right way on some slabs if that saves reads."""
    directions = random.standard_normal((stack.side, min(most + OVERSAMPLING, stack.side)))
    for step in range(PILOT_SWEEPS * (pilot_share(stack.sweeper.slicings) > 0)):
        block = orthonormal([directions])
        directions = stack.times(f"Warm start ({step + 1})", deviations, block, pilot=True)
    return Search(Krylov.empty(stack.side), directions.T)


def whitened_search(stack: Stack, plain: Spectrum, deviations: Array) -> Search:
    """Go on from a search that did not divide the genes."""
    directions, space = stack.whitened_start(plain.found, plain.space, deviations)
    return Search(space, directions.T)


def settle(
    label: str,
    stack: Stack,
    deviations: Array,
    rule: StoppingRule,
    start: Callable[[], Search],
    checkpoints: Checkpoints,
) -> Spectrum:
    """Sweep until the rule is met, from the last checkpoint or else from the start."""
    width = min(rule.most + OVERSAMPLING, stack.side)

    def times(sweep: int, block: Array) -> Array:
        return stack.times(f"{label} ({sweep})", deviations, block.T, False).T

    def judge(earlier: Search, space: Krylov) -> Step:
        if not earlier.space.values.size:
            return Step(False)
        return Step(rule.is_met(earlier.space.estimates(width), space.estimates(width)))

    search, save = checkpoints.load(label) or start(), partial(checkpoints.save, label)
    search = converge(search, times, width, MOST_SWEEPS, judge, save=save)
    return Spectrum(search.space.estimates(width), search.space, search.settled)
