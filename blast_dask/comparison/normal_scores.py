"""Reading genes as normal scores of their ranks, so that one odd sample cannot make them differ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from blast_dask.engine.sweeps.cleaning import Cleaner
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.linalg.standardize import NotFinite
from blast_dask.statistics.levels import Levels
from blast_dask.studies.gathering import Studies

# Genes are worked on in tiles that stay in the processor's cache, where they can.
TILE_VALUES, NARROWEST_TILE = 2**18, 16
_FEWEST_VALUES = 4
_SAMPLES_OF_A_LARGE_UNIT = 20


@dataclass(frozen=True)
class NormalScores:
    """Turns slabs of genes into scores with a mean of 0 and a variance of 1 in each study.

    Attributes
    ----------
    groups
        For each study, the sets of samples that are ranked together.
    may_lack
        For each study, marks the genes in which NaN is a gap and not an error.
    """

    groups: Sequence[Sequence[Array | slice]]
    cleaners: Sequence[Cleaner | None]
    may_lack: Sequence[Array]

    @classmethod
    def of(cls, studies: Studies, units: Array | None) -> "NormalScores":
        """Large units are ranked each alone, so that their scores owe nothing to their study."""
        groups: list[Sequence[Array | slice]] = [[slice(None)]] * len(studies.members)
        if units is not None:
            own = [Levels.of(units[rows]) for rows in consecutive(studies.sizes)]
            if np.median(np.concatenate([each.sizes for each in own])) >= _SAMPLES_OF_A_LARGE_UNIT:
                groups = [each.members() for each in own]
        cleaners = [
            Cleaner.of(study, member) if member.covariate_count else None
            for study, member in enumerate(studies.members)
        ]
        return cls(groups, cleaners, [m.scattered | ~m.marks() for m in studies.members])

    def tiles(self, slabs: Slabs, genes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of these genes, and their scores as genes by samples, with NaN for gaps."""
        for span, blocks in slabs:
            inside = genes[slice(*np.searchsorted(genes, [span.start, span.stop]))]
            width = max(NARROWEST_TILE, TILE_VALUES // sum(map(len, blocks)))
            for start in range(0, len(inside), width):
                own = inside[start : start + width]
                values = (np.take(block, own - span.start, axis=1).T for block in blocks)
                yield own, np.hstack([self._of_study(s, own, v) for s, v in enumerate(values)])

    def gather(self, sweeper: Sweeper, label: str, genes: Array, samples: Array) -> Array:
        """The scores of these genes in these samples, from one sweep."""
        parts = sweeper.each(label, partial(self._some, genes, samples))
        return np.vstack([tile for part in parts for tile in part])

    def _some(self, genes: Array, samples: Array, slabs: Slabs) -> list[Array]:
        return [scores[:, samples] for _, scores in self.tiles(slabs, genes)]

    def _of_study(self, study: int, genes: Array, values: Array) -> Array:
        values = np.ascontiguousarray(values, np.result_type(values.dtype, np.float32))
        if not np.isfinite(values).all():
            bad = np.isinf(values) | (np.isnan(values) & ~self.may_lack[study][genes, None])
            for gene, sample in np.argwhere(bad)[:1]:
                raise NotFinite(study, sample, genes[gene], values[gene, sample])
        scores = np.empty(values.shape, np.float32)
        for samples in self.groups[study]:
            scores[:, samples] = normal_scores(values[:, samples])
        if (cleaner := self.cleaners[study]) is None:
            return scores
        # Covariates go after the ranking, where they cannot break the ties among zeros.
        gaps = np.isnan(scores)
        block = np.ascontiguousarray(np.where(gaps & cleaner.scattered, np.nan, 0).T, np.float32)
        np.copyto(block.T, scores, where=~gaps)
        cleaner(block, slice(0, len(genes)))
        return _standardized(np.where(gaps, np.nan, block.T))


def normal_scores(values: Array) -> Array:
    """Score each row. Ties share their mean rank, and a row that says too little becomes NaN."""
    order, ordered = np.argsort(values, axis=1), np.sort(values, axis=1)
    count = values.shape[1]
    plain = _standardized(ndtri(np.arange(1, count + 1)[None] / (count + 1)))
    ranked = np.repeat(plain, len(values), axis=0)
    rises = ordered[:, 1:] != ordered[:, :-1]
    if (irregular := ~rises.all(axis=1) | np.isnan(ordered[:, -1])).any():
        starts = np.flatnonzero(np.pad(rises[irregular], ((0, 0), (1, 0)), constant_values=True))
        lengths = np.diff(starts, append=irregular.sum() * count)
        known = (~np.isnan(ordered[irregular])).sum(axis=1)[starts // count]
        ranks = starts % count + (lengths + 1) / 2
        runs = ndtri(np.where(ranks <= known, ranks / (known + 1), np.nan))
        ranked[irregular] = _standardized(np.repeat(runs, lengths).reshape(-1, count))
    scores = np.empty(values.size, np.float32)
    scores[order + count * np.arange(len(values))[:, None]] = ranked
    return scores.reshape(values.shape)


def without_gaps(scores: Array) -> tuple[Array, Array]:
    """The scores with 0 in their gaps, and the marks of the others: one row, if there is no gap."""
    gaps = np.isnan(scores)
    return (np.where(gaps, 0, scores), ~gaps) if gaps.any() else (scores, ~gaps[:1])


def _standardized(rows: Array) -> Array:
    values, observed = without_gaps(rows)
    counts = observed.sum(axis=1, keepdims=True)
    centred = rows - values.sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    variances = np.nansum(centred**2, axis=1, keepdims=True) / np.maximum(counts, 1)
    usable = (counts >= _FEWEST_VALUES) & (variances > 1e-8)
    return np.asarray(centred / np.sqrt(np.where(usable, variances, np.nan)), np.float32)
