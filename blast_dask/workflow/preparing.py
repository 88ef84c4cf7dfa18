"""The first stage of `analyze`: the studies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.preparing.naming import name_inputs, studies_store_among
from blast_dask.preparing.reuse import prepare_if_changed, remove_if_damaged
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import open_studies
from blast_dask.workflow.folder import STUDIES, Folder


@dataclass(frozen=True)
class Preparation:
    """The sources, and the keywords of `prepare` that the user gave."""

    sources: Any
    given: Mapping[str, Any]
    store: Location | None
    storage_options: StorageOptions

    @classmethod
    def of(
        cls, sources: Any, keywords: Mapping[str, Any], options: StorageOptions
    ) -> "Preparation":
        """`store` is set if the source is a studies store already. No data are read."""
        if isinstance(sources, xr.DataTree):
            raise BlastError(
                "analyze takes files, tables, or the path of a studies store, and this is a tree. "
                "Pass the path of its store, or call programs and fit on it yourself."
            )
        defaults = {"rank_normal": False, "ignore_case": False}
        given = {n: v for n, v in keywords.items() if v is not None and v is not defaults.get(n)}
        if (store := studies_store_among(sources, options)) is not None:
            if given:
                raise BlastError(
                    f"{store.label} is already prepared, so {', '.join(given)} cannot apply. Leave "
                    "that out, or pass the raw files."
                )
            return cls(sources, {}, store, options)
        name_inputs(sources, options)
        return cls(sources, given, None, options)

    def studies(self, folder: Folder, progress: bool | None) -> xr.DataTree:
        if self.store is not None:
            return open_studies(self.store)
        target = folder.store(STUDIES)
        remove_if_damaged(target)
        keywords = {**self.given, "storage_options": self.storage_options, "progress": progress}
        return prepare_if_changed(self.sources, target, **keywords)


def preparation_lines(studies: xr.DataTree) -> list[str]:
    """What `prepare` reported, less its warnings, which the results carry."""
    found = studies.attrs.get("preparation", {})
    return [line for line in found.get("report", ()) if line not in found.get("warnings", ())]
