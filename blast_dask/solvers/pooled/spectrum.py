"""Leading eigenpairs of a stack's Gram matrix: exactly, or by block Krylov sweeps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blast_dask.model.linalg import Matrix, leading_eigenpairs, orthonormal, share_outside
from blast_dask.model.programs.krylov import Eigenpairs, KrylovSpace
from blast_dask.solvers.pooled.stack import Stack
from blast_dask.sweeps.checkpoints import Checkpoints
from blast_dask.sweeps.task_shares import pilot_share

OVERSAMPLING = 14
MOST_SWEEPS = 30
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
        The root mean square sine by which their vectors may still turn in a sweep. Real spectra
        have no gap, so the last vectors settle late, but by then the programs have long done so.
    """

    most: int
    count: Callable[[Matrix], int]
    tolerance: float

    def is_met(self, earlier: Eigenpairs, found: Eigenpairs) -> bool:
        values, before = found.values[: self.most], earlier.values[: self.most]
        if len(values) != len(before):
            return False
        # Estimates rise towards the truth, so one that is still rising may yet come to count.
        count, hoped = self.count(values), self.count(values + 2 * np.maximum(values - before, 0))
        turned = share_outside(found.vectors[:, :count], earlier.vectors)
        return count == hoped and turned < self.tolerance


@dataclass
class Search:
    """Where the sweeps stand. `found` is None before the first."""

    space: KrylovSpace
    directions: Matrix
    found: Eigenpairs | None = None
    sweeps: int = 0
    settled: bool = False


def exact_pairs(stack: Stack, deviations: Matrix, most: int) -> Eigenpairs:
    values, vectors = leading_eigenpairs(stack.gram(deviations), most)
    return Eigenpairs(values, vectors).first(int(np.sum(values > _NUMERICAL_ZERO * values[:1])))


def first_search(
    stack: Stack, deviations: Matrix, most: int, random: np.random.Generator
) -> Search:
    """From random directions, turned the right way on some of the slabs if that saves reads."""
    directions = random.standard_normal((stack.side, min(most + OVERSAMPLING, stack.side)))
    for step in range(PILOT_SWEEPS * (pilot_share(stack.sweeper.cuts) > 0)):
        block = orthonormal([directions])
        directions = stack.times(f"Warm start ({step + 1})", deviations, block, pilot=True)
    return Search(KrylovSpace.empty(stack.side), directions)


def whitened_search(stack: Stack, plain: Search, deviations: Matrix) -> Search:
    """Going on from a search that did not divide the genes."""
    assert plain.found is not None
    directions, space = stack.whitened_start(plain.found, plain.space, deviations)
    known = space.estimates(directions.shape[1]) if space.basis.size else None
    return Search(space, directions, known)


def settle(
    label: str,
    stack: Stack,
    deviations: Matrix,
    aim: Aim,
    start: Callable[[], Search],
    checkpoints: Checkpoints,
) -> Search:
    """Sweep until the aim is met, from the last checkpoint or else from the start."""
    search: Search = checkpoints.load(label) or start()
    width = search.directions.shape[1]
    while not search.settled and search.sweeps < MOST_SWEEPS:
        space, sweeps = search.space.with_room_for(width), search.sweeps + 1
        block = space.beyond(search.directions)
        if block.size:
            space = space.extended(
                block, stack.times(f"{label} ({sweeps})", deviations, block, False)
            )
        found = space.estimates(width)
        is_whole = space.basis.shape[1] == stack.side
        settled = is_whole or (search.found is not None and aim.is_met(search.found, found))
        search = Search(space, found.vectors, found, sweeps, settled)
        checkpoints.save(label, search)
    return search
