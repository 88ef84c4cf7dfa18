"""Passes over matrices as Dask graphs, and the two that rearrange them on disk."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray
from scipy import sparse

from blast_dask._compat import block_type
from blast_dask.engine.checkpoints import Checkpoints, UnkeepableError, logger
from blast_dask.engine.graphs.execution import Executor, current_client
from blast_dask.preparing.matrices.bands import Block, Matrix, SomeRows, as_block, dense, ranges
from blast_dask.preparing.matrices.tiles import Tile, Tiled, stacked, write_tile, write_tiles
from blast_dask.sizes import SIZES, deal
from blast_dask.stages import begin_task
from blast_dask.store.location import Location

# Reading each group's rows in place is cheaper than a copy, up to this many passes.
_MOST_REREADS = 2
_GROUPS_TO_A_BAND, _LONGEST_SPLIT = 100, 4
# A scheduler takes about a tenth as long over a task as a worker over a band.
_MOST_JOBS_IN_A_TASK = 8
# The folder of the checkpoints that hold only for the same inputs and settings.
STEPS = "steps"


class _Keeping(NamedTuple):
    """Where the results of a stage's tasks are kept, and which of them."""

    stage: str
    scratch: Location
    resumed: bool
    worth_keeping: Callable[[Any], bool] | None


@dataclass(frozen=True)
class Workspace:
    """Where tasks run, and where they may put temporary files.

    Attributes
    ----------
    keeps_results, resumed
        Whether the results of tasks are kept for a later run, and whether an earlier one left any.
    keeps_steps
        Whether a later run can tell that its inputs and settings are the same, so that every
        pass may be kept. If not, only jobs that have `keys` of their own are.
    """

    executor: Executor
    scratch: Location
    keeps_results: bool = False
    resumed: bool = False
    keeps_steps: bool = False
    _steps: Iterator[int] = field(default_factory=itertools.count)

    def map(
        self,
        label: str,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        shared: Any,
        combine: Callable[[Any, Any], Any] | None = None,
        keys: Sequence[str | None] | None = None,
        worth_keeping: Callable[[Any], bool] | None = None,
    ) -> list[Any]:
        """`Executor.map`, keeping a large `shared` out of the graph, and skipping what is done."""
        if keys is None and self.keeps_steps:
            step = next(self._steps)
            keys = [f"{STEPS}/{step}-{at}" for at in range(len(jobs))]
        if keys is not None and self.keeps_results:
            jobs = [(key, *job) for key, job in zip(keys, jobs, strict=True)]
            function, shared = (
                _run_once,
                (_Keeping(label, self.scratch, self.resumed, worth_keeping), function, shared),
            )
        tasks = max(SIZES.ample_tasks, -(-len(jobs) // _MOST_JOBS_IN_A_TASK))
        groups = deal([1] * len(jobs), tasks)
        return self.executor.map(label, function, jobs, shared, combine=combine, groups=groups)

    def within_reach(self, matrix: Matrix) -> Matrix:
        """A matrix in this process's memory, in a form that every worker can read."""
        return matrix if current_client() is None else copied_out(self.scratch, matrix)

    def computed(self, array: da.Array) -> Matrix:
        """Run a Dask array's graph once, and keep the result."""
        height = max(1, SIZES.band_values // array.shape[1])
        if not issubclass(block_type(array), np.ndarray):
            array = array.map_blocks(_dense_block, meta=np.empty((0, 0), np.float32))
        (array,) = dask.optimize(array.rechunk((height, -1)))
        jobs = [(TaskRef((array.name, at, 0)), at * height) for at in range(array.numblocks[0])]
        graph = dict(array.__dask_graph__())
        tiles = self.executor.map("Computing", _keep_band, jobs, self.scratch, upstream=graph)
        return Tiled(self.scratch, (int(array.shape[0]), int(array.shape[1])), tiles)

    def transposed(
        self, matrices: Mapping[str, Matrix], order: Literal["C", "F"] = "C"
    ) -> dict[str, Matrix]:
        """Copy each matrix so that its columns can be read in bands."""
        jobs = band_jobs(matrices)
        written = self.map("Transposing", _transpose_band, jobs, (self.scratch, matrices))
        tiles: dict[str, list[Tile]] = {name: [] for name in matrices}
        for (name, _, _), tile in zip(jobs, written, strict=True):
            tiles[name].append(tile)
        return {
            name: Tiled(self.scratch, (matrix.shape[1], matrix.shape[0]), tiles[name], order)
            for name, matrix in matrices.items()
        }

    def split(self, matrix: Matrix, groups: Sequence[NDArray[np.intp]]) -> list[Matrix]:
        """One matrix for each group of ascending row positions."""
        if sum(rows[-1] - rows[0] + 1 for rows in groups) <= _MOST_REREADS * matrix.shape[0]:
            return [SomeRows(matrix, rows) for rows in groups]
        of_row = np.full(matrix.shape[0], -1, np.int16)
        for at, rows in enumerate(groups):
            of_row[rows] = at
        # Each group is read back as one tile from every band, so many groups need long bands.
        height = matrix.bands()[0][1] * min(_LONGEST_SPLIT, 1 + len(groups) // _GROUPS_TO_A_BAND)
        jobs = [(start, of_row[start:stop]) for start, stop in ranges(matrix.shape[0], height)]
        tiles: list[list[Tile]] = [[] for _ in groups]
        for written in self.map("Grouping", _split_band, jobs, (self.scratch, matrix)):
            for at, tile in written.items():
                tiles[at].append(tile)
        return [
            Tiled(self.scratch, (len(rows), matrix.shape[1]), stacked(own))
            for rows, own in zip(groups, tiles, strict=True)
        ]


def copied_out(scratch: Location, matrix: Matrix) -> Tiled:
    tiles = [write_tile(scratch, matrix.read(*band), band[0]) for band in matrix.bands()]
    return Tiled(scratch, matrix.shape, tiles)


def add_by_study(left: dict[str, Any], right: dict[str, Any]) -> dict[str, Any]:
    return left | right | {name: left[name] + right[name] for name in left.keys() & right.keys()}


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
    shared: tuple[Location, Matrix], start: int, groups: NDArray[np.int16]
) -> dict[int, Tile]:
    """Write a band's rows to one file, group by group. Group -1 is left out."""
    scratch, matrix = shared
    order = np.argsort(groups, kind="stable")[np.sum(groups < 0) :]
    present, cuts = np.unique(groups[order], return_index=True)
    tiles = write_tiles(
        scratch, matrix.read(start, start + len(groups))[order], [*cuts, len(order)]
    )
    return dict(zip(present.tolist(), tiles, strict=True))


def _run_once(shared: tuple[_Keeping, Callable[..., Any], Any], key: str | None, *job: Any) -> Any:
    (stage, scratch, resumed, worth_keeping), function, common = shared

    def check(part: Any) -> None:
        if isinstance(part, Tile) and not part.is_intact(scratch):
            raise ValueError("a temporary file is damaged")

    if key and resumed and (result := Checkpoints(scratch).load(key, check)) is not None:
        begin_task(f"{stage} (done before)")
        return result
    result = function(common, *job)
    try:
        if key and (worth_keeping is None or worth_keeping(result)):
            Checkpoints(scratch).save(key, result)
    except UnkeepableError as error:
        logger.warning("If this run is interrupted, it will repeat a step. %s", error)
    return result
