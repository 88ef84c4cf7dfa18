"""The long stages of `analyze`, each of which is skipped if it is finished and still valid."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from blast_dask.discovery.programs import plan_programs, programs
from blast_dask.errors import BlastWarning, counted
from blast_dask.fitting.fit import fit, plan
from blast_dask.fitting.select_ranks import FEWEST_SAMPLES, select_ranks
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.recipe.stages import FIT, PROGRAMS, FitChoice, Record, key_of

# Analytic intervals need no draws, and `sample` adds them later.
_FIT_KEYWORDS: dict[str, Any] = {"noise": "per-study", "draws": 0}


@dataclass(frozen=True)
class Modelling:
    """`say` is told of each stage, in a sentence."""

    studies: xr.DataTree
    settings: ProgramSettings
    record: Record
    progress: bool | None
    say: Callable[[str], None]

    def check(self) -> None:
        """Raise now whatever the settings, the memory or the disk would make a stage raise."""
        folder, covariates = self.record.folder, self.settings.covariates
        with warnings.catch_warnings():
            # The stages themselves give these warnings.
            warnings.simplefilter("ignore", BlastWarning)
            plan_programs(self.studies, folder / PROGRAMS, overwrite=True, **vars(self.settings))
            plan(self.studies, folder / FIT, overwrite=True, covariates=covariates, **_FIT_KEYWORDS)

    def programs(self) -> xr.DataTree:
        key = key_of(self.studies, vars(self.settings))
        if (found := self.record.finished(PROGRAMS, key)) is not None:
            self.say("The programs are up to date.")
            return found
        self.say("Finding programs.")
        make = partial(
            programs, self.studies, **vars(self.settings), overwrite=True, progress=self.progress
        )
        return self.record.made(PROGRAMS, key, make)

    def fit(self) -> xr.DataTree:
        key = key_of(self.studies, self.settings.covariates, self.settings.seed)
        if (found := self.record.finished(FIT, key)) is not None:
            self.say("The fit is up to date.")
            return found
        if self.record.choice_key != key:
            self.say("Choosing the fit's settings.")
            choice = choose_fit(self.studies, self.settings, self.progress)
            self.record.choice, self.record.choice_key = choice, key
            self.record.save()
        self.say("Fitting the shared and specific covariance.")
        make = partial(
            fit,
            self.studies,
            scale=self.record.choice.scale,
            prior_variance=self.record.choice.prior_variance,
            shared_rank=self.record.choice.shared_rank,
            specific_ranks=self.record.choice.specific_ranks,
            covariates=self.settings.covariates,
            seed=self.settings.seed,
            overwrite=True,
            progress=self.progress,
            **_FIT_KEYWORDS,
        )
        with warnings.catch_warnings():
            # The search has said this already, and the report shows it with the diagnostics.
            warnings.filterwarnings("ignore", "The prior on noise variances", BlastWarning)
            return self.record.made(FIT, key, make)

    def choices(self) -> Iterator[str]:
        """For when the fit is made."""
        yield "For the programs, genes are centred and scaled within each study."
        if self.settings.count is None:
            yield f"Up to {self.settings.max_count} programs are looked for (--max-count)."
        if (choice := self.record.choice).shared_rank is None:
            yield "A study has no samples to spare, so the criterion JIC counts the fit's factors."
        else:
            yield (
                f"The fit has {counted(choice.shared_rank, 'shared factor')} and "
                f"{'scaled' if choice.scale else 'unscaled'} genes, "
                "since that predicts held-out samples best."
            )
        yield "The fit gives each study its own noise, and its intervals need no random draws."


def choose_fit(studies: xr.DataTree, settings: ProgramSettings, progress: bool | None) -> FitChoice:
    """The ranks, with or without scaling, under which the same held-out samples are most likely.

    Scaling helps across platforms, and harms where studies are too small to measure a spread.
    """
    if min(node.sizes["obs"] for node in studies.children.values()) < FEWEST_SAMPLES:
        return FitChoice()
    tried = []
    for scale, prior_variance in ((True, 1.0), (False, unscaled_prior(studies))):
        # Its doubts name keywords that `analyze` lacks, so they go to the report's diagnostics.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BlastWarning)
            ranks = select_ranks(
                studies,
                scale=scale,
                prior_variance=prior_variance,
                covariates=settings.covariates,
                seed=settings.seed,
                progress=progress,
            )
        remarks = [str(each.message) for each in caught if each.category is BlastWarning]
        choice = FitChoice(
            scale, prior_variance, ranks["shared_rank"], ranks["specific_ranks"], remarks
        )
        tried.append((ranks.candidates["log_likelihood"].iloc[0], choice))
    return max(tried, key=lambda each: each[0])[1]


def unscaled_prior(studies: xr.DataTree) -> float:
    """The power of ten nearest to a gene's variance, as the default of 1 is for scaled genes.

    One nearer to the noise predicts worse, since small studies underrate their own noise.
    """
    by_size = sorted(studies.children.values(), key=lambda node: node.sizes["obs"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A gene that the study lacks is all NaN.
        variance = float(by_size[len(by_size) // 2]["expression"].var("obs").mean())
    return 10.0 ** round(math.log10(variance)) if variance > 0 else 1.0
