"""Numbers, tables and lists, in the compact forms that the page holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# How the page shows a cell. A "component" is the number of a program or factor, and a link to it.
Kind: TypeAlias = Literal["text", "component", "count", "number", "percent", "chance"]
Numbers: TypeAlias = list[Any]
# The page speaks of a test as a finding if its q-value is under this.
SURE_Q = 0.05


@dataclass(frozen=True)
class Column:
    """A table's column. If not `shown`, it is still in the CSV file, and serves the charts."""

    title: str
    kind: Kind = "text"
    shown: bool = True


@dataclass(frozen=True)
class Table:
    """`keys` are the columns' names in the code, and `omitted` counts rows that found no room."""

    keys: list[str]
    columns: list[Column]
    rows: list[tuple[Any, ...]]
    omitted: int = 0

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Mapping[str, Column], omitted: int = 0) -> "Table":
        """Keep those of these columns in which the table has any value."""
        held = [name for name in table if table.empty or table[name].notna().any()]
        kept = {name: column for name, column in columns.items() if name in held}
        cells = [
            table[name].astype(object).where(table[name].notna(), None).tolist()
            if column.kind in ("text", "component", "count")
            else rounded(table[name], 5)
            for name, column in kept.items()
        ]
        return cls(list(kept), list(kept.values()), list(zip(*cells, strict=True)), omitted)


def rounded(values: ArrayLike, digits: int = 3) -> Numbers:
    """Nested lists with so many significant digits, and None for NaN."""
    array = np.asarray(values, float)
    distinct, places = np.unique(array.ravel(), return_inverse=True)
    short = [float(f"{v:.{digits}g}") if v - v == 0 else None for v in distinct.tolist()]
    return list(np.array(short, object)[places].reshape(array.shape).tolist())


def in_words(items: Iterable[object], most: int = 8) -> str:
    """Join items as in "a, b and c", or "a, b and 5 more"."""
    words = list(map(str, items))
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
