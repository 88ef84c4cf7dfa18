"""Delimited text and Excel workbooks."""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.files import File
from blast_dask.preparing.matrices.tiles import Tile, Tiled, write_tile
from blast_dask.preparing.source import Axis, Request, Source
from blast_dask.preparing.text.decoding import open_lines
from blast_dask.preparing.text.numbers import Spelling, looks_numeric
from blast_dask.preparing.text.table import LateWords, Table
from blast_dask.preparing.text.workbooks import has_numbers, open_sheets, sheet_lines
from blast_dask.preparing.vocabulary import heads_labels, is_trait, names_measures
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location
from blast_dask.studies.labels import Labels, text_labels

FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_MOST_LATE_COLUMNS = 8
# The sample metadata that says what each column measures, where a sample has several.
MEASURE = "measure"


def open_table(
    file: File,
    lines: Iterator[str],
    request: Request,
    *,
    is_sheet: bool = False,
    words: Sequence[str] = (),
) -> Table:
    return Table(
        file.label,
        lines,
        is_sheet=is_sheet,
        text_headings=[request.group_by, *words],
        excluded=request.exclude,
    )


def read_text(file: File, request: Request, scratch: Location) -> Source:
    return _read(file, lambda: open_lines(file, request.encoding), request, scratch, False)


def _read(
    file: File,
    opened: Callable[[], AbstractContextManager[Iterator[str]]],
    request: Request,
    scratch: Location,
    is_sheet: bool,
) -> Source:
    """A column of flags may be empty for many rows. Once one shows, the reading starts anew."""
    late: dict[str, LateWords] = {}
    while True:
        try:
            with opened() as lines:
                table = open_table(file, lines, request, is_sheet=is_sheet, words=list(late))
                tiles = write_rows(scratch, table.batches())
            break
        except LateWords as error:
            if len(late) == _MOST_LATE_COLUMNS:
                raise next(iter(late.values())) from None
            late[error.heading] = error
    for at, cells in table.texts.items() if late else ():
        heading = (table.layout.header or [])[at]
        if heading in late and heading not in request.exclude and any(map(looks_numeric, cells)):
            raise late[heading]
    return as_source(file, table, tiles, request, scratch)


def read_workbook(file: File, request: Request, scratch: Location) -> Source:
    """Read the first sheet that has numbers, by the rules of a text table."""
    with open_sheets(file) as visible:
        sheets = [sheet for sheet in visible if has_numbers(sheet)]
        if not sheets:
            raise BlastError(f"{file.label} has no sheet with numbers. Check the file.")
        source = _read(file, lambda: nullcontext(sheet_lines(sheets[0])), request, scratch, True)
    if len(sheets) > 1:
        source.doubts.append(
            f"read only the sheet {sheets[0].title!r}, not {some_of(s.title for s in sheets[1:])}"
        )
    return source


def as_source(
    file: File, table: Table, tiles: list[Tile], request: Request, scratch: Location
) -> Source:
    """A table that has been read, and whose values are in `tiles`."""
    layout, dialect = table.layout, table.dialect
    matrix = Tiled(scratch, (table.height, len(layout.value_columns)), tiles)
    header = layout.header or []
    rows, columns = Axis(), Axis()
    if layout.label_column is not None:
        rows.labels = text_labels(table.labels)
    for at, texts in table.texts.items():
        name = (
            header[at] if header and header[at] not in ("", *rows.metadata) else f"column_{at + 1}"
        )
        rows.places[name] = bisect(layout.value_columns, at)
        rows.metadata[name] = _typed(name, text_labels(texts), layout.spelling, request)
    if header:
        columns.labels = text_labels(header[at] for at in layout.value_columns)
    for name, cells in dialect.sample_metadata.items():
        if len(cells) == matrix.shape[1]:
            columns.metadata[name] = text_labels(cells)

    kind = dialect.kind or ("featureCounts table" if header[:6] == FEATURE_COUNTS else None)
    if matrix.shape[1] == 1 and "__no_feature" in table.labels[-10:]:
        kind, columns.labels = "HTSeq file", text_labels([file.stem])
    source = Source(file.label, kind or "table", matrix, rows, columns, is_table=True)
    source.genes_in = "rows" if kind else None
    if header and layout.label_column is not None:
        source.corner = header[layout.label_column]
    if table.titles:
        source.notes.append(f"skipped {some_of(t[:40] for t in table.titles)} above the table")
    if not header and not kind:
        source.notes.append("found no header, so the first line is values")
    for number, cells in enumerate(layout.subheaders, 2):
        name = cells[layout.label_column or 0]
        said = text_labels(cells[at] for at in layout.value_columns)
        _add_subheader(source, number, name, _typed(name, said, layout.spelling, request))
    return source


def _typed(name: str, cells: Labels, spelling: Spelling, request: Request) -> NDArray[Any]:
    """Traits such as age are numbers. Ids that are all digits stay text."""
    if is_trait(name) and name != request.group_by:
        numbers = {cell: spelling.number(cell) for cell in set(cells)}
        if None not in numbers.values():
            return np.array([numbers[cell] for cell in cells])
    return cells


def _add_subheader(source: Source, number: int, name: str, cells: NDArray[Any]) -> None:
    """A further header line gives the unit, the measure, the real names or a trait of columns."""
    columns, distinct = source.columns, set(cells)
    assert columns.labels is not None
    repeats = len(set(columns.labels)) < len(cells)
    is_unnamed = not name or heads_labels(name)
    if len(distinct) == 1 and not is_trait(name):
        source.notes.append(f"skipped header line {number} ({some_of(distinct)})")
        return
    if cells.dtype == object and repeats and names_measures(distinct):
        columns.metadata[MEASURE] = cells
        return
    if cells.dtype == object and repeats and len(distinct) == len(cells) and is_unnamed:
        columns.labels, cells = cells, columns.labels
        source.notes.append(f"took the names of the columns from header line {number}")
        number = 1
    name = f"header_{number}" if is_unnamed or name in columns.metadata else name
    columns.metadata[name] = cells
    source.notes.append(f"took header line {number} as the description {name!r} of the columns")


def write_rows(scratch: Location, batches: Iterable[NDArray[np.float32]]) -> list[Tile]:
    tiles, waiting, top, size = [], [], 0, 0
    for batch in batches:
        waiting.append(batch)
        size += batch.size
        if size >= SIZES.band_values:
            tiles.append(write_tile(scratch, np.vstack(waiting), top))
            waiting, top, size = [], top + tiles[-1].height, 0
    return [*tiles, write_tile(scratch, np.vstack(waiting), top)] if waiting else tiles
