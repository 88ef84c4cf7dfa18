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


@dataclass(frozen=True)
class Column:
    title: str
    kind: Kind = "text"


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    rows: list[tuple[Any, ...]]

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Mapping[str, Column]) -> "Table":
        """Those of these columns that the table has."""
        kept = {name: column for name, column in columns.items() if name in table}
        cells = [
            table[name].tolist()
            if column.kind in ("text", "component", "count")
            else rounded(table[name])
            for name, column in kept.items()
        ]
        return cls(list(kept.values()), list(zip(*cells, strict=True)))


def rounded(values: ArrayLike, digits: int = 3) -> Numbers:
    """Nested lists with so many significant digits, and None for NaN."""
    array = np.asarray(values, float)
    short = [float(f"{v:.{digits}g}") if v - v == 0 else None for v in array.ravel().tolist()]
    return list(np.array(short, object).reshape(array.shape).tolist())


def in_words(items: Iterable[object], most: int = 8) -> str:
    """As in "a, b and c", or "a, b and 5 more"."""
    words = list(map(str, items))
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
