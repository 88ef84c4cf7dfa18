"""Reading a bounded sample of the studies, on which a fit's settings are chosen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from blast_dask.engine.sweeps.slabs import Share, Slabs, Slicing, map_slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, joined
from blast_dask.linalg.standardize import NotFinite
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.statistics.design import Covariates

# The size of the sample, for each group of studies.
SAMPLED_GENES, _MOST_ROWS, _MOST_ROWS_OF_A_STUDY = 2000, 3000, 600
# A sample comes from slabs that are evenly spread, in case the data are sorted.
_FEWEST_SLABS_OF_SAMPLES, _FEWEST_SLABS_OF_GENES = 8, 4
_FEWEST_IN_A_GROUP, _MOST_IN_A_GROUP = 12, 60
_SMALLEST_OWN_SHARE = 1e-6


@dataclass(frozen=True)
class _Wanted:
    """The rows and the genes of one study that its sample has, and the slabs that hold them."""

    study: int
    rows: Array
    genes: Array
    slabs: list[int]


def study_groups(sizes: Sequence[int], seed: int = 0) -> list[list[int]]:
    """Deal the studies at random into groups that are each sampled and compared together."""
    rows = sum(min(size, _MOST_ROWS_OF_A_STUDY) for size in sizes)
    count = min(math.ceil(rows / _MOST_ROWS), math.ceil(len(sizes) / _FEWEST_IN_A_GROUP))
    count = max(count, math.ceil(len(sizes) / _MOST_IN_A_GROUP))
    order = generator(seed, Purpose.HELD_OUT, 0).permutation(len(sizes))
    return [sorted(group.tolist()) for group in np.array_split(order, count)]


def sampled_sizes(sizes: Sequence[int]) -> list[int]:
    """How many samples are taken from each study of a group. Small studies are taken whole."""
    most = _MOST_ROWS_OF_A_STUDY
    while sum(min(size, most) for size in sizes) > _MOST_ROWS and most > _MOST_IN_A_GROUP:
        most -= 10
    return [min(size, most) for size in sizes]


def sampled_slabs(slicing: Slicing) -> list[int]:
    """The positions of the slabs that a sample is taken from."""
    count, enough = len(slicing.spans), SAMPLED_GENES if slicing.axis else _MOST_ROWS
    fewest = _FEWEST_SLABS_OF_GENES if slicing.axis else _FEWEST_SLABS_OF_SAMPLES
    taken = min(count, max(fewest, math.ceil(enough / slicing.length)))
    return [(2 * index + 1) * count // (2 * taken) for index in range(taken)]


def read_samples(sweeper: Sweeper, group: Sequence[int], seed: int) -> list[Array]:
    """Some samples by some genes of each of these studies, cleaned as the solvers see them."""
    studies, slicings = sweeper.studies, sweeper.slicings
    slicings = [slicings[0].only(s) if sweeper.is_wide else slicings[s] for s in group]
    sizes, wanted, shares = sampled_sizes([studies.sizes[study] for study in group]), [], []
    for index, (study, slicing, size) in enumerate(zip(group, slicings, sizes, strict=True)):
        slabs = sampled_slabs(slicing)
        offered = [np.arange(length) for length in slicing.arrays[0].shape]
        offered[slicing.axis] = np.r_[tuple(slicing.spans[slab] for slab in slabs)]
        rows = _some(offered[0], size, generator(seed, Purpose.HELD_OUT, 2, study))
        genes = _some(offered[1], SAMPLED_GENES, generator(seed, Purpose.HELD_OUT, 3))
        wanted.append(_Wanted(study, rows, genes, slabs))
        # All that a task needs of a lazy array is made before it starts.
        parts = [[slab] for slab in slabs] if slicing.is_lazy else [slabs]
        shares += [Share(index, part) for part in parts]
    kernel = partial(_read, studies.dtype, dict(enumerate(wanted)))
    with sweeper.naming_bad_values():
        pieces = map_slabs(sweeper.executor, "Reading a sample", kernel, slicings, shares)
    samples = []
    for index, each in enumerate(wanted):
        own = [piece for (i, _), piece in zip(shares, pieces, strict=True) if i == index]
        values = joined(own, slicings[index].axis)
        member = studies.members[each.study]
        if member.covariates is not None and member.covariate_count:
            values = _independent_rows(values, member.covariates, each.rows)
        samples.append(values)
    return samples


def _some(offered: Array, count: int, random: np.random.Generator) -> Array:
    return np.sort(random.permutation(offered)[:count])


def _read(dtype: str, wanted: Mapping[int, _Wanted], slabs: Slabs) -> Array:
    slabs.dtype, own, pieces = dtype, wanted[slabs.slicing], []
    for span, (block,) in slabs:
        places = [own.rows, own.genes]
        along, across = places[slabs.axis], places[1 - slabs.axis]
        places[slabs.axis] = along = along[(span.start <= along) & (along < span.stop)]
        piece = block.take(along - span.start, slabs.axis).take(across, 1 - slabs.axis)
        pieces.append(piece)
        if not np.isfinite(piece).all():
            i, j = np.argwhere(~np.isfinite(piece))[0]
            raise NotFinite(own.study, int(places[0][i]), int(places[1][j]), float(piece[i, j]))
    return np.concatenate(pieces, slabs.axis)


def _independent_rows(residuals: Array, covariates: Covariates, rows: Array) -> Array:
    """Uncorrelated rows, from these rows of a study's residuals on its covariates.

    Residuals are tied to each other: with a covariate for the patient, one of a pair is minus the
    other. Holding out one of them would then hide nothing.
    """
    correlation = np.eye(len(rows))
    if (levels := covariates.levels) is None:
        basis = covariates.basis[rows] / math.sqrt(len(covariates.basis))
    else:
        basis, codes = np.linalg.qr(levels.centred(covariates.coded))[0][rows], levels.codes[rows]
        correlation -= (codes[:, None] == codes) / levels.sizes[codes]
    factor, order, rank, _ = dpstrf(correlation - basis @ basis.T, tol=_SMALLEST_OWN_SHARE)
    kept = residuals[order[:rank] - 1]
    return np.asarray(solve_triangular(factor[:rank, :rank], kept, "T"), residuals.dtype)
