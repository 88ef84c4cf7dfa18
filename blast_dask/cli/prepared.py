"""The studies store that a command keeps beside its result, if it was given raw files."""

import argparse
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from blast_dask.preparing.files import File
from blast_dask.preparing.reuse import is_current, prepare_if_changed
from blast_dask.store.formats import Format
from blast_dask.store.location import Location
from blast_dask.store.transactions.transaction import check_output


@contextmanager
def prepared_beside(
    args: argparse.Namespace, sources: dict[str, str], keywords: dict[str, Any], kind: Format | None
) -> Iterator[xr.DataTree]:
    """Prepare fit.studies.zarr beside fit.zarr, unless the files and options are unchanged."""
    options = args.storage_options
    files = [File.of(path, options) for path in sources.values()]
    inputs = [file.location for file in files if file.is_local]
    if kind is not None:
        check_output(Location.of(args.output, options), kind, args.overwrite, inputs)
    address = args.output.rstrip("/").removesuffix(".zarr") + ".studies.zarr"
    keywords = keywords | {"storage_options": options}
    # A dry run leaves nothing behind.
    is_passing = args.dry_run and not is_current(sources, Location.of(address, options), **keywords)
    store = Location.of(f"{address}.{uuid.uuid4().hex}" if is_passing else address, options)
    try:
        yield prepare_if_changed(sources, store, **keywords)
    finally:
        if is_passing:
            store.delete()
