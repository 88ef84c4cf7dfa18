"""How well each program comes out again in two disjoint halves of the samples, by any method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.sizes import SIZES
from blast_dask.studies.gathering import Studies
from blast_dask.studies.study import Study

# Programs above this are far likelier than others to come out again in new studies.
RECURRING = 0.6
ONE_STUDY = "one study"
# A smaller study goes whole to one half, since each half of it would have too little to show.
_FEWEST_TO_DIVIDE = 8
# Covariates that make groups this small, such as a patient's two samples, keep each together.
_SMALL_GROUP = 5
_SPLITS, _FEW_SAMPLES, _FEW_VALUES = 3, 1000, 2**23


def recurs(programs: xr.DataTree | xr.Dataset) -> Array:
    """Mark the programs that come out again in halves of the samples, and in several studies."""
    is_of_one = [ONE_STUDY in caution for caution in programs["caution"].to_numpy()]
    return np.asarray((programs["recurrence"].to_numpy() > RECURRING) & ~np.array(is_of_one, bool))


def split_count(studies: Studies) -> int:
    """Among few samples, one split into halves is much of a lottery, and several cost little."""
    samples = sum(studies.sizes)
    return _SPLITS if samples <= _FEW_SAMPLES and samples * len(studies.genes) <= _FEW_VALUES else 1


def open_halves(sweeper: Sweeper, keys: Sequence[Array], seed: int) -> list[Sweeper]:
    """Return sweepers over each split's two halves, or none if the samples are too few for that."""
    splits = range(split_count(sweeper.studies))
    halves = [
        half for at in splits for half in sample_halves(sweeper.studies.members, keys, seed, at)
    ]
    if not all(any(map(len, rows)) for rows in halves):
        return []
    return [
        sweeper.of_samples(rows, sweeper.checkpoints / f"half {number}")
        for number, rows in enumerate(halves, 1)
    ]


def recurrence(loadings: Array, of_halves: Sequence[Array]) -> Array:
    """Return the least of the correlations among a program's loadings and both halves'.

    A half's are over the same genes, and in any number and order. Further pairs of halves are
    averaged. Without halves it is NaN.
    """
    if not of_halves:
        return np.full(loadings.shape[1], np.nan)
    whole = _standardized(loadings)
    matched = np.array([_matched(whole, _standardized(found)) for found in of_halves])
    first, second = matched[::2], matched[1::2]
    correlations = [
        (a * b).sum(axis=1) for a, b in ((first, whole), (second, whole), (first, second))
    ]
    return np.asarray(np.min(correlations, axis=0).clip(0, 1).mean(axis=0))


def sample_halves(
    members: list[Study], keys: Sequence[Array], seed: int, split: int = 0
) -> tuple[list[Array], list[Array]]:
    """Give each half its rows of each study. Of very many samples, both get a seeded sample.

    `keys` has a number for each sample that follows from its values. Lots are handed out in that
    order, so the order and names of samples and studies do not matter.
    """
    share = min(1, 2 * SIZES.samples_in_a_half / sum(map(len, keys)))
    none = np.zeros(0, int)
    halves, undivided = ([none] * len(members), [none] * len(members)), [0, 0]
    for study in sorted(range(len(members)), key=lambda at: (-len(keys[at]), keys[at].max())):
        member, size = members[study], len(keys[study])
        if size - member.covariate_count < _FEWEST_TO_DIVIDE:
            smaller = int(undivided[1] < undivided[0])
            sides, undivided[smaller] = np.full(size, smaller), undivided[smaller] + size
        else:
            groups = _groups(member)
            in_order = pd.unique(groups[np.argsort(keys[study], kind="stable")])
            lots = generator(seed, Purpose.HALVES, split).permutation(len(in_order))
            lots = lots[np.argsort(in_order)][groups]
            kept = max(share, 2 * _FEWEST_TO_DIVIDE / (size - member.covariate_count))
            sides = np.where(lots < kept * len(in_order), lots % 2, -1)
        for side, half in enumerate(halves):
            if _free_samples(member, rows := np.flatnonzero(sides == side)) > 0:
                half[study] = rows
    return halves


def _groups(member: Study) -> Array:
    """Number the samples, alike for those that must stay together."""
    if (covariates := member.covariates) is not None:
        for baseline in covariates.baselines:
            columns = np.array([term.name == baseline.name for term in covariates.terms], bool)
            if _SMALL_GROUP * (columns.sum() + 1) >= len(member.obs):
                levels = covariates.values[:, columns] @ np.arange(1, columns.sum() + 1)
                return np.asarray(np.unique(levels, return_inverse=True)[1])
    return np.arange(len(member.obs))


def _free_samples(member: Study, rows: Array) -> int:
    if member.covariates is None or not len(rows):
        return len(rows) - 1
    return len(rows) - 1 - len(member.covariates.of_samples(rows).terms)


def _standardized(loadings: Array) -> Array:
    centred = loadings - loadings.mean(axis=0)
    return np.asarray(centred / np.sqrt(np.maximum(squared_norms(centred.T), 1e-100)))


def _matched(whole: Array, found: Array) -> Array:
    """Give each program a column of `found`, with its sign, or zeros if none is left for it."""
    correlations, matched = whole.T @ found, np.zeros(whole.shape)
    own, other = linear_sum_assignment(-np.abs(correlations))
    matched[:, own] = found[:, other] * np.sign(correlations[own, other])
    return matched
