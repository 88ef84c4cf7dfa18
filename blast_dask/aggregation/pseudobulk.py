"""`pseudobulk`: each donor's cells of each type, summed."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from blast_dask.aggregation.grouping import Grouping
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.resources import check_workers, refuse_private_memory
from blast_dask.engine.graphs.workers import first_worker
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import check_disk
from blast_dask.engine.sweeps.slab_sizes import counts_layout
from blast_dask.engine.sweeps.slabs import Share, Slabs, map_slabs
from blast_dask.engine.sweeps.watching import ChangedDataError
from blast_dask.errors import BlastError, require_count, warn
from blast_dask.linalg.dense import Array
from blast_dask.preparing.settings import LIBRARY_SIZE, PrepareSettings
from blast_dask.statistics.levels import Levels
from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import STUDIES
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import StudiesWriter, open_studies
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.gathering import Studies, gather_studies


def pseudobulk(
    cells: Any,
    store: "StoreLike | None" = None,
    *,
    by: str | None = None,
    min_cells: int = 10,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Sum each donor's cells of each type, so that the types become studies of the donors.

    `programs` and `fit` then find what varies between donors, and in which cell types. Each sum is
    scaled to 10,000 counts and logged, as by ``prepare(counts=True)``. It has all the genes that
    every old study has. The cells are read once.

    Parameters
    ----------
    cells : studies store or tree
        What ``prepare(..., cells=True)`` wrote, with a study for each donor or sample.
    store : path, URL or Zarr store, optional
        Where to write the new studies. Without one they stay in memory.
    by : str, optional
        The cells' metadata whose levels become the studies, such as the cell type. Without it
        there is one study, ``pseudobulk``, of all of each donor's cells.
    min_cells : int
        A sum of fewer cells is left out. So is a new study with fewer than three samples.
    overwrite, storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.DataTree
        A studies store. Its samples keep the metadata that are constant within every sum, and gain
        ``cells``, their number of cells, and ``unit``, the old study's name. By that, `associate`
        counts a donor once.

    Examples
    --------
    >>> cells = prepare("atlas.h5ad", "cells.zarr", cells=True, group_by="donor")  # doctest: +SKIP
    >>> associate(programs(pseudobulk(cells, by="cell_type")), "disease")  # doctest: +SKIP
    """
    min_cells, gathered = (
        require_count("min_cells", min_cells, 1),
        gather_studies(cells, storage_options),
    )
    if not gathered.are_cells:
        raise BlastError(
            "pseudobulk sums raw counts, and these studies have none. Prepare the cells with "
            "cells=True (--cells)."
        )
    studies = gathered.as_counts()
    grouping = Grouping.of(studies, by, min_cells)
    for message in grouping.warnings:
        warn(message)
    target = Location.of(MemoryStore() if store is None else store, storage_options)
    files, executor = InputFiles(studies), Executor(progress)
    # Workers cannot write to this process's memory.
    with dask.config.set(scheduler="threads") if store is None else nullcontext():
        refuse_private_memory(target)
        with Transaction(target, STUDIES, overwrite=overwrite, inputs=studies.locations()) as run:
            if run.published:
                return open_studies(target)
            check_disk(target, 4 * int(np.count_nonzero(grouping.cells)) * len(studies.genes))
            with first_worker():
                check_workers(files.places, run.scratch, executor)
            writer = StudiesWriter(run, studies.genes[studies.common])
            sizes = _write(studies, grouping, writer, executor)
            if files.were_touched():
                raise ChangedDataError
            settings = _settings(studies) | {"pseudobulk": {"by": by, "min_cells": min_cells}}
            tree = writer.publish({"settings": settings, "warnings": grouping.warnings}, sizes)
        return tree.load() if store is None else tree


def _settings(studies: Studies) -> dict[str, Any]:
    """With these, ``prepare(like=...)`` brings bulk counts to the same scale."""
    ignore_case = (studies.prepared_with or {}).get("ignore_case", False)
    return PrepareSettings(counts=True, ignore_case=ignore_case).as_json()


def _write(
    studies: Studies, grouping: Grouping, writer: StudiesWriter, executor: Executor
) -> list[Array]:
    """Returns each new study's library sizes. A sample is a chunk, so it has only one writer."""
    (metadata, numbered), has = grouping.metadata(studies), grouping.cells > 0
    arrays, genes = [], np.flatnonzero(studies.common)
    for name, rows in zip(grouping.names, Levels.of(np.nonzero(has)[1]).members(), strict=True):
        own = {column: values[rows] for column, values in metadata.items()}
        layout: dict[str, Any] = {"dtype": np.float32, "chunks": (1, len(genes))}
        arrays.append(writer.add_study(name, own["unit"], own, categorical=numbered, **layout))
    slicings = counts_layout(studies).slicings(studies.arrays)
    shares = [Share(old, range(len(slicing.spans))) for old, slicing in enumerate(slicings)]
    kernel = partial(_sum_study, grouping.targets, genes, arrays, np.cumsum(has, axis=0) - 1)
    sizes = np.array(map_slabs(executor, "Summing cells", kernel, slicings, shares))
    return [own[present] for own, present in zip(sizes.T, has.T, strict=True)]


def _sum_study(
    targets: Sequence[Array], genes: Array, arrays: Sequence[StoredArray], rows: Array, slabs: Slabs
) -> Array:
    """Write one old study's samples, at its `rows` of the new ones, and return their totals."""
    sums, totals = np.zeros((len(arrays), len(genes))), np.zeros(len(arrays))
    for span, block in slabs.counts():
        # Cells that are left out go to a level of their own.
        kinds = Levels(targets[slabs.slicing][span] + 1, len(arrays) + 1).indicators[1:]
        sums += (kinds @ block.counts).toarray()[:, genes]
        totals += kinds @ block.library_sizes
    for new in np.flatnonzero(totals).tolist():
        row, logs = int(rows[slabs.slicing, new]), np.log1p(LIBRARY_SIZE * sums[new] / totals[new])
        arrays[new].write(slice(row, row + 1), logs[None].astype(np.float32))
    return totals
