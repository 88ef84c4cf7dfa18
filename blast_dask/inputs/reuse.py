"""A studies store that a larger command prepares for itself, and keeps for its next run."""

from typing import Any

import xarray as xr

from blast_dask.errors import StoreError, warn
from blast_dask.inputs.order import Order
from blast_dask.inputs.prepare import carry_out
from blast_dask.store.formats import read_attrs
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import open_studies

# Its presence marks a store that may be replaced unasked.
_SIGNATURE = "prepared_for_fit"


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
    if found.get("complete") and _SIGNATURE not in found:
        raise StoreError(
            f"The prepared studies would go to {target.label}, which holds a store of your own. "
            "Fit that store itself, or choose another output."
        )
    if order.signature is None or found.get(_SIGNATURE) != order.signature:
        marks = {_SIGNATURE: order.signature}
        studies = carry_out(order, target, overwrite=True, progress=progress, marks=marks)
    else:
        studies = open_studies(target)
    for doubt in studies.attrs["preparation"]["warnings"]:
        # The fit that follows says this itself, from the ranks that it finds.
        if "cap the shared rank" not in doubt:
            warn(doubt)
    return studies


def is_current(sources: Any, store: Location, **keywords: Any) -> bool:
    """Whether `prepare_if_changed` would find nothing to do."""
    signature = Order.of(sources, **keywords).signature
    return signature is not None and (read_attrs(store) or {}).get(_SIGNATURE) == signature
