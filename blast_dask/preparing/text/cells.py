"""Splitting lines into cells, and finding the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain

from blast_dask.preparing.text.numbers import is_missing, looks_numeric

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",")
_SNIFFED_CHARACTERS = 2000
_SNIFFED_LINES = 40
_FILLED = re.compile(r'[^\s,;|"]')


def split(line: str, delimiter: str, following: Iterator[str] | None = None) -> list[str]:
    """The cells of a record, unpadded. A quoted line break takes more lines from `following`."""
    if '"' not in line:
        cells = line.split(None if delimiter == SPACES else delimiter)
    else:
        lines = chain([line.strip() if delimiter == SPACES else line], following or ())
        ended = (f"{text}\n" for text in lines)
        cells = next(csv.reader(ended, delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def filled_length(cells: Sequence[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    length = len(cells)
    while length and not cells[length - 1]:
        length -= 1
    return length


def is_blank(line: str) -> bool:
    return not (line[:1].isalnum() or _FILLED.search(line))


def is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith(("#", "!"))


def find_delimiter(lines: list[str]) -> str | None:
    """The delimiter that cuts these lines into even rows of numbers, if any does."""
    shares: dict[str, float] = {}
    even = {d for d in _DELIMITERS if _is_even(lines[:2] + lines[-_SNIFFED_LINES:], d)}
    for delimiter in _DELIMITERS:
        # Labels such as TP53|7157 hold bars, and numbers hold commas, but a header does neither.
        if delimiter in "|," and delimiter not in lines[0] and any(shares.get(d, 1) for d in even):
            continue
        shares[delimiter] = _numeric_share(lines[-_SNIFFED_LINES:], delimiter)
        # The comma comes last, since it may be the decimal mark among the others.
        if shares[delimiter] >= 0.5:
            return delimiter
    best = max(shares, key=shares.__getitem__)
    if shares[best] > 0:
        return best
    return SPACES if _numeric_share(lines[-_SNIFFED_LINES:], SPACES) >= 0.4 else None


def _is_even(lines: Sequence[str], delimiter: str) -> bool:
    counts = {line.count(delimiter) for line in lines}
    return len(counts) == 1 and 0 not in counts


def _numeric_share(lines: Sequence[str], delimiter: str) -> float:
    rows = [split(line[:_SNIFFED_CHARACTERS], delimiter)[1:] for line in lines]
    widths = Counter(line.count(delimiter) > 0 for line in lines)
    if not rows or (widths[True] < widths[False] and not all(rows[-2:])):
        return 0.0
    # The first of several rows may be the header, which says nothing about numbers.
    rows = [row for row in rows if row]
    cells = [cell for row in rows[len(rows) > 1 :] for cell in row if cell]
    return sum(looks_numeric(cell) or is_missing(cell) for cell in cells) / max(1, len(cells))
