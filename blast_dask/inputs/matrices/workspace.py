"""Passes over matrices as Dask graphs, and the two that rearrange them on disk."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.inputs.matrices.bands import BAND_VALUES, Block, Matrix, SomeRows, as_block, dense
from blast_dask.inputs.matrices.tiles import Tile, Tiled, write_tile
from blast_dask.runtime.execution import Bulky, Executor, current_client
from blast_dask.store.location import Location

_LARGEST_IN_GRAPH = 4 * 2**20
# Reading each group's rows in place is cheaper than a copy, up to this many passes.
_MOST_REREADS = 2


@dataclass(frozen=True)
class Workspace:
    """Where tasks run, and where they may put temporary files."""

    executor: Executor
    scratch: Location

    def map(
        self,
        label: str,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        shared: Any,
        combine: Callable[[Any, Any], Any] | None = None,
    ) -> list[Any]:
        """`Executor.map`, keeping a large `shared` out of the graph."""
        if jobs and current_client() and len(pickle.dumps(shared)) > _LARGEST_IN_GRAPH:
            shared = Bulky(shared)
        return self.executor.map(label, function, jobs, shared, combine=combine)

    def within_reach(self, matrix: Matrix) -> Matrix:
        """A matrix in this process's memory, in a form that every worker can read."""
        if current_client() is None:
            return matrix
        tiles = [write_tile(self.scratch, matrix.read(*band), band[0]) for band in matrix.bands()]
        return Tiled(self.scratch, matrix.shape, tiles)

    def computed(self, array: da.Array) -> Matrix:
        """Run a Dask array's graph once, and keep the result."""
        height = max(1, BAND_VALUES // array.shape[1])
        if not isinstance(array._meta, np.ndarray):
            array = array.map_blocks(_dense_block, meta=np.empty((0, 0), np.float32))
        (array,) = dask.optimize(array.rechunk((height, -1)))
        jobs = [(TaskRef((array.name, at, 0)), at * height) for at in range(array.numblocks[0])]
        graph = dict(array.__dask_graph__())
        tiles = self.executor.map("Computing", _keep_band, jobs, self.scratch, upstream=graph)
        return Tiled(self.scratch, (int(array.shape[0]), int(array.shape[1])), tiles)

    def transposed(self, matrices: Mapping[str, Matrix]) -> dict[str, Matrix]:
        """Copy each matrix so that its columns can be read in bands."""
        jobs = band_jobs(matrices)
        written = self.map("Transposing", _transpose_band, jobs, (self.scratch, matrices))
        tiles: dict[str, list[Tile]] = {name: [] for name in matrices}
        for (name, _, _), tile in zip(jobs, written, strict=True):
            tiles[name].append(tile)
        return {
            name: Tiled(self.scratch, (matrix.shape[1], matrix.shape[0]), tiles[name])
            for name, matrix in matrices.items()
        }

    def split(self, matrix: Matrix, groups: Sequence[NDArray[np.intp]]) -> list[Matrix]:
        """One matrix for each group of ascending row positions."""
        if sum(rows[-1] - rows[0] + 1 for rows in groups) <= _MOST_REREADS * matrix.shape[0]:
            return [SomeRows(matrix, rows) for rows in groups]
        written = self.map("Grouping", _split_band, matrix.bands(), (self.scratch, matrix, groups))
        return [
            Tiled(self.scratch, (len(rows), matrix.shape[1]), [w[at] for w in written if at in w])
            for at, rows in enumerate(groups)
        ]


def band_jobs(matrices: Mapping[str, Matrix]) -> list[tuple[str, int, int]]:
    return [(name, *band) for name, matrix in matrices.items() for band in matrix.bands()]


def _dense_block(values: Any) -> Block:
    return dense(as_block(values))


def _keep_band(scratch: Location, values: Any, top: int) -> Tile:
    return write_tile(scratch, _dense_block(values), top)


def _transpose_band(
    shared: tuple[Location, Mapping[str, Matrix]], name: str, start: int, stop: int
) -> Tile:
    scratch, matrices = shared
    block = matrices[name].read(start, stop).T
    return write_tile(scratch, block.tocsr() if sparse.issparse(block) else block, 0, start)


def _split_band(
    shared: tuple[Location, Matrix, Sequence[NDArray[np.intp]]], start: int, stop: int
) -> dict[int, Tile]:
    scratch, matrix, groups = shared
    block, tiles = matrix.read(start, stop), {}
    for at, rows in enumerate(groups):
        first, last = np.searchsorted(rows, (start, stop))
        if first < last:
            tiles[at] = write_tile(scratch, block[rows[first:last] - start], int(first))
    return tiles
