"""The studies store: one samples-by-genes array for each study, on common genes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import STUDIES, read_attrs, read_finished
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.transaction import Transaction
from blast_dask.store.tree import TreeWriter, new_stamp, open_tree


def as_labels(labels: Any) -> NDArray[np.object_]:
    """Labels as the stores keep them: an object array of Python strings."""
    return np.array([str(label) for label in labels], dtype=object)


class StudiesWriter:
    """Lays out a studies store inside an open transaction."""

    def __init__(self, transaction: Transaction, genes: Sequence[str] | NDArray[Any]) -> None:
        self._transaction = transaction
        self._tree = TreeWriter(transaction.staged)
        self._tree.write("gene", ["gene"], as_labels(genes))
        self._genes = len(genes)
        self._names: list[str] = []

    def add_study(
        self,
        name: str,
        obs: Sequence[str] | NDArray[Any],
        metadata: Mapping[str, NDArray[Any]],
        *,
        dtype: DTypeLike,
        chunks: tuple[int, int],
        compress: bool = False,
    ) -> StoredArray:
        """Write a study's labels, and return its empty array for tasks to fill.

        `metadata` holds numbers, booleans or strings under names that are safe as array names.
        """
        self._names.append(name)
        self._tree.add_group(name)
        self._tree.write(f"{name}/obs", ["obs"], as_labels(obs))
        for column, values in metadata.items():
            self._tree.write(f"{name}/{column}", ["obs"], values)
        return self._tree.create(
            f"{name}/expression",
            ["obs", "gene"],
            (len(obs), self._genes),
            dtype,
            chunks,
            compress=compress,
            attrs=coordinates_attr(metadata),
        )

    def publish(self, attrs: Mapping[str, Any]) -> xr.DataTree:
        """Mark the store complete, with these root attributes, and open it."""
        own = {"id": new_stamp(), "studies": self._names, "arrays": self._tree.manifest()}
        self._transaction.publish({**attrs, **own})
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
        One child for each study, with ``expression (obs, gene)`` and the sample metadata.

    Raises
    ------
    StoreError
        If the store is absent, unfinished or of a newer format. A lost or damaged chunk
        raises when it is read.
    """
    location = Location.of(store, storage_options)
    return open_tree(location, read_finished(location, STUDIES), {"expression"})
