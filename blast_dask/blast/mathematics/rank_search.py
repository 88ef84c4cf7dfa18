"""Choosing scaling, noise and ranks on a sample of the studies, by cross-validation.

The likelihood of held-out samples alone would give specific factors to the random halves of one
study: to a few unusual samples, or where shared factors are wanting. So the search runs over the
shared rank only, and at each a test says how many of a study's further directions are its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, fdtrc

from blast_dask.blast.mathematics.rank_trials import Candidate, Fold, SpecificEvidence, TrainedStudy
from blast_dask.blast.mathematics.ranks import PAPER_TAU, RankRule
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator

# Unless max_rank is given, the most shared factors, and the most of both kinds in one study.
MOST_SHARED, _MOST_OF_A_STUDY = 50, 60
FEWEST_SAMPLES = 3
_FOLDS = 5
# One fold will do with this many samples, in all and in the median study.
_AMPLE_SAMPLES, _AMPLE_STUDY = 1500, 120
_RANK_GRID, _ROUGH_GRID = (0, 2, 5, 10, 16, 24, 35, 50, 70, 100, 140, 200, 280), (4, 12, 30)
_MOST_SPECIFIC = 30
# The axes for the test allow each study this many factors of its own, if JIC finds no more.
_ASSUMED_SPECIFIC = 10
# The level of the test, for all studies together, and the least ratio of variances that counts.
_LEVEL, _LEAST_RATIO = 0.002, 2.5


def fold_count(sizes: Sequence[int]) -> int:
    """How many of the folds are held out in turn."""
    return min(
        _FOLDS, max(_AMPLE_SAMPLES // sum(sizes), math.ceil(_AMPLE_STUDY / np.median(sizes)))
    )


def held_out_folds(sizes: Sequence[int], seed: int) -> list[Array]:
    """The fold in which each sample is held out. A study that cannot spare one is in none."""
    random = generator(seed, Purpose.HELD_OUT, 1)
    return [
        random.permutation(n) % _FOLDS if n >= FEWEST_SAMPLES else np.full(n, -1) for n in sizes
    ]


@dataclass(frozen=True)
class Search:
    """A sample of some studies, and the settings under which fits to it are compared.

    Attributes
    ----------
    unit
        The samples are divided by it, and the prior and the scores are in those units.
    rule
        It has the shapes of the samples, and the ranks that the user gave.
    jic_ranks
        JIC's total rank of each study.
    whole
        The same rule for the whole studies, of which these may be a few.
    """

    samples: Sequence[Array]
    unit: float
    rule: RankRule
    jic_ranks: Sequence[int]
    whole: RankRule
    scale: bool
    prior_dof: float
    prior_variance: float
    seed: int
    most_folds: int = _FOLDS

    @property
    def most(self) -> int:
        """The most factors of one study."""
        return self.rule.max_rank or _MOST_OF_A_STUDY + max(
            0, (self.rule.shared or 0) - MOST_SHARED
        )

    @cached_property
    def folds(self) -> list[Fold]:
        rule, random = self.rule, generator(self.seed, Purpose.HELD_OUT, 4)
        dealt = held_out_folds(rule.sizes, self.seed)
        count = min(self.most_folds, max(rule.sizes), fold_count(rule.sizes))
        folds = []
        for fold in range(count):
            studies = [
                TrainedStudy(y.astype(float) / self.unit, own == fold, rule.center, self.scale)
                for y, own in zip(self.samples, dealt, strict=True)
            ]
            folds.append(Fold(studies, rule.weights, rule.center, self.most, random))
        return folds

    @cached_property
    def most_shared(self) -> int:
        """The highest shared rank to try."""
        rule, specific = self.rule, self.rule.specific or [0]
        free = sum(study.size - rule.center for study in self.folds[0].studies) - sum(specific)
        varying = min(fold.rank for fold in self.folds) - 1
        safe = self.whole.safe_shared_rank
        beside = min(self.most, rule.genes // 2) - max(specific)
        return max(0, min(rule.max_rank or MOST_SHARED, beside, free // 2, varying, safe))

    def score(self, candidate: Candidate, per_study: bool) -> float:
        """The mean log-likelihood of a held-out sample."""
        prior = self.prior_dof, self.prior_variance
        total = sum(fold.log_likelihood(candidate, per_study, *prior) for fold in self.folds)
        return total / sum(len(study.held) for fold in self.folds for study in fold.studies)

    def candidate(self, shared: int) -> Candidate:
        """This shared rank, with the specific factors that pass the test beside it."""
        rule = self.rule
        if rule.specific is not None:
            return Candidate(shared, tuple(rule.specific))
        counts = [self._most_specific(study, shared) for study in range(len(rule.sizes))]
        if len(counts) == 1 or not any(counts):
            return Candidate(shared, (0,) * len(counts))
        assumed = shared + min(_ASSUMED_SPECIFIC, rule.genes // 10)
        totals = [max(rank, assumed) for rank in self.jic_ranks]
        by_fold = [fold.specific_evidence(shared, totals, counts) for fold in self.folds]
        level = _LEVEL / len(self.whole.sizes)
        return Candidate(shared, tuple(_count(each, level) for each in zip(*by_fold, strict=True)))

    def by_jic(self) -> Candidate:
        """The ranks of the paper's rule."""
        spectrum = self.folds[0].mean_projector(self.jic_ranks, min(self.jic_ranks))[0]
        shared = int(np.count_nonzero(spectrum > 1 - PAPER_TAU))
        return Candidate(shared, tuple(rank - shared for rank in self.jic_ranks))

    def rough_scores(self, noises: Sequence[bool]) -> list[float]:
        """The best score at a few ranks, for each value of ``per_study`` in `noises`."""
        ranks = {min(rank, self.most_shared) for rank in (*_ROUGH_GRID, min(self.jic_ranks))}
        candidates = [self.candidate(rank) for rank in sorted(ranks)]
        return [max(self.score(each, per_study) for each in candidates) for per_study in noises]

    def scores(self, per_study: bool) -> dict[Candidate, float]:
        """All candidates that were tried, the best first.

        The shared rank rises along a grid until the score has twice been below its best, and then
        the steps on each side of the best are halved.
        """
        tried: dict[int, tuple[float, Candidate]] = {}

        def best_after(*ranks: int) -> int:
            for rank in sorted(set(ranks) - set(tried)):
                candidate = self.candidate(rank)
                tried[rank] = self.score(candidate, per_study), candidate
            return max(tried, key=lambda rank: tried[rank][0])

        grid = [rank for rank in _RANK_GRID if rank < self.most_shared] + [self.most_shared]
        for rank in grid if self.rule.shared is None else [self.rule.shared]:
            best = best_after(rank)
            if sum(each > best for each in tried) == 2:
                break
        count = 0
        while count < (count := len(tried)):
            below = max((rank for rank in tried if rank < best), default=best)
            above = min((rank for rank in tried if rank > best), default=best)
            best = best_after((below + best + 1) // 2, (best + above) // 2)
        ranked = sorted(tried.values(), key=lambda each: -each[0])
        return {candidate: score for score, candidate in ranked}

    def _most_specific(self, study: int, shared: int) -> int:
        varying = min(len(fold.studies[study].values) for fold in self.folds)
        room = min(self.most, self.rule.genes - 1) - shared
        room = min(room, (sum(self.rule.sizes) - shared - 1) // len(self.rule.sizes) - 1)
        return max(0, min(room, _MOST_SPECIFIC, varying // 3))


def _count(folds: Sequence[SpecificEvidence], level: float) -> int:
    """How many leading directions predict their study's samples, and vary far less in others.

    If the studies are alike, held-out samples are exchangeable. The F test is made on normal scores
    of the ranks, so that heavy tails cannot mislead it.
    """
    own, others = np.vstack([f.own for f in folds]), np.vstack([f.others for f in folds])
    if not (own.size and others.size):
        return 0
    ranks = np.vstack([own, others]).argsort(axis=0, kind="stable").argsort(axis=0)
    squares = chdtri(1, 1 - (np.arange(len(ranks)) + 0.5) / len(ranks))[ranks]
    ratios = squares[: len(own)].mean(axis=0) / squares[len(own) :].mean(axis=0)
    differs = (fdtrc(len(own), len(others), ratios) < level) & (ratios > _LEAST_RATIO)
    predicts = sum(fold.gains for fold in folds) > 0
    return int(np.cumprod(differs & predicts).sum())
