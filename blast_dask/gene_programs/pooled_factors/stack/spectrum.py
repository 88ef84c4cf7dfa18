"""Leading eigenpairs of a stack's Gram matrix: exactly, or by block Krylov sweeps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.sweeps.task_shares import pilot_share
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.linalg.dense import Array, leading_eigenpairs, orthonormal, share_outside
from blast_dask.linalg.krylov import Eigenpairs, Krylov

OVERSAMPLING = 14
MOST_SWEEPS = 30
# The search holds at most so many blocks of directions.
KEPT_BLOCKS = 4
PILOT_SWEEPS = 2
_NUMERICAL_ZERO = 1e-7


@dataclass(frozen=True)
class Aim:
    """What must have settled.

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


@dataclass
class Search:
    """Where the sweeps stand. `found` is None before the first."""

    space: Krylov
    directions: Array
    found: Eigenpairs | None = None
    sweeps: int = 0
    settled: bool = False


def exact_pairs(stack: Stack, deviations: Array, most: int) -> Eigenpairs:
    if most == 0:
        return Eigenpairs(np.zeros(0), np.zeros((stack.side, 0)))
    values, vectors = leading_eigenpairs(stack.gram(deviations), most)
    return Eigenpairs(values, vectors).first(int(np.sum(values > _NUMERICAL_ZERO * values[:1])))


def first_search(stack: Stack, deviations: Array, most: int, random: np.random.Generator) -> Search:
    """From random directions, moved the right way on some of the slabs if that saves reads."""
    directions = random.standard_normal((stack.side, min(most + OVERSAMPLING, stack.side)))
    for step in range(PILOT_SWEEPS * (pilot_share(stack.sweeper.slicings) > 0)):
        block = orthonormal([directions])
        directions = stack.times(f"Warm start ({step + 1})", deviations, block, pilot=True)
    return Search(Krylov.empty(stack.side), directions)


def whitened_search(stack: Stack, plain: Search, deviations: Array) -> Search:
    """Going on from a search that did not divide the genes."""
    assert plain.found is not None
    directions, space = stack.whitened_start(plain.found, plain.space, deviations)
    known = space.estimates(directions.shape[1]) if space.values.size else None
    return Search(space, directions, known)


def settle(
    label: str,
    stack: Stack,
    deviations: Array,
    aim: Aim,
    start: Callable[[], Search],
    checkpoints: Checkpoints,
) -> Search:
    """Sweep until the aim is met, from the last checkpoint or else from the start."""
    search: Search = checkpoints.load(label) or start()
    width = search.directions.shape[1]
    while not search.settled and search.sweeps < MOST_SWEEPS:
        space, sweeps = search.space.best((KEPT_BLOCKS - 1) * width), search.sweeps + 1
        block = space.beyond(search.directions.T)
        if block.size:
            products = stack.times(f"{label} ({sweeps})", deviations, block.T, False)
            space = space.extended(block, products.T)
        found = space.estimates(width)
        is_whole = len(space.values) == stack.side
        settled = is_whole or (search.found is not None and aim.is_met(search.found, found))
        search = Search(space, found.vectors, found, sweeps, settled)
        checkpoints.save(label, search)
    return search
