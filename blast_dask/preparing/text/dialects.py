"""Text formats that say more than a plain table does: GCT and GEO's series matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from blast_dask.errors import BlastError
from blast_dask.preparing.text.cells import (
    filled_length,
    find_delimiter,
    is_blank,
    is_comment,
    split,
)

_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"


@dataclass
class Dialect:
    """What a format fixes. The defaults are those of a plain table.

    Attributes
    ----------
    kind
        The format's name. All that have one keep genes in rows.
    header_line, last_header_line
        The lines of the header and of the sample metadata below it, counted from 1.
    sample_metadata
        For each field, its cells in the columns of the samples.
    """

    kind: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    last_header_line: int = 0
    text_headings: Sequence[str] = ()
    sample_metadata: dict[str, list[str]] = field(default_factory=dict)
    declared_shape: tuple[int, int] | None = None
    awaited_end: str | None = None

    def ends_at(self, comment: str) -> bool:
        if self.awaited_end is not None and self.awaited_end in comment:
            self.awaited_end = None
            return True
        return False

    def check_end(self, place: str, height: int, width: int) -> None:
        if self.awaited_end is not None:
            raise BlastError(
                f"{place} is truncated: it lacks the line {self.awaited_end}. Download it again."
            )
        if self.declared_shape not in (None, (height, width)):
            assert self.declared_shape is not None
            raise BlastError(
                f"{place} declares {self.declared_shape[0]:,} genes and {self.declared_shape[1]:,} "
                f"samples on its second line, but holds {height:,} and {width:,}. If it is "
                "truncated, get it again; if it was edited, correct that line."
            )


def find_dialect(place: str, head: Sequence[str]) -> Dialect:
    lines = [(number, line) for number, line in enumerate(head, 1) if not is_blank(line)]
    first = lines[0][1].strip('" ') if lines else ""
    if re.fullmatch(r'#1\.[23][\s,;"]*', first):
        return _gct(place, lines)
    if first.startswith(("!Series_", "!Sample_", _GEO_BEGIN)):
        return _series_matrix(place, lines)
    return Dialect()


def _gct(place: str, lines: Sequence[tuple[int, str]]) -> Dialect:
    sizes = [int(size) for size in re.findall(r"\d+", lines[1][1])] if len(lines) > 3 else []
    # Version 1.2 has one column of descriptions; 1.3 counts its further columns and rows.
    sizes += [1, 0] if len(sizes) == 2 else []
    if len(sizes) != 4 or len(lines) <= 3 + sizes[3]:
        raise BlastError(
            f"{place} starts as a GCT file, but its sizes or its rows are lacking. "
            "Check that the file is whole."
        )
    genes, samples, text_columns, text_rows = sizes
    delimiter = find_delimiter([lines[2][1]]) or "\t"
    header, *fields = (split(line, delimiter) for _, line in lines[2 : 3 + text_rows])
    start = 1 + text_columns
    return Dialect(
        "GCT",
        delimiter,
        header_line=lines[2][0],
        last_header_line=lines[2 + text_rows][0],
        text_headings=header[1:start],
        sample_metadata={cells[0]: cells[start : start + samples] for cells in fields},
        declared_shape=(genes, samples),
    )


def _series_matrix(place: str, lines: Sequence[tuple[int, str]]) -> Dialect:
    table = [(number, line) for number, line in lines if not is_comment(line)]
    begins = next((number for number, line in lines if _GEO_BEGIN in line), 0)
    table = [(number, line) for number, line in table if number > begins]
    if len(table) < 2 and any(_GEO_END in line for _, line in lines):
        raise BlastError(
            f"{place} is a GEO series matrix whose table has no rows, as is usual for sequencing "
            "studies. Download the counts from the series' supplementary files instead."
        )
    if len(table) < 2:
        raise BlastError(f"{place} is truncated: its table is lacking. Download it again.")
    delimiter = find_delimiter([table[0][1]]) or "\t"
    samples = filled_length(split(table[0][1], delimiter)) - 1
    metadata: dict[str, list[str]] = {}
    for _, line in lines:
        if line.lstrip('"').startswith("!Sample_"):
            name, *cells = split(line, delimiter)
            _add_geo_field(metadata, name.removeprefix("!Sample_"), cells[:samples])
    return Dialect(
        "GEO series matrix",
        delimiter,
        header_line=table[0][0],
        sample_metadata=metadata,
        awaited_end=_GEO_END if begins else None,
    )


def _add_geo_field(metadata: dict[str, list[str]], name: str, cells: list[str]) -> None:
    if not name.startswith("characteristics"):
        # What is the same for every sample is protocol and contact details.
        if len(set(cells)) > 1:
            metadata.setdefault(name, cells)
        return
    # Samples that lack a characteristic shift their others up a line, so go by each cell's key.
    for at, cell in enumerate(cells):
        key, _, value = cell.partition(": ") if ": " in cell else (name, "", cell)
        if value:
            column = metadata.setdefault(key, [""] * len(cells))
            column[at] = f"{column[at]}; {value}" if column[at] else value
