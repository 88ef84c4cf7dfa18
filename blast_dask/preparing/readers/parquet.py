"""Parquet: one file, or a folder of parts, as Spark, Dask and Arrow write it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
from pyarrow import types

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.bands import Block, Matrix, as_block
from blast_dask.preparing.readers.frames import describe_rows, may_be_values
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.studies.labels import natural_order, text_labels

# A part, and the values of the columns that its folders stand for, as in ``batch=1/``.
Part = tuple[File, dict[str, str]]
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(start: bytes) -> bool:
    return start.startswith(b"PAR1") and (len(start) < 5 or start[4] == 0x15)


def find_parts(folder: File) -> list[Part]:
    """The parts of a partitioned table, in order; none if the folder holds anything else."""
    parts: list[Part] = []
    for name in sorted(folder.children(), key=natural_order):
        entry, (key, is_partition, value) = folder / name, name.partition("=")
        if name.startswith((".", "_")):
            continue
        if not entry.is_folder():
            with entry.open() as stream:
                if not is_parquet(stream.read(8)) and not name.endswith(".parquet"):
                    return []
            parts.append((entry, {}))
        elif is_partition and (inner := find_parts(entry)):
            own = {unquote(key): "" if value == _NO_VALUE else unquote(value)}
            parts += [(file, own | keys) for file, keys in inner]
        else:
            return []
    return parts


def read_parquet(place: str, parts: Sequence[Part], request: Request) -> Source:
    values: list[str] = []
    frames: list[pd.DataFrame] = []
    for file, keys in parts:
        with _open(file) as parquet:
            found, described = _describe(file.label, parquet, request)
        if frames and set(found) != set(values):
            raise BlastError(
                f"{file.label} has other columns than {parts[0][0].label}, so they are not parts "
                "of one table. Give each table as a source of its own."
            )
        values = values or found
        frames.append(described.assign(**keys))
    # Row numbers that each part carries are no labels.
    is_numbered = all(f.index.name is None and f.index.dtype.kind in "iu" for f in frames)
    described = pd.concat(frames, ignore_index=is_numbered) if len(frames) > 1 else frames[0]
    described = described.astype(dict.fromkeys(parts[0][1], "category"))
    check_shape(place, (len(described), len(values) + described.shape[1]))
    rows, corner = describe_rows(place, described, request, has_values=bool(values))
    matrix = _Columns([file for file, _ in parts], values, len(described))
    columns = Axis(text_labels(values))
    return Source(place, "Parquet table", matrix, rows, columns, True, corner=corner, is_table=True)


def _describe(place: str, parquet: Any, request: Request) -> tuple[list[str], pd.DataFrame]:
    """The names of the columns of values, and the content of the others."""
    schema, height = parquet.schema_arrow, parquet.metadata.num_rows
    if len(set(schema.names)) < len(schema):
        raise BlastError(f"{place} repeats a column name. Give each column its own.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    values = [
        field.name
        for field in schema
        if any(test(field.type) for test in tests)
        and field.name not in index
        and may_be_values(field.name, request)
    ]
    others = sorted(set(schema.names) - set(values), key=schema.get_field_index)
    described = parquet.read(others, use_pandas_metadata=True).to_pandas()
    if described.index.name == "__null_dask_index__":
        described.index.name = None
    return values, described if len(described) == height else pd.DataFrame(index=range(height))


class _Columns(Matrix):
    """Columns are what Parquet can read a few of, however large its row groups are."""

    def __init__(self, files: Sequence[File], names: Sequence[str], height: int) -> None:
        self._files, self._names = list(files), list(names)
        self.shape = (len(names), height)

    def read(self, start: int, stop: int) -> Block:
        names, blocks = self._names[start:stop], []
        for file in self._files:
            with _open(file) as parquet:
                table = parquet.read(names, use_threads=False)
                columns = (table[name].cast("float64", safe=False) for name in names)
                blocks.append(np.array([as_block(np.asarray(column)) for column in columns]))
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]


@contextmanager
def _open(file: File) -> Iterator[Any]:
    from pyarrow import parquet  # Slow to import, and seldom needed.

    with reading(file.label, "Parquet"), file.open() as stream:
        yield parquet.ParquetFile(stream)
