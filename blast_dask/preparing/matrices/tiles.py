"""Temporary matrices, kept as tiles in the output's scratch folder.

A tile is raw rows in a file, so any range of its rows is a few byte ranges. A sparse tile is its
row pointers, its columns and its values, each in the smallest type that holds them exactly.
"""

import math
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from zarr.abc.store import RangeByteRequest

from blast_dask._compat import default_buffer_prototype, sync
from blast_dask.errors import StoreError
from blast_dask.preparing.matrices.bands import Block, Matrix, by_rows
from blast_dask.store.location import Location

_POINTER, _VALUE = np.dtype("<i4"), np.dtype("<f4")
_SMALL_TILE_BYTES = 2**17


class Tile(NamedTuple):
    """A rectangle of a matrix, at `offset` in the file `name`.

    `stored` counts the values of a sparse one, and `types` are those of its columns and values.
    """

    name: str
    top: int
    left: int
    height: int
    width: int
    stored: int | None = None
    types: tuple[str, str] = ("", "<f4")
    offset: int = 0
    checksum: int = 0

    @property
    def size(self) -> int:
        """The size is in bytes."""
        if self.stored is None:
            return self.height * self.width * _VALUE.itemsize
        entry = int(self.types[0][-1]) + int(self.types[1][-1])
        return (self.height + 1) * _POINTER.itemsize + self.stored * entry

    def is_intact(self, scratch: Location) -> bool:
        data = read_bytes(scratch, self.name, self.offset, self.offset + self.size)
        return len(data) == self.size and google_crc32c.value(data) == self.checksum


def write_tile(scratch: Location, block: Block, top: int, left: int = 0) -> Tile:
    return write_tiles(scratch, block, [0, block.shape[0]])[0]._replace(top=top, left=left)


def write_tiles(scratch: Location, block: Block, cuts: Iterable[int]) -> list[Tile]:
    """Write one file, with a tile for the rows between each cut and the next."""
    name, offset, tiles, parts = uuid.uuid4().hex, 0, [], []
    if is_sparse := sparse.issparse(block):
        columns = block.indices.astype("<u2" if block.shape[1] <= 2**16 else "<i4", copy=False)
        values = _compact(block.data)
    for start, stop in pairwise(map(int, cuts)):
        tile = Tile(name, 0, 0, stop - start, block.shape[1], offset=offset)
        if is_sparse:
            pointers = block.indptr[start : stop + 1]
            own = slice(pointers[0], pointers[-1])
            arrays = [(pointers - pointers[0]).astype(_POINTER), columns[own], values[own]]
            tile = tile._replace(stored=len(arrays[1]), types=(columns.dtype.str, values.dtype.str))
        else:
            arrays = [by_rows(block[start:stop]).astype(_VALUE, copy=False).reshape(-1)]
        checksum = 0
        for array in arrays:
            parts.append(array.view(np.uint8))
            checksum = google_crc32c.extend(checksum, parts[-1])
        tiles.append(tile._replace(checksum=checksum))
        offset += tile.size
    write_bytes(scratch, name, parts)
    return tiles


def _compact(values: NDArray[np.float32]) -> NDArray[Any]:
    """Counts mostly fit in one byte or two."""
    if len(values) and values[0] == np.floor(values[0]) and (largest := values.max()) < 2**16:
        with np.errstate(invalid="ignore"):
            small = values.astype("<u1" if largest < 2**8 else "<u2")
        if np.array_equal(small, values):
            return small
    return np.ascontiguousarray(values, _VALUE)


def stacked(tiles: Iterable[Tile]) -> list[Tile]:
    """The tiles, placed one below another."""
    placed, top = [], 0
    for tile in tiles:
        placed.append(tile._replace(top=top))
        top += tile.height
    return placed


def write_bytes(scratch: Location, name: str, parts: Sequence[Any]) -> None:
    """Not atomic and not flushed, since whatever outlives its run is checked before it is used."""
    path = (scratch / name).path
    if path is None:
        (scratch / name).write(b"".join(parts))
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.writelines(parts)


def read_bytes(scratch: Location, name: str, start: int, stop: int) -> bytes:
    """Read as many of these bytes as there are."""
    return _read_bytes(scratch, scratch.path, name, start, stop)


