"""The studies store: one samples-by-genes array for each study, on common genes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from blast_dask.errors import BlastWarning, ScaleWarning, SmallStudyWarning, StoreError
from blast_dask.store.absent_genes import OWN_GENES, PartlyMeasured
from blast_dask.store.arrays import StoredArray, behind
from blast_dask.store.cell_table import StudyCells, encoding_of, frame_encoding, write_cell_table
from blast_dask.store.cells import (
    ROOT_ENCODING,
    VAR,
    divide_into_studies,
    join_counts,
    write_measured,
)
from blast_dask.store.counts import COUNTS, CsrParts
from blast_dask.store.formats import STUDIES, read_attrs, read_finished
from blast_dask.store.library_sizes import (
    LIBRARY_SIZES,
    as_encoding,
    read_library_sizes,
    write_library_sizes,
)
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.store.tree import (
    STUDY_SIZES,
    Group,
    Spread,
    TreeWriter,
    Written,
    new_stamp,
    open_tree,
)

# Version 3 had a matrix of counts for each study.
_CELLS_VERSION = 5
# Earlier versions would bring new counts to the wrong scale, and not know the sums of cells.
_SIZES_VERSION = 4
_LEFT_OUT = "left_out"
# The reference for the sizes of bulk libraries, which has genes of its own.
SIZE_GENE, SIZE_PROFILE = "size_gene", "size_profile"
# The root coordinates, with their dimensions, by which new data are matched and normalised.
GENE_COORDS = {
    **dict.fromkeys(("gene_id", "gene_symbol"), "gene"),
    **dict.fromkeys(
        (SIZE_GENE, "size_gene_id", "size_gene_symbol", SIZE_PROFILE), "size_reference"
    ),
}
# In a store of cells, the root attribute with the genes that `top_genes` or `top_fraction` chose.
SELECTED_GENES = "selected_genes"


def as_labels(labels: Any) -> NDArray[np.object_]:
    """Labels as the stores keep them: an object array of Python strings."""
    if isinstance(labels, np.ndarray) and labels.dtype == object and {*map(type, labels)} == {str}:
        return labels
    return np.array([str(label) for label in labels], dtype=object)


class Gaps(NamedTuple):
    """What a study lacks: it has the `measured` genes, and so many of their values are NaN."""

    measured: NDArray[np.bool_]
    missing_values: int


class StudiesWriter:
    """Lays out a studies store inside an open transaction."""

    def __init__(
        self, transaction: Transaction, genes: Sequence[str] | NDArray[Any], of_cells: bool = False
    ) -> None:
        self._transaction = transaction
        self._tree = TreeWriter(transaction.staged)
        self._labels, self._genes = as_labels(genes), len(genes)
        self._prefix, self._gene_columns = f"{VAR}/" if of_cells else "", list[str]()
        self._write_of_genes("gene", "gene", self._labels)
        self._names: list[str] = []
        self._gaps: dict[str, dict[str, int]] = {}
        self._cell_attrs: dict[str, Any] = {}
        self.spreading = self._tree.spreading

    def _write_of_genes(self, name: str, dim: str, values: NDArray[Any]) -> None:
        attrs = encoding_of(values.dtype) if self._prefix else None
        self._tree.write(self._prefix + name, [dim], values, attrs=attrs)
        self._gene_columns.append(name)

    def add_study(
        self,
        name: str,
        obs: Sequence[str] | NDArray[Any],
        metadata: Mapping[str, NDArray[Any]],
        *,
        dtype: DTypeLike,
        chunks: tuple[int, int],
        compress: bool = False,
        gaps: Gaps | None = None,
        categorical: Collection[str] = (),
    ) -> StoredArray:
        """Write a study's labels, and return its empty array for tasks to fill.

        `metadata` holds numbers, booleans or strings under names that are safe as array names.
        If any study of the store has a gap, each needs `gaps`. The array then has only the
        measured genes. `categorical` names the numbers that stand for categories.
        """
        coordinates = self._add_labels(name, obs, metadata, gaps, categorical)
        width = self._genes if gaps is None else int(gaps.measured.sum())
        return self._tree.create(
            f"{name}/expression",
            ["obs", "gene" if width == self._genes else OWN_GENES],
            (len(obs), width),
            dtype,
            chunks,
            compress=compress,
            attrs=coordinates_attr(coordinates),
        )

    def add_sums(self, name: str, expression: StoredArray) -> StoredArray:
        """Return an empty array for the raw sums behind a pseudobulk study's `expression`."""
        path, shape, chunks = f"{name}/{COUNTS}", expression.shape, expression.chunks
        return self._tree.create(path, ["obs", "gene"], shape, np.int64, chunks, compress=True)

    def add_cells(
        self,
        studies: Sequence[StudyCells],
        spread: Spread,
        *,
        row_entries: NDArray[Any],
        largest: float,
        measured: Sequence[NDArray[np.bool_]] | None,
    ) -> CsrParts:
        """Write the labels of all cells, and return their empty matrix for tasks to fill.

        It has so many entries in each row, up to `largest`. If some study lacks genes, `measured`
        marks those of each.
        """
        self._names = [study.name for study in studies]
        self._cell_attrs = write_cell_table(self._tree, studies, spread) | ROOT_ENCODING
        if measured is not None:
            write_measured(self._tree, measured)
            for name, own in zip(self._names, measured, strict=True):
                self._gaps[name] = {"absent_genes": int(np.sum(~own)), "missing_values": 0}
        return CsrParts.create(self._tree, "X", row_entries, self._genes, largest)

    def _add_labels(
        self,
        name: str,
        obs: Sequence[str] | NDArray[Any],
        metadata: Mapping[str, NDArray[Any]],
        gaps: Gaps | None,
        categorical: Collection[str],
    ) -> dict[str, NDArray[Any]]:
        """Write a study's labels and metadata, and return its coordinates."""
        self._names.append(name)
        self._tree.add_group(name)
        self._tree.write(f"{name}/obs", ["obs"], as_labels(obs))
        for column, values in metadata.items():
            attrs = {"categorical": True} if column in categorical else None
            self._tree.write(f"{name}/{column}", ["obs"], values, attrs=attrs)
        if gaps is None:
            return dict(metadata)
        self._tree.write(f"{name}/measured", ["gene"], gaps.measured, compress=True)
        absent, missing = int(np.sum(~gaps.measured)), int(gaps.missing_values)
        self._gaps[name] = {"absent_genes": absent, "missing_values": missing}
        return {**metadata, "measured": gaps.measured}

    def write_gene_coords(self, names: pd.DataFrame, profile: "pd.Series[float] | None") -> None:
        """Write the genes' ids and symbols, from a table by label, and the reference for sizes."""
        coords, labels = {}, {"": self._labels}
        if profile is not None:
            labels["size_"] = coords[SIZE_GENE] = profile.index.to_numpy(object)
            coords[SIZE_PROFILE] = profile.to_numpy()
        for prefix, own in labels.items():
            for name, column in names.reindex(own, fill_value="").items():
                if ((column != "") & (column != own)).any():
                    coords[f"{prefix}{name}"] = column.to_numpy(object)
        for name, values in coords.items():
            self._write_of_genes(name, GENE_COORDS[name], values)

    def write_left_out_genes(self, labels: NDArray[Any]) -> None:
        """They go inside the folder of ``gene``, where no other reader looks."""
        place = self._tree.root / f"{self._prefix}gene" / _LEFT_OUT
        array = StoredArray.create(place, [_LEFT_OUT], labels.shape, object, compress=True)
        array.write((), labels)

    def publish(
        self, attrs: Mapping[str, Any], library_sizes: Sequence[NDArray[np.float64]] = ()
    ) -> xr.DataTree:
        """Mark the store complete, with these root attributes, and open it."""
        if self._cell_attrs:
            self._tree.add_group(VAR, frame_encoding("gene", self._gene_columns[1:]))
        elif library_sizes:
            write_library_sizes(self._tree.root, library_sizes)
            attrs = {**attrs, LIBRARY_SIZES: True}
        own = {"id": new_stamp(), "studies": self._names, "arrays": self._tree.manifest()}
        # A release that knows only version 1 would take a gap for a lost chunk.
        gaps = {"format_version": 2, "gaps": self._gaps} if self._gaps else {}
        cells = self._cell_attrs and self._cell_attrs | {"format_version": _CELLS_VERSION}
        is_per_million = attrs.get("settings", {}).get("library_size") == 10**6
        sizes = {"format_version": _SIZES_VERSION} if is_per_million else {}
        self._transaction.publish({**attrs, **own, **gaps, **cells, **sizes})
        return _open(self._transaction.target, self._tree.written)


