"""The checked settings of a preparation, and those it takes over from an earlier one."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from numbers import Real
from typing import Any

import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, require_choice, require_count, require_positive
from blast_dask.preparing.values.recognition import Kind
from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import FIT, PROGRAMS, STUDIES, read_attrs, read_finished
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import GENE_COORDS, SELECTED_GENES, SIZE_GENE, SIZE_PROFILE
from blast_dask.studies.labels import GENE_ID, GENE_SYMBOL, Labels, text_labels

LIBRARY_SIZE = 10_000
# The options that are not settings, since they describe files and may be large.
_READING_OPTIONS = ("samples", "exclude", "gene_names", "encoding", "categories", "na_values")
_OF_TRAINING = (
    *("cells", "rank_normal", "top_genes", "top_fraction"),
    *("library_size", "unlabelled_genes", "scales"),
)
_RECORDED_IF_USED = ("ignore_case", "min_counts", "min_samples", "exclude_genes", "zeros")


class Scale(StrEnum):
    """What is done to a source's values."""

    AS_IS = "none"
    LOG = "log2(x + 1)"
    PER_10K = "log1p(counts per 10,000)"
    PER_MILLION = "log2(1 + counts per million)"

    @property
    def is_of_counts(self) -> bool:
        return self in (Scale.PER_10K, Scale.PER_MILLION)


@dataclass(frozen=True)
class PrepareSettings:
    """The root attribute ``settings``.

    Beside the keywords of `prepare`, it has the total that counts are scaled to, the number of
    genes in the sources if they have no labels, and in `scales` the `Scale` that each `Kind` of
    values got. In a store, `counts` and `log` say whether any source was treated so.
    """

    group_by: str | None = None
    layer: str | None = None
    genes_in: str | None = None
    counts: bool | None = None
    top_genes: int | None = None
    top_fraction: float | None = None
    rank_normal: bool = False
    missing: str = "keep"
    library_size: float = LIBRARY_SIZE
    unlabelled_genes: int | None = None
    min_studies: int | None = 2
    ignore_case: bool = False
    log: bool | None = None
    cells: bool | None = None
    min_counts: float | None = None
    min_samples: int | None = None
    exclude_genes: list[str] | None = None
    zeros: str | None = None
    scales: dict[str, str] | None = None

    def checked(self) -> "PrepareSettings":
        require_choice("genes_in", self.genes_in, (None, "rows", "columns"))
        require_choice("missing", self.missing, ("mean", "drop", "error", "keep"))
        require_choice("zeros", self.zeros, (None, "values", "missing"))
        for flag in ("counts", "log", "cells"):
            require_choice(flag, getattr(self, flag), (None, True, False))
        for flag in ("rank_normal", "ignore_case"):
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
            valid["min_counts"] = 0 if is_zero else require_positive("min_counts", self.min_counts)
        return replace(self, top_fraction=fraction and float(fraction), **valid)

    def as_json(self) -> dict[str, Any]:
        usual = PrepareSettings()
        unused = {name for name in _RECORDED_IF_USED if getattr(self, name) == getattr(usual, name)}
        return {name: value for name, value in asdict(self).items() if name not in unused}


def options_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options of the preparation from a function's or a command's arguments."""
    names = {*asdict(PrepareSettings()), *_READING_OPTIONS}
    return {name: value for name, value in arguments.items() if name in names}


@dataclass(frozen=True)
class Template:
    """What `like=` names: the genes and the settings of the training data.

    Attributes
    ----------
    other_names
        The ids and symbols of the genes and of those in `profile`, by label.
    profile
        The reference for the sizes of bulk libraries.
    selected
        The genes that were chosen for a fit, of a store of cells.
    """

    genes: Labels
    settings: PrepareSettings
    other_names: pd.DataFrame
    profile: "pd.Series[float] | None" = None
    location: Location | None = None
    selected: list[str] | None = None

    @classmethod
    def of(cls, like: Any, storage_options: StorageOptions) -> "Template":
        location, names = None, ("gene", *GENE_COORDS)
        attrs: dict[Any, Any]
        if isinstance(like, xr.DataTree):
            if "gene" not in like.coords:
                raise BlastError("like= has no coordinate 'gene'. Give a studies tree or a fit.")
            attrs, coords = like.attrs, {n: like[n].to_numpy() for n in names if n in like.coords}
        else:
            location = Location.of(like, storage_options)
            kinds = {kind.name: kind for kind in (FIT, PROGRAMS)}
            kind = kinds.get((read_attrs(location) or {}).get("format", ""), STUDIES)
            attrs = read_finished(location, kind)
            present = (name for name in names if read_attrs(location / name) is not None)
            coords = {name: StoredArray.open(location / name).read() for name in present}
        tables = [
            pd.DataFrame(
                {name: coords.get(prefix + name, "") for name in (GENE_ID, GENE_SYMBOL)},
                pd.Index(text_labels(coords[prefix + "gene"]), dtype=object),
            )
            for prefix in ("", "size_")
            if prefix + "gene" in coords
        ]
        other_names = pd.concat(tables)
        profile = pd.Series(coords[SIZE_PROFILE], tables[1].index) if SIZE_GENE in coords else None
        return cls(
            *(text_labels(coords["gene"]), _recorded_settings(attrs)),
            *(other_names[~other_names.index.duplicated()], profile),
            *(location, attrs.get(SELECTED_GENES)),
        )

    def adopted_by(self, given: PrepareSettings) -> PrepareSettings:
        """Join the training data's settings and the new keywords that describe the files."""
        own = self.settings
        for name in ("cells", "rank_normal", "top_genes", "top_fraction"):
            value = getattr(given, name)
            if value and value != getattr(own, name):
                raise BlastError(
                    f"{name}={value!r} conflicts with like=, whose data were prepared with "
                    f"{name}={getattr(own, name)!r}. Leave {name} out."
                )
        return replace(
            given,
            **{name: getattr(own, name) for name in _OF_TRAINING},
            layer=given.layer or own.layer,
            # They were no part of the training samples' totals.
            exclude_genes=sorted({*(own.exclude_genes or ()), *(given.exclude_genes or ())})
            or None,
            zeros=given.zeros or (None if own.counts else own.zeros),
            ignore_case=given.ignore_case or own.ignore_case,
            # The genes are chosen already, so by default each new study keeps all that it has.
            min_studies=1
            if given.min_studies == PrepareSettings.min_studies
            else given.min_studies,
        )


def _recorded_settings(attrs: Mapping[Any, Any]) -> PrepareSettings:
    is_result = attrs.get("format") in (FIT.name, PROGRAMS.name) or "studies_settings" in attrs
    recorded = attrs.get("studies_settings" if is_result else "settings") or {}
    known = {key: recorded[key] for key in asdict(PrepareSettings()) if key in recorded}
    settings = replace(PrepareSettings(counts=False, cells=False, log=False), **known)
    if settings.scales is not None:
        return settings
    # Older stores treated all values alike. Arrays that went straight to a fit were left alone.
    scale = Scale.PER_10K if settings.counts else Scale.LOG if settings.log else Scale.AS_IS
    scales = dict.fromkeys(map(str, Kind), str(scale))
    warnings = [*attrs.get("warnings", ()), *attrs.get("preparation", {}).get("warnings", ())]
    if recorded and scale == Scale.AS_IS and not any("unlogged" in line for line in warnings):
        scales[Kind.AMOUNTS] = str(Scale.LOG)
    return replace(settings, scales=scales)
