"""Several studies together: their names, their order and their common genes."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from zarr.abc.store import Store

from blast_dask.errors import (
    BlastError,
    BlastWarning,
    ScaleWarning,
    SmallStudyWarning,
    require_choice,
    some_of,
    warn,
)
from blast_dask.store.arrays import stored_sources
from blast_dask.store.counts import StoredCounts
from blast_dask.store.formats import STUDIES, check_kind, check_study_names
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import GENE_COORDS, SELECTED_GENES, open_studies, preparation_warnings
from blast_dask.studies.covariates import ColumnNames, column_names, with_covariates
from blast_dask.studies.gaps import lacking_counts, leaving_out, require_common, with_gaps
from blast_dask.studies.labels import Labels, genes_in_by_look, numbered
from blast_dask.studies.study import GeneLabels, Study, StudyArray, as_study

# Where studies lack genes: so many in common are needed, and so many give precise scores.
_FEWEST_COMMON, _AMPLE_COMMON = 20, 100
_unchanging: ContextVar[tuple[xr.DataTree | None, list[Study] | None]] = ContextVar(
    "unchanging", default=(None, None)
)


@dataclass(frozen=True)
class Shapes:
    """The names of the studies, their numbers of samples, and the number of genes."""

    names: Sequence[str]
    sizes: Sequence[int]
    genes: int


@dataclass(frozen=True)
class Studies:
    """Studies on the same genes, and the settings that prepared them, if `prepare` did.

    If some studies lack genes, `members` and `genes` are cut to the genes that all have, which
    the scores come from, and `whole` has every gene.

    Attributes
    ----------
    warnings, earlier_warnings
        What gathering warned of, and what `prepare` had; None if it did not check these data.
    gene_coords
        Those of the root's `GENE_COORDS` that it has, with its ``gene``.
    """

    members: list[Study]
    genes: Labels
    prepared_with: Mapping[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    earlier_warnings: list[BlastWarning] | None = None
    uncut: "Studies | None" = None
    gene_coords: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def coords_to_keep(self) -> dict[str, tuple[str, NDArray[Any]]]:
        """Give what a result must keep of the genes for new data: by name, dimension and values."""
        if not (found := self.gene_coords):
            return {}
        rows = pd.Index(found["gene"]).get_indexer(self.whole.genes)
        return {
            name: (dim, found[name][rows] if dim == "gene" else found[name])
            for name, dim in GENE_COORDS.items()
            if name in found
        }

    @property
    def whole(self) -> "Studies":
        return self.uncut or self

    @property
    def has_gaps(self) -> bool:
        return self.uncut is not None or any(member.scattered for member in self.members)

    @property
    def has_covariates(self) -> bool:
        return self.members[0].covariates is not None

    @property
    def are_cells(self) -> bool:
        """Whether they were prepared as the counts of single cells."""
        is_stored = all(isinstance(array, StoredCounts) for array in self.arrays)
        return is_stored or bool((self.prepared_with or {}).get("cells"))

    def as_counts(self) -> "Studies":
        """These cells on all their genes, for sweeps that read `Slabs.counts`."""
        members = []
        for member in self.whole.members:
            if not isinstance(member.values, StoredCounts):
                raise BlastError(
                    f"Study {member.name!r} was loaded, changed or cut after its store was opened, "
                    "so its sparse counts are out of reach. Pass the store itself. To leave out "
                    "cells, prepare it again with exclude= (--exclude)."
                )
            counts = replace(member.values, total=None, is_sparse=True)
            sizes = member.library_sizes
            sizes = counts.library_sizes[counts.rows] if sizes is None else sizes
            members.append(replace(member, values=counts, library_sizes=sizes))
        return replace(self.whole, members=members)

    @property
    def common(self) -> NDArray[np.bool_]:
        """Marks, among the genes of `whole`, those that all studies have."""
        return np.asarray(lacking_counts(self.whole.members, len(self.whole.genes)) == 0)

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def arrays(self) -> list[StudyArray]:
        return [member.values for member in self.members]

    @property
    def sizes(self) -> list[int]:
        return [len(member.obs) for member in self.members]

    @property
    def shapes(self) -> Shapes:
        """Each covariate costs its study a sample."""
        sizes = [len(member.obs) - member.covariate_count for member in self.members]
        return Shapes(self.names, sizes, len(self.genes))

    @property
    def dtype(self) -> str:
        """float32 if it holds every value exactly, else float64."""
        exact = all(np.can_cast(array.dtype, np.float32) for array in self.arrays)
        return "float32" if exact else "float64"

    def all_warnings(self, scaled: bool) -> list[str]:
        """Give the warnings that a result keeps. Small studies cap no rank, and scaling mends."""
        settled = (SmallStudyWarning, ScaleWarning) if scaled else SmallStudyWarning
        earlier = (str(w) for w in self.earlier_warnings or () if not isinstance(w, settled))
        return [*earlier, *self.warnings]

    def locations(self) -> list[Location]:
        """The stores that these studies are read from, as far as can be seen."""
        found = (stored.location for array in self.arrays for stored in stored_sources(array))
        return list({(id(place.store), place.prefix): place for place in found}.values())


def opened(studies: Any, storage_options: StorageOptions = None) -> Any:
    """The tree of a studies store; anything else as it is."""
    if isinstance(studies, str | os.PathLike | Store):
        return open_studies(studies, storage_options=storage_options)
    return studies


def gather_studies(
    studies: Any,
    storage_options: StorageOptions = None,
    *,
    covariates: ColumnNames = None,
    missing: str = "error",
    only_selected: bool = False,
) -> Studies:
    """Name and check the studies and their covariates, and find the genes that all have.

    With ``missing="keep"``, data that are not a studies store are read once, to find their gaps.
    A store of cells has every gene, and `only_selected` keeps those that `prepare` chose.
    """
    studies = opened(studies, storage_options)
    whole = gather_whole(studies, missing=missing)
    if only_selected and isinstance(studies, xr.DataTree) and SELECTED_GENES in studies.attrs:
        chosen = np.flatnonzero(pd.Index(whole.genes).isin(studies.attrs[SELECTED_GENES]))
        genes = whole.genes[chosen]
        members = [member.with_columns(chosen, genes) for member in whole.members]
        whole = replace(whole, members=members, genes=genes)
    members, warnings = whole.members, list[str]()
    if names := column_names("covariates", covariates):
        members, warnings = with_covariates(members, names)
    genes, lacking = whole.genes, lacking_counts(members, len(whole.genes))
    if (nowhere := lacking == len(members)).any():
        warnings.append(
            f"{nowhere.sum():,} gene(s) have no value in any of these studies, and are left out: "
            f"{some_of(genes[nowhere])}."
        )
        genes, lacking = genes[~nowhere], lacking[~nowhere]
        members = [member.with_columns(np.flatnonzero(~nowhere), genes) for member in members]
    common = np.flatnonzero(lacking == 0)
    require_common(members, max(2, min(_FEWEST_COMMON, len(genes) // 2)))
    if len(common) < (ample := min(_AMPLE_COMMON, len(genes) // 2)):
        warnings.append(
            f"Scores come from the {len(common)} genes that all studies have. With so few they are "
            "noisy, and the loadings of the other genes come out too small. "
            + leaving_out(members, ample)
        )
    for message in warnings:
        warn(message)
    whole = replace(whole, members=members, genes=genes, warnings=[*whole.warnings, *warnings])
    if len(common) == len(genes):
        return replace(whole, members=[replace(member, measured=None) for member in members])
    genes = genes[common]
    members = [replace(member.with_columns(common, genes), measured=None) for member in members]
    return replace(whole, members=members, genes=genes, uncut=whole)


def gather_whole(
    studies: Any, storage_options: StorageOptions = None, missing: str = "error"
) -> Studies:
    """Name and check the studies, and match their genes, however few of these all have."""
    require_choice("missing", missing, ("error", "keep"))
    studies = opened(studies, storage_options)
    named = named_studies(studies)
    if not named:
        raise BlastError("There are no studies. Pass a studies store, or a mapping of arrays.")
    check_study_names(named)
    members = _members(studies, named)
    for member in members:
        if isinstance(named[member.name], pd.DataFrame):
            _refuse_if_transposed(member)
        samples, genes = member.values.shape
        if samples < 2 or genes < 2:
            raise BlastError(
                f"Study {member.name!r} has {samples} sample(s) and {genes} gene(s), and a fit "
                "needs two or more of each. Check that its samples are in rows, or leave it out "
                "with prepare's exclude= (--exclude) or min_samples= (--min-samples)."
            )
    members = with_gaps(members, named, missing == "keep")
    labels, warnings = _common_genes(members)
    for message in warnings:
        warn(message)
    members = [member if member.genes is None else member.with_genes(labels) for member in members]
    attrs = studies.attrs if isinstance(studies, xr.DataTree) else {}
    coords = studies.coords if isinstance(studies, xr.DataTree) else dict[str, Any]()
    of_genes = {name: coords[name].to_numpy() for name in ("gene", *GENE_COORDS) if name in coords}
    return Studies(
        *(members, labels, attrs.get("settings"), warnings, preparation_warnings(attrs)),
        gene_coords=of_genes if len(of_genes) > 1 else {},
    )


@contextmanager
def gathering_once(studies: xr.DataTree) -> Iterator[None]:
    """Within this, the labels of a tree that no one changes are checked only the first time."""
    token = _unchanging.set((studies, []))
    try:
        yield
    finally:
        _unchanging.reset(token)


def _members(studies: Any, named: Mapping[str, Any]) -> list[Study]:
    (tree, known), gene_labels = _unchanging.get(), GeneLabels()
    members = known if studies is tree and known is not None else []
    if not members:
        members += [as_study(name, value, gene_labels) for name, value in named.items()]
    return list(members)


def named_studies(studies: Any) -> dict[str, Any]:
    """The studies of a tree, mapping or sequence, by name."""
    if isinstance(studies, tuple) and hasattr(studies, "truth"):
        raise BlastError("This is a simulation: studies and their truth. Pass its .studies.")
    if isinstance(studies, xr.DataTree):
        if "format" in studies.attrs:
            check_kind("This tree", studies.attrs, STUDIES)
        if "expression" in studies.data_vars:
            return {studies.name or "study_1": studies}
        order = [*studies.attrs.get("studies", ()), *studies.children]
        return {name: studies.children[name] for name in order if name in studies.children}
    if isinstance(studies, Mapping) and not isinstance(studies, xr.Dataset):
        return dict(studies)
    is_one = isinstance(studies, xr.Dataset) or getattr(studies, "ndim", 3) < 3
    values = [studies] if is_one or not isinstance(studies, Iterable) else studies
    return {f"study_{number}": value for number, value in enumerate(values, 1)}


def _refuse_if_transposed(member: Study) -> None:
    """Sample ids such as S1 repeat across studies, and would be matched as genes."""
    if genes_in_by_look(np.asarray(member.obs), member.genes) == "rows":
        raise BlastError(
            f"Study {member.name!r} seems to have its genes in rows ({some_of(member.obs)}), and "
            "a fit takes samples by genes. Pass table.T, or use prepare. If the rows are samples, "
            "pass xarray.DataArray(table, dims=('obs', 'gene'))."
        )


def _common_genes(members: list[Study]) -> tuple[Labels, list[str]]:
    first = members[0]
    labelled = {member.name: member.genes for member in members if member.genes is not None}
    if not labelled:
        for member in members:
            if member.values.shape[1] != first.values.shape[1]:
                raise BlastError(
                    f"Study {member.name!r} has {member.values.shape[1]:,} genes and study "
                    f"{first.name!r} has {first.values.shape[1]:,}. Put samples in rows and the "
                    "same genes in columns, or label the genes so that they can be matched."
                )
        return numbered(first.values.shape[1]), []
    if len(labelled) < len(members):
        raise BlastError(
            f"Study {some_of(labelled, 1)} has gene labels and study "
            f"{some_of((m.name for m in members if m.genes is None), 1)} has none, so their genes "
            "cannot be matched. Label all studies, or none."
        )
    common = labelled[first.name]
    for genes in labelled.values():
        if genes is not common and not np.array_equal(genes, common):
            common = common[pd.Index(common).isin(genes)]
    if len(common) < 2:
        shown = "; ".join(f"{name}: {some_of(genes)}" for name, genes in list(labelled.items())[:6])
        raise BlastError(
            f"The studies have {len(common)} gene(s) in common ({shown}). "
            "Use one kind of gene identifier, and put genes in columns."
        )
    dropped = [
        f"{len(g) - len(common):,} of {name!r}"
        for name, g in labelled.items()
        if len(g) > len(common)
    ]
    message = (
        f"Only the {len(common):,} genes that all studies have are used; "
        f"left out: {', '.join(dropped)}."
    )
    return common, ([message] if dropped else [])
