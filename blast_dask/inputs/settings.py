"""The checked settings of a preparation, and those it takes over from an earlier one."""

from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import xarray as xr

from blast_dask.errors import BlastError, require_choice, require_count
from blast_dask.inputs.source import Labels, text_labels
from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import FIT, STUDIES, read_attrs, read_finished
from blast_dask.store.location import Location, StorageOptions

LIBRARY_SIZE = 10_000
_RECORDED_IF_USED = ("min_studies", "ignore_case", "log")


@dataclass(frozen=True)
class Settings:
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

    def checked(self) -> "Settings":
        settings = self._with_checked_selection()
        if self.min_studies is None:
            return settings
        return replace(settings, min_studies=require_count("min_studies", self.min_studies, 1))

    def _with_checked_selection(self) -> "Settings":
        require_choice("genes_in", self.genes_in, (None, "rows", "columns"))
        require_choice("missing", self.missing, ("mean", "drop", "error", "keep"))
        for flag in ("counts", "rank_normal", "ignore_case", "log"):
            require_choice(flag, getattr(self, flag), (True, False))
        if self.counts and self.log:
            raise BlastError("counts=True already takes logs. Leave out log=True (--log).")
        for name, value in (("group_by", self.group_by), ("layer", self.layer)):
            if value is not None and not (isinstance(value, str) and value):
                raise BlastError(f"{name}={value!r:.60} is not valid. Give one name, as text.")
        fraction: Any = self.top_fraction
        if self.top_genes is not None and fraction is not None:
            raise BlastError("top_genes and top_fraction both select genes. Give only one.")
        if self.top_genes is not None:
            return replace(self, top_genes=require_count("top_genes", self.top_genes, 1))
        if fraction is None:
            return self
        if (
            isinstance(fraction, bool)
            or not isinstance(fraction, Real)
            or not 0 < float(fraction) <= 1
        ):
            raise BlastError(
                f"top_fraction={fraction!r} is not valid. Give a share above 0 and at most 1, "
                "such as 0.25."
            )
        return replace(self, top_fraction=float(fraction))

    def as_json(self) -> dict[str, Any]:
        unused = {name for name in _RECORDED_IF_USED if not getattr(self, name)}
        return {name: value for name, value in asdict(self).items() if name not in unused}


@dataclass(frozen=True)
class Template:
    """What `like=` names: the genes and the settings of the training data."""

    genes: Labels
    settings: Settings
    location: Location | None = None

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
        known = {key: recorded[key] for key in asdict(Settings()) if key in recorded}
        return cls(text_labels(genes), Settings(**known), location)

    def adopted_by(self, given: Settings) -> Settings:
        """The training data's transform, with the new keywords that describe the files."""
        own = self.settings
        for name in ("counts", "log", "rank_normal", "top_genes", "top_fraction"):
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
            ignore_case=given.ignore_case or own.ignore_case,
            missing=own.missing if given.missing == "mean" else given.missing,
            # The genes are chosen already, so each new study keeps all that it has.
            min_studies=given.min_studies or (own.min_studies and 1),
        )
