"""Tables with typed columns: DataFrames, and the rules that Parquet and R share with them."""

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.bands import InMemory
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.text.layout import no_values
from blast_dask.preparing.text.numbers import looks_numeric
from blast_dask.preparing.vocabulary import heads_labels, is_annotation
from blast_dask.studies.labels import text_labels


def read_frame(place: str, frame: pd.DataFrame, request: Request) -> Source:
    check_shape(place, frame.shape)
    frame = frame.infer_objects() if (frame.dtypes == np.dtype(object)).any() else frame
    names = text_labels(frame.columns)
    is_value = np.array(
        [
            d.kind in "biuf" and may_be_values(n, request)
            for n, d in zip(names, frame.dtypes, strict=True)
        ]
    )
    rows, corner = describe_rows(
        place, frame.iloc[:, ~is_value], request, has_values=bool(is_value.any())
    )
    rows.places = dict(zip(names[~is_value], np.cumsum(is_value)[~is_value].tolist(), strict=True))
    columns = Axis(None if _is_positional(frame.columns) else names[is_value])
    matrix = InMemory(frame if is_value.all() else frame.iloc[:, is_value])
    source = Source(place, "DataFrame", matrix, rows, columns, corner=corner, is_table=True)
    source.usually_genes_in = "columns"
    return source


def may_be_values(name: str, request: Request) -> bool:
    return name != request.group_by and not is_annotation(name)


def _is_positional(index: pd.Index) -> bool:
    return (
        index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))
    )


def describe_rows(
    place: str, frame: pd.DataFrame, request: Request, *, has_values: bool
) -> tuple[Axis, str]:
    """The row labels, metadata and corner, from the index and the columns that are not values."""
    metadata = {name: frame.iloc[:, at] for at, name in enumerate(text_labels(frame.columns))}
    for name, column in metadata.items():
        is_text = column.dtype.kind in "OT" and not isinstance(column.dtype, pd.CategoricalDtype)
        if is_text and name not in request.exclude:
            _refuse_numbers_as_text(place, name, column)
    if not has_values:
        raise no_values(place, metadata)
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
