"""The types of a table's columns of metadata: numbers, true and false, or text."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.preparing.text.numbers import Spelling, is_missing, looks_numeric
from blast_dask.studies.labels import Labels, text_labels
from blast_dask.studies.missing_codes import missing_codes

# Among words these are sodium, and a name.
_WORDS_TOO = frozenset({"Na", "Nan"})
_LEADING_ZERO = re.compile(r"0\d+")
_TRUTH = {"true": 1.0, "false": 0.0}
_FRACTION = re.compile(r"[-+−]?\d+([.,])\d+")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
_EXAMINED_CELLS = 500


class Column(NamedTuple):
    """`doubt` says why what looks like numbers is text."""

    values: NDArray[Any]
    doubt: str | None = None


@dataclass(frozen=True)
class Style:
    """How a table writes numbers. `decimals` is the mark that most of its columns show, or both."""

    delimiter: str | None = None
    decimals: str = ""

    @classmethod
    def of(cls, columns: Iterable[Labels], delimiter: str | None) -> "Style":
        if delimiter is None:
            return cls()
        votes: Counter[str] = Counter()
        for column in columns:
            some = set(column[:_EXAMINED_CELLS])
            found = (_FRACTION.fullmatch(cell) for cell in some if not _EITHER.fullmatch(cell))
            votes.update({each[1] for each in found if each})
        return cls(delimiter, "".join(m for m in votes if votes[m] == max(votes.values())))

    def spelling(self, cells: Collection[str]) -> Spelling | None:
        """That of a column. None if 1.234 in it could be either number."""
        if self.delimiter is None:
            return Spelling()
        marked = [cell for cell in cells if "." in cell or "," in cell]
        either = {found[1] for cell in marked if (found := _EITHER.fullmatch(cell))}
        shown = {f[1] for c in marked if not _EITHER.fullmatch(c) and (f := _FRACTION.fullmatch(c))}
        if either and len(self.decimals) == 1 and shown <= {self.decimals}:
            return Spelling(self.decimals, grouped=True)
        if either and self.decimals and not shown:
            return None
        # Unlike a matrix, a short column often has three decimals throughout.
        if self.delimiter != ";" and not any("," in cell for cell in marked):
            return Spelling()
        try:
            return Spelling.of("", cells, self.delimiter)
        except BlastError:
            return None


def distinct_names(headings: Iterable[str]) -> list[str]:
    names: list[str] = []
    for at, heading in enumerate(headings, 1):
        names.append(heading if heading and heading not in names else f"{heading or 'column'}_{at}")
    return names


def typed(cells: Labels, style: Style, codes: Collection[str] = ()) -> Column:
    """Numbers or booleans if every cell is one or is missing, as `codes` are too; else text."""
    places, given = pd.factorize(cells)
    distinct = text_labels("" if cell in codes else cell for cell in given)
    absent = missing_codes(distinct) - _WORDS_TOO
    distinct = text_labels("" if cell in absent else cell for cell in distinct)
    words = distinct[places]
    present = [cell for cell in distinct if not is_missing(cell)]
    if present and all(cell.lower() in _TRUTH for cell in present):
        truths = np.array([_TRUTH.get(cell.lower(), np.nan) for cell in distinct])[places]
        return Column(truths if np.isnan(truths).any() else truths.astype(bool))
    if not present:
        return Column(words if words.any() else np.full(len(cells), np.nan))
    numeric = list(filter(looks_numeric, present))
    if 2 * len(numeric) <= len(present) or any(map(_LEADING_ZERO.fullmatch, present)):
        return Column(words)
    if (spelling := style.spelling(numeric)) is None:
        example = min(numeric, key=lambda cell: not _EITHER.fullmatch(cell))
        return Column(words, f"{example!r} could be two numbers")
    parsed = [spelling.number(cell) for cell in distinct]
    if None in parsed:
        is_mostly_numbers = 2 * parsed.count(None) < len(present) and len(present) > 2
        odd = distinct[parsed.index(None)]
        return Column(words, f"{odd[:40]!r} is no number" if is_mostly_numbers else None)
    numbers = np.array(parsed)[places]
    if not all(cell.lstrip("+-").isdigit() for cell in present):
        return Column(numbers)
    if np.nanmax(np.abs(numbers)) >= 2**53:  # Floats would round such ids.
        return Column(words)
    return Column(numbers if np.isnan(numbers).any() else numbers.astype(np.int64))
