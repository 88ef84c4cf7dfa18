"""Delimited text, Excel workbooks, and folders with one file of counts for each sample."""

import csv
import datetime
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError, import_extra, some_of
from blast_dask.inputs.files import File, reading
from blast_dask.inputs.matrices.bands import BAND_VALUES
from blast_dask.inputs.matrices.tiles import Tile, Tiled, write_tile
from blast_dask.inputs.source import Axis, Request, Source, text_labels
from blast_dask.inputs.text.decoding import Repair, open_lines
from blast_dask.inputs.text.numbers import looks_numeric
from blast_dask.inputs.text.table import Table
from blast_dask.store.location import Location

_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]


def read_text(file: File, request: Request, scratch: Location) -> Source:
    with open_lines(file) as lines:
        return _read_table(file, Table(file.label, lines, text_heading=request.group_by), scratch)


def read_workbook(file: File, request: Request, scratch: Location) -> Source:
    """Read the first sheet that has numbers, by the rules of a text table."""
    openpyxl = import_extra("openpyxl", "excel", f"Reading {file.label}")
    with (
        reading(file.label, "an Excel workbook (other archives must be unpacked)"),
        file.open() as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        sheets = [s for s in book.worksheets if s.sheet_state == "visible" and _has_numbers(s)]
        if not sheets:
            raise BlastError(f"{file.label} has no sheet with numbers. Check the file.")
        lines = _sheet_lines(sheets[0])
        table = Table(file.label, lines, is_sheet=True, text_heading=request.group_by)
        source = _read_table(file, table, scratch)
    if len(sheets) > 1:
        source.doubts.append(
            f"read only the sheet {sheets[0].title!r}, not {some_of(s.title for s in sheets[1:])}"
        )
    return source


def read_sample_files(folder: File, names: Sequence[str], scratch: Location) -> Source:
    """Read files of gene and count, such as HTSeq's, as the samples of one study."""
    files = [folder / name for name in names]
    repair = Repair(folder.label)
    genes, first = _read_sample(files[0])

    def samples() -> Iterator[NDArray[np.float32]]:
        yield first
        for file in files[1:]:
            labels, values = _read_sample(file)
            yield values if labels == genes else _reordered(file, labels, values, files[0], genes)

    matrix = Tiled(scratch, (len(files), len(genes)), _write_tiles(scratch, samples()))
    rows = Axis(text_labels(map(repair, genes)))
    columns = Axis(text_labels(file.stem for file in files))
    source = Source(folder.label, "HTSeq folder", matrix, rows, columns, True, genes_in="rows")
    return _with_repairs(source, repair)


def _read_table(file: File, table: Table, scratch: Location) -> Source:
    layout, dialect, repair = table.layout, table.dialect, Repair(file.label)
    tiles = _write_tiles(scratch, table.batches())
    matrix = Tiled(scratch, (table.height, len(layout.value_columns)), tiles)
    header = [repair(cell) for cell in layout.header or ()]
    rows, columns = Axis(), Axis()
    if layout.label_column is not None:
        rows.labels = text_labels(map(repair, table.labels))
    for at, texts in table.texts.items():
        name = (
            header[at] if header and header[at] not in ("", *rows.metadata) else f"column_{at + 1}"
        )
        rows.metadata[name] = text_labels(map(repair, texts))
    if header:
        columns.labels = text_labels(header[at] for at in layout.value_columns)
    for name, cells in dialect.sample_metadata.items():
        if len(cells) == matrix.shape[1]:
            columns.metadata[repair(name)] = text_labels(map(repair, cells))

    kind = dialect.kind or ("featureCounts table" if header[:6] == _FEATURE_COUNTS else None)
    if matrix.shape[1] == 1 and "__no_feature" in table.labels[-10:]:
        kind, columns.labels = "HTSeq file", text_labels([file.stem])
    source = Source(file.label, kind or "table", matrix, rows, columns)
    source.genes_in = "rows" if kind else None
    if header and layout.label_column is not None:
        source.corner = header[layout.label_column]
    if table.titles:
        source.notes.append(f"skipped {some_of(t[:40] for t in table.titles)} above the table")
    if not header and not kind:
        source.notes.append("found no header, so the first line is values")
    return _with_repairs(source, repair)


def _with_repairs(source: Source, repair: Repair) -> Source:
    if repair.example is not None:
        source.notes.append(
            f"not UTF-8, so read as Windows-1252; if {repair.example[:40]!r} looks wrong, "
            "save the file as UTF-8"
        )
    return source


def _write_tiles(scratch: Location, batches: Iterable[NDArray[np.float32]]) -> list[Tile]:
    tiles, waiting, top, size = [], [], 0, 0
    for batch in batches:
        waiting.append(batch)
        size += batch.size
        if size >= BAND_VALUES:
            tiles.append(write_tile(scratch, np.vstack(waiting), top))
            waiting, top, size = [], top + tiles[-1].height, 0
    return [*tiles, write_tile(scratch, np.vstack(waiting), top)] if waiting else tiles


def _read_sample(file: File) -> tuple[list[str], NDArray[np.float32]]:
    with open_lines(file) as lines:
        table = Table(file.label, lines)
        if len(table.layout.value_columns) != 1 or table.layout.label_column is None:
            raise BlastError(
                f"{file.label} is not one column of genes and one of counts, as every file must "
                "be when a folder is one study. Move it away, or give each file as a study."
            )
        return table.labels, np.vstack(list(table.batches())).T


def _reordered(
    file: File, labels: list[str], values: NDArray[np.float32], first: File, genes: list[str]
) -> NDArray[np.float32]:
    if sorted(labels) != sorted(genes):
        differing = sorted(set(labels) ^ set(genes))
        raise BlastError(
            f"{file.label} lists {len(labels):,} genes and {first.label} {len(genes):,}, and they "
            f"differ ({some_of(differing) or 'in their repeats'}). One is truncated or was counted "
            "on another annotation; replace or remove it."
        )
    result = np.empty_like(values)
    wanted, found = (np.argsort(text_labels(names), kind="stable") for names in (genes, labels))
    result[:, wanted] = values[:, found]
    return result


def _has_numbers(sheet: Any) -> bool:
    # Some programs write wrong dimensions, and openpyxl would cut the sheet to them.
    sheet.reset_dimensions()
    rows = sheet.iter_rows(values_only=True)
    return any(looks_numeric(_cell_text(cell)) for row in rows for cell in row[1:])


def _sheet_lines(sheet: Any) -> Iterator[str]:
    width = 0
    for row in sheet.iter_rows(values_only=True):
        # A sheet does not store the empty cells at the end of a row.
        width = max(width, len(row))
        line = io.StringIO()
        cells = [*map(_cell_text, row), *[""] * (width - len(row))]
        csv.writer(line, delimiter="\t", lineterminator="").writerow(cells)
        yield line.getvalue()


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else " ".join(str(value).splitlines())
