"""The held-out likelihood of the fit at any ranks, from one compression, and a search over them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blast_dask.blast.mathematics.compressed import CompressedStudies
from blast_dask.blast.mathematics.conjugate import Design, GeneStatistics, Totals, pooled_estimates
from blast_dask.blast.mathematics.likelihood import Evidence
from blast_dask.blast.mathematics.projection_averaging import (
    Factors,
    average_projectors,
    find_factors,
)
from blast_dask.linalg.dense import Array, consecutive

_STEPS = (8, 4, 2, 1)
_MOST_STUDIES_MOVED_ALONE = 12
# Changes to the shared rank and to every specific rank.
_WAYS = ((1, 0), (1, -1), (-1, 0), (-1, 1), (0, 1), (0, -1))


class Candidate(NamedTuple):
    shared: int
    specific: tuple[int, ...]


@dataclass(frozen=True)
class Panel:
    """Some genes of each study, in columns, after the training centre and scale.

    Attributes
    ----------
    rows, sum_squares
        The compressed training samples, and the sums of squares before compression.
    held_out, scales
        The held-out samples, and what each gene was divided by.
    """

    rows: Sequence[Array]
    sum_squares: Sequence[Array]
    held_out: Sequence[Array]
    scales: Sequence[Array]

    @classmethod
    def joined(cls, panels: Sequence["Panel"]) -> "Panel":
        fields = zip(*(vars(panel).values() for panel in panels), strict=True)
        return cls(*([np.hstack(study) for study in zip(*f, strict=True)] for f in fields))

    def genes(self, index: Any) -> "Panel":
        return Panel(*([study[..., index] for study in field] for field in vars(self).values()))


@dataclass(frozen=True)
class Trial:
    """A candidate's scores, shared and then specific, as coordinates on each compressed study."""

    design: Design
    scores: Sequence[Array]

    @classmethod
    def of(
        cls,
        candidate: Candidate,
        studies: CompressedStudies,
        sizes: Sequence[int],
        weights: Sequence[float],
        center: bool,
    ) -> "Trial":
        shared, specific = candidate
        axes = np.zeros((studies.size, 0))
        if shared:
            axes = average_projectors(studies, [shared + q for q in specific], weights)[1]
        return cls.of_factors(find_factors(studies, axes[:, :shared], specific), sizes, center)

    @classmethod
    def of_factors(cls, factors: Factors, sizes: Sequence[int], center: bool) -> "Trial":
        widths, specific = zip(*(own.shape for own in factors.specific), strict=True)
        common = [factors.shared[rows] * math.sqrt(sum(sizes)) for rows in consecutive(widths)]
        parts = zip(common, factors.specific, sizes, strict=True)
        return cls(
            Design(sizes, [each.T @ each for each in common], specific, center),
            [np.hstack([each, own * math.sqrt(size)]) for each, own, size in parts],
        )

    def statistics(self, panel: Panel) -> GeneStatistics:
        rank = self.design.shared_rank
        products = [
            np.asarray(rows.T @ scores.astype(rows.dtype, copy=False), float)
            for rows, scores in zip(panel.rows, self.scores, strict=True)
        ]
        shared, specific = [p[:, :rank] for p in products], [p[:, rank:] for p in products]
        return GeneStatistics(self.design, panel.sum_squares, shared, specific)


def held_out_evidence(
    panel: Panel, statistics: GeneStatistics, totals: Totals, prior: tuple[float, float]
) -> list[Evidence]:
    """Each study's sums for the likelihood, in the data's units, at a default fit's estimates."""
    estimated = totals.prior(statistics.design, *prior)
    estimates = pooled_estimates(statistics, estimated, totals, joint=True)
    found = []
    for held, own, scale in zip(panel.held_out, estimates.specific, panel.scales, strict=True):
        sums = Evidence.of(held, np.hstack([estimates.shared, own]), estimates.noise[0])
        jacobian = 2 * np.log(scale).sum()
        found.append(Evidence(sums.precision, sums.products, sums.deviance + jacobian))
    return found


def by_study(evidence: Sequence[Evidence]) -> Array:
    """The log-likelihood of each study's held-out samples together."""
    return np.array([each.conditional().log_likelihood.sum() for each in evidence])


class _Climb:
    """The candidates tried so far, with each study's score."""

    def __init__(
        self, score: Callable[[Candidate], Array], start: Candidate, limits: Sequence[int]
    ) -> None:
        self._score, self._limits = score, np.array(limits)
        self.scores = {start: score(start)}

    def tried(self, shared: int, specific: Array) -> Candidate:
        """The nearest candidate within the limits, which is scored unless it has been."""
        shared = int(np.clip(shared, 0, self._limits.min()))
        # One study alone cannot tell its own factors from shared ones.
        room = (self._limits - shared) * (len(self._limits) > 1)
        candidate = Candidate(shared, tuple(np.clip(specific, 0, room).tolist()))
        if candidate not in self.scores:
            self.scores[candidate] = self._score(candidate)
        return candidate

    def best(self) -> Candidate:
        return max(self.scores, key=lambda candidate: self.scores[candidate].sum())

    def totals(self) -> dict[Candidate, float]:
        return {candidate: float(each.sum()) for candidate, each in self.scores.items()}

    def move_each_study(self, here: Candidate, step: int) -> None:
        """A study's score depends mostly on its own rank, so two trials give each its direction."""
        shared, specific = here.shared, np.array(here.specific)
        options = [here, self.tried(shared, specific + step), self.tried(shared, specific - step)]
        liked = np.argmax([self.scores[option] for option in options], axis=0)
        self.tried(shared, np.array([options[i].specific[s] for s, i in enumerate(liked)]))

    def explore(self, here: Candidate, step: int) -> None:
        shared, specific, count = here.shared, np.array(here.specific), len(self._limits)
        for move in (step, -step):
            self.tried(shared + move, specific)
            self.tried(shared + move, specific - move)
        self.move_each_study(here, step)
        if step > 1 or self.best() != here:
            return
        # Each study's own factors can pose as shared ones, which no small step undoes.
        self.tried(shared - count, specific + 1)
        if count <= _MOST_STUDIES_MOVED_ALONE:
            for unit in np.eye(count, dtype=int):
                self.tried(shared, specific + unit)
                self.tried(shared, specific - unit)
                self.tried(shared - 1, specific + unit)

    def follow(self, shared: int, specific: int) -> None:
        """Go one way, in steps that double while they gain and then halve."""
        step, is_growing = 1, True
        while step:
            here = self.best()
            self.tried(here.shared + step * shared, np.array(here.specific) + step * specific)
            is_growing &= self.best() != here
            step = 2 * step if is_growing else step // 2


def search(
    score: Callable[[Candidate], Array], start: Candidate, limits: Sequence[int]
) -> dict[Candidate, float]:
    """Climb from `start` in ever smaller steps, and return the total score of all that was tried.

    `score` gives a value for each study, and `limits` bound each study's factors of both kinds.
    """
    climb = _Climb(score, start, limits)
    for step in _STEPS:
        here = None
        while here != climb.best():
            here = climb.best()
            climb.explore(here, step)
    return climb.totals()


def thrifty_search(
    score: Callable[[Candidate], Array], start: Candidate, limits: Sequence[int]
) -> dict[Candidate, float]:
    """`search` with fewer candidates, for many studies: it follows one of `_WAYS` at a time."""
    climb, began = _Climb(score, start, limits), None
    while began != climb.best():
        began, here = climb.best(), None
        for way in _WAYS:
            climb.follow(*way)
        while here != climb.best():
            here = climb.best()
            climb.move_each_study(here, 1)
    return climb.totals()
