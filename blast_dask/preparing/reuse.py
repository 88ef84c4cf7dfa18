"""A studies store that a larger command prepares for itself, and keeps for its next run."""

from typing import Any

import xarray as xr

from blast_dask.errors import ScaleWarning, StoreError, warn
from blast_dask.preparing.order import Order
from blast_dask.preparing.prepare import RECIPE, run_preparation
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.problems import DamagedError
from blast_dask.store.studies import open_studies, preparation_warnings
from blast_dask.store.transactions.finished import check_chunks, comes_from

# Its presence marks a store that may be replaced unasked.
_OURS = "prepared_for_fit"


def prepare_if_changed(
    sources: Any,
    store: "StoreLike | Location",
    *,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
    **keywords: Any,
) -> xr.DataTree:
    """`prepare`, unless the store is known to come from the same files and `keywords`.

    The sample sheet and the gene names are compared by content, and files by their version marks.
    Objects in memory, and files with no mark, are always prepared again. A store that this function
    did not write is never replaced.
    """
    target = Location.of(store, storage_options)
    order = Order.of(sources, storage_options=storage_options, **keywords)
    found = read_attrs(target) or {}
    if found.get("complete") and _OURS not in found:
        raise StoreError(
            f"The prepared studies would go to {target.label}, which holds a store of your own. "
            "Fit that store itself, or choose another output."
        )
    if comes_from(found, RECIPE, order.signature):
        studies = open_studies(target)
    else:
        marks = {_OURS: True}
        studies = run_preparation(order, target, overwrite=True, progress=progress, marks=marks)
    for doubt in preparation_warnings(studies.attrs) or ():
        # `programs` and `fit` scale the genes where that helps.
        if not isinstance(doubt, ScaleWarning):
            warn(doubt)
    return studies


def is_current(sources: Any, store: Location, **keywords: Any) -> bool:
    """Whether `prepare_if_changed` would find nothing to do."""
    found = read_attrs(store) or {}
    return _OURS in found and comes_from(found, RECIPE, Order.of(sources, **keywords).signature)


def remove_if_damaged(store: Location) -> None:
    """So that `prepare_if_changed` makes it again. A store that it did not write is left alone."""
    found = read_attrs(store) or {}
    if _OURS in found and found.get("complete"):
        try:
            check_chunks(store, found)
        except DamagedError:
            store.delete()
