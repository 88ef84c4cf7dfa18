"""Programs that small studies share, and that larger ones would drown in their noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.subspace import Subspace, find_subspace, measured
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.krylov import Eigenpairs

# Studies of at most half the largest's size are looked at alone if they hold at most this share.
_HIDDEN_SHARE = 1 / 3
# A direction is new if the known programs leave more than this share of it.
_NEW_SHARE = 0.5


def small_groups(sizes: Sequence[int]) -> Iterator[Array]:
    """Yield marks for ever smaller studies, of which there are two or more."""
    samples = np.array(sizes)
    marks, pooled = np.ones(len(samples), bool), samples.sum()
    while (marks := samples <= samples[marks].max() / 2).sum() >= 2:
        if samples[marks].sum() <= _HIDDEN_SHARE * pooled:
            pooled = samples[marks].sum()
            yield marks


def with_small_studies(
    stack: Stack, subspace: Subspace, settings: ProgramSettings, solver: str, forced: int = 0
) -> Subspace:
    """Add the axes that only the small studies show, or so many of them if that is `forced`."""
    groups, sweeper = list(small_groups(stack.sizes)), stack.sweeper
    room = forced or settings.max_count - len(subspace.found.values)
    if not groups or not room:
        return subspace
    known = stack.projections("Known programs", subspace.deviations, subspace.found)
    added = Eigenpairs(np.zeros(0), known[:, :0])
    for number, marks in enumerate(groups):
        rows = [
            np.arange(size if mark else 0) for size, mark in zip(stack.sizes, marks, strict=True)
        ]
        small = sweeper.of_samples(rows, sweeper.checkpoints / f"small studies {number}")
        axes = np.hstack([known, added.vectors])
        new = _new_axes(type(stack)(small, stack.scale), subspace, axes, settings, solver, forced)
        added = Eigenpairs(np.r_[added.values, new.values], np.hstack([added.vectors, new.vectors]))
    return replace(subspace, added=added.first(room))


def _new_axes(
    small: Stack, whole: Subspace, known: Array, settings: ProgramSettings, solver: str, forced: int
) -> Eigenpairs:
    """The small studies get their own noise levels, since the large ones set those of the pool."""
    squares, shape = measured(small)
    count = min(known.shape[1] + forced, shape.most_programs) if forced else None
    own = find_subspace(small, shape, squares, replace(settings, count=count), solver)
    signal = small.projections("Small studies", own.deviations, own.found)
    units = (own.deviations / whole.deviations)[:, None]
    basis = np.linalg.qr(known / units)[0]
    left, values, right = np.linalg.svd(signal - basis @ (basis.T @ signal), full_matrices=False)
    # The rest of a known program, whose loadings differ a little here, is no new one.
    is_new = values**2 > _NEW_SHARE * squared_norms(right @ signal.T)
    is_new[forced or shape.count_above_noise(values**2) :] = False
    axes = np.linalg.qr(np.hstack([known, left[:, is_new] * units]))[0]
    return Eigenpairs(values[is_new] ** 2, axes[:, known.shape[1] :])
