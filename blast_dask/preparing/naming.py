"""Giving each source its name as a study."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File
from blast_dask.preparing.limits import MOST_STUDIES
from blast_dask.preparing.readers.detect import is_readable
from blast_dask.store.formats import check_study_names
from blast_dask.store.location import Location, StorageOptions
from blast_dask.store.studies import is_studies_store


def name_inputs(sources: Any, storage_options: StorageOptions) -> dict[str, Any]:
    """Each input under its name, with paths as `File`s that are known to exist."""
    pairs: list[tuple[Any, Any]]
    if is_readable(sources):
        pairs = [(None, sources)]
    elif isinstance(sources, Mapping):
        check_study_names(sources)
        pairs = list(sources.items())
    elif isinstance(sources, Iterable) and not isinstance(sources, bytes):
        pairs = [(None, value) for value in sources]
    else:
        pairs = [(None, sources)]
    if not pairs:
        raise BlastError("No sources were given. Give at least one file, array or table.")
    check_study_count(len(pairs), "The sources")
    inputs: dict[str, Any] = {}
    for number, (name, value) in enumerate(pairs, 1):
        if not is_readable(value):
            raise BlastError(
                f"Source {name or number!r} is a {type(value).__name__}, which cannot be read. "
                "Give a path, an array, a DataFrame, a DataArray or an AnnData object."
            )
        if isinstance(value, str | os.PathLike):
            value = File.of(value, storage_options)
            value.is_folder()
        name = name or (value.stem if isinstance(value, File) else f"study_{number}")
        if name in inputs:
            raise BlastError(
                f"Two sources would both be named {name!r}. Name them yourself, with a mapping "
                "{'name': source} or NAME=PATH on the command line."
            )
        inputs[name] = value
    check_study_names(inputs)
    return inputs


def check_study_count(count: int, origin: str) -> None:
    if count > MOST_STUDIES:
        raise BlastError(
            f"{origin} would make {count:,} studies, beyond the limit of {MOST_STUDIES:,}. "
            "A study is a batch of many samples; group them more coarsely."
        )


def studies_store_among(sources: Any, options: StorageOptions) -> Location | None:
    """The studies store, if that is the only source."""
    listed = list(sources.values()) if isinstance(sources, Mapping) else sources
    (only, *others) = listed if isinstance(listed, list | tuple) and listed else [listed]
    if others or not isinstance(only, str | os.PathLike):
        return None
    location = Location.of(only, options)
    return location if is_studies_store(location) else None
