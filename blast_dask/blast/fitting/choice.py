"""Choosing the settings that a call to `fit` left open: ranks, scaling, noise and prior.

A sample of the data is checked against the paper's model. If it follows that, the paper's rule
gives the ranks. Otherwise everything is chosen by cross-validation on the sample, in tasks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from operator import methodcaller

import numpy as np

from blast_dask.blast.fitting.samples import read_samples, study_groups
from blast_dask.blast.mathematics.rank_check import (
    StudyCheck,
    check_study,
    follows_model,
    has_common_noise,
    noise_prior,
)
from blast_dask.blast.mathematics.rank_search import FEWEST_SAMPLES, MOST_SHARED, Search
from blast_dask.blast.mathematics.rank_trials import Candidate
from blast_dask.blast.mathematics.ranks import PAPER_TAU, RankRule
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.interface import too_large
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.errors import counted, some_of
from blast_dask.linalg.dense import Array
from blast_dask.studies.gathering import Shapes

# The check needs fewer values than the search, and is all that the paper's data pay for.
_CHECKED_ROWS, _CHECKED_GENES = 300, 1000
# Scaling changes the units of every result, so it must gain this log-likelihood for each value.
_LEAST_GAIN_OF_SCALING = 0.005
_ROUGH_FOLDS = 2
# The calling process holds the samples of so many groups of studies at a time.
GROUPS_AT_A_TIME = 4
AT_LIMIT = "No higher ranks were tried, and they may be better. Raise max_rank (--max-rank) to see."


@dataclass(frozen=True)
class Choice:
    """Settings in which only the paper's rule for ranks may be left to apply.

    Attributes
    ----------
    reasons
        Sentences that say what was chosen and why.
    """

    settings: FitSettings
    reasons: list[str] = field(default_factory=list)


def choose(sweeper: Sweeper, asked: FitSettings) -> Choice:
    """Fill in whatever is None in `asked`."""
    if not asked.is_open:
        return Choice(asked)
    chooser = Chooser(sweeper, asked)
    choice = chooser.choose_model()
    if not asked.has_open_ranks:
        return choice
    if chooser.follows_model or not chooser.can_hold_out:
        why = "The paper's factors leave only noise in the studies"
        if not chooser.can_hold_out:
            why = "No study has a sample to spare"
        reason = f"{why}, so the paper's rule gives the ranks."
        return Choice(replace(choice.settings, tau=PAPER_TAU), [reason, *choice.reasons])
    search = chooser.search(choice.settings)
    (scores,) = sweeper.executor.each(
        "Choosing ranks", methodcaller("scores", choice.settings.per_study), [search]
    )
    settings = chooser.with_ranks(choice.settings, next(iter(scores)))
    return Choice(settings, [*chooser.rank_reasons(settings), *choice.reasons])


def is_at_limit(settings: FitSettings) -> bool:
    """Whether the chosen ranks are the highest that the search could try."""
    shared = settings.shared_rank or 0
    if settings.max_rank is None:
        return shared >= MOST_SHARED
    return bool(shared + max(settings.specific_ranks.values()) >= settings.max_rank)


class Chooser:
    """These are the steps of the choice. Among many studies, a random group stands for all."""

    def __init__(self, sweeper: Sweeper, asked: FitSettings) -> None:
        self._sweeper, self._asked, self._executor = sweeper, asked, sweeper.executor
        self.group, *self._other_groups = study_groups(sweeper.studies.sizes, asked.seed)
        samples = read_samples(sweeper, self.group, asked.seed)
        # In a unit of their own, data that differ by a factor get the same choice.
        ranges = [float(np.ptp(each, axis=0).max()) for each in samples if len(each) > 1]
        self.unit = max(ranges, default=0) or 1.0
        if not np.isfinite(self.unit * self.unit):
            raise too_large()
        self._samples = samples
        # A study that does not seem to vary is left to the solver, which sees all of it.
        self.can_hold_out = all(ranges) and max(map(len, samples)) >= FEWEST_SAMPLES

    @cached_property
    def _checks(self) -> list[StudyCheck]:
        genes = _evenly(self._samples[0].shape[1], _CHECKED_GENES)
        samples = [y[_evenly(len(y), _CHECKED_ROWS)].take(genes, axis=1) for y in self._samples]
        rule = self._rule(self.group, samples, FitSettings(center=self._asked.center))
        kernel = partial(_check, rule, bool(self._asked.scale), self.unit)
        return self._executor.each("Checking the model", kernel, list(enumerate(samples)))

    @cached_property
    def follows_model(self) -> bool:
        """Where noise differs the studies may be on different scales, which JIC would not see."""
        is_settled = self._asked.scale is not None or has_common_noise(self._checks)
        return follows_model(self._checks, self._sweeper.studies.shapes.sizes) and is_settled

    def choose_model(self) -> Choice:
        """Choose the scaling, the noise and the prior. They do not depend on the ranks."""
        asked, reasons = self._asked, []
        scales = [False, True] if asked.scale is None and asked.center else [bool(asked.scale)]
        noises = [False, True] if asked.noise is None else [asked.per_study]
        if len(self.group) == 1:
            noises = noises[:1]
        if len(scales) * len(noises) == 1 or not self.can_hold_out:
            scale, per_study, why = scales[0], noises[0], ""
        elif self.follows_model:
            scale, why = scales[0], ", as the data follow the paper's model"
            per_study = noises[0] if has_common_noise(self._checks) else noises[-1]
        else:
            scale, per_study = self._best_model(scales, noises)
            why = ", as that predicts held-out samples best"
        settings = replace(asked, scale=scale, noise="per-study" if per_study else "pooled")
        if asked.scale is None:
            scaled = "are scaled within each study, and results are in standard deviations"
            reasons.append(f"Genes {scaled if scale else 'keep their units'}{why}.")
        if asked.noise is None:
            kind = "its own noise in each study" if per_study else "the same noise in all studies"
            reasons.append(f"Each gene has {kind}{why}.")
        if asked.prior_variance is None:
            prior = 1.0 if asked.whiten else self._prior(scale) * (1 if scale else self.unit**2)
            settings = replace(settings, prior_variance=prior)
            reasons.append(f"The prior on noise variances follows the data: it is {prior:.2g}.")
        return Choice(settings, reasons)

    def search(self, settings: FitSettings) -> Search:
        """Set up the search on the first group, in the units of `unit`."""
        ranks = [check.rank for check in self._checks]
        return self._search(self.group, self._samples, ranks, settings)

    def with_ranks(self, settings: FitSettings, best: Candidate) -> FitSettings:
        """Take the first group's ranks, and test the other groups' specific factors beside them."""
        names, checkpoints = self._sweeper.studies.names, self._sweeper.checkpoints
        if settings.specific_ranks is not None:
            return replace(settings, shared_rank=best.shared)
        specific = dict(zip(self.group, best.specific, strict=True))
        for first in range(0, len(self._other_groups), GROUPS_AT_A_TIME):
            groups = self._other_groups[first : first + GROUPS_AT_A_TIME]
            test = partial(self._specific_ranks, groups, settings, best.shared)
            found = checkpoints.remember(f"specific-ranks-{first}", test)
            specific.update(zip(chain(*groups), found, strict=True))
        by_name = {name: specific[study] for study, name in enumerate(names)}
        return replace(settings, shared_rank=best.shared, specific_ranks=by_name)

    def rank_reasons(self, settings: FitSettings) -> list[str]:
        asked, shared, reasons = self._asked, settings.shared_rank or 0, []
        if asked.shared_rank is None:
            reasons.append(
                f"The fit has {counted(shared, 'shared factor')}, "
                "as that number predicts held-out samples best."
            )
            if is_at_limit(settings):
                reasons.append(AT_LIMIT)
            elif shared == settings.rank_rule(self._sweeper.studies.shapes).safe_shared_rank:
                reasons.append("The studies have too few samples for more to be tried.")
        if asked.specific_ranks is None and len(settings.specific_ranks) > 1:
            own = [name for name, rank in settings.specific_ranks.items() if rank]
            reasons.append(
                f"Only patterns that vary far more in one study than in the others are specific "
                f"factors. They were found in {some_of(own, 6)}."
                if own
                else "No study has a specific factor: no further pattern varies clearly more in "
                "one study than in the others."
            )
        return reasons

    def _best_model(self, scales: list[bool], noises: list[bool]) -> tuple[bool, bool]:
        free = replace(self._asked, shared_rank=None, specific_ranks=None, max_rank=None)
        searches = [
            replace(self.search(replace(free, scale=scale)), most_folds=_ROUGH_FOLDS)
            for scale in scales
        ]
        rough = methodcaller("rough_scores", noises)
        scores = np.array(self._executor.each("Choosing scale and noise", rough, searches))
        scores[1:] -= _LEAST_GAIN_OF_SCALING * searches[0].rule.genes
        scale, noise = np.unravel_index(scores.argmax(), scores.shape)
        return scales[scale], noises[noise]

    def _specific_ranks(
        self, groups: list[list[int]], settings: FitSettings, shared: int
    ) -> list[int]:
        typical, searches = max(check.rank for check in self._checks), []
        for group in groups:
            samples = read_samples(self._sweeper, group, settings.seed)
            searches.append(self._search(group, samples, [typical] * len(group), settings))
        found = self._executor.each("Choosing ranks", methodcaller("candidate", shared), searches)
        return [rank for candidate in found for rank in candidate.specific]

    def _search(
        self, group: list[int], samples: list[Array], jic_ranks: list[int], settings: FitSettings
    ) -> Search:
        scale, given = bool(settings.scale), self._asked.prior_variance
        prior = self._prior(scale)
        if given is not None and not settings.whiten:
            prior = given / (1 if scale else self.unit**2)
        rule = self._rule(group, samples, settings)
        whole = settings.rank_rule(self._sweeper.studies.shapes)
        return Search(
            samples,
            self.unit,
            rule,
            jic_ranks,
            whole,
            scale,
            settings.prior_dof,
            prior,
            settings.seed,
        )

    def _prior(self, scale: bool) -> float:
        return noise_prior(self._checks, scale)

    def _rule(self, group: list[int], samples: Sequence[Array], settings: FitSettings) -> RankRule:
        names = [self._sweeper.studies.names[study] for study in group]
        return settings.rank_rule(Shapes(names, list(map(len, samples)), samples[0].shape[1]))


def _evenly(size: int, most: int) -> Array:
    return np.arange(min(size, most)) * size // min(size, most)


def _check(rule: RankRule, scale: bool, unit: float, study: tuple[int, Array]) -> StudyCheck:
    index, sample = study
    return check_study(rule, scale, index, np.divide(sample, unit, dtype=float))
