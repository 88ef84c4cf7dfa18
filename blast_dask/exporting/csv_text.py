"""A table as the bytes of a CSV file, in which text stays text."""

import itertools
import re
import uuid
from typing import Any

import numpy as np
import orjson
import pandas as pd

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")


def as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def table_bytes(table: pd.DataFrame) -> bytes:
    """Its columns, and not its index.

    Nearly all of pandas' time would go to the digits of the scores or loadings. So it writes a
    mark in their place, and orjson, which gives the same digits far sooner, fills that in.
    """
    table = table.rename(columns=as_text)
    for position, kind in enumerate(table.dtypes):
        if kind.kind not in "biufM":
            table.isetitem(position, table.iloc[:, position].map(as_text))
    start, stop = _longest_run_of_floats(table)
    numbers = np.ascontiguousarray(table.iloc[:, start:stop].to_numpy())
    # JSON has no infinity.
    if stop - start < 2 or not len(table) or np.isinf(numbers).any():
        return table.to_csv(index=False).encode()
    mark = uuid.uuid4().hex
    rest = table.iloc[:, np.r_[:start, stop : table.shape[1]]]
    rest.insert(start, mark, mark)
    around = rest.to_csv(index=False, header=False).encode().split(mark.encode())
    digits = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    rows = [table.iloc[:0].to_csv(index=False).encode()]
    rows += digits[2:-2].replace(b"null", b"").split(b"],[")
    return b"".join(itertools.chain.from_iterable(zip(rows, around, strict=True)))


def _longest_run_of_floats(table: pd.DataFrame) -> tuple[int, int]:
    longest, start = (0, 0), 0
    for kind, run in itertools.groupby(map(str, table.dtypes)):
        stop = start + len(list(run))
        if kind in ("float32", "float64") and stop - start > longest[1] - longest[0]:
            longest = (start, stop)
        start = stop
    return longest
