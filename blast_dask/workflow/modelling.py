"""The long stages of `analyze`, each of which is skipped if it is finished and still valid."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import xarray as xr

from blast_dask._version import __version__
from blast_dask.blast.fitting.fit import fit, plan
from blast_dask.blast.fitting.relabelling import relabel
from blast_dask.errors import BlastWarning, NoisePriorWarning, StoreError, counted, warn
from blast_dask.gene_programs.programs import plan_programs, programs
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.store.formats import read_attrs
from blast_dask.store.results import as_result
from blast_dask.store.transactions.finished import (
    check_chunks,
    fingerprint,
    skipping_finished,
    skips_finished,
)
from blast_dask.store.tree import new_stamp
from blast_dask.studies.gathering import Studies, gather_studies
from blast_dask.workflow.fit_choice import choose_fit
from blast_dask.workflow.folder import FIT, PROGRAMS, Folder, Search, StoreEntry

# Analytic intervals need no draws, and `sample` adds them later.
_FIT_KEYWORDS: dict[str, Any] = {"noise": "per-study", "draws": 0}


@dataclass(frozen=True)
class Modelling:
    """`say` is told of each stage, in a sentence.

    `values_version` changes with the values of the studies, and if it can, not with their metadata.
    """

    studies: xr.DataTree
    values_version: str
    settings: ProgramSettings
    makes_fit: bool
    folder: Folder
    progress: bool | None
    say: Callable[[str], None]

    def check(self) -> None:
        """Raise now whatever the settings, the memory or the disk would make a stage raise."""
        store: Callable[[str], Any] = self.folder.store
        covariates = self.settings.covariates
        # The stages themselves give these warnings.
        with warnings.catch_warnings(action="ignore", category=BlastWarning):
            plan_programs(self.studies, store(PROGRAMS), overwrite=True, **vars(self.settings))
            if self.makes_fit:
                plan(
                    self.studies, store(FIT), overwrite=True, covariates=covariates, **_FIT_KEYWORDS
                )

    def programs(self) -> xr.DataTree:
        key = fingerprint([__version__, self.studies.attrs["id"], vars(self.settings)])
        if (found := self._finished(PROGRAMS, key)) is not None:
            self.say("The programs are up to date.")
            return found
        self.say("Finding programs.")
        return self._made(PROGRAMS, key, partial(programs, **vars(self.settings)))

    def fit(self) -> xr.DataTree | None:
        if not self.makes_fit:
            if read_attrs(self.folder.store(FIT)) is not None:
                self.say(
                    f"No fit is made. {FIT} is left as it is, and is no part of this analysis."
                )
            return None
        if (found := self._finished(FIT, self._fit_key)) is not None:
            self.say("The fit is up to date.")
            entry = self.folder.record.stores[FIT]
            return found if entry.studies == self.studies.attrs["id"] else self._relabelled(found)
        chosen = vars(self.choice).copy()
        del chosen["remarks"], chosen["log_likelihood"]
        if draws := (read_attrs(self.folder.store(FIT)) or {}).get("settings", {}).get("draws"):
            warn(
                f"The fit is made again, so its {counted(draws, 'draw')} no longer hold and are "
                "dropped. To add new ones, call blast_dask.sample on its store."
            )
        self.say("Fitting the shared and specific covariance.")
        asked: dict[str, Any] = {"covariates": self.settings.covariates, "seed": self.settings.seed}
        # The search has said this already, and the report shows it with the diagnostics.
        with warnings.catch_warnings(action="ignore", category=NoisePriorWarning):
            return self._made(FIT, self._fit_key, partial(fit, **asked, **chosen, **_FIT_KEYWORDS))

    @cached_property
    def choice(self) -> Search:
        record = self.folder.record
        if record.searches_key != self._fit_key or self._starts_afresh:
            record.searches, record.searches_key = {}, self._fit_key

        def remember(name: str, search: Callable[[], Search]) -> Search:
            if name not in record.searches:
                self.say(f"Choosing the fit's settings ({name}).")
                record.searches[name] = search()
                self.folder.save()
            return record.searches[name]

        return choose_fit(self.studies, self.settings, self.progress, remember)

    def choices(self) -> Iterator[str]:
        if self._gathered.are_cells:
            yield "Each cell is taken as a mixture of programs, from its raw counts."
        else:
            yield "For the programs, genes are centred and scaled within each study."
        yield "The programs are found again in two halves of the samples, to see which recur."
        if self.settings.count is None:
            yield f"Up to {self.settings.max_count} programs are looked for (--max-count)."
        if not self.makes_fit:
            yield "No fit of the covariance is made (--fit)."
            return
        if self.choice.shared_rank is None:
            yield "A study has no samples to spare, so the criterion JIC counts the fit's factors."
        else:
            yield (
                f"The fit has {counted(self.choice.shared_rank, 'shared factor')} and "
                f"{'scaled' if self.choice.scale else 'unscaled'} genes, "
                "since that predicts held-out samples best."
            )
        yield "The fit gives each study its own noise, and its intervals need no random draws."

    @property
    def _starts_afresh(self) -> bool:
        return self.folder.overwrite and not skips_finished()

    @cached_property
    def _gathered(self) -> Studies:
        with warnings.catch_warnings(action="ignore", category=BlastWarning):
            return gather_studies(self.studies, covariates=self.settings.covariates)

    @cached_property
    def _fit_key(self) -> str:
        """Of the metadata, only those that the fit uses count."""
        digest = hashlib.sha256("\0".join(self._gathered.whole.genes).encode(errors="replace"))
        for member in self._gathered.members:
            digest.update("\0".join(["", member.name, *member.obs]).encode(errors="replace"))
            if member.covariates is not None:
                digest.update(fingerprint(member.covariates.as_json()).encode())
                digest.update(member.covariates.values.tobytes())
        return fingerprint(
            [__version__, self.values_version, digest.hexdigest(), self.settings.seed]
        )

    def _finished(self, name: str, key: str) -> xr.DataTree | None:
        """The store, if it is ours, whole, and made from this key."""
        entry, store = self.folder.record.stores.get(name), self.folder.store(name)
        if (
            self._starts_afresh
            or entry is None
            or entry.key != key
            or not self.folder.is_ours(name)
        ):
            return None
        try:
            tree = as_result(store)
            check_chunks(store, read_attrs(store) or {})
        except StoreError:
            return None
        return tree

    def _made(self, name: str, key: str, make: Callable[..., xr.DataTree]) -> xr.DataTree:
        folder, store = self.folder, self.folder.store(name)
        # A finished store that the record does not know is ours only if this very call made it.
        is_unknown = bool((read_attrs(store) or {}).get("complete")) and not folder.is_ours(name)
        entry = folder.record.stores.setdefault(name, StoreEntry())
        entry.key = None
        folder.save()
        with skipping_finished() if is_unknown and not folder.overwrite else nullcontext():
            overwrite = folder.overwrite or not is_unknown
            tree = make(self.studies, store, overwrite=overwrite, progress=self.progress)
        inherited = self._gathered.all_warnings(tree.attrs["settings"]["scale"])
        entry = StoreEntry([tree.attrs["id"]], key, self.studies.attrs["id"], inherited)
        folder.record.stores[name] = entry
        folder.save()
        return tree

    def _relabelled(self, fitted: xr.DataTree) -> xr.DataTree:
        self.say("The sample metadata have changed, and are copied into it.")
        entry, stamp = self.folder.record.stores[FIT], new_stamp()
        entry.stamps.append(stamp)
        self.folder.save()
        inherited = self._gathered.all_warnings(fitted.attrs["settings"]["scale"])
        own = [each for each in fitted.attrs["warnings"] if each not in entry.inherited]
        attrs = {"id": stamp, "warnings": [*inherited, *own]}
        fitted = relabel(self.folder.store(FIT), self._gathered, attrs, self.progress)
        entry.stamps, entry.studies, entry.inherited = [stamp], self.studies.attrs["id"], inherited
        self.folder.save()
        return fitted
