"""The first stage of `analyze`: the studies, and what was chosen for them."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from blast_dask.errors import BlastError, BlastWarning
from blast_dask.inputs.naming import name_inputs
from blast_dask.inputs.reuse import prepare_if_changed
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import is_studies_store, open_studies

TOP_GENES_OF_COUNTS = 5000
# `analyze` scales the genes where that helps, which is the remedy that this warning names.
OTHER_SCALES = "The studies are on different scales"


@dataclass(frozen=True)
class Preparation:
    """The sources, the keywords of `prepare` that the user gave, and those chosen for them."""

    sources: Any
    given: Mapping[str, Any]
    chosen: Mapping[str, Any]
    store: Location | None
    storage_options: StorageOptions

    @classmethod
    def of(
        cls, sources: Any, keywords: Mapping[str, Any], options: StorageOptions
    ) -> "Preparation":
        """`store` is set if the source is a studies store already. No data are read."""
        given = {name: v for name, v in keywords.items() if v is not None and v is not False}
        if (store := _studies_store(sources, options)) is not None:
            if given:
                raise BlastError(
                    f"{store.label} is already prepared, so {', '.join(given)} cannot apply. Leave "
                    "that out, or pass the raw files."
                )
            return cls(sources, {}, {}, store, options)
        chosen: dict[str, Any] = {"missing": "keep"}
        if len(name_inputs(sources, options)) > 1:
            chosen["min_studies"] = 2
        if given.get("counts") and "top_fraction" not in given:
            chosen["top_genes"] = TOP_GENES_OF_COUNTS
        chosen = {name: value for name, value in chosen.items() if name not in given}
        return cls(sources, given, chosen, None, options)

    def studies(self, target: Path, progress: bool | None) -> xr.DataTree:
        if self.store is not None:
            return open_studies(self.store)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", OTHER_SCALES, BlastWarning)
            keywords = {**self.given, **self.chosen, "storage_options": self.storage_options}
            return prepare_if_changed(self.sources, target, **keywords, progress=progress)

    def choices(self) -> Iterator[str]:
        if "min_studies" in self.chosen:
            yield "Genes that at least two studies have are kept (--min-studies)."
        if "top_genes" in self.chosen:
            yield f"Up to {TOP_GENES_OF_COUNTS:,} most variable genes are kept (--top-genes)."
        if "missing" in self.chosen:
            yield "Any missing value stays a gap in the model, and is not filled in (--missing)."


def preparation_lines(studies: xr.DataTree) -> list[str]:
    """What `prepare` reported, less its warnings, which the results carry."""
    found = studies.attrs.get("preparation", {})
    return [line for line in found.get("report", ()) if line not in found.get("warnings", ())]


def _studies_store(sources: Any, options: StorageOptions) -> Location | None:
    if isinstance(sources, xr.DataTree):
        raise BlastError(
            "analyze takes files, tables, or the path of a studies store, and this is a tree. Pass "
            "the path of its store, or call programs and fit on it yourself."
        )
    listed = list(sources.values()) if isinstance(sources, Mapping) else sources
    (only, *others) = listed if isinstance(listed, list | tuple) and listed else [listed]
    if others or not isinstance(only, str | os.PathLike):
        return None
    location = Location.of(only, options)
    return location if is_studies_store(location) else None
