"""The long stages of `analyze`, each of which is skipped if it is finished and still valid."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from blast_dask.discovery.programs import plan_programs, programs
from blast_dask.errors import BlastWarning
from blast_dask.fitting.fit import fit, plan
from blast_dask.fitting.select_ranks import FEWEST_SAMPLES, select_ranks
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.recipe.stages import FIT, PROGRAMS, ChosenRanks, Record, key_of

# Analytic intervals need no draws, and `sample` adds them later.
_FIT_KEYWORDS: dict[str, Any] = {"scale": True, "noise": "per-study", "draws": 0}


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
        if self.record.ranks is None or self.record.ranks.key != key:
            self.record.ranks = self._ranks(key)
            self.record.save()
        self.say("Fitting the shared and specific covariance.")
        make = partial(
            fit,
            self.studies,
            shared_rank=self.record.ranks.shared_rank,
            specific_ranks=self.record.ranks.specific_ranks,
            covariates=self.settings.covariates,
            seed=self.settings.seed,
            overwrite=True,
            progress=self.progress,
            **_FIT_KEYWORDS,
        )
        return self.record.made(FIT, key, make)

    def choices(self) -> Iterator[str]:
        yield "Genes are centred and scaled within each study, so that platforms compare."
        if self.settings.count is None:
            yield f"Up to {self.settings.max_count} programs are looked for (--max-count)."
        if self._can_hold_out:
            yield "The fit's numbers of factors are those that best predict held-out samples."
        else:
            yield "The criterion JIC counts the fit's factors, as a study has no samples to spare."
        yield "The fit gives each study its own noise, and its intervals need no random draws."

    @property
    def _can_hold_out(self) -> bool:
        return min(node.sizes["obs"] for node in self.studies.children.values()) >= FEWEST_SAMPLES

    def _ranks(self, key: str) -> ChosenRanks:
        if not self._can_hold_out:
            return ChosenRanks(key)
        self.say("Choosing the fit's numbers of factors.")
        # Its doubts name keywords that `analyze` lacks, so they go to the report's diagnostics.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BlastWarning)
            ranks = select_ranks(
                self.studies,
                scale=True,
                covariates=self.settings.covariates,
                seed=self.settings.seed,
                progress=self.progress,
            )
        remarks = [str(each.message) for each in caught if each.category is BlastWarning]
        return ChosenRanks(key, ranks["shared_rank"], ranks["specific_ranks"], remarks)
