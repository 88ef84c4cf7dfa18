"""Temporary matrices, kept as tiles in the output's scratch folder.

A tile is one file of raw rows, so any range of its rows is one or two byte ranges.
"""

import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from blast_dask.errors import StoreError
from blast_dask.inputs.matrices.bands import Block, Matrix, stack
from blast_dask.store.location import Location, write_file

# A sparse tile is its row pointers, then (column, value) pairs; all take four bytes.
_WORD = np.dtype("<i4")
_VALUE = np.dtype("<f4")


class Tile(NamedTuple):
    """A rectangle of a matrix. `stored` counts the values of a sparse one."""

    name: str
    top: int
    left: int
    height: int
    width: int
    stored: int | None


def write_tile(scratch: Location, block: Block, top: int, left: int = 0) -> Tile:
    parts: list[NDArray[Any]]
    if sparse.issparse(block):
        pairs = np.empty((block.nnz, 2), _WORD)
        pairs[:, 0], pairs[:, 1] = block.indices, block.data.astype(_VALUE, copy=False).view(_WORD)
        parts, stored = [block.indptr.astype(_WORD), pairs.reshape(-1)], block.nnz
    else:
        parts, stored = [np.ascontiguousarray(block, _VALUE).reshape(-1)], None
    tile = Tile(uuid.uuid4().hex, top, left, block.shape[0], block.shape[1], stored)
    target = scratch / tile.name
    if target.path is not None:
        write_file(target.path, *(part.data for part in parts))
    else:
        target.write(b"".join(part.tobytes() for part in parts))
    return tile


class Tiled(Matrix):
    """Dense tiles cover the matrix once. Sparse ones may leave gaps, and overlaps add up."""

    def __init__(self, scratch: Location, shape: tuple[int, int], tiles: Sequence[Tile]) -> None:
        self._scratch, self.shape, self._tiles = scratch, shape, list(tiles)
        self._folder = scratch.path
        if not tiles or tiles[0].stored is not None:
            self.density = sum(tile.stored or 0 for tile in tiles) / (shape[0] * shape[1])

    def read(self, start: int, stop: int) -> Block:
        touched = [
            (tile, max(start - tile.top, 0), min(stop - tile.top, tile.height))
            for tile in self._tiles
            if tile.top < stop and start < tile.top + tile.height
        ]
        shape = (stop - start, self.shape[1])
        if self.density is not None:
            return self._read_sparse(touched, start, shape)
        values = np.empty(shape, np.float32)
        for tile, first, last in touched:
            words = self._words(tile, first * tile.width, last * tile.width)
            rows = slice(tile.top + first - start, tile.top + last - start)
            columns = slice(tile.left, tile.left + tile.width)
            values[rows, columns] = words.view(_VALUE).reshape(-1, tile.width)
        return values

    def _read_sparse(
        self, touched: list[tuple[Tile, int, int]], start: int, shape: tuple[int, int]
    ) -> Block:
        pieces, next_row, is_stacked = [], 0, True
        for tile, first, last in touched:
            pointers = self._words(tile, first, last + 1)
            begin, end = (tile.height + 1 + 2 * int(pointers[at]) for at in (0, -1))
            pairs = self._words(tile, begin, end).reshape(-1, 2)
            top = tile.top + first - start
            is_stacked &= top == next_row
            next_row = top + last - first
            values = np.ascontiguousarray(pairs[:, 1]).view(_VALUE)
            pieces.append((top, values, pairs[:, 0] + np.int32(tile.left), pointers - pointers[0]))
        if not pieces:
            return sparse.csr_array(shape, dtype=np.float32)
        if is_stacked and next_row == shape[0]:
            return stack([sparse.csr_array(p[1:], (len(p[3]) - 1, shape[1])) for p in pieces])
        rows = [
            np.repeat(np.arange(top, top + len(pointers) - 1, dtype=np.int32), np.diff(pointers))
            for top, _, _, pointers in pieces
        ]
        values, columns = (np.concatenate([piece[at] for piece in pieces]) for at in (1, 2))
        return sparse.csr_array((values, (np.concatenate(rows), columns)), shape)

    def _words(self, tile: Tile, start: int, stop: int) -> NDArray[np.int32]:
        if start == stop:
            return np.empty(0, _WORD)
        data = self._bytes(tile.name, start * _WORD.itemsize, stop * _WORD.itemsize)
        if len(data) != (stop - start) * _WORD.itemsize:
            raise StoreError(
                f"A temporary file in {self._scratch.label} is lost, or is not visible from this "
                "worker. Use a store that all workers share, and one output for each run."
            )
        return np.frombuffer(data, _WORD)

    def _bytes(self, name: str, start: int, stop: int) -> bytes:
        if self._folder is None:
            key, wanted = (self._scratch / name).prefix, RangeByteRequest(start, stop)
            found = sync(self._scratch.store.get(key, default_buffer_prototype(), wanted))
            return b"" if found is None else found.to_bytes()
        try:
            with open(f"{self._folder}/{name}", "rb") as file:
                file.seek(start)
                return file.read(stop - start)
        except FileNotFoundError:
            return b""