def coordinates_attr(metadata: Mapping[str, Any]) -> dict[str, str]:
    """Tells plain xarray which arrays are coordinates. The convention cannot hold spaces."""
    names = [name for name in metadata if len(name.split()) == 1]
    return {"coordinates": " ".join(names)} if names else {}


def preparation_warnings(attrs: Mapping[Any, Any]) -> list[BlastWarning] | None:
    """What `prepare` warned of, each of its own class; None if it did not check these data."""
    record = attrs.get("preparation", {})
    if "warnings" not in record:
        return None
    classes = {kind.__name__: kind for kind in BlastWarning.__subclasses__()}
    kinds = record.get("warning_kinds") or map(_kind_in_older_store, record["warnings"])
    pairs = zip(kinds, record["warnings"], strict=True)
    return [classes.get(kind, BlastWarning)(text) for kind, text in pairs]


def _kind_in_older_store(text: str) -> str:
    """Stores that were written before the kinds were recorded have only the wording."""
    phrases = {"cap the shared rank": SmallStudyWarning, "on different scales": ScaleWarning}
    return next((kind for words, kind in phrases.items() if words in text), BlastWarning).__name__


def left_out_genes(store: Location) -> list[str] | None:
    """The genes that the sources had and the store lacks; None if it has no record of them."""
    places = (store / genes / _LEFT_OUT for genes in ("gene", f"{VAR}/gene"))
    place = next((place for place in places if read_attrs(place) is not None), None)
    return None if place is None else list(StoredArray.open(place).read())


