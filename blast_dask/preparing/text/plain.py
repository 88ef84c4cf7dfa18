"""Rows that need none of the table reader's care, parsed by Arrow without holding the GIL."""

import re

import numpy as np
from numpy.typing import NDArray

from blast_dask.preparing.matrices.bands import as_block
from blast_dask.preparing.text.cells import SPACES
from blast_dask.preparing.text.layout import TableLayout

_MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL")
# Arrow pays for each column of each block, so a block must hold many rows.
_BLOCK_BYTES, _BYTES_TO_A_COLUMN, _MOST_COLUMNS = 2**20, 2**12, 5000
# A first cell that may start a comment or a blank row.
_SPECIAL_START = re.compile(r"^(?:[#!\ufeff]|[\s,;|]*$)", re.M)


def parse_plain(
    data: bytes, layout: TableLayout, delimiter: str
) -> tuple[NDArray[np.float32], dict[int, list[str]]] | None:
    """The values, and the cells of the columns of words. None if the rows are not that plain."""
    words = [*layout.text_columns, *([] if layout.label_column is None else [layout.label_column])]
    is_simple = 0 in words and delimiter not in (SPACES, layout.spelling.decimal)
    if not is_simple or layout.blank_columns or layout.width > _MOST_COLUMNS:
        return None
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    names = [str(at) for at in range(layout.width)]
    types = dict.fromkeys(names, pyarrow.float64()) | {names[at]: pyarrow.string() for at in words}
    size = max(_BLOCK_BYTES, _BYTES_TO_A_COLUMN * layout.width)
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=size, column_names=names),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=types, null_values=_MISSING, decimal_point=layout.spelling.decimal
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    cells = {at: table.column(at).to_pylist() for at in words}
    texts = {at: list(map(str.strip, own)) for at, own in cells.items()}
    has_odd_quotes = any(re.search('["\n\r]', "".join(own)) for own in cells.values())
    if has_odd_quotes or _SPECIAL_START.search("\n".join(texts[0])):
        return None
    batches = table.select(layout.value_columns).to_batches()
    values = [as_block(batch.to_tensor(null_to_nan=True).to_numpy()) for batch in batches]
    return np.vstack(values), texts
