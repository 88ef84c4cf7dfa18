"""Tables with typed columns: DataFrames and Parquet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, import_extra
from blast_dask.inputs.files import File, reading
from blast_dask.inputs.limits import check_shape
from blast_dask.inputs.matrices.bands import Block, InMemory, Matrix, as_block
from blast_dask.inputs.source import Axis, Request, Source, text_labels
from blast_dask.inputs.text.numbers import looks_numeric
from blast_dask.inputs.vocabulary import heads_labels, is_annotation


def read_frame(place: str, frame: pd.DataFrame, request: Request) -> Source:
    check_shape(place, frame.shape)
    frame = frame.infer_objects() if (frame.dtypes == np.dtype(object)).any() else frame
    names = text_labels(frame.columns)
    is_value = np.array(
        [
            d.kind in "biuf" and _may_be_values(n, request)
            for n, d in zip(names, frame.dtypes, strict=True)
        ]
    )
    rows, corner = _describe_rows(place, frame.iloc[:, ~is_value], has_values=bool(is_value.any()))
    columns = Axis(None if _is_positional(frame.columns) else names[is_value])
    matrix = InMemory(frame if is_value.all() else frame.iloc[:, is_value])
    return Source(
        place, "DataFrame", matrix, rows, columns, usually_genes_in="columns", corner=corner
    )


def read_parquet(file: File, request: Request) -> Source:
    with _open_parquet(file) as parquet:
        types = import_extra("pyarrow.types", "parquet", f"Reading {file.label}")
        schema = parquet.schema_arrow
        check_shape(file.label, (parquet.metadata.num_rows, len(schema)))
        if len(set(schema.names)) < len(schema):
            raise BlastError(f"{file.label} repeats a column name. Give each column its own.")
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
        values = [
            field.name
            for field in schema
            if any(test(field.type) for test in tests)
            and field.name not in index
            and _may_be_values(field.name, request)
        ]
        others = sorted(set(schema.names) - set(values), key=schema.get_field_index)
        height = parquet.metadata.num_rows
        described = parquet.read(others, use_pandas_metadata=True).to_pandas()
        if len(described) != height:
            described = pd.DataFrame(index=range(height))
    rows, corner = _describe_rows(file.label, described, has_values=bool(values))
    matrix = _ParquetColumns(file, values, height)
    columns = Axis(text_labels(values))
    return Source(file.label, "Parquet table", matrix, rows, columns, True, corner=corner)


class _ParquetColumns(Matrix):
    """Columns are what Parquet can read a few of, however large its row groups are."""

    def __init__(self, file: File, names: Sequence[str], height: int) -> None:
        self._file, self._names = file, list(names)
        self.shape = (len(names), height)

    def read(self, start: int, stop: int) -> Block:
        with _open_parquet(self._file) as parquet:
            names = self._names[start:stop]
            table = parquet.read(names, use_threads=False)
            columns = (table[name].cast("float64", safe=False) for name in names)
            return np.array([as_block(np.asarray(column)) for column in columns])


@contextmanager
def _open_parquet(file: File) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {file.label}")
    with reading(file.label, "Parquet"), file.open() as stream:
        yield parquet.ParquetFile(stream)


def _may_be_values(name: str, request: Request) -> bool:
    return name != request.group_by and not is_annotation(name)


def _is_positional(index: pd.Index) -> bool:
    return (
        index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))
    )


def _describe_rows(place: str, frame: pd.DataFrame, *, has_values: bool) -> tuple[Axis, str]:
    """The row labels, metadata and corner, from the index and the columns that are not values."""
    metadata = {name: frame.iloc[:, at] for at, name in enumerate(text_labels(frame.columns))}
    for name, column in metadata.items():
        if column.dtype.kind in "OT" and not isinstance(column.dtype, pd.CategoricalDtype):
            _refuse_numbers_as_text(place, name, column)
    if not has_values:
        raise BlastError(f"{place} has no column of numbers. Check that it is the data table.")
    if not _is_positional(frame.index):
        if frame.index.nlevels > 1:
            levels = (name for name in frame.index.names if name is not None)
            metadata |= {str(name): frame.index.get_level_values(name) for name in levels}
        return Axis(text_labels(frame.index), metadata), str(frame.index.name or "")
    first = [n for n, c in list(metadata.items())[:1] if c.dtype.kind in "OT" and c.is_unique]
    # "Unnamed: 0" is what pandas calls an index that it has read back as a column.
    named = sorted(filter(heads_labels, metadata), key=lambda name: name == "Unnamed: 0")
    for name in named or first:
        return Axis(text_labels(metadata.pop(name)), metadata), name
    return Axis(None, metadata), ""


def _refuse_numbers_as_text(place: str, name: str, column: pd.Series) -> None:
    """One stray word makes pandas hold a whole column as text; it must not pass for metadata."""
    cells = column.dropna().head(1000).astype(str)
    numeric = cells.map(looks_numeric).to_numpy(bool)
    if not is_annotation(name) and 2 * numeric.sum() > len(cells):
        odd = next(iter(cells[~numeric]), cells.iloc[0])
        raise BlastError(
            f"{place}: column {name!r} holds numbers as text, such as {odd[:40]!r}. Convert it "
            "with pandas.to_numeric, or with astype('category') if it describes the samples."
        )