def is_studies_store(location: Location) -> bool:
    """Whether a studies store is there, finished or not."""
    return (read_attrs(location) or {}).get("format") == STUDIES.name


def open_studies(
    store: "StoreLike | Location", *, storage_options: StorageOptions = None
) -> xr.DataTree:
    """Open a studies store lazily.

    Parameters
    ----------
    store : path, URL or Zarr store
        What `prepare` or `simulate` wrote.
    storage_options : mapping, optional
        Passed to fsspec when `store` is a URL.

    Returns
    -------
    xarray.DataTree
        One child for each study, with ``expression (obs, gene)`` and the sample metadata. If the
        store has gaps, what was not measured is NaN, ``measured (gene)`` marks the genes that
        each study has, and ``attrs["gaps"]`` counts what it lacks. A store of single cells also
        has ``counts (obs, gene)``, from which ``expression`` is worked out as it is read.

    Raises
    ------
    StoreError
        If the store is absent, unfinished or of a newer format. A lost or damaged chunk
        raises when it is read.
    """
    return _open(Location.of(store, storage_options))


def _open(location: Location, written: Written | None = None) -> xr.DataTree:
    attrs = read_finished(location, STUDIES)
    sizes: dict[str, NDArray[np.float64]] = {}

    def adapt(groups: dict[str, Group]) -> None:
        if attrs.get(LIBRARY_SIZES):
            samples = {name: len(groups[name].coords["obs"]) for name in attrs["studies"]}
            sizes.update(read_library_sizes(location, samples))
        if STUDY_SIZES in attrs:
            divide_into_studies(groups, attrs)
        elif attrs.get("settings", {}).get("cells"):
            join_counts(groups, attrs, sizes)

    variables = (
        {"expression", COUNTS} if "pseudobulk" in attrs.get("settings", {}) else {"expression"}
    )
    tree = open_tree(location, attrs, variables, written, adapt)
    tree.attrs.pop(LIBRARY_SIZES, None)
    if list(tree.children) != tree.attrs.get("studies"):
        _list_again(tree)
    for study in tree.children.values():
        _check_copy(study, location.label)
        if OWN_GENES in study.dims:
            study["expression"] = _over_all_genes(study["expression"].data, study["measured"].data)
    for name, own in sizes.items():
        study = tree.children[name]
        study.variables["expression"].encoding |= as_encoding(own, study.variables["obs"])
    return tree


def _list_again(tree: xr.DataTree) -> None:
    """A copy by xarray has lost the order of its studies, and may have others than it lists."""
    listed = [name for name in tree.attrs.get("studies", ()) if name in tree.children]
    tree.attrs["studies"] = names = listed + sorted(tree.children.keys() - listed)
    tree.children = {name: tree.children[name] for name in names}
    if gaps := tree.attrs.get("gaps"):
        uncounted = {"absent_genes": np.nan, "missing_values": np.nan}
        tree.attrs["gaps"] = {name: gaps.get(name, uncounted) for name in names}


def _check_copy(study: xr.DataTree, label: str) -> None:
    """Refuse what plain xarray cannot have copied rightly."""
    if COUNTS in study.children:
        problem = "lacks the library sizes of its cells"
    elif OWN_GENES in study.dims and study.sizes[OWN_GENES] != int(study["measured"].sum()):
        problem = f"has values of {study.sizes[OWN_GENES]:,} genes, and no longer says which"
    else:
        return
    raise StoreError(
        f"{label} was written by xarray, and its study {study.name!r} {problem}. Open the original "
        "with open_studies, not with plain xarray, and make your changes to that tree."
    )


def _over_all_genes(values: Any, measured: Any) -> xr.Variable:
    measured, stored = np.asarray(measured), behind(values)
    if stored is not None:
        return xr.Variable(("obs", "gene"), PartlyMeasured(stored, measured).lazy())
    # Copied by plain xarray, so that its arrays are not ours.
    placed = values[:, np.cumsum(measured) - 1]
    return xr.Variable(("obs", "gene"), np.where(measured, placed, np.nan))
