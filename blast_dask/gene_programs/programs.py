"""`programs`, and the plan of a call to it."""

from dataclasses import asdict
from functools import partial
from typing import Any

import xarray as xr

from blast_dask.engine.runs.output import Output
from blast_dask.engine.runs.planning import Plan
from blast_dask.engine.runs.run import RootAttrs, Run, carry_out
from blast_dask.engine.sweeps.slab_sizes import Approach
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.cautions import find_cautions
from blast_dask.gene_programs.cell_mixtures.steps import (
    CELL_MIXTURES,
    check_settings,
    checked_counts,
)
from blast_dask.gene_programs.method import Method
from blast_dask.gene_programs.pooled_factors.steps import POOLED_FACTORS
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.gene_programs.writing import write_programs
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.gathering import Studies, gather_studies, opened


def programs(
    studies: Any,
    store: "StoreLike | None" = None,
    *,
    count: int | None = None,
    max_count: int = 50,
    scale: bool = True,
    covariates: ColumnNames = None,
    missing: str = "error",
    threshold: float = 0.05,
    level: float = 0.95,
    seed: int = 0,
    batch: str | None = None,
    recurrence: bool = True,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Find gene programs, and which studies have each.

    A program is a set of genes that rise and fall together from sample to sample. Unlike a factor
    of `fit`, it may belong to any subset of the studies. The work runs on the current Dask client
    or scheduler. After an interruption, the same call with the same `store` goes on where it
    stopped.

    On a store of ``prepare(..., cells=True)``, each cell's counts are taken to be a mixture of the
    programs. Nothing is centred, so what differs between donors is kept. `scale` and `covariates`
    do not apply there, and `missing` is not needed.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        As for `fit`.
    store : path, URL or Zarr store, optional
        Where to write the programs. Without one they stay in memory.
    count : int, optional
        The number of programs. By default, as many as stand above the noise.
    max_count : int
        The most programs to look for.
    scale : bool
        Whether each gene is divided by its standard deviation in each study, which lets studies
        from different platforms be compared. Its mean in the study is always subtracted.
    covariates : str or sequence of str, optional
        Sample metadata, such as age or sex, whose effects are first taken out of
        every gene, within each study. Studies that were prepared from counts also have "depth".
    missing : {"error", "keep"}
        As for `fit`. Scores and activity come from the genes that all studies have. Another gene's
        loading is NaN unless the program is active in a study that measured it.
    threshold : float
        A program is absent from a study in which its variance is surely under this share of that
        in the study where it is strongest. For cells, it is active if its prevalence is surely
        over this share of the highest, and absent if surely under twice this share.
    level : float
        The probability of the intervals, which also decide what is sure.
    seed : int
        Fixes the bootstrap, and the solver's start on large data.
    batch : str, optional
        For cells only: the metadata that say which cells were processed together, such as a
        chemistry, or "study" for the studies themselves. Each batch gets a factor for each gene.
        Do not name the donors, since that also removes their biology.
    recurrence : bool
        Whether to find the programs again in two halves of the samples, to learn which can be
        trusted. Leaving that out saves up to half of the time.
    overwrite : bool
        Replace the programs at `store`. The old ones stay until the new ones are complete.
    storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.DataTree
        Over ``(gene, program)``: ``loadings``, and ``lfsr``, the chance that a loading is 0 or has
        the other sign. Over ``(study, program)``: ``status``, which is "active", "absent" or
        "unsure"; ``activity``, the share of the study's variance, with ``activity_lower`` and
        ``activity_upper``; and ``agreement``, which is near 1 if the study and the others point
        to the same genes. ``studies/<study>/scores`` is over ``(obs, program)``. Over ``program``:
        ``recurrence``, from 0 to 1, or NaN if left out; and ``caution``, which names any
        reasons to doubt it, with ``carrying_samples`` and ``depth_correlation`` behind it.

        For cells, ``scores`` are usages, which add up to 1, and ``activity`` is their mean.
        ``profiles`` has each gene's share of a program's counts, ``lfsr`` is the chance that this
        is under 1.5 times the gene's mean, and ``prevalence``, the share of a study's cells that
        surely use the program, takes the place of ``agreement``.

    Raises
    ------
    BlastError
        For bad data or settings, or a run that cannot fit in memory or on the disk.

    See Also
    --------
    enrich, associate, replicate

    Examples
    --------
    >>> found = programs("studies.zarr", "programs.zarr")  # doctest: +SKIP
    >>> found["status"].to_pandas()  # doctest: +SKIP
    """
    names = column_names("covariates", covariates) or None
    settings = ProgramSettings(
        count, max_count, scale, names, missing, threshold, level, seed, recurrence, batch
    )
    settings = settings.checked()
    run = _checked_run(studies, store, settings, overwrite, storage_options)
    return carry_out(run, partial(_find_and_write, run.studies, settings), progress)


def plan_programs(
    studies: Any,
    store: "StoreLike | None" = None,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **keywords: Any,
) -> Plan:
    """Say what `programs` would take on the current scheduler. No data are read."""
    settings = ProgramSettings(**keywords).checked()
    return _checked_run(studies, store, settings, overwrite, storage_options).plan()[1]


def _method_for(studies: Studies) -> Method:
    """Each kind of data has one way to find its programs."""
    return CELL_MIXTURES if studies.are_cells else POOLED_FACTORS


def _find_and_write(
    studies: Studies, settings: ProgramSettings, approach: Approach, output: Output
) -> RootAttrs:
    method = _method_for(studies)
    with open_sweeper(studies, approach.layout, output.executor, output.checkpoints) as sweeper:
        found = method.find(sweeper, settings, approach.solver, output)
    cautions = find_cautions(found, studies, method.depth_remedy, output.executor)
    for message in cautions.warnings:
        warn(message)
    return write_programs(found, cautions, studies, settings, approach.solver, output)


def _checked_run(
    studies: Any,
    store: "StoreLike | None",
    settings: ProgramSettings,
    overwrite: bool,
    storage_options: StorageOptions,
) -> Run:
    studies = opened(studies, storage_options)
    if isinstance(studies, xr.DataTree) and studies.root.attrs.get("settings", {}).get("cells"):
        # Before the covariates are looked for, and perhaps warned of.
        check_settings(settings)
    gathered = gather_studies(
        studies, storage_options, covariates=settings.covariates, missing=settings.missing
    )
    if "program" in gathered.names:
        raise BlastError(
            "'program' cannot be a study name here, since the result uses that name. Rename the "
            "study, for example by passing a mapping {'name': data}."
        )
    if gathered.are_cells:
        gathered = checked_counts(gathered, settings)
    elif settings.batch is not None:
        raise BlastError(
            "batch is for the counts of single cells, as prepare(..., cells=True) stores them. "
            f"On these studies, pass covariates={settings.batch!r} (--covariates) instead."
        )
    target = None if store is None else Location.of(store, storage_options)
    method = _method_for(gathered)
    costs = partial(method.costs, settings=settings)
    return Run(method.schema, gathered, asdict(settings), costs, target, overwrite)
