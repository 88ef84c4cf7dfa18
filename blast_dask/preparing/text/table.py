"""Streaming the rows of a delimited table, in batches of numbers."""

import copy
import csv
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.preparing.limits import LONGEST_PREAMBLE, MOST_LABELS, check_shape
from blast_dask.preparing.matrices.bands import as_block
from blast_dask.preparing.text.cells import (
    SPACES,
    filled_length,
    find_delimiter,
    is_blank,
    is_comment,
    split,
)
from blast_dask.preparing.text.dialects import Dialect, find_dialect
from blast_dask.preparing.text.layout import Record, TableLayout, find_layout, uneven_row
from blast_dask.preparing.text.numbers import NotANumber, Spelling, looks_numeric
from blast_dask.sizes import SIZES

_HEAD_LINES = range(12, 500)
_HEAD_CHARACTERS = 300_000


class LateWords(BlastError):
    """A word far down in a column that was taken for numbers, and may be none."""

    heading: str


class _Lines:
    """An iterator of lines that knows the number of the last one it gave."""

    def __init__(self, lines: Iterator[str], skipped: int = 0) -> None:
        self._lines, self.number = lines, skipped

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        line = next(self._lines)
        self.number += 1
        return line


class Table:
    """A table that is read once. `labels` and `texts` fill up as `batches` runs."""

    def __init__(
        self,
        place: str,
        lines: Iterator[str],
        *,
        is_sheet: bool = False,
        text_headings: Sequence[str | None] = (),
        excluded: Collection[str] = (),
    ) -> None:
        self._place, self._excluded = place, excluded
        head = _read_head(place, lines)
        self.dialect: Dialect = find_dialect(place, head)
        try:
            self.delimiter = "\t" if is_sheet else self.dialect.delimiter or self._sniff(head)
            self.layout: TableLayout = find_layout(
                place,
                self._records(head),
                None if is_sheet else self.delimiter,
                text_headings=[*text_headings, *self.dialect.text_headings],
                excluded=excluded,
                has_header=self.dialect.header_line is not None,
            )
        except csv.Error as error:
            raise self._bad_quotes("near its start") from error
        self.lines_above = max(self.layout.first_line - 1, self.dialect.last_header_line)
        above = [] if self.dialect.kind else head[: self.layout.top_line - 1]
        self.titles = [line for line in above if not is_blank(line) and not is_comment(line)]
        # What separates the values that `_rows` gives must be no part of a number.
        in_numbers = [SPACES] if self.layout.spelling == Spelling() else [SPACES, ","]
        self._joint = "\t" if self.delimiter in in_numbers else self.delimiter
        self._start(chain(head[self.lines_above :], lines))

    def _start(self, rows: Iterator[str]) -> None:
        self._lines = _Lines(rows, self.lines_above)
        self.labels: list[str] = []
        self.texts: dict[int, list[str]] = {at: [] for at in self.layout.text_columns}
        self.height = 0

    def over(self, rows: Iterator[str]) -> "Table":
        """A table of this layout that has these lines for its rows."""
        other = copy.copy(self)
        other.dialect = copy.copy(self.dialect)
        other._start(rows)
        return other

    def check_end(self) -> None:
        self.dialect.check_end(self._place, self.height, len(self.layout.value_columns))

    def batches(self) -> Iterator[NDArray[np.float32]]:
        yield from self.batches_of_part()
        self.check_end()

    def batches_of_part(self) -> Iterator[NDArray[np.float32]]:
        """The batches, where the lines need not be all of the file's."""
        rows: list[str] = []
        numbers: list[int] = []
        size = 0
        for number, row in self._rows():
            rows.append(row)
            numbers.append(number)
            size += len(row) + 1
            if size >= SIZES.text_batch_characters:
                yield self._parse(rows, numbers)
                rows, numbers, size = [], [], 0
        if rows:
            yield self._parse(rows, numbers)

    def _sniff(self, head: list[str]) -> str:
        lines = [line for line in head if not is_blank(line) and not is_comment(line)]
        if not lines:
            raise BlastError(f"{self._place} is empty: it has no rows. Check the file.")
        delimiter = find_delimiter(lines)
        if delimiter is None:
            cause = "has no column of numbers after its first"
            if len(lines) == 1:
                cause = "has a header but no rows"
            raise BlastError(
                f"{self._place} {cause}; it starts with {lines[0][:60]!r}. Give a table of "
                "labels and then numbers, delimited by tabs, commas, semicolons or spaces."
            )
        return delimiter

    def _records(self, head: list[str]) -> list[Record]:
        """The records of the head that may belong to the table."""
        skipped = (self.dialect.header_line or 1) - 1
        lines, remark = _Lines(iter(head[skipped:]), skipped), None
        records: list[Record] = []
        for line in lines:
            number = lines.number
            if is_blank(line) or skipped + 1 < number <= self.dialect.last_header_line:
                continue
            if is_comment(line):
                remark = remark if records else Record(number, split(line, self.delimiter))
                if not self._is_row(line):
                    continue
            records.append(Record(number, split(line, self.delimiter, lines)))
        if not records:
            raise BlastError(f"{self._place} is empty: it has no rows. Check the file.")
        # "#gene" above a row of values is a header in disguise.
        first = records[0].cells
        if remark and remark != records[0] and len(first) > 1 and _ends_in_number(first):
            cells = [remark.cells[0].lstrip("# "), *remark.cells[1:]]
            if filled_length(cells) == len(first):
                records.insert(0, Record(remark.line, cells))
        return records

    def _is_row(self, comment: str) -> bool:
        """Whether a line that starts like a comment is a row with a label such as "#N/A"."""
        if self.delimiter == SPACES or re.match(r'"?(!(Series|Sample|Platform)_|#+\s)', comment):
            return False
        cells = split(comment, self.delimiter)[1:]
        return 2 * sum(map(looks_numeric, cells)) >= len(cells) > 0

    def _rows(self) -> Iterator[tuple[int, str]]:
        """Each row's line number and its values, still as text. Its words are put aside."""
        layout, delimiter = self.layout, self.delimiter
        leading, gaps = layout.value_columns[0], len(layout.value_columns) - 1
        # Most tables have words first and then only numbers, which need not be split here.
        is_simple = leading + gaps + 1 == layout.width and delimiter == self._joint
        is_simple &= not layout.blank_columns
        words = re.compile(leading * rf'("[^"]*"|[^"{delimiter}]*)[{delimiter}]')
        for line in self._lines:
            number = self._lines.number
            is_usual = line[:2].lstrip('"')[:1].isalnum()
            if not is_usual and is_blank(line):
                continue
            if not is_usual and is_comment(line) and not self._is_row(line):
                if self.dialect.ends_at(line):
                    return
                continue
            found = words.match(line) if is_simple else None
            row = line[found.end() :] if found else ""
            if found and row.count(delimiter) == gaps and '"' not in row:
                cells = [cell.strip('"').strip() for cell in found.groups()]
            else:
                cells = self._split_row(line, number)
                # A delimiter inside a cell is masked, so that it cannot shift the others.
                row = self._joint.join(
                    [cells[at].replace(self._joint, "¦") for at in layout.value_columns]
                )
            if layout.label_column is not None:
                self.labels.append(cells[layout.label_column])
            for at, texts in self.texts.items():
                texts.append(cells[at])
            yield number, row

    def _split_row(self, line: str, number: int) -> list[str]:
        try:
            cells = split(line, self.delimiter, self._lines)
        except csv.Error as error:
            raise self._bad_quotes(f"on line {number}") from error
        width = self.layout.width
        # A stray quote would swallow the rows up to the next one.
        if self._lines.number > number and any(
            "\n" in cell and cell.count(self.delimiter) >= width - 1 for cell in cells
        ):
            raise self._bad_quotes(f"on line {number}")
        if len(cells) < width or filled_length(cells) > width:
            raise uneven_row(self._place, number, len(cells), width)
        for at in self.layout.blank_columns:
            if cells[at]:
                raise BlastError(
                    f"{self._place}, line {number}: {cells[at][:40]!r} is in column {at + 1}, "
                    "which has no name. Name the column, or remove it."
                )
        return cells

    def _parse(self, rows: list[str], numbers: list[int]) -> NDArray[np.float32]:
        self.height += len(rows)
        if self.height > MOST_LABELS:
            check_shape(self._place, (self.height, len(self.layout.value_columns)))
        try:
            return as_block(self.layout.spelling.parse(rows, self._joint))
        except NotANumber as error:
            row, column, cell = error.args
            at, header = self.layout.value_columns[column], self.layout.header
            remedy = "Correct it, or write NA if the value is missing"
            if header and cell == header[at]:
                remedy = "The header is repeated here; remove the line"
            elif looks_numeric(cell):
                remedy = (
                    f"Write plain numbers, with {self.layout.spelling.decimal!r} as the decimal "
                    "mark throughout, and no units or thousands separators"
                )
            elif self._joint in rows[row] and not any(
                map(looks_numeric, rows[row].split(self._joint))
            ):
                remedy = "The line has no numbers. If it is a further header, remove it"
            name = repr(header[at]) if header else at + 1
            message = (
                f"{self._place}, line {numbers[row]}, column {name}: "
                f"{cell.replace('¦', self._joint)[:40]!r} is not a number. {remedy}."
            )
            if header and (at in self.layout.unfilled or header[at] in self._excluded):
                late = LateWords(message)
                late.heading = header[at]
                raise late from None
            raise BlastError(message) from None

    def _bad_quotes(self, where: str) -> BlastError:
        return BlastError(
            f"{self._place} has a quotation mark {where} that is not closed, or a cell of over "
            f"{csv.field_size_limit():,} characters. Mend the line, or get the file again."
        )


def _ends_in_number(cells: list[str]) -> bool:
    return looks_numeric(cells[filled_length(cells) - 1])


def _read_head(place: str, lines: Iterator[str]) -> list[str]:
    """Enough lines to tell the layout from."""
    head, rows, size = [], 0, 0
    for line in islice(lines, LONGEST_PREAMBLE + _HEAD_LINES.stop):
        head.append(line)
        if not is_blank(line) and not is_comment(line):
            rows, size = rows + 1, size + len(line)
        if rows >= (_HEAD_LINES.start if size > _HEAD_CHARACTERS else _HEAD_LINES.stop):
            break
        if len(head) - rows > LONGEST_PREAMBLE and rows < 2:
            raise BlastError(
                f"{place} has no table in its first {LONGEST_PREAMBLE:,} lines, which is the "
                "limit. Check the file, or remove the comments above the table."
            )
    return head