def _read_bytes(scratch: Location, folder: object, name: str, start: int, stop: int) -> bytes:
    if start == stop:
        return b""
    if folder is None:
        key, wanted = (scratch / name).prefix, RangeByteRequest(start, stop)
        found = sync(scratch.store.get(key, default_buffer_prototype(), wanted))
        return b"" if found is None else found.to_bytes()
    try:
        with open(f"{folder}/{name}", "rb") as file:
            file.seek(start)
            return file.read(stop - start)
    except FileNotFoundError:
        return b""


class _Rows(NamedTuple):
    """Rows of a sparse tile, and where they lie in the band that is read."""

    top: int
    left: int
    lengths: NDArray[Any]
    columns: NDArray[Any]
    values: NDArray[Any]


@dataclass(eq=False)
class Tiled(Matrix):
    """Dense tiles cover the matrix once. Sparse ones may leave gaps, and overlaps add up.

    Dense bands come in this `order`. "F" saves a copy if they are about to be transposed.
    """

    scratch: Location
    shape: tuple[int, int]
    tiles: Sequence[Tile]
    order: Literal["C", "F"] = "C"

    def __post_init__(self) -> None:
        if not self.tiles or self.tiles[0].stored is not None:
            self.density = sum(tile.stored or 0 for tile in self.tiles) / math.prod(self.shape)

    def read(self, start: int, stop: int) -> Block:
        touched = [
            (tile, max(start - tile.top, 0), min(stop - tile.top, tile.height))
            for tile in self.tiles
            if tile.top < stop and start < tile.top + tile.height
        ]
        shape, folder = (stop - start, self.shape[1]), self.scratch.path
        if self.density is not None:
            return _assembled([self._sparse_rows(folder, *each, start) for each in touched], shape)
        values = np.empty(shape, np.float32, self.order)
        for tile, first, last in touched:
            row = tile.width * _VALUE.itemsize
            data = self._bytes(folder, tile, first * row, last * row)
            rows = slice(tile.top + first - start, tile.top + last - start)
            columns = slice(tile.left, tile.left + tile.width)
            values[rows, columns] = np.frombuffer(data, _VALUE).reshape(-1, tile.width)
        return values

    def _sparse_rows(self, folder: object, tile: Tile, first: int, last: int, start: int) -> _Rows:
        is_wanted_whole = last - first == tile.height or tile.size <= _SMALL_TILE_BYTES
        whole = self._bytes(folder, tile, 0, tile.size) if is_wanted_whole else None

        def part(offset: int, dtype: Any, begin: int, end: int) -> NDArray[Any]:
            size = np.dtype(dtype).itemsize
            if whole is not None:
                return np.frombuffer(whole, dtype, end - begin, offset + begin * size)
            data = self._bytes(folder, tile, offset + begin * size, offset + end * size)
            return np.frombuffer(data, dtype)

        pointers = part(0, _POINTER, first, last + 1)
        begin, end, offset = int(pointers[0]), int(pointers[-1]), (tile.height + 1) * 4
        columns = part(offset, tile.types[0], begin, end)
        values = part(offset + (tile.stored or 0) * columns.itemsize, tile.types[1], begin, end)
        lengths = pointers[1:] - pointers[:-1]
        return _Rows(tile.top + first - start, tile.left, lengths, columns, values)

    def _bytes(self, folder: object, tile: Tile, start: int, stop: int) -> bytes:
        data = _read_bytes(self.scratch, folder, tile.name, tile.offset + start, tile.offset + stop)
        if len(data) != stop - start:
            raise StoreError(
                f"A temporary file in {self.scratch.label} is lost, or is not visible from this "
                "worker. Use a store that all workers share, and one output for each run."
            )
        return data


def _assembled(pieces: Sequence[_Rows], shape: tuple[int, int]) -> Block:
    if not pieces:
        return sparse.csr_array(shape, dtype=np.float32)
    values = np.concatenate([piece.values for piece in pieces], dtype=np.float32)
    shifted = [p.columns + np.int32(p.left) if p.left else p.columns for p in pieces]
    columns = np.concatenate(shifted, dtype=np.int32)
    lengths = np.concatenate([piece.lengths for piece in pieces])
    ends = np.cumsum([0, *(len(piece.lengths) for piece in pieces)])
    if np.array_equal(ends, [*(piece.top for piece in pieces), shape[0]]):
        pointers = np.append(0, np.cumsum(lengths)).astype(np.int32)
        return sparse.csr_array((values, columns, pointers), shape)
    rows = [np.arange(p.top, p.top + len(p.lengths), dtype=np.int32) for p in pieces]
    return sparse.csr_array((values, (np.repeat(np.concatenate(rows), lengths), columns)), shape)
