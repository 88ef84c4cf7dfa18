"""How a table spells its numbers and its missing values, and reading them quickly."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "\\n"}
    | {"missing", "nd", "n.d.", ".", "-", "--", "–", "—", "?", "#num!", "#div/0!", "#value!"}
)
# Wide on purpose: a column of "12%" or "<0.1" must be refused, not set aside as text.
_NUMBER_LIKE = re.compile(
    r"[-+−<>=~≤≥$€£('\s]*([.,]?\d[\d.,'’\s]*([eE][-+−]?\d+)?|inf(inity)?)[-%*)$€£\s]*", re.I
)
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.I | re.A)
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}([ '’\xa0\u202f]\d{3})+([.,]\d*)?")
_THOUSANDS = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}


class NotANumber(ValueError):
    """Its arguments are the row, the column and the text of the cell."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def looks_numeric(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None


def is_plain(cell: str) -> bool:
    """Whether a cell is missing, or a number with nothing around it."""
    return is_missing(cell) or _PLAIN.fullmatch(cell.replace(",", ".")) is not None


@dataclass(frozen=True)
class Spelling:
    """The decimal mark, and whether the other mark is known to group thousands."""

    decimal: str = "."
    grouped: bool = False

    @classmethod
    def of(cls, place: str, cells: Collection[str], delimiter: str | None) -> "Spelling":
        """Tell the spelling from some cells, or refuse if 1,234 could be either number.

        `delimiter` is None for a spreadsheet, whose points are surely decimal.
        """
        numbers = [cell for cell in cells if looks_numeric(cell)]
        marked = {mark: [cell for cell in numbers if mark in cell] for mark in ".,"}
        for decimal, other in (".,", ",."):
            if any(not _THOUSANDS[decimal].fullmatch(cell) for cell in marked[decimal]):
                both = any(decimal in cell for cell in marked[other])
                return cls(decimal, grouped=both)
            if any(cell.count(other) > 1 and _THOUSANDS[other].fullmatch(cell) for cell in numbers):
                return cls(decimal, grouped=True)
        # Every mark now has three digits after it. Thousands would leave small numbers bare.
        bare = {len(cell) for cell in (n.lstrip("+-") for n in numbers) if cell.isdigit()}
        suits_thousands = bool(bare) and max(bare) <= 3
        is_point_odd = delimiter == ";" or (delimiter is not None and 3 in bare)
        doubtful = marked[","] or (marked["."] if is_point_odd else [])
        if doubtful and (suits_thousands or (marked[","] and (delimiter == "," or marked["."]))):
            raise BlastError(
                f"{place} has numbers such as {min(doubtful)!r}, whose mark could be a decimal "
                "mark or a thousands separator. Save it without thousands separators; if it has "
                "none, write every number with a decimal point and four decimals."
            )
        return cls("," if marked[","] or (delimiter == ";" and not marked["."]) else ".")

    def parse(self, rows: Sequence[str], delimiter: str) -> NDArray[np.float64]:
        """Read rows that each hold the same number of cells."""
        plain = list(rows)
        if self.decimal == ",":
            # Swapped, so that a stray point fails here and is judged cell by cell below.
            plain = [row.replace(".", "!").replace(",", ".") for row in rows]
        values = _parse_plain(plain, delimiter)
        if values is None:
            values = _parse_plain([_mark_gaps(row, delimiter) for row in plain], delimiter)
        if values is None:
            values = np.array([self._parse_row(at, row, delimiter) for at, row in enumerate(rows)])
        return values

    def _parse_row(self, at: int, row: str, delimiter: str) -> NDArray[np.float64]:
        cells = row.split(delimiter)
        known: dict[str, float | None] = {cell: self.number(cell.strip()) for cell in set(cells)}
        for column, cell in enumerate(cells if None in known.values() else ()):
            if known[cell] is None:
                raise NotANumber(at, column, cell.strip())
        return np.array([known[cell] for cell in cells], np.float64)

    def number(self, cell: str) -> float | None:
        """The cell's value: NaN if it is missing, and None if it is no number."""
        if is_missing(cell):
            return np.nan
        cell, other = cell.replace("−", "-"), "," if self.decimal == "." else "."
        if _SPACED_THOUSANDS.fullmatch(cell):
            cell = re.sub(r"['’\s]", "", cell)
        if other in cell:
            if not (_THOUSANDS[other].fullmatch(cell) and (self.grouped or self.decimal in cell)):
                return None
            cell = cell.replace(other, "")
        cell = cell.replace(",", ".")
        return float(cell) if _PLAIN.fullmatch(cell) else None


def _parse_plain(rows: list[str], delimiter: str) -> NDArray[np.float64] | None:
    if not all(row and not row.isspace() for row in rows):
        return None  # NumPy would skip the row.
    with suppress(ImportError, ValueError):
        return _parse_with_arrow(rows, delimiter)
    try:
        return np.loadtxt(rows, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def _parse_with_arrow(rows: list[str], delimiter: str) -> NDArray[np.float64]:
    """The same numbers as NumPy's, several times sooner and without holding the GIL."""
    import pyarrow
    from pyarrow import compute

    cells = compute.split_pattern(pyarrow.array(rows, pyarrow.string()), delimiter).flatten()
    return cells.cast(pyarrow.float64()).to_numpy().reshape(len(rows), -1)


def _mark_gaps(row: str, delimiter: str) -> str:
    """Respell the commonest missing values as NumPy reads them."""
    row = f"{delimiter}{row}{delimiter}"
    for spelling in ("", "NA", "null"):
        gap = f"{delimiter}{spelling}{delimiter}"
        while gap in row:  # Twice at most, as neighbours share a delimiter.
            row = row.replace(gap, f"{delimiter}nan{delimiter}")
    return row[1:-1]
