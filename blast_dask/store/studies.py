"""The studies store: one samples-by-genes array for each study, on common genes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from blast_dask.store.absent_genes import OWN_GENES, PartlyMeasured
from blast_dask.store.arrays import StoredArray, behind
from blast_dask.store.formats import STUDIES, read_attrs, read_finished
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.transaction import Transaction
from blast_dask.store.tree import TreeWriter, new_stamp, open_tree


def as_labels(labels: Any) -> NDArray[np.object_]:
    """Labels as the stores keep them: an object array of Python strings."""
    return np.array([str(label) for label in labels], dtype=object)


class Gaps(NamedTuple):
    """What a study lacks: it has the `measured` genes, and so many of their values are NaN."""

    measured: NDArray[np.bool_]
    missing_values: int


class StudiesWriter:
    """Lays out a studies store inside an open transaction."""

    def __init__(self, transaction: Transaction, genes: Sequence[str] | NDArray[Any]) -> None:
        self._transaction = transaction
        self._tree = TreeWriter(transaction.staged)
        self._tree.write("gene", ["gene"], as_labels(genes))
        self._genes = len(genes)
        self._names: list[str] = []
        self._gaps: dict[str, dict[str, int]] = {}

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
        self._names.append(name)
        self._tree.add_group(name)
        self._tree.write(f"{name}/obs", ["obs"], as_labels(obs))
        for column, values in metadata.items():
            attrs = {"categorical": True} if column in categorical else None
            self._tree.write(f"{name}/{column}", ["obs"], values, attrs=attrs)
        width, coordinates = self._genes, dict(metadata)
        if gaps is not None:
            width, coordinates["measured"] = int(gaps.measured.sum()), gaps.measured
            self._tree.write(f"{name}/measured", ["gene"], gaps.measured, compress=True)
            absent, missing = self._genes - width, int(gaps.missing_values)
            self._gaps[name] = {"absent_genes": absent, "missing_values": missing}
        return self._tree.create(
            f"{name}/expression",
            ["obs", "gene" if width == self._genes else OWN_GENES],
            (len(obs), width),
            dtype,
            chunks,
            compress=compress,
            attrs=coordinates_attr(coordinates),
        )

    def publish(self, attrs: Mapping[str, Any]) -> xr.DataTree:
        """Mark the store complete, with these root attributes, and open it."""
        own = {"id": new_stamp(), "studies": self._names, "arrays": self._tree.manifest()}
        # A release that knows only version 1 would take a gap for a lost chunk.
        gaps = {"format_version": 2, "gaps": self._gaps} if self._gaps else {}
        self._transaction.publish({**attrs, **own, **gaps})
        return open_studies(self._transaction.target)


def coordinates_attr(metadata: Mapping[str, Any]) -> dict[str, str]:
    """Tells plain xarray which arrays are coordinates. The convention cannot hold spaces."""
    names = [name for name in metadata if len(name.split()) == 1]
    return {"coordinates": " ".join(names)} if names else {}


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
        each study has, and ``attrs["gaps"]`` counts what it lacks.

    Raises
    ------
    StoreError
        If the store is absent, unfinished or of a newer format. A lost or damaged chunk
        raises when it is read.
    """
    location = Location.of(store, storage_options)
    tree = open_tree(location, read_finished(location, STUDIES), {"expression"})
    for study in tree.children.values() if "gaps" in tree.attrs else ():
        if OWN_GENES in study["expression"].dims:
            study["expression"] = _over_all_genes(study["expression"].data, study["measured"].data)
    return tree


def _over_all_genes(values: Any, measured: Any) -> xr.Variable:
    measured, stored = np.asarray(measured), behind(values)
    if stored is not None:
        return xr.Variable(("obs", "gene"), PartlyMeasured(stored, measured).lazy())
    # Copied by plain xarray, so that its arrays are not ours.
    placed = values[:, np.cumsum(measured) - 1]
    return xr.Variable(("obs", "gene"), np.where(measured, placed, np.nan))
