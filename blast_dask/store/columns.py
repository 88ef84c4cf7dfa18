"""A study's labels or metadata, which stay on disk until they are asked for."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.store.arrays import StoredArray
from blast_dask.store.rows import read_rows


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """A column of all cells has their `values`, or their codes and the `categories`."""

    values: StoredArray
    categories: StoredArray | None = None

    @cached_property
    def checksum(self) -> str:
        digest = hashlib.sha256()
        for array in filter(None, (self.values, self.categories)):
            for key in array.chunk_keys():
                digest.update((array.location / key).read() or b"")
        return digest.hexdigest()

    def levels(self) -> NDArray[np.object_]:
        assert self.categories is not None
        return read_rows(self.categories, 0, self.categories.shape[0])


@dataclass(frozen=True, eq=False)
class Column:
    """This is a study's `span` of a column, or some `rows` of that. Indexing it reads it."""

    stored: StoredColumn
    span: slice
    rows: NDArray[np.intp] | None = field(default=None, repr=False)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(object) if self.stored.categories else self.stored.values.dtype

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return int(self.span.stop - self.span.start if self.rows is None else len(self.rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        if not self.stored.categories:
            return np.asarray(self.as_stored(), dtype)
        codes, levels = self.coded()
        return np.asarray(np.append(levels, "")[codes], dtype)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def coded(self) -> tuple[NDArray[Any], NDArray[np.object_]]:
        """Give codes, with -1 for a missing value, among only the levels that these rows span."""
        assert self.stored.categories is not None
        codes = self.as_stored()
        last = int(codes.max(initial=-1))
        first = int(codes.min(initial=max(last, 0), where=codes >= 0))
        levels = read_rows(self.stored.categories, first, last + 1)
        return np.maximum(codes - first, -1), levels

    def as_stored(self) -> NDArray[Any]:
        values = read_rows(self.stored.values, self.span.start, self.span.stop)
        return values if self.rows is None else values[self.rows]


# Values for each sample of a study: in memory, as codes in memory, or on disk.
Values: TypeAlias = NDArray[Any] | pd.Categorical | Column


def some_rows(values: Values, rows: NDArray[np.intp] | slice) -> Any:
    """Select rows without reading any."""
    if not isinstance(values, Column):
        return values[rows]
    if values.rows is not None:
        return replace(values, rows=values.rows[rows])
    if isinstance(rows, slice):
        own = range(values.span.start, values.span.stop)[rows]
        return replace(values, span=slice(own.start, own.stop))
    return replace(values, rows=rows)


def in_memory(values: Values) -> NDArray[Any]:
    """Give a plain array, in which missing text is empty."""
    if isinstance(values, pd.Categorical):
        return np.asarray(np.append(values.categories.to_numpy(object), "")[values.codes])
    plain = np.asarray(values)
    return plain.astype(object) if plain.dtype.kind == "T" else plain


class Metadata(Mapping[str, NDArray[Any]]):
    """A study's metadata by name. Each is read or decoded when it is looked up, and not kept."""

    def __init__(self, columns: Mapping[str, Values]) -> None:
        self.columns = dict(unread(columns))

    def __getitem__(self, name: str) -> NDArray[Any]:
        return in_memory(self.columns[name])

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def at(self, rows: NDArray[np.intp] | slice) -> "Metadata":
        return Metadata({name: some_rows(own, rows) for name, own in self.columns.items()})


def unread(metadata: Mapping[str, Any]) -> Mapping[str, Values]:
    """Give the columns as they are held."""
    return metadata.columns if isinstance(metadata, Metadata) else metadata
