"""The sheets of an Excel workbook, as lines of tab-delimited text."""

import csv
import datetime
import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from blast_dask.errors import import_extra
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.text.numbers import looks_numeric

WORKBOOK_START = b"PK\x03\x04"


@contextmanager
def open_sheets(file: File) -> Iterator[list[Any]]:
    """The visible sheets."""
    openpyxl = import_extra("openpyxl", "excel", f"Reading {file.label}")
    with (
        reading(file.label, "an Excel workbook (other archives must be unpacked)"),
        file.open() as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            # Some programs write wrong dimensions, and openpyxl would cut the sheet to them.
            sheet.reset_dimensions()
        yield sheets


def has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(values_only=True)
    return any(looks_numeric(_cell_text(cell)) for row in rows for cell in row[1:])


def sheet_lines(sheet: Any) -> Iterator[str]:
    width = 0
    for row in sheet.iter_rows(values_only=True):
        # A sheet does not store the empty cells at the end of a row.
        width = max(width, len(row))
        line = io.StringIO()
        cells = [*map(_cell_text, row), *[""] * (width - len(row))]
        csv.writer(line, delimiter="\t", lineterminator="").writerow(cells)
        yield line.getvalue()


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else " ".join(str(value).splitlines())
