"""The store of new cells' usages, which opens as one lazy Dataset."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from blast_dask.store.cell_table import STUDY, study_groups
from blast_dask.store.formats import SCORES, read_finished
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.programs import BY_CELL, CELL_VARIABLES
from blast_dask.store.schema import Schema, Variable
from blast_dask.store.tree import STUDY_SIZES, Group

_VARIABLES = {
    **{name: CELL_VARIABLES[name] for name in BY_CELL},
    "explained": Variable(("obs",), "share of the cell's misfit that counting alone explains"),
}


def _label_cells(attrs: Mapping[str, Any], groups: dict[str, Group]) -> None:
    """Give the root the labels, the study and the metadata of all cells."""
    columns = [STUDY, *attrs["cell_columns"]]
    as_one = {"studies": [""], STUDY_SIZES: [sum(attrs[STUDY_SIZES])], "cell_columns": columns}
    ((_, _, cells),), root = study_groups(groups, as_one), groups[""]
    named = xr.Coordinates(root.coords)
    coords = {"study" if name == STUDY else name: own for name, own in cells.coords.items()}
    root.coords = {**named.variables, **coords}  # type: ignore[dict-item]
    root.indexes = {**named.xindexes, **(cells.indexes or {})}  # type: ignore[dict-item]


SCORES_SCHEMA = Schema(SCORES, _VARIABLES, _label_cells)


def open_scores(
    store: "StoreLike | Location", *, storage_options: StorageOptions = None
) -> xr.Dataset:
    """Open the usages of new cells lazily.

    Parameters
    ----------
    store : path, URL or Zarr store
        What `score` wrote.
    storage_options : mapping, optional
        Passed to fsspec when `store` is a URL.

    Returns
    -------
    xarray.Dataset
        As `score` returns it.
    """
    location = Location.of(store, storage_options)
    return SCORES_SCHEMA.open(location, read_finished(location, SCORES)).to_dataset()
