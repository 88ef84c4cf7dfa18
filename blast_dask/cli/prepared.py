"""The studies store that ``blast-dask fit`` keeps beside a fit of raw files."""

import argparse
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import fsspec
import xarray as xr

from blast_dask._version import __version__
from blast_dask.errors import StoreError
from blast_dask.inputs.files import File
from blast_dask.inputs.prepare import prepare
from blast_dask.store.formats import FIT, read_attrs, write_group
from blast_dask.store.location import Location
from blast_dask.store.studies import open_studies
from blast_dask.store.transaction import check_output
from blast_dask.sweeps.resuming import fingerprint

_SIGNATURE = "prepared_for_fit"


@contextmanager
def prepared_beside(
    args: argparse.Namespace, sources: dict[str, str], keywords: dict[str, Any]
) -> Iterator[xr.DataTree]:
    """For fit.zarr, fit.studies.zarr. It is made again only if the files or options change."""
    options = args.storage_options
    files = {name: File.of(path, options) for name, path in sources.items()}
    inputs = [file.location for file in files.values() if file.is_local]
    check_output(Location.of(args.output, options), FIT, args.overwrite, inputs)
    address = args.output.rstrip("/").removesuffix(".zarr") + ".studies.zarr"
    store = Location.of(address, options)
    signature = fingerprint([__version__, keywords, {n: _versions(f) for n, f in files.items()}])
    found = read_attrs(store) or {}
    if found.get(_SIGNATURE) == signature:
        yield open_studies(store)
        return
    if found.get("complete") and _SIGNATURE not in found:
        raise StoreError(
            f"The prepared studies would go to {store.label}, which holds a store of your own. "
            "Fit that store itself, or choose another output."
        )
    if args.dry_run:
        address = f"{address}.{uuid.uuid4().hex}"
        store = Location.of(address, options)
    studies = prepare(sources, address, **keywords, overwrite=True, storage_options=options)
    write_group(store, (read_attrs(store) or {}) | {_SIGNATURE: signature})
    try:
        yield studies
    finally:
        if args.dry_run:
            store.delete()


def _versions(file: File) -> list[str]:
    file.is_folder()
    system, path = fsspec.url_to_fs(file.address, **file.options)
    found = system.find(path, detail=True)
    marks = ("size", "mtime", "ETag", "LastModified")
    return [
        str([name, *(info.get(mark) for mark in marks)]) for name, info in sorted(found.items())
    ]
