"""A large text table, cut at line ends so that every core parses a piece."""

import io
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO, NamedTuple

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.limits import check_shape
from blast_dask.preparing.matrices.tiles import Tile, read_bytes, stacked, write_bytes
from blast_dask.preparing.readers.pieces import InPieces
from blast_dask.preparing.readers.tables import as_source, open_table, read_text, write_rows
from blast_dask.preparing.source import Request, Source
from blast_dask.preparing.text.decoding import is_wide, lines_of, open_lines
from blast_dask.preparing.text.table import Table
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location

_USUAL_COMPRESSION, _HEAD_BYTES = 3, 2**22


class TablePiece(NamedTuple):
    """What a piece held. `is_last` says that it had the line which ends the table."""

    tiles: list[Tile]
    labels: list[str]
    texts: dict[int, list[str]]
    is_last: bool


def plan_text(
    file: File, request: Request, scratch: Location, is_compressed: bool, spare_cores: bool
) -> "Source | InPieces":
    """Read a small table at once, and plan the reading of a large one.

    A compressed file has to be unpacked first, which pays only if cores would else be idle.
    """
    size = file.size() * (_USUAL_COMPRESSION * spare_cores if is_compressed else 1)
    if size <= SIZES.text_piece_bytes or is_wide(file.start(4096)):
        return read_text(file, request, scratch)
    with open_lines(file, request.encoding, _HEAD_BYTES) as lines:
        table = open_table(file, lines, request).over(iter(()))
    with reading(file.label, "a text table"), file.open_decompressed() as stream:
        unpacked = uuid.uuid4().hex if is_compressed else None
        cuts = list(_unpack(stream, scratch, unpacked) if unpacked else _find_cuts(stream, size))
    return _LargeText(file, request, scratch, table, cuts, unpacked)


def _find_cuts(stream: IO[bytes], size: int) -> Iterator[tuple[int, int]]:
    start = 0
    while start < size:
        stream.seek(min(size, start + SIZES.text_piece_bytes))
        stop = min(
            size, start + SIZES.text_piece_bytes + len(stream.readline(SIZES.longest_line_bytes))
        )
        yield start, stop
        start = stop


def _unpack(stream: IO[bytes], scratch: Location, name: str) -> Iterator[tuple[int, int]]:
    start = 0
    while data := stream.read(SIZES.text_piece_bytes):
        rest = stream.readline(SIZES.longest_line_bytes)
        write_bytes(scratch, f"{name}-{start}", [data, rest])
        yield start, (start := start + len(data) + len(rest))


@dataclass
class _LargeText(InPieces):
    file: File
    request: Request
    scratch: Location
    table: Table
    cuts: list[tuple[int, int]]
    unpacked: str | None

    def __post_init__(self) -> None:
        self.count = len(self.cuts)

    def read(self, number: int) -> TablePiece | None:
        """None if the piece is faulty, or cannot be read apart from its neighbours."""
        (start, stop), data = self.cuts[number], self._bytes(*self.cuts[number])
        is_cut_in_a_line = number + 1 < self.count and not data.endswith(b"\n")
        if len(data) != stop - start or is_cut_in_a_line:
            return None
        if b'"' in data and data.count(b'"') % 2:
            return None
        lines = lines_of(self.file.label, io.BytesIO(data), self.request.encoding)
        try:
            above = 0 if number else self.table.lines_above
            if len(list(islice(lines, above))) < above:
                return None
            table = self.table.over(lines)
            tiles = write_rows(self.scratch, table.batches_of_part())
        except BlastError:
            return None
        is_last = table.dialect.awaited_end != self.table.dialect.awaited_end
        return TablePiece(tiles, table.labels, table.texts, is_last)

    def _bytes(self, start: int, stop: int) -> bytes:
        if self.unpacked is None:
            with self.file.open() as stream:
                stream.seek(start)
                return stream.read(stop - start)
        name = f"{self.unpacked}-{start}"
        data = read_bytes(self.scratch, name, 0, stop - start)
        (self.scratch / name).delete()
        return data

    def join(self, pieces: Sequence[TablePiece | None]) -> Source:
        table, tiles = self.table.over(iter(())), []
        for piece in pieces:
            if piece is None:
                # Only a reading from the top can follow quoted line breaks and count lines.
                return read_text(self.file, self.request, self.scratch)
            tiles += piece.tiles
            table.labels += piece.labels
            for at, texts in piece.texts.items():
                table.texts[at] += texts
            if piece.is_last:
                table.dialect.awaited_end = None
                break
        table.height = sum(tile.height for tile in tiles)
        check_shape(self.file.label, (table.height, len(table.layout.value_columns)))
        table.check_end()
        return as_source(self.file, table, stacked(tiles), self.request, self.scratch)
