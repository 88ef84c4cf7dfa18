"""`correct`."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from zarr.storage import MemoryStore

from blast_dask.blast.correction.traits import confounding_warning, kept_columns
from blast_dask.blast.correction.writing import Removal, write_corrected
from blast_dask.blast.mathematics.batch_effects import batch_effects
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor, current_client
from blast_dask.engine.graphs.resources import check_workers, refuse_private_memory
from blast_dask.engine.graphs.workers import first_worker
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import check_disk
from blast_dask.engine.sweeps.rechunking import readable_arrays
from blast_dask.engine.sweeps.regressions import map_genes
from blast_dask.engine.sweeps.slab_sizes import Layout, choose_layout
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.engine.sweeps.watching import ChangedDataError
from blast_dask.errors import BlastError, some_of, warn
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.sizes import SIZES
from blast_dask.store.absent_genes import chunks_by_common_genes
from blast_dask.store.fits import as_fit, require_study
from blast_dask.store.formats import STUDIES
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import (
    SIZE_GENE,
    SIZE_PROFILE,
    StudiesWriter,
    open_studies,
)
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.gathering import Studies, gather_whole
from blast_dask.studies.labels import GENE_ID, GENE_SYMBOL
from blast_dask.studies.study import Study

# A band of a studies store's chunks fits in this, also if it runs over more than the common genes.
_SLAB_PANELS = 5


def correct(
    studies: Any,
    store: "StoreLike | None" = None,
    *,
    fit: "xr.DataTree | StoreLike | None" = None,
    keep: ColumnNames = None,
    missing: str = "error",
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Remove the differences between studies from their values, and keep the traits you name.

    Each gene is regressed on the kept traits and the studies together, and the studies' part is
    subtracted. Without a fit, that is limma's ``removeBatchEffect``. The data are read twice.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        As for `fit`. Gaps stay gaps.
    store : path, URL or Zarr store, optional
        Where to write the corrected studies. Without one they stay in memory.
    fit : fit of these studies, or its store, optional
        Also remove what each study's specific factors explain.
    keep : str or sequence of str, optional
        Sample metadata whose effects must stay, such as the disease. Numbers count as numbers,
        and text as categories.
    missing, overwrite, storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.DataTree
        A studies store. ``attrs["correction"]`` says what was done.

    Raises
    ------
    BlastError
        If a kept trait cannot be told from the studies.

    Warns
    -----
    BlastWarning
        If the studies differ in sample metadata that are not kept.

    Examples
    --------
    >>> export(correct("studies.zarr", "corrected.zarr", keep="cancer"), "tables")  # doctest: +SKIP
    """
    gathered, names = gather_whole(studies, storage_options, missing), column_names("keep", keep)
    if gathered.are_cells:
        raise BlastError(
            "correct writes dense values, and these are sparse counts of single cells. Prepare "
            "them with counts=True (--counts) and top_genes in place of cells=True."
        )
    fitted = None if fit is None else as_fit(fit, storage_options)
    specific = [_specific_scores(fitted, member) for member in gathered.members]
    kept = kept_columns(gathered, names, specific)
    warnings = confounding_warning(gathered, names, kept)
    for message in warnings:
        warn(message)
    target = Location.of(MemoryStore() if store is None else store, storage_options)
    files, executor = InputFiles(gathered), Executor(progress)
    # Workers cannot write to this process's memory.
    with dask.config.set(scheduler="threads") if store is None else nullcontext():
        refuse_private_memory(target)
        with Transaction(target, STUDIES, overwrite=overwrite, inputs=gathered.locations()) as run:
            if run.published:
                return open_studies(target)
            with first_worker():
                layout = _layout(gathered, target)
                check_workers(files.places, run.scratch, executor)
            scratch = Checkpoints(run.scratch)
            with readable_arrays(gathered.arrays, layout, executor, scratch) as arrays:
                sweeper = Sweeper(
                    gathered, layout.slicings(arrays), executor, Checkpoints(), raw=True
                )
                writer, left_out = _write(sweeper, kept, specific, run)
            if files.were_touched():
                raise ChangedDataError
            done = {"keep": names, "specific_factors": fitted is not None}
            attrs = {"correction": done, "warnings": [*gathered.warnings, *warnings, *left_out]}
            settings = gathered.prepared_with
            tree = writer.publish(
                attrs | ({} if settings is None else {"settings": dict(settings)})
            )
        return tree.load() if store is None else tree


