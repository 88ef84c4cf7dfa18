"""`programs`, and the plan of a call to it."""

from dataclasses import asdict
from functools import partial
from typing import Any

import xarray as xr

from blast_dask.discovery.costs import ProgramCosts
from blast_dask.discovery.pipeline import run_programs
from blast_dask.errors import BlastError
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.store.formats import PROGRAMS
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.programs import PROGRAMS_SCHEMA
from blast_dask.store.transaction import check_output
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.gathering import Studies, gather_studies
from blast_dask.sweeps.planning import Plan, make_plan
from blast_dask.sweeps.run import Needs, Run, carry_out, check_disk
from blast_dask.sweeps.slab_sizes import Approach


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
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Find gene programs, and which studies have each.

    A program is a set of genes that rise and fall together from sample to sample. Unlike a factor
    of `fit`, it may belong to any subset of the studies. The work runs on the current Dask client
    or scheduler. After an interruption, the same call with the same `store` goes on where it
    stopped.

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
        Sample metadata, such as age or sequencing depth, whose effects are first taken out of
        every gene, within each study.
    missing : {"error", "keep"}
        As for `fit`. Scores and activity come from the genes that all studies have. Another gene's
        loading is NaN unless the program is active in a study that measured it.
    threshold : float
        A program is absent from a study in which its variance is surely under this share of that
        in the study where it is strongest.
    level : float
        The probability of the intervals, which also decide what is sure.
    seed : int
        Fixes the bootstrap, and the solver's start on large data.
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
        to the same genes. ``studies/<study>/scores`` is over ``(obs, program)``.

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
    settings = ProgramSettings(count, max_count, scale, names, missing, threshold, level, seed)
    settings = settings.checked()
    run = _checked_run(studies, store, settings, overwrite, storage_options)
    return carry_out(run, partial(run_programs, run.studies, settings), progress)


def plan_programs(
    studies: Any,
    store: "StoreLike | None" = None,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **keywords: Any,
) -> Plan:
    """What `programs` would take on the current scheduler. Nothing is read or written."""
    settings = ProgramSettings(**keywords).checked()
    run = _checked_run(studies, store, settings, overwrite, storage_options)
    _, planned = plan_for(run.studies, settings, stored=run.target is not None)
    check_disk(run.target, planned.output_size, planned.scratch_size)
    return planned


def plan_for(
    studies: Studies, settings: ProgramSettings, stored: bool, begun: Approach | None = None
) -> tuple[Approach, Plan]:
    return make_plan(studies, partial(ProgramCosts, studies, settings, stored), begun)


def needs_of(
    studies: Studies, settings: ProgramSettings, stored: bool, begun: Approach | None
) -> Needs:
    approach, planned = plan_for(studies, settings, stored, begun)
    return Needs(approach, planned.output_size, planned.scratch_size)


def _checked_run(
    studies: Any,
    store: "StoreLike | None",
    settings: ProgramSettings,
    overwrite: bool,
    storage_options: StorageOptions,
) -> Run:
    gathered = gather_studies(
        studies, storage_options, covariates=settings.covariates, missing=settings.missing
    )
    if "program" in gathered.names:
        raise BlastError(
            "'program' cannot be a study name here, since the result uses that name. Rename the "
            "study, for example by passing a mapping {'name': data}."
        )
    target = None if store is None else Location.of(store, storage_options)
    if target is not None:
        check_output(target, PROGRAMS, overwrite, gathered.locations())
    plan = partial(needs_of, gathered, settings, target is not None)
    return Run(PROGRAMS_SCHEMA, gathered, asdict(settings), plan, target, overwrite)
