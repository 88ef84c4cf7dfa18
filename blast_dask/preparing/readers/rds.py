"""R's .rds files. A matrix or a data frame is read; for the rest, R has to do the export."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from blast_dask.errors import BlastError, import_extra
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.bands import InMemory, check_numeric
from blast_dask.preparing.readers.frames import read_frame
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.studies.labels import Labels, is_numbering, text_labels

_OBJECT, _WORKSPACE = (
    (b"X\n\0\0", b"A\n2\n", b"A\n3\n"),
    (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
)
# R's codes for logical, integer and real vectors, for lists, and for compact forms of those.
_READABLE_TYPES = (10, 13, 14, 19, 238)
_SNIFFED_BYTES = 2**22

_SAVE = 'saveRDS(as.matrix({}), "expression.rds"); write.csv({}, "samples.csv")'
_WRITE_10X = 'DropletUtils::write10xCounts("cells", {})'
# By the class's name, or by a slot that only it has.
_EXPORTS = {
    "Seurat": (
        rb"Seurat|meta\.data|Assay5",
        _WRITE_10X.format('SeuratObject::LayerData(x, layer = "counts")')
        + '; write.csv(x[[]], "samples.csv")',
    ),
    "SingleCellExperiment": (
        rb"SingleCellExperiment|int_colData",
        'zellkonverter::writeH5AD(x, "cells.h5ad")',
    ),
    "SummarizedExperiment": (
        rb"SummarizedExperiment|DESeqDataSet|colData",
        _SAVE.format("SummarizedExperiment::assay(x)", "SummarizedExperiment::colData(x)"),
    ),
    "ExpressionSet": (
        rb"ExpressionSet|assayData",
        _SAVE.format("Biobase::exprs(x)", "Biobase::pData(x)"),
    ),
    "DGEList": (rb"DGEList", _SAVE.format("x$counts", "x$samples")),
    "sparse matrix": (rb"d[gs][CRT]Matrix", _WRITE_10X.format("x")),
}


def is_r_data(start: bytes) -> bool:
    return start.startswith((*_OBJECT, *_WORKSPACE))


def read_rds(file: File, request: Request) -> Source:
    values, names = _load(file)
    if isinstance(values, pd.DataFrame):
        source = read_frame(file.label, values, request)
        source.kind, source.usually_genes_in = "R table", None
        return source
    check_shape(file.label, values.shape)
    check_numeric(file.label, values.dtype)
    rows, columns = (Axis(None if each is None else _labels(each)) for each in names)
    # R keeps a matrix by column.
    return Source(file.label, "R table", InMemory(values.T), rows, columns, True, is_table=True)


def read_data_frame(file: File) -> pd.DataFrame:
    frame = _load(file)[0]
    if not isinstance(frame, pd.DataFrame):
        raise BlastError(f"{file.label} holds a matrix, not a data frame. Write it with write.csv.")
    return frame


def _load(file: File) -> tuple[Any, list[Any]]:
    """A data frame, or a matrix and the names of its rows and columns."""
    start = file.start(64)
    if start.startswith(_WORKSPACE):
        raise BlastError(
            f"{file.label} is an R workspace, which may hold many objects. In R, save the one with "
            f'the expression values: print(load("{_in_r(file)}")); saveRDS(NAME, "expression.rds")'
        )
    if start.startswith(b"X") and _top_type(start) not in _READABLE_TYPES:
        raise _needs_export(file)
    rdata = import_extra("rdata", "rds", f"Reading {file.label}")
    with (
        reading(file.label, "an R file"),
        file.open_decompressed() as stream,
        warnings.catch_warnings(),
    ):
        # It warns of each class that it has no type for, such as a tibble's.
        warnings.simplefilter("ignore")
        try:
            parsed = rdata.parser.parse_data(stream.read(), extension=".rds")
            converter = rdata.conversion.SimpleConverter(
                {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES},
                default_encoding="utf-8",
            )
            attrs = rdata.conversion.convert_attrs(parsed.object, converter.convert)
        except NotImplementedError:
            raise _needs_export(file) from None
        except AssertionError as error:
            raise EOFError("its structure is broken") from error
        if "data.frame" in list(attrs.get("class", ())):
            return _data_frame(parsed.object, attrs, converter), []
        values = parsed.object.value
        if len(attrs.get("dim", ())) != 2 or not isinstance(values, np.ndarray):
            raise _needs_export(file)
        if "integer64" in attrs.get("class", ()):
            values = _long_integers(values, attrs).to_numpy(float, na_value=np.nan)
        return values.reshape(attrs["dim"], order="F"), _dimnames(parsed.object, converter)


def _data_frame(frame: Any, attrs: Any, converter: Any) -> pd.DataFrame:
    """Column by column, since names may repeat, and a column may be a matrix, such as a Surv."""
    names, columns = [], []
    for name, column in zip(_labels(attrs.get("names", ())), frame.value, strict=True):
        shape = _attribute(column, "dim", converter)
        if shape is None or not isinstance(column.value, np.ndarray):
            parts = {name: converter.convert(column)}
        else:
            values = column.value.reshape((converter.convert(shape)[0], -1), order="F").T
            headings = _dimnames(column, converter)[-1]
            headings = range(1, len(values) + 1) if headings is None else headings
            own = [f"{name}.{heading}" if len(values) > 1 else name for heading in headings]
            parts = dict(zip(own, values, strict=True))
        for own_name, cells in parts.items():
            if isinstance(cells, pd.DataFrame | dict | list):
                continue  # A nested table or a list holds no one value for a row.
            names.append(own_name)
            columns.append(_series(cells))
    table = pd.concat(columns, axis=1).set_axis(names, axis=1) if columns else pd.DataFrame()
    rows = np.ma.asarray(attrs.get("row.names", ()))
    # R writes mere row numbers as NA and their count.
    is_counted = len(rows) != len(table) or np.ma.is_masked(rows) or is_numbering(_labels(rows))
    return table if is_counted else table.set_axis(pd.Index(_labels(rows), dtype=object))


def _series(cells: Any) -> "pd.Series[Any]":
    if np.ma.isMaskedArray(cells) and cells.dtype.kind in "bi":
        kind = pd.arrays.BooleanArray if cells.dtype == bool else pd.arrays.IntegerArray
        return pd.Series(kind(cells.data, np.ma.getmaskarray(cells)))
    return pd.Series(cells)


def _dimnames(matrix: Any, converter: Any) -> list[Any]:
    """By position, since those of a table() are a list in which both have the same name."""
    found = _attribute(matrix, "dimnames", converter)
    return [None, None] if found is None else [converter.convert(names) for names in found.value]


def _attribute(value: Any, name: str, converter: Any) -> Any:
    entry = value.attributes
    while entry is not None and entry.value is not None:
        if converter.convert(entry.tag) == name:
            return entry.value[0]
        entry = entry.value[1]
    return None


def _factor(codes: Any, attrs: Any) -> pd.Categorical:
    """A level may be NA, as after addNA."""
    levels = np.append(_labels(attrs["levels"]), "")
    texts = levels[np.ma.filled(np.ma.asarray(codes), 0) - 1]
    return pd.Categorical(np.where(texts == "", np.nan, texts), pd.unique(levels[levels != ""]))


def _long_integers(bits: Any, _: Any) -> pd.arrays.IntegerArray:
    """The package bit64 keeps them in the bits of doubles, with the least one for NA."""
    values = np.ascontiguousarray(np.ma.getdata(bits), float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _moments(values: Any, unit: str) -> pd.DatetimeIndex:
    numbers: Any = np.ma.filled(np.ma.asarray(values, float), np.nan)
    return pd.to_datetime(numbers, unit=unit, utc=True, errors="coerce")  # type: ignore[call-overload]


def _dates(days: Any, _: Any) -> Labels:
    """As text, like the dates of any other table. R counts the days since 1970."""
    return text_labels(_moments(days, "D").strftime("%Y-%m-%d"))


def _times(seconds: Any, attrs: Any) -> Labels:
    # Without a zone R shows local time, in which as.POSIXct made midnight of a date.
    zone = str(next(iter(attrs.get("tzone", ())), "")) or tzlocal()
    times = text_labels(_moments(seconds, "s").tz_convert(zone).strftime("%Y-%m-%dT%H:%M:%S"))
    return text_labels(time.removesuffix("T00:00:00") for time in times)


_CLASSES = {
    **dict.fromkeys(("factor", "ordered"), _factor),
    "Date": _dates,
    "POSIXct": _times,
    "integer64": _long_integers,
}


def _top_type(start: bytes) -> int:
    """Told from the header, since an object that cannot be used may take minutes to parse."""
    header = 14 + (4 + int.from_bytes(start[14:18]) if int.from_bytes(start[2:6]) > 2 else 0)
    return start[header + 3] if len(start) > header + 3 else _READABLE_TYPES[0]


def _labels(names: Any) -> Any:
    return text_labels(np.asarray(np.ma.filled(np.ma.asarray(names, object), "")).tolist())


def _needs_export(file: File) -> BlastError:
    start = file.start(_SNIFFED_BYTES)
    kind = next((kind for kind, (mark, _) in _EXPORTS.items() if re.search(mark, start)), None)
    load = f'x <- readRDS("{_in_r(file)}")'
    if kind is not None:
        return BlastError(
            f"{file.label} holds an R {kind}, and only matrices and data frames can be read. "
            f"Export it in R: {load}; {_EXPORTS[kind][1]}"
        )
    return BlastError(
        f"{file.label} holds an R object that is neither a matrix nor a data frame. In R, find its "
        f"table of values and save that: {load}; str(x, 2); saveRDS(as.matrix(x$NAME), "
        f'"expression.rds"). For a sparse matrix: {_EXPORTS["sparse matrix"][1]}'
    )


def _in_r(file: File) -> str:
    return file.label.replace("\\", "\\\\").replace('"', '\\"')
