"""Which studies have each program: the bootstrap of its variance, mapped over the studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np

from blast_dask.model.linalg import Matrix
from blast_dask.model.programs.activity import DRAWS, Bounds, ScoreVariance, after_scaling, status
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.model.streams import Purpose, generator
from blast_dask.runtime.execution import Bulky, Executor

_MOST_TASKS = 32


@dataclass(frozen=True)
class Presence:
    """As studies by programs: the variance of the scores, and what is known of its error.

    `ends` stacks the lower and the upper ends of the bootstrap intervals.
    """

    variance: Matrix
    ends: Matrix
    leak: Matrix
    status: Matrix

    def activities(self, shares: Matrix, loadings: Matrix, scaled: bool) -> dict[str, Matrix]:
        """The variables for these `shares` of each study that a variance of 1 would have."""
        lower, upper = after_scaling(self.ends, self.variance, loadings) if scaled else self.ends
        return {
            "activity": self.variance * shares,
            "activity_lower": np.maximum(lower - self.leak, 0) * shares,
            "activity_upper": (upper + self.leak) * shares,
        }


def presence_among(
    studies: Sequence[ScoreVariance],
    agreement: Matrix,
    settings: ProgramSettings,
    executor: Executor,
) -> Presence:
    """Each study is measured against the one in which the program is strongest."""
    variance = np.array([study.estimate() for study in studies])
    strongest = variance.argmax(axis=0)
    reference = np.empty((DRAWS, len(strongest)))
    for study in np.unique(strongest).tolist():
        own = strongest == study
        reference[:, own] = _draws(studies[study], study, settings.seed)[:, own]
    found = presence_against(studies, reference, agreement, settings, executor)
    found.status[strongest, np.arange(len(strongest))] = "active"
    return found


def presence_against(
    studies: Sequence[ScoreVariance],
    reference: Matrix,
    agreement: Matrix,
    settings: ProgramSettings,
    executor: Executor,
) -> Presence:
    """Each study is measured against these variances, or draws of them."""
    groups = np.array_split(np.arange(len(studies)), min(len(studies), _MOST_TASKS))
    jobs = [(Bulky({study: studies[study] for study in group.tolist()}),) for group in groups]
    parts = executor.map("Activity", call, jobs, partial(_bounds, reference, settings))
    bounds = [each for part in parts for each in part]
    ends = np.stack([each.variance for each in bounds], axis=1)
    ratio = np.stack([each.ratio for each in bounds], axis=1)
    variance = np.array([study.estimate() for study in studies])
    leak = np.array([study.leak() for study in studies])
    return Presence(variance, ends, leak, status(ratio, agreement, settings.threshold))


def _draws(variance: ScoreVariance, study: int, seed: int) -> Matrix:
    return variance.draws(generator(seed, Purpose.BOOTSTRAP, study))


def _bounds(
    reference: Matrix, settings: ProgramSettings, studies: dict[int, ScoreVariance]
) -> list[Bounds]:
    return [
        Bounds.of(
            _draws(variance, study, settings.seed), variance.leak(), reference, settings.level
        )
        for study, variance in studies.items()
    ]
