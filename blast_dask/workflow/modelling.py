"""The long stages of `analyze`. A store's own origin says whether its stage is finished."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from blast_dask.blast.fitting.fit import fit, plan
from blast_dask.blast.posterior.sample import sample
from blast_dask.comparison.compare import compare
from blast_dask.comparison.tables import comparison_lines
from blast_dask.errors import BlastWarning, counted
from blast_dask.gene_programs.programs import plan_programs, programs
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.store.formats import read_attrs
from blast_dask.store.programs import is_of_cells
from blast_dask.store.transactions.finished import skipping_finished, skips_finished
from blast_dask.workflow.folder import FIT, PROGRAMS, Folder


@dataclass(frozen=True)
class Modelling:
    """This takes the stages, and tells `say` of each in a sentence."""

    studies: xr.DataTree
    settings: ProgramSettings
    makes_fit: bool
    folder: Folder
    progress: bool | None
    say: Callable[[str], None]

    def check(self) -> None:
        """Raise now whatever the settings, the memory or the disk would make a stage raise."""
        store: Callable[[str], Any] = self.folder.store
        # The stages themselves give these warnings.
        with warnings.catch_warnings(action="ignore", category=BlastWarning):
            plan_programs(self.studies, store(PROGRAMS), overwrite=True, **vars(self.settings))
            if self.makes_fit:
                plan(self.studies, store(FIT), overwrite=True, **self._fit_keywords)

    def programs(self) -> xr.DataTree:
        self.say("Finding programs.")
        return self._made(PROGRAMS, partial(programs, **vars(self.settings)))

    def fit(self) -> xr.DataTree | None:
        store: Any = self.folder.store(FIT)
        earlier = read_attrs(store)
        if not self.makes_fit:
            if earlier is not None:
                self.say(f"{FIT} is left as it is, and is no part of this analysis.")
            return None
        self.say("Fitting the shared and specific covariance.")
        fitted = self._made(FIT, partial(fit, **self._fit_keywords))
        draws = (earlier or {}).get("settings", {}).get("draws")
        if draws and "posterior" not in fitted.children:
            self.say(f"The earlier fit had {counted(draws, 'draw')}, so this one gets them too.")
            fitted = sample(store, store, draws=draws, progress=self.progress)
        return fitted

    def comparison(self, found: xr.DataTree, gene_sets: Any, unit: str | None) -> xr.Dataset:
        self.say("Comparing the studies' correlations.")
        compared = compare(
            self.studies,
            gene_sets=[found] if gene_sets is None else [gene_sets, found],
            unit=unit,
            covariates=self.settings.covariates,
            seed=self.settings.seed,
            progress=self.progress,
        )
        for line in comparison_lines(compared):
            self.say(line)
        return compared

    def choices(self, found: xr.DataTree, fitted: xr.DataTree | None) -> Iterator[str]:
        if is_of_cells(found):
            yield "Each cell is taken as a mixture of programs, from its raw counts."
        else:
            yield "For the programs, genes are centred and scaled within each study."
        if self.settings.count is None:
            yield f"Up to {self.settings.max_count} programs are looked for (--max-count)."
        if fitted is None:
            yield "No fit of the covariance is made (--fit)."
        else:
            yield from fitted.attrs["choices"]

    @property
    def _fit_keywords(self) -> dict[str, Any]:
        """Analytic intervals need no draws, and `sample` adds them later."""
        return {"covariates": self.settings.covariates, "seed": self.settings.seed, "draws": 0}

    def _made(self, name: str, make: Callable[..., xr.DataTree]) -> xr.DataTree:
        folder = self.folder
        # A store that the record does not vouch for is ours only if this very call made it.
        may_replace = folder.overwrite or folder.is_ours(name)
        run = partial(make, self.studies, folder.store(name), overwrite=may_replace)
        folder.begin(name)
        with skipping_finished(not folder.overwrite or skips_finished()) as skipped:
            tree = run(progress=self.progress)
        folder.finish(name, tree.attrs["id"])
        if skipped:
            self.say(f"{name} is up to date.")
        return tree