def _specific_scores(fit: xr.DataTree | None, member: Study) -> Array:
    if fit is None:
        return np.zeros((len(member.obs), 0))
    node = fit["estimates"].children[require_study(fit, member.name, ", or leave the fit out")]
    scores, labels = node["specific_scores"].to_numpy(), pd.Index(node["obs"].to_numpy())
    if np.array_equal(labels, member.obs):
        return scores
    rows = labels.get_indexer(member.obs) if labels.is_unique else np.full(len(member.obs), -1)
    if (rows < 0).any():
        raise BlastError(
            f"The fit has no scores for sample {some_of(member.obs[rows < 0])} of study "
            f"{member.name!r}. Pass the fit of these very studies, or leave the fit out."
        )
    return scores[rows]


def _layout(studies: Studies, target: Location) -> Layout:
    """Slabs that run the way that the new chunks will. Refuses if the disk cannot hold those."""
    widths = [int(member.marks().sum()) for member in studies.members]
    itemsize = np.dtype(studies.dtype).itemsize
    wide = chunks_by_common_genes(studies.sizes, widths, int(studies.common.sum()), itemsize)[1]
    layout = choose_layout(
        studies, _SLAB_PANELS * SIZES.panel_bytes, current_client() is not None, wide
    )
    copied = np.dot(studies.sizes, layout.copied) * len(studies.genes)
    check_disk(target, itemsize * int(np.dot(studies.sizes, widths)), itemsize * int(copied))
    return layout


def _write(
    sweeper: Sweeper, kept: Array, specific: list[Array], transaction: Transaction
) -> tuple[StudiesWriter, list[str]]:
    """Write the corrected values, and warn of the genes that had to be left out."""
    studies = sweeper.studies
    pairs = zip(consecutive(studies.sizes), specific, strict=True)
    scores = [np.hstack([kept[rows], own]) for rows, own in pairs]
    blocks = map_genes(sweeper, "Batch effects", scores, partial(batch_effects, kept.shape[1]))
    present = np.zeros(len(studies.genes), int)
    for genes in (genes for block in blocks for genes in block.genes):
        present[genes] += 1
    confounded = np.concatenate([block.confounded for block in blocks])
    usable = np.flatnonzero(~confounded & (present > 0))
    is_common = present[usable] == len(scores)
    order = usable[np.argsort(~is_common, kind="stable")]
    removals = [Removal.of(blocks, study, own, order) for study, own in enumerate(specific)]
    del blocks
    if empty := [
        name for name, each in zip(studies.names, removals, strict=True) if not len(each.genes)
    ]:
        raise BlastError(
            f"Study {some_of(empty)} has no gene in which the kept traits can be told from the "
            "studies. Leave that study out, or keep fewer traits."
        )
    message = (
        f"{confounded.sum():,} gene(s) are left out ({some_of(studies.genes[confounded])}), since "
        "among the samples that have them a kept trait cannot be told from the studies."
    )
    if confounded.any():
        warn(message)
    writer = StudiesWriter(transaction, studies.genes[order])
    _keep_gene_names(writer, studies)
    write_corrected(writer, sweeper, removals, order, int(is_common.sum()))
    return writer, [message] if confounded.any() else []


def _keep_gene_names(writer: StudiesWriter, studies: Studies) -> None:
    """Copy the genes' ids and symbols, and the reference for the sizes of new samples."""
    kept = {name: values for name, (_, values) in studies.coords_to_keep().items()}
    names = {name: kept[name] for name in (GENE_ID, GENE_SYMBOL) if name in kept}
    profile = pd.Series(kept[SIZE_PROFILE], kept[SIZE_GENE]) if SIZE_PROFILE in kept else None
    writer.write_gene_coords(pd.DataFrame(names, pd.Index(studies.genes, dtype=object)), profile)
