"""A table as the bytes of a CSV file, in which text stays text."""

import codecs
import io

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

_FORMULA = r"^([\s\pZ]*[=+@-]|[\t\r])"


def table_bytes(table: pd.DataFrame, header: bool = True, delimiter: str = ",") -> bytes:
    """Return its columns, and not its index. Without `header`, the rows continue another table."""
    names = _as_text(pd.Series(table.columns)).to_pylist()
    columns = [
        pa.array(column) if column.dtype.kind in "biuf" else _as_text(column)
        for _, column in table.items()
    ]
    content = io.BytesIO()
    # Without this mark Excel takes the file for the local code page, and garbles ↓ and é.
    content.write(codecs.BOM_UTF8 if header else b"")
    csv.write_csv(
        pa.table(columns, names),
        content,
        csv.WriteOptions(include_header=header, delimiter=delimiter),
    )
    return content.getvalue()


def _as_text(column: pd.Series) -> pa.Array:
    """An apostrophe keeps a spreadsheet from running the text as a formula."""
    return pc.replace_substring_regex(pa.array(column.astype("string[pyarrow]")), _FORMULA, r"'\1")
