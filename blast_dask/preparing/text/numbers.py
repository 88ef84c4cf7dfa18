"""How a table spells its numbers and its missing values, and reading them quickly."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow
from numpy.typing import NDArray
from pyarrow import compute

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
        cells = compute.split_pattern(pyarrow.array(rows, pyarrow.string()), delimiter).flatten()
        try:
            values = self._plain_numbers(cells)
        except pyarrow.ArrowInvalid:
            # Each distinct cell is judged alone, which finds thousands marks or names the fault.
            coded = compute.utf8_trim_whitespace(cells).dictionary_encode()
            numbers = [self.number(cell) for cell in coded.dictionary.to_pylist()]
            if None in numbers:
                at = coded.indices.index(numbers.index(None)).as_py()
                place = divmod(at, len(cells) // len(rows))
                raise NotANumber(*place, coded[at].as_py()) from None
            values = np.array(numbers, np.float64)[coded.indices.to_numpy()]
        return values.reshape(len(rows), -1)

    def _plain_numbers(self, cells: pyarrow.Array) -> NDArray[np.float64]:
        if self.decimal == ",":
            # A stray point must fail here, since it may group thousands.
            cells = compute.replace_substring(compute.replace_substring(cells, ".", "!"), ",", ".")
        try:
            numbers = cells.cast(pyarrow.float64())
        except pyarrow.ArrowInvalid:
            cells = compute.ascii_trim_whitespace(cells)
            is_gap = compute.is_in(compute.ascii_lower(cells), pyarrow.array(_MISSING))
            numbers = compute.if_else(is_gap, "nan", cells).cast(pyarrow.float64())
        return np.asarray(numbers)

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
