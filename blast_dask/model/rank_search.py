"""The held-out likelihood of the fit at any ranks, from one compression, and a search over them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blast_dask.model.compressed import CompressedStudies
from blast_dask.model.conjugate import Design, GeneStatistics, Prior, Totals, pooled_estimates
from blast_dask.model.likelihood import Evidence
from blast_dask.model.linalg import Matrix
from blast_dask.model.projection_averaging import average_projectors, find_factors

_STEPS = (8, 4, 2, 1)
_MOST_STUDIES_MOVED_ALONE = 12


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

    rows: Sequence[Matrix]
    sum_squares: Sequence[Matrix]
    held_out: Sequence[Matrix]
    scales: Sequence[Matrix]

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
    scores: Sequence[Matrix]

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
        factors = find_factors(studies, axes[:, :shared], specific)
        common = [factors.shared[rows] * math.sqrt(sum(sizes)) for rows in studies.rows]
        parts = zip(common, factors.specific, sizes, strict=True)
        return cls(
            Design(sizes, [each.T @ each for each in common], specific, center),
            [np.hstack([each, own * math.sqrt(size)]) for each, own, size in parts],
        )

    def statistics(self, panel: Panel) -> GeneStatistics:
        rank = self.design.shared_rank
        products = [rows.T @ scores for rows, scores in zip(panel.rows, self.scores, strict=True)]
        shared, specific = [p[:, :rank] for p in products], [p[:, rank:] for p in products]
        return GeneStatistics(self.design, panel.sum_squares, shared, specific)


def held_out_evidence(
    panel: Panel, statistics: GeneStatistics, totals: Totals, prior: tuple[float, float]
) -> list[Evidence]:
    """Each study's sums for the likelihood, in the data's units, at a default fit's estimates."""
    estimated = Prior.estimate(statistics.design, totals, *prior)
    estimates = pooled_estimates(statistics, estimated, totals, joint=True)
    found = []
    for held, own, scale in zip(panel.held_out, estimates.specific, panel.scales, strict=True):
        sums = Evidence.of(held, np.hstack([estimates.shared, own]), estimates.noise[0])
        jacobian = 2 * np.log(scale).sum()
        found.append(Evidence(sums.precision, sums.products, sums.deviance + jacobian))
    return found


def by_study(evidence: Sequence[Evidence]) -> Matrix:
    """The log-likelihood of each study's held-out samples together."""
    return np.array([each.conditional().log_likelihood.sum() for each in evidence])


def search(
    score: Callable[[Candidate], Matrix], start: Candidate, limits: Sequence[int]
) -> dict[Candidate, float]:
    """Climb from `start` in ever smaller steps, and return the total score of all that was tried.

    `score` gives a value for each study, and `limits` bound each study's factors of both kinds.
    """
    scores = {start: score(start)}

    def tried(shared: int, specific: Matrix) -> Candidate:
        shared = int(np.clip(shared, 0, min(limits)))
        # One study alone cannot tell its own factors from shared ones.
        room = (np.array(limits) - shared) * (len(limits) > 1)
        candidate = Candidate(shared, tuple(np.clip(specific, 0, room).tolist()))
        if candidate not in scores:
            scores[candidate] = score(candidate)
        return candidate

    def best() -> Candidate:
        return max(scores, key=lambda candidate: scores[candidate].sum())

    def explore(here: Candidate, step: int) -> None:
        shared, specific = here.shared, np.array(here.specific)
        for move in (step, -step):
            tried(shared + move, specific)
            tried(shared + move, specific - move)
        # A study's score depends mostly on its own rank, so two trials give each its direction.
        options = [here, tried(shared, specific + step), tried(shared, specific - step)]
        liked = np.argmax([scores[option] for option in options], axis=0)
        tried(shared, np.array([options[i].specific[study] for study, i in enumerate(liked)]))
        if step > 1 or best() != here:
            return
        # Each study's own factors can pose as shared ones, which no small step undoes.
        tried(shared - len(limits), specific + 1)
        if len(limits) <= _MOST_STUDIES_MOVED_ALONE:
            for unit in np.eye(len(limits), dtype=int):
                tried(shared, specific + unit)
                tried(shared, specific - unit)
                tried(shared - 1, specific + unit)

    for step in _STEPS:
        here = None
        while here != best():
            here = best()
            explore(here, step)
    return {candidate: float(each.sum()) for candidate, each in scores.items()}
