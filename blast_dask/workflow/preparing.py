"""The first stage of `analyze`: the studies, and what was chosen for them."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from blast_dask.errors import BlastError, ScaleWarning
from blast_dask.preparing.naming import name_inputs, studies_store_among
from blast_dask.preparing.order import Order
from blast_dask.preparing.reuse import prepare_if_changed, remove_if_damaged
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import open_studies
from blast_dask.workflow.folder import STUDIES, Folder

TOP_GENES_OF_COUNTS = 5000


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
        if isinstance(sources, xr.DataTree):
            raise BlastError(
                "analyze takes files, tables, or the path of a studies store, and this is a tree. "
                "Pass the path of its store, or call programs and fit on it yourself."
            )
        given = {name: v for name, v in keywords.items() if v is not None and v is not False}
        if (store := studies_store_among(sources, options)) is not None:
            if given:
                raise BlastError(
                    f"{store.label} is already prepared, so {', '.join(given)} cannot apply. Leave "
                    "that out, or pass the raw files."
                )
            return cls(sources, {}, {}, store, options)
        chosen: dict[str, Any] = {} if given.get("cells") else {"missing": "keep"}
        if len(name_inputs(sources, options)) > 1:
            chosen["min_studies"] = 2
        if given.get("counts") and not given.get("cells") and "top_fraction" not in given:
            chosen["top_genes"] = TOP_GENES_OF_COUNTS
        chosen = {name: value for name, value in chosen.items() if name not in given}
        return cls(sources, given, chosen, None, options)

    @property
    def are_cells(self) -> bool:
        attrs = {"settings": self.given} if self.store is None else read_attrs(self.store) or {}
        return bool(attrs.get("settings", {}).get("cells"))

    def studies(self, folder: Folder, progress: bool | None) -> xr.DataTree:
        if self.store is not None:
            return open_studies(self.store)
        target = folder.store(STUDIES)
        if folder.overwrite:
            remove_if_damaged(target)
        # `analyze` scales the genes where that helps, which is the remedy that this warning names.
        with warnings.catch_warnings(action="ignore", category=ScaleWarning):
            return prepare_if_changed(self.sources, target, **self._keywords, progress=progress)

    def values_version(self, studies: xr.DataTree) -> str:
        """With the labels of their samples and genes, this decides the values of the studies."""
        if self.store is not None:
            return str(studies.attrs["id"])
        without_sheet = Order.of(self.sources, **self._keywords | {"samples": None})
        return without_sheet.signature or str(studies.attrs["id"])

    @property
    def _keywords(self) -> dict[str, Any]:
        return {**self.given, **self.chosen, "storage_options": self.storage_options}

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
