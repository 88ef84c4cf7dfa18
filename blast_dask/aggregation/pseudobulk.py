"""`pseudobulk`: each donor's cells of each type, summed."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from operator import add
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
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
from blast_dask.preparing.matrices.bands import ranges
from blast_dask.preparing.settings import PrepareSettings, Scale
from blast_dask.preparing.values.recognition import Kind
from blast_dask.preparing.values.sizes import PER_MILLION, ProfileSums, sizes_by_ratios
from blast_dask.sizes import SIZES
from blast_dask.statistics.levels import Levels
from blast_dask.store.arrays import StoredArray
from blast_dask.store.formats import STUDIES
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import StudiesWriter, open_studies
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.gathering import Studies, gather_studies
from blast_dask.studies.labels import GENE_ID, GENE_SYMBOL


class _Sums(NamedTuple):
    """A new study: its raw sums, the array for their logs, and each sample's total."""

    counts: StoredArray
    expression: StoredArray
    totals: Array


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
    normalised as `prepare` normalises bulk counts. It has all the genes that every old study
    has. The cells are read once.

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
        A studies store, in which ``counts (obs, gene)`` holds the raw sums, as for DESeq2.
        Its samples keep the metadata that are constant within every sum, and gain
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
            check_disk(target, 8 * int(np.count_nonzero(grouping.cells)) * len(studies.genes))
            with first_worker():
                check_workers(files.places, run.scratch, executor)
            writer = StudiesWriter(run, studies.genes[studies.common])
            sums = _write_sums(studies, grouping, writer, executor)
            profile, sizes = _write_logs(sums, studies.genes[studies.common], executor)
            writer.write_gene_coords(_other_names(studies), profile)
            if files.were_touched():
                raise ChangedDataError
            settings = _settings(studies) | {"pseudobulk": {"by": by, "min_cells": min_cells}}
            tree = writer.publish({"settings": settings, "warnings": grouping.warnings}, sizes)
        return tree.load() if store is None else tree


def _settings(studies: Studies) -> dict[str, Any]:
    """With these, ``prepare(like=...)`` brings bulk counts to the same scale."""
    ignore_case = (studies.prepared_with or {}).get("ignore_case", False)
    scales = dict.fromkeys(map(str, (Kind.COUNTS, Kind.CELLS)), str(Scale.PER_MILLION))
    flags: dict[str, Any] = {"counts": True, "cells": False, "log": False, "scales": scales}
    return PrepareSettings(library_size=PER_MILLION, ignore_case=ignore_case, **flags).as_json()


def _other_names(studies: Studies) -> pd.DataFrame:
    coords = studies.coords_to_keep()
    names = {name: coords[name][1] for name in (GENE_ID, GENE_SYMBOL) if name in coords}
    return pd.DataFrame(names, pd.Index(studies.genes, dtype=object))


def _write_sums(
    studies: Studies, grouping: Grouping, writer: StudiesWriter, executor: Executor
) -> list[_Sums]:
    """A sample is a chunk, so it has only one writer."""
    (metadata, numbered), has = grouping.metadata(studies), grouping.cells > 0
    arrays, logs, genes = [], [], np.flatnonzero(studies.common)
    for name, rows in zip(grouping.names, Levels.of(np.nonzero(has)[1]).members(), strict=True):
        own = {column: values[rows] for column, values in metadata.items()}
        layout: dict[str, Any] = {"dtype": np.float32, "chunks": (1, len(genes))}
        logs.append(writer.add_study(name, own["unit"], own, categorical=numbered, **layout))
        arrays.append(writer.add_sums(name, logs[-1]))
    slicings = counts_layout(studies).slicings(studies.arrays)
    shares = [Share(old, range(len(slicing.spans))) for old, slicing in enumerate(slicings)]
    kernel = partial(_sum_study, grouping.targets, genes, arrays, np.cumsum(has, axis=0) - 1)
    sizes = np.array(map_slabs(executor, "Summing cells", kernel, slicings, shares))
    totals = [own[present] for own, present in zip(sizes.T, has.T, strict=True)]
    return list(map(_Sums, arrays, logs, totals))


def _write_logs(
    sums: Sequence[_Sums], genes: Array, executor: Executor
) -> tuple["pd.Series[float] | None", list[Array]]:
    """Return the reference profile, and each new study's library sizes."""
    step = max(1, SIZES.band_values // len(genes))
    jobs = [
        (study, slice(*band))
        for study, own in enumerate(sums)
        for band in ranges(len(own.totals), step)
    ]
    (found,) = executor.map("Profiling", _profile_band, jobs, sums, combine=add)
    reference, profile = found.profile()
    bands = executor.map("Normalising", _normalise_band, jobs, (sums, reference, profile))
    sizes = np.split(np.concatenate(bands), np.cumsum([len(own.totals) for own in sums])[:-1])
    return pd.Series(profile, genes[reference]) if len(reference) else None, sizes


def _profile_band(sums: Sequence[_Sums], study: int, rows: slice) -> ProfileSums:
    return ProfileSums.of(sums[study].counts.read(rows).astype(float), sums[study].totals[rows])


def _normalise_band(shared: tuple[Sequence[_Sums], Array, Array], study: int, rows: slice) -> Array:
    sums, reference, profile = shared
    counts = sums[study].counts.read(rows)
    sizes = sizes_by_ratios(counts[:, reference], profile, sums[study].totals[rows])
    logs = np.log2(1 + PER_MILLION * counts / sizes[:, None])
    sums[study].expression.write(rows, logs.astype(np.float32))
    return sizes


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
        row = int(rows[slabs.slicing, new])
        arrays[new].write(slice(row, row + 1), sums[new][None].astype(arrays[new].dtype))
    return totals
