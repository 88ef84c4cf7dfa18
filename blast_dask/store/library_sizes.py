"""Each sample's total counts, which a studies store keeps if it was prepared from counts.

They are no sample metadata, so they must not show in tables or take a name that users have. On disk
they are one array inside the folder of ``gene``, where no other reader looks, or of cells a
column of ``obs``. In a tree they are in the `encoding` of ``expression``, by label, so they follow
a selection of samples.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from blast_dask._compat import unread_column
from blast_dask.store.arrays import StoredArray
from blast_dask.store.location import Location

# The array's name, the key in `encoding`, and the root attribute that says that it is there.
LIBRARY_SIZES = "library_sizes"


def write_library_sizes(root: Location, by_study: Sequence[NDArray[np.float64]]) -> None:
    sizes = np.concatenate(by_study)
    array = StoredArray.create(root / "gene" / LIBRARY_SIZES, ["obs"], sizes.shape, sizes.dtype)
    array.write((), sizes)


def read_library_sizes(
    root: Location, samples: Mapping[str, int]
) -> dict[str, NDArray[np.float64]]:
    """Those of each study, given their numbers of samples in the order of the store."""
    sizes = StoredArray.open(root / "gene" / LIBRARY_SIZES).read()
    return dict(zip(samples, np.split(sizes, np.cumsum([*samples.values()])[:-1]), strict=True))


def as_encoding(sizes: NDArray[np.float64] | None, obs: xr.Variable) -> dict[str, Any]:
    return {} if sizes is None else {LIBRARY_SIZES: _LabelledSizes(sizes, obs)}


def library_sizes_of(expression: xr.DataArray) -> NDArray[np.float64] | None:
    """Give None if they were not kept, or if the labels no longer tell which are whose."""
    kept, obs = expression.encoding.get(LIBRARY_SIZES), expression.coords.variables.get("obs")
    if kept is None or obs is None:
        return None
    sizes: NDArray[np.float64] = kept.sizes
    if (column := unread_column(obs)) is not None and column is unread_column(kept.obs):
        return sizes
    labels, wanted = (pd.Index(each.to_numpy()) for each in (kept.obs, obs))
    if labels.equals(wanted):
        return sizes
    is_known = labels.is_unique and wanted.isin(labels).all()
    return sizes[labels.get_indexer(wanted)] if is_known else None


@dataclass(frozen=True, eq=False)
class _LabelledSizes:
    sizes: NDArray[np.float64]
    obs: xr.Variable
