"""Which studies have each program: the bootstrap of its variance, mapped over the studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np

from blast_dask.model.linalg import Matrix
from blast_dask.model.programs.activity import DRAWS, Bounds, ScoreVariance, status
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.model.streams import Purpose, generator
from blast_dask.runtime.execution import Bulky, Executor

_MOST_TASKS = 32


@dataclass(frozen=True)
class Presence:
    """As studies by programs: the variance of the scores, the ends of its interval, the status."""

    variance: Matrix
    lower: Matrix
    upper: Matrix
    status: Matrix

    def activities(self, strengths: Matrix, study_variances: Matrix) -> dict[str, Matrix]:
        """The variables that give it as a share of each study, for loadings of these ‖L‖²."""
        share = strengths / study_variances[:, None]
        ends = {
            "activity": self.variance,
            "activity_lower": self.lower,
            "activity_upper": self.upper,
        }
        return {name: values * share for name, values in ends.items()}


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
    lower, upper = np.stack([each.variance for each in bounds], axis=1)
    ratio = np.stack([each.ratio for each in bounds], axis=1)
    variance = np.array([study.estimate() for study in studies])
    return Presence(variance, lower, upper, status(ratio, agreement, settings.threshold))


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
