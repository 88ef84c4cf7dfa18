"""Small tables of words, such as sample sheets, from text or Excel. Every cell stays text."""

import csv
from collections import Counter
from collections.abc import Sequence

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File
from blast_dask.preparing.text.cells import SPACES, filled_length, find_delimiter, is_blank, split
from blast_dask.preparing.text.decoding import open_lines
from blast_dask.preparing.text.workbooks import WORKBOOK_START, open_sheets, sheet_lines
from blast_dask.preparing.vocabulary import heads_labels


def read_cells(file: File, encoding: str | None) -> list[tuple[list[list[str]], str | None]]:
    """For each sheet of the file: its rows, all of one length, and its delimiter if it is text."""
    if file.is_folder():
        raise BlastError(f"{file.label} is a folder, where a table is needed. Give the file.")
    if file.start(4) == WORKBOOK_START:
        with open_sheets(file) as sheets:
            found = [(_rows(file.label, list(sheet_lines(s)), "\t"), None) for s in sheets]
        tables: list[tuple[list[list[str]], str | None]] = [each for each in found if each[0]]
    else:
        with open_lines(file, encoding) as text:
            lines = list(text)
        delimiter = find_delimiter(lines) or SPACES
        tables = [(rows, delimiter)] if (rows := _rows(file.label, lines, delimiter)) else []
    if not tables:
        raise BlastError(f"{file.label} is empty: it has no rows. Check the file.")
    return tables


def _rows(place: str, lines: Sequence[str], delimiter: str) -> list[list[str]]:
    records: list[tuple[int, list[str]]] = []
    remark, numbered = None, iter(enumerate(lines, 1))
    for number, line in numbered:
        if is_blank(line) or (not records and line.strip('"').startswith("sep=")):
            continue
        try:
            cells = split(line, delimiter, (text for _, text in numbered))
        except csv.Error:
            cells = None
        if cells is None or any("\n" in c and c.count(delimiter) >= len(cells) for c in cells):
            raise BlastError(
                f"{place} has a quotation mark on line {number} that is not closed. Mend the line."
            )
        if cells[0].startswith("#") and (not records or filled_length(cells) < 2):
            remark = remark if records else (number, [cells[0].lstrip("# "), *cells[1:]])
        elif cells[0] == "[Data]":  # What stands above it in Illumina's sheets is the run's.
            records = []
        else:
            records.append((number, cells))
    if not records:
        return []
    # "#SampleID" is a header in disguise, unless another follows.
    if remark and heads_labels(remark[1][0]) and not any(map(heads_labels, records[0][1])):
        records.insert(0, remark)
    return _evened(place, _without_titles(records))


def _without_titles(records: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    lengths = Counter(filled_length(cells) for _, cells in records)
    usual = max(lengths, key=lambda length: (lengths[length], length))
    for at, (_, cells) in enumerate(records[:-1]):
        below, length = records[at + 1][1], filled_length(cells)
        is_lone = sum(map(bool, cells)) == 1 and cells[0] and sum(map(bool, below)) > 1
        is_above_header = length < usual and (not below[0] or any(map(heads_labels, below)))
        is_short_header = length == usual - 1 == len(cells) and not is_above_header
        if is_short_header or not (is_lone or is_above_header or length < usual - 1):
            return records[at:]
    return records[-1:]


def _evened(place: str, records: list[tuple[int, list[str]]]) -> list[list[str]]:
    (_, header), *rows = records
    width = filled_length(header)
    is_one_short = all(len(cells) == len(header) + 1 for _, cells in rows)
    if is_one_short and header[0] and any(cells[-1] for _, cells in rows):
        header, width = ["", *header], width + 1  # R leaves out the cell above the row names.
    for number, cells in rows:
        if filled_length(cells) > max(width, len(header)):
            raise BlastError(
                f"{place}, line {number}: {filled_length(cells)} cells where the header has "
                f"{width}. Give every column a name, and quote cells that hold the delimiter."
            )
    width = max([width, *(filled_length(cells) for _, cells in rows)])
    table = [[*cells, *[""] * width][:width] for cells in (header, *(cells for _, cells in rows))]
    used = [at for at in range(width) if any(cells[at] for cells in table)]
    return table if len(used) == width else [[cells[at] for at in used] for cells in table]
