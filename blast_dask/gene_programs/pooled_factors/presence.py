"""Which studies have each program: the bootstrap of its variance, mapped over the studies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np

from blast_dask.engine.graphs.execution import Executor
from blast_dask.gene_programs.pooled_factors.agreement import StudyComparison
from blast_dask.gene_programs.pooled_factors.mathematics.activity import (
    DRAWS,
    LEAST_AGREEMENT,
    Bounds,
    Reference,
    ScoreVariance,
    after_scaling,
    status,
)
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator

_MOST_TASKS = 32


@dataclass(frozen=True)
class Presence:
    """This holds the variance of the scores and what is known of its error, as studies by programs.

    `ends` stacks the lower and the upper ends of the bootstrap intervals.
    """

    variance: Array
    ends: Array
    leak: Array
    status: Array

    def activities(self, shares: Array, loadings: Array, scaled: bool) -> dict[str, Array]:
        """Return the variables, given the `shares` of each study that a variance of 1 has."""
        lower, upper = after_scaling(self.ends, self.variance, loadings) if scaled else self.ends
        # By the error of the rotation, a program gains the `leak` and loses a share to each other.
        upper = upper * (1 + (loadings.shape[1] - 1) / len(loadings))
        return {
            "activity": self.variance * shares,
            "activity_lower": np.maximum(lower - self.leak, 0) * shares,
            "activity_upper": upper * shares,
        }


def presence_among(
    comparison: StudyComparison, settings: ProgramSettings, executor: Executor
) -> Presence:
    """Each study is measured against the one in which the program is strongest."""
    studies = comparison.variances
    variance = np.array([study.estimate() for study in studies])
    strongest, programs = variance.argmax(axis=0), np.arange(variance.shape[1])
    draws, streams = np.empty((DRAWS, len(strongest))), _streams(studies)
    for study in np.unique(strongest).tolist():
        own = strongest == study
        draws[:, own] = studies[study].draws(_random(settings.seed, streams[study]))[:, own]
    sizes, lengths, genes = [len(s.scores) for s in studies], studies[0].strengths, studies[0].genes
    reference = replace(Reference.of(variance, sizes, lengths, genes, LEAST_AGREEMENT), draws=draws)
    agrees = reference.agrees(comparison.agreement, variance) & (comparison.is_coherent > 0)
    found = presence_against(studies, reference, agrees, settings, executor)
    # It may have no other study to agree with, so its two halves of the genes must agree.
    is_unsupported = comparison.support[strongest, programs] <= LEAST_AGREEMENT
    found.status[strongest, programs] = np.where(is_unsupported, "unsure", "active")
    return found


def presence_against(
    studies: Sequence[ScoreVariance],
    reference: Reference,
    agrees: Array,
    settings: ProgramSettings,
    executor: Executor,
) -> Presence:
    """`agrees` marks where a study's genes allow it to be active."""
    groups = np.array_split(np.arange(len(studies)), min(len(studies), _MOST_TASKS))
    streams = _streams(studies)
    jobs = [({streams[s]: studies[s] for s in group.tolist()},) for group in groups]
    parts = executor.map("Activity", call, jobs, partial(_bounds, reference.draws, settings))
    bounds = [each for part in parts for each in part]
    ends = np.stack([each.variance for each in bounds], axis=1)
    # A bootstrap cannot draw the large squares that a study's samples happen to lack.
    ends[1] *= np.array([[1 + 2 / max(study.dof, 1)] for study in studies])
    ratio = np.stack([each.ratio for each in bounds], axis=1)
    variance = np.array([study.estimate() for study in studies])
    leak = np.array([study.leak() for study in studies])
    return Presence(variance, ends, leak, status(ratio, agrees, settings.threshold))


def _streams(studies: Sequence[ScoreVariance]) -> list[int]:
    """Number the studies by their scores, so that their order and names change no bootstrap."""
    order = np.argsort([np.linalg.norm(study.scores) for study in studies], kind="stable")
    return list(map(int, np.argsort(order)))


def _random(seed: int, stream: int) -> np.random.Generator:
    return generator(seed, Purpose.BOOTSTRAP, stream)


def _bounds(
    reference: Array, settings: ProgramSettings, studies: dict[int, ScoreVariance]
) -> list[Bounds]:
    return [
        Bounds.of(
            variance.draws(_random(settings.seed, study)),
            variance.leak(),
            reference,
            settings.level,
        )
        for study, variance in studies.items()
    ]
