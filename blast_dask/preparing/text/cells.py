"""Splitting lines into cells, and finding the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain

from blast_dask.preparing.text.numbers import is_plain

SPACES = " "
# The comma comes last, since it may be the decimal mark among the others.
_DELIMITERS = ("\t", ";", "|", ",")
_SNIFFED_LINES = 200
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


def find_delimiter(lines: Sequence[str]) -> str | None:
    """Find the mark that cuts most lines into equally many cells. None means a single column."""
    filled = [line for line in lines[: 10 * _SNIFFED_LINES] if not is_blank(line)]
    if filled and re.fullmatch(r'"?sep=[\t,;|]"?', filled[0]):
        return filled[0].strip('"')[-1]
    rows = [line for line in filled if not is_comment(line)] or filled
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in rows[:_SNIFFED_LINES]]
    marks = [mark for mark in (*_DELIMITERS, SPACES) if _separates(mark, bare)]
    if len(marks) < 2 or marks[0] == "\t":
        return next(iter(marks), None)

    def merit(mark: str) -> tuple[bool, int]:
        # Labels hold bars and numbers hold commas, but a header does neither. Words hold spaces.
        if mark == SPACES:
            return _numeric_share(mark, bare) > 0.5 and marks[0] not in bare[0], 0
        return _numeric_share(mark, bare) > 0.5, _evenness(mark, bare)

    return max(marks, key=merit)


def _separates(mark: str, lines: Sequence[str]) -> bool:
    """Titles may outnumber the rows of a short table."""
    has_mark = [mark in line for line in lines]
    return 2 * sum(has_mark) > len(lines) or has_mark[-2:] == [True, True]


def _evenness(mark: str, lines: Sequence[str]) -> int:
    """Count the lines that have the mark, and again those that have it equally often."""
    counts = [len(split(line, mark)) for line in lines if mark in line]
    return len(counts) + max(Counter(counts).values())


def _numeric_share(mark: str, lines: Sequence[str]) -> float:
    rows = [split(line[:2000], mark)[1:] for line in lines[len(lines) > 1 :][-20:]]
    cells = [cell for row in rows for cell in row if cell]
    return sum(map(is_plain, cells)) / max(1, len(cells))
