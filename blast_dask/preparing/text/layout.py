"""Finding a table in its first records: the header, the labels and the columns of numbers."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.text.cells import filled_length
from blast_dask.preparing.text.numbers import Spelling, is_missing, is_plain, looks_numeric
from blast_dask.preparing.vocabulary import (
    SUMMARY_ROWS,
    genes_in_by_heading,
    heads_labels,
    is_annotation,
    is_statistic,
    is_trait,
)

_MOST_SUBHEADERS = 10
_EXAMINED_ROWS = 5
_ALL_PLAIN = re.compile(r"(?:-?\d++(?:[.,]\d++)?\n)*+")


class Record(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class TableLayout:
    """Where things are: the table starts at `top_line`, and its values at `first_line`.

    `subheaders` are the lines of words between the header and the values. `unfilled` are those of
    the `value_columns` that have nothing in the first records, and may yet turn out to be words.
    """

    top_line: int
    first_line: int
    width: int
    header: list[str] | None
    label_column: int | None
    text_columns: list[int]
    value_columns: list[int]
    blank_columns: list[int]
    spelling: Spelling
    subheaders: list[list[str]]
    first_label: str
    unfilled: list[int]


def find_layout(
    place: str,
    records: Sequence[Record],
    delimiter: str | None,
    *,
    text_headings: Sequence[str | None] = (),
    excluded: Collection[str] = (),
    has_header: bool = False,
) -> TableLayout:
    """Lay out the table whose first records these are. `has_header` means the first is it."""
    if not has_header:
        records = _from_first_row(records)
    first, *rows = records
    if rows and not any(map(_has_numbers, rows)) and not _has_numbers(first):
        raise BlastError(f"{place} has no column of numbers. Check that it is the data table.")
    header, below = None, []
    if has_header or _is_header(place, first, rows):
        below = _subheaders(first, rows, text_headings)
        rows = rows[len(below) :]
        if not rows:
            raise BlastError(f"{place} has a header but no rows. Check that the file is whole.")
        header = _full_header(place, first, rows)
    else:
        rows = list(records)
    width = len(header) if header else max(filled_length(row.cells) for row in _usual(rows))
    whole = [row.cells[:width] for row in rows if len(row.cells) >= width]
    if not whole:
        raise uneven_row(place, rows[0].line, len(rows[0].cells), width)
    columns = list(zip(*whole, strict=True))
    used = [at for at in range(width) if (header and header[at]) or any(columns[at])]
    subheaders = [[""] * (width - len(each.cells)) + each.cells[:width] for each in below]
    if header and subheaders:
        # The heading of the genes may stand on a lower line, as in Firehose's and pandas' files.
        for at in (at for at in used if _is_text(columns[at]) or at == used[0]):
            headings = (cells[at] for cells in (header, *subheaders))
            header[at] = next((h for h in headings if genes_in_by_heading(h) == "rows"), header[at])
    label = _label_column(place, header, columns, used, is_known=has_header)
    # An unnamed column in front of the labels is row numbers.
    others = [
        at for at in used if at != label and not (header and at == used[0] and not header[at])
    ]
    text = [
        at
        for at in others
        if _is_text(columns[at])
        or (header and (header[at] in text_headings or is_annotation(header[at])))
        or (header and header[at] in excluded and not all(map(is_plain, columns[at])))
    ]
    values = sorted(set(others) - set(text))
    if not values:
        raise no_values(place, header or ())
    spelling = Spelling.of(place, {cell for at in values for cell in columns[at]}, delimiter)
    blank = sorted(set(range(width)) - set(used))
    parts = (label, text, values, blank, spelling, subheaders, whole[0][label or 0])
    unfilled = [
        at for at in values if is_missing(columns[at][0]) and all(map(is_missing, columns[at]))
    ]
    return TableLayout(first.line, rows[0].line, width, header, *parts, unfilled)


def no_values(place: str, headings: Iterable[str]) -> BlastError:
    if statistics := list(filter(is_statistic, headings)):
        return BlastError(
            f"{place} holds the results of a test ({some_of(statistics)}), and no samples. "
            "Give the table of expression values that was tested."
        )
    return BlastError(f"{place} has no column of numbers. Check that it is the data table.")


def uneven_row(place: str, line: int, found: int, width: int) -> BlastError:
    cause = "the file is truncated or a value is left out"
    cause = cause if found < width else "there is a stray delimiter"
    return BlastError(
        f"{place}, line {line}: {found} cells where the table has {width}, as when "
        f"{cause}. Mend or remove the line, or get the file again."
    )


def _has_numbers(record: Record) -> bool:
    return any(map(looks_numeric, record.cells[1:] or record.cells))


def _usual(records: Sequence[Record]) -> list[Record]:
    """The records of the commonest length; the longer, in a tie."""
    counts = Counter(len(record.cells) for record in records)
    length = max(counts, key=lambda length: (counts[length], length))
    return [record for record in records if len(record.cells) == length]


def _from_first_row(records: Sequence[Record]) -> Sequence[Record]:
    """Skip titles: the records above the table that are narrower than it."""
    rows = _usual([record for record in records if _has_numbers(record)] or records)
    width = max(filled_length(row.cells) for row in rows)
    for at, record in enumerate(records[:-1]):
        length, below = filled_length(record.cells), records[at + 1]
        is_above_header = not _has_numbers(below) and not any(map(is_missing, below.cells[1:]))
        is_above_header |= heads_labels(below.cells[0]) or not below.cells[0]
        is_narrow = length < filled_length(below.cells) or sum(map(bool, record.cells)) == 1
        if is_above_header and is_narrow and not (length == width and _has_numbers(record)):
            continue
        # A header that is merely too short must be refused, not skipped.
        if length >= width - 1 or (length > 1 and _is_row(below, width) and not is_above_header):
            return records[at:]
    return records[-1:]


def _is_row(record: Record, width: int) -> bool:
    return len(record.cells) >= width and _has_numbers(record)


def _is_header(place: str, first: Record, rows: Sequence[Record]) -> bool:
    """Whether the first record names the columns. Names can be numbers, such as Entrez ids."""
    corner, cells = first.cells[0], first.cells[1 : filled_length(first.cells)]
    if not rows:
        return not _has_numbers(first)
    usual = _usual(rows)
    if corner in SUMMARY_ROWS and all(map(looks_numeric, cells)):
        return False
    if not corner or heads_labels(corner) or len(first.cells) < filled_length(usual[0].cells):
        return True
    below = list(zip(*(row.cells for row in usual), strict=True))
    for cell, column in zip(cells, below[1:], strict=False):
        if not looks_numeric(cell) and not is_missing(cell) and not _is_text(column):
            return True
    if not _has_numbers(first):
        return True
    if looks_numeric(corner) and not _is_text(below[0]):
        return _are_ids(first.cells) and _has_fractions(below[0])
    if len(cells) == 1 or _shape(corner) in {
        _shape(label) for label in below[0] if label[-1:].isdigit()
    }:
        return False
    if _are_ids(cells) and any(map(_has_fractions, below[1:])):
        return True
    raise BlastError(
        f"{place}, line {first.line} ({some_of(first.cells)}) could be a header or a row of "
        "values. Start the header with an empty cell, 'gene' or 'sample'; add one if there is none."
    )


def _subheaders(
    header: Record, rows: Sequence[Record], text_headings: Sequence[str | None]
) -> list[Record]:
    """The records under the header that say more of each column, such as its unit or group."""
    if not rows or (_is_values(rows[0]) and not _may_describe(rows[0].cells[0], text_headings)):
        return []
    late = _usual(rows[len(rows) // 2 :])[-_EXAMINED_ROWS:] if len(rows) > 1 else []
    columns = list(zip(*(row.cells for row in late), strict=True))
    numeric = [
        at
        for at, cells in enumerate(columns)
        if at and not _is_text(cells) and any(map(looks_numeric, cells))
    ]
    # Where samples are the rows, one may well be called "control" or "batch".
    may_hold_traits = genes_in_by_heading(header.cells[0]) != "columns"
    found: list[Record] = []
    for row in rows[: min(len(rows) - 1, _MOST_SUBHEADERS)] if numeric else ():
        cells = [""] * (len(columns) - len(row.cells)) + row.cells
        if len(row.cells) < len(columns) - 1:
            break
        values, corner = [cells[at] for at in numeric], cells[0]
        words = sum(not looks_numeric(cell) and not is_missing(cell) for cell in values)
        is_words = words >= 2 and not any(map(looks_numeric, values))
        is_named = bool(genes_in_by_heading(corner)) and (words or not any(values))
        is_trait_row = may_hold_traits and _may_describe(corner, text_headings)
        if not (is_words or is_named or is_trait_row):
            break
        found.append(row)
    return found


def _is_values(record: Record) -> bool:
    return looks_numeric(record.cells[-1]) and not heads_labels(record.cells[0])


def _may_describe(label: str, text_headings: Sequence[str | None]) -> bool:
    return bool(label) and (is_trait(label) or label in text_headings)


def _full_header(place: str, first: Record, rows: Sequence[Record]) -> list[str]:
    header = first.cells[: filled_length(first.cells)]
    usual = _usual(rows)
    width = max(filled_length(row.cells) for row in usual)
    if len(header) >= width:
        return header
    if len(header) == width - 1 and header[0] and not heads_labels(header[0]):
        return ["", *header]  # R leaves out the cell above the row names.
    raise BlastError(
        f"{place}, line {first.line}: the header has {len(header)} cells, but line "
        f"{usual[0].line} has {width}. Give every column a name, and quote cells that hold the "
        "delimiter."
    )


def _label_column(
    place: str,
    header: list[str] | None,
    columns: Sequence[Sequence[str]],
    used: Sequence[int],
    *,
    is_known: bool,
) -> int | None:
    first, cells = used[0], columns[used[0]]
    if header and not is_known and header[first] and not heads_labels(header[first]):
        named = next((at for at in used if heads_labels(header[at])), None)
        if named is not None and (is_annotation(header[first]) or not _is_text(cells)):
            return named
    if is_known or any(cell and not looks_numeric(cell) and not is_missing(cell) for cell in cells):
        return first
    if header is None:
        # HTSeq with Entrez ids has two columns; a bare matrix has no labels.
        return first if len(used) == 2 and _are_ids(cells) else None
    corner = header[first]
    if not corner or heads_labels(corner):
        counts_rows = any(cells == tuple(map(str, range(n, n + len(cells)))) for n in (0, 1))
        # R and pandas write row numbers in front of the real labels.
        if counts_rows and not genes_in_by_heading(corner) and len(used) > 2:
            beside = columns[used[1]]
            if heads_labels(header[used[1]]) or (
                _is_text(beside) and len(set(beside)) == len(beside)
            ):
                return used[1]
        return first
    if all(map(is_missing, cells)) and all(cells):
        return first
    if _has_fractions(cells) or _shape(corner) in {
        _shape(name) for name in header[first + 1 :] if name[-1:].isdigit()
    }:
        return None
    if not _are_ids(cells):
        return None
    if any(_has_fractions(columns[at]) for at in used[1:]):
        return first
    raise BlastError(
        f"{place}: the first column, {corner!r}, could hold labels or values. If they are labels, "
        "head it 'gene' or 'sample'; if not, add a column of labels in front."
    )


def _is_text(cells: Sequence[str]) -> bool:
    """Whether a column is words. One word among numbers is a fault, to be reported."""
    if _ALL_PLAIN.fullmatch("\n".join([*cells, ""])):  # A quick way out for most columns.
        return False
    distinct = set(cells)
    words = {c for c in distinct if not (c.isdigit() or looks_numeric(c) or is_missing(c))}
    if not words:
        return False
    return sum(cell in words for cell in cells) > sum(map(looks_numeric, cells))


def _are_ids(cells: Sequence[str]) -> bool:
    return all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells)


def _has_fractions(cells: Sequence[str]) -> bool:
    return any(looks_numeric(cell) and not cell.isdigit() for cell in cells)


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", label)
