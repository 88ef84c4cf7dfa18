"""The checked settings of a preparation, and those it takes over from an earlier one."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import xarray as xr

from blast_dask.errors import BlastError, require_choice, require_count, require_positive
from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import FIT, STUDIES, read_attrs, read_finished
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import SELECTED_GENES
from blast_dask.studies.labels import Labels, text_labels

LIBRARY_SIZE = 10_000
# The options that are not settings, since they describe files and may be large.
_READING_OPTIONS = ("samples", "exclude", "gene_names", "encoding", "categories", "na_values")
_RECORDED_IF_USED = (
    *("min_studies", "ignore_case", "log", "cells"),
    *("min_counts", "min_samples", "exclude_genes", "zeros"),
)


@dataclass(frozen=True)
class PrepareSettings:
    """The root attribute ``settings``.

    Beside the keywords of `prepare`, it has the total that counts are scaled to, and the
    number of genes in the sources if they have no labels.
    """

    group_by: str | None = None
    layer: str | None = None
    genes_in: str | None = None
    counts: bool = False
    top_genes: int | None = None
    top_fraction: float | None = None
    rank_normal: bool = False
    missing: str = "mean"
    library_size: float = LIBRARY_SIZE
    unlabelled_genes: int | None = None
    min_studies: int | None = None
    ignore_case: bool = False
    log: bool = False
    cells: bool = False
    min_counts: float | None = None
    min_samples: int | None = None
    exclude_genes: list[str] | None = None
    zeros: str = "values"

    def checked(self) -> "PrepareSettings":
        require_choice("genes_in", self.genes_in, (None, "rows", "columns"))
        require_choice("missing", self.missing, ("mean", "drop", "error", "keep"))
        require_choice("zeros", self.zeros, ("values", "missing"))
        for flag in ("counts", "rank_normal", "ignore_case", "log", "cells"):
            require_choice(flag, getattr(self, flag), (True, False))
        if self.cells and (self.log or self.rank_normal):
            raise BlastError(
                "cells=True keeps the counts as they are. Leave out log=True (--log) and "
                "rank_normal=True (--rank-normal)."
            )
        if self.counts and self.log:
            raise BlastError("counts=True already takes logs. Leave out log=True (--log).")
        for name, value in (("group_by", self.group_by), ("layer", self.layer)):
            if value is not None and not (isinstance(value, str) and value):
                raise BlastError(f"{name}={value!r:.60} is not valid. Give one name, as text.")
        fraction: Any = self.top_fraction
        if self.top_genes is not None and fraction is not None:
            raise BlastError("top_genes and top_fraction both select genes. Give only one.")
        is_number = isinstance(fraction, Real) and not isinstance(fraction, bool)
        if fraction is not None and not (is_number and 0 < fraction <= 1):
            raise BlastError(
                f"top_fraction={fraction!r} is not valid. Give a share above 0 and at most 1, "
                "such as 0.25."
            )
        counts = {name: getattr(self, name) for name in ("top_genes", "min_studies", "min_samples")}
        valid: Any = {
            name: require_count(name, n, 1) for name, n in counts.items() if n is not None
        }
        if self.min_counts is not None:
            is_zero = isinstance(self.min_counts, Real) and self.min_counts == 0
            valid["min_counts"] = (
                None if is_zero else require_positive("min_counts", self.min_counts)
            )
        valid["counts"] = self.counts or self.cells
        return replace(self, top_fraction=fraction and float(fraction), **valid)

    def as_json(self) -> dict[str, Any]:
        usual = PrepareSettings()
        unused = {name for name in _RECORDED_IF_USED if getattr(self, name) == getattr(usual, name)}
        return {name: value for name, value in asdict(self).items() if name not in unused}


def options_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's or a command's arguments that are options of the preparation."""
    names = {*asdict(PrepareSettings()), *_READING_OPTIONS}
    return {name: value for name, value in arguments.items() if name in names}


@dataclass(frozen=True)
class Template:
    """What `like=` names: the genes and the settings of the training data.

    `selected` is the genes that were chosen for a fit, of a store of cells.
    """

    genes: Labels
    settings: PrepareSettings
    location: Location | None = None
    selected: list[str] | None = None

    @classmethod
    def of(cls, like: Any, storage_options: StorageOptions) -> "Template":
        location = None
        attrs: dict[Any, Any]
        if isinstance(like, xr.DataTree):
            if "gene" not in like.coords:
                raise BlastError("like= has no coordinate 'gene'. Give a studies tree or a fit.")
            attrs, genes = like.attrs, like["gene"].to_numpy()
        else:
            location = Location.of(like, storage_options)
            is_fit = (read_attrs(location) or {}).get("format") == FIT.name
            attrs = read_finished(location, FIT if is_fit else STUDIES)
            genes = StoredArray.open(location / "gene").read()
        is_fit = attrs.get("format") == FIT.name or "studies_settings" in attrs
        recorded = attrs.get("studies_settings" if is_fit else "settings") or {}
        # Simulated studies, and arrays given straight to a fit, were not transformed.
        known = {key: recorded[key] for key in asdict(PrepareSettings()) if key in recorded}
        return cls(
            text_labels(genes), PrepareSettings(**known), location, attrs.get(SELECTED_GENES)
        )

    def adopted_by(self, given: PrepareSettings) -> PrepareSettings:
        """The training data's transform, with the new keywords that describe the files."""
        own = self.settings
        for name in ("cells", "counts", "log", "rank_normal", "top_genes", "top_fraction"):
            value = getattr(given, name)
            if value and value != getattr(own, name):
                raise BlastError(
                    f"{name}={value!r} conflicts with like=, whose data were prepared with "
                    f"{name}={getattr(own, name)!r}. Leave {name} out."
                )
        return replace(
            own,
            group_by=given.group_by,
            layer=given.layer or own.layer,
            genes_in=given.genes_in,
            min_counts=given.min_counts,
            min_samples=given.min_samples,
            # They were no part of the training samples' totals.
            exclude_genes=sorted({*(own.exclude_genes or ()), *(given.exclude_genes or ())})
            or None,
            zeros=own.zeros if given.zeros == "values" and not own.counts else given.zeros,
            ignore_case=given.ignore_case or own.ignore_case,
            missing=own.missing if given.missing == "mean" else given.missing,
            # The genes are chosen already, so each new study keeps all that it has.
            min_studies=given.min_studies or (own.min_studies and 1),
        )
