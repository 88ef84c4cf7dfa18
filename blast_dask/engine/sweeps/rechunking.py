"""Copying a study whose chunks run across the slabs of a sweep, so that it is read only once."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.slab_sizes import Layout, copy_block
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.location import Location
from blast_dask.studies.study import StudyArray

_TASKS_IN_A_GRAPH = 128


def temporary_folder() -> str:
    """Where copies go when a fit has no store: Dask's setting, or else the system's."""
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Make a folder in the `temporary_folder`, which goes when its block ends."""
    return tempfile.TemporaryDirectory(prefix="blast-dask-", dir=temporary_folder())


@contextmanager
def readable_arrays(
    arrays: list[StudyArray], layout: Layout, executor: Executor, checkpoints: Checkpoints
) -> Iterator[list[StudyArray]]:
    """The arrays, with copies in place of those that the layout wants copied."""
    if not any(layout.copied):
        yield arrays
    elif checkpoints.folder is not None:
        yield _stored_copies(arrays, layout, executor, checkpoints / "copies")
    else:
        with scratch_folder() as folder:
            yield _stored_copies(arrays, layout, executor, Checkpoints(Location.of(folder)))


def _stored_copies(
    arrays: list[StudyArray], layout: Layout, executor: Executor, checkpoints: Checkpoints
) -> list[StudyArray]:
    assert checkpoints.folder is not None
    copies, axis = list(arrays), int(layout.wide)
    waiting: dict[int, list[tuple[StoredArray, StoredArray, Region]]] = {}
    wanted = np.flatnonzero(layout.copied).tolist()
    for study in wanted:
        source, length = arrays[study], layout.length_of(study)
        block = copy_block(source, axis, length)
        chunks = [length if each == axis else size for each, size in enumerate(block)]
        dtype = np.uint8 if source.dtype.kind == "b" else source.dtype
        copies[study] = copy = StoredArray.create(
            checkpoints.folder / str(study), ("obs", "gene"), source.shape, dtype, chunks
        )
        if not checkpoints.load(f"{study}.done"):
            regions = da.core.slices_from_chunks(da.core.normalize_chunks(block, source.shape))
            if isinstance(source, StoredArray):
                waiting[study] = [(source, copy, region) for region in regions]
            else:
                _copy_unstored(source, copy, block, regions, executor)
                checkpoints.save(f"{study}.done", True)
        # Small studies share a graph, so that all workers have something to do.
        if sum(map(len, waiting.values())) >= _TASKS_IN_A_GRAPH or study == wanted[-1]:
            executor.map("Rechunking", _copy_region, [j for own in waiting.values() for j in own])
            while waiting:
                checkpoints.save(f"{waiting.popitem()[0]}.done", True)
    return copies


def _copy_unstored(
    source: NDArray[Any] | da.Array,
    target: StoredArray,
    block: tuple[int, int],
    regions: list[Region],
    executor: Executor,
) -> None:
    if isinstance(source, np.ndarray):
        for region in regions:
            target.write(region, source[region])
    else:
        (ready,) = dask.optimize(source.rechunk(block, method="tasks"))
        keys = map(TaskRef, dask.core.flatten(ready.__dask_keys__()))
        jobs = list(zip(regions, keys, strict=True))
        executor.map("Rechunking", _write_region, jobs, target, upstream=ready.__dask_graph__())


def _copy_region(_: None, source: StoredArray, target: StoredArray, region: Region) -> None:
    target.write(region, source[region])


def _write_region(target: StoredArray, region: Region, values: NDArray[Any]) -> None:
    target.write(region, values)
