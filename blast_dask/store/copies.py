"""Stores that xarray wrote. They may keep our root attributes, but those no longer describe them.

The user may have added or dropped anything, and Zarr leaves out a chunk that equals the fill value.
So xarray reads them, and a lost chunk cannot be noticed.
"""

import hashlib
import uuid
from collections.abc import Mapping
from typing import Any

import xarray as xr

from blast_dask.store.descriptions import describe_group
from blast_dask.store.disk import shown_path
from blast_dask.store.index import has_index
from blast_dask.store.location import Location


def is_copy(root: Location, attrs: Mapping[str, Any], index: Mapping[str, bytes]) -> bool:
    """Tell a copy from one of our stores, which has an index that xarray does not see."""
    if "arrays" not in attrs:
        return True
    if index or has_index(root):
        return False
    # Stores of the first release have none. There Zarr's own library must have described both the
    # genes and the root, since adding an attribute to our store rewrites only that one.
    genes = (root / "gene/zarr.json").read() or (root / "var/gene/zarr.json").read() or b""
    if b'"storage_transformers"' not in genes:
        return False
    return not ((root / "zarr.json").read() or b"").startswith(describe_group()[:16])


def open_copy(root: Location) -> xr.DataTree:
    """Lazily, but for the sample metadata, which become coordinates however they were added."""
    store: Any = root.store
    plain = xr.open_datatree(store, engine="zarr", consolidated=False, chunks={})
    nodes = {}
    for node in plain.subtree:
        found = node.to_dataset(inherit=False)
        found = found.rename({name: shown_path(str(name)) for name in found.variables})
        columns = {
            name: variable.compute()
            for name, variable in found.variables.items()
            if variable.dims == ("obs",) and name != "obs"
        }
        nodes[shown_path(node.path)] = found.assign_coords(columns)
    tree = xr.DataTree.from_dict(nodes)
    # Results are reused for studies with the same stamp, so it must change with the files.
    listing = root.listing() or uuid.uuid4()
    tree.attrs["id"] = hashlib.sha256(repr(listing).encode()).hexdigest()[:32]
    return tree
