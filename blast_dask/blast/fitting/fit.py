"""`fit` and `plan`."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import xarray as xr

from blast_dask.blast.fitting.costs import FitCosts
from blast_dask.blast.fitting.pipeline import run_fit
from blast_dask.blast.settings import FitSettings, SpecificRanks
from blast_dask.engine.runs.planning import Plan
from blast_dask.engine.runs.run import Run, carry_out
from blast_dask.errors import BlastError
from blast_dask.store.fits import FIT_SCHEMA, FIT_SCHEMA_2
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.studies.covariates import ColumnNames, column_names
from blast_dask.studies.gaps import require_common
from blast_dask.studies.gathering import gather_studies


def fit(
    studies: Any,
    store: "StoreLike | None" = None,
    *,
    shared_rank: int | None = None,
    specific_ranks: SpecificRanks = None,
    max_rank: int | None = None,
    tau: float | None = None,
    weights: str = "equal",
    center: bool = True,
    scale: bool | None = None,
    covariates: ColumnNames = None,
    missing: str = "error",
    whiten: bool = False,
    noise: str | None = None,
    calibration: str = "joint",
    draws: int = 500,
    seed: int = 0,
    solver: str = "auto",
    overwrite: bool = False,
    prior_dof: float = 1.0,
    prior_variance: float | None = None,
    tolerance: float = 5e-4,
    max_sweeps: int = 30,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Split the studies' covariance into a shared part, a part for each study, and noise.

    Ranks, scaling, noise and prior are chosen from the data unless they are given. Where the data
    follow the paper's model, the result is the paper's fit; otherwise they are chosen to predict
    held-out samples, and a study gets specific factors only if it really differs from the others.

    The work runs on the current Dask client or scheduler. After an interruption, the same call
    with the same `store` goes on where it stopped.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        What `prepare` or `simulate` made; or NumPy, Dask, Zarr or sparse arrays, DataArrays or
        DataFrames, each samples by genes. Labelled genes are matched by label.
    store : path, URL or Zarr store, optional
        Where to write the fit. Without one it stays in memory, and large draws are lazy.
    shared_rank : int, optional
        The number of shared factors.
    specific_ranks : int, sequence or mapping, optional
        The number of each study's own factors.
    max_rank : int, optional
        The most factors of one study to consider. By default 60, of which 50 may be shared; the
        paper's rule starts with 30, and doubles that as needed.
    tau : float, optional
        Asks for the paper's rule for ranks: JIC counts each study's factors, and one is shared if
        its eigenvalue of the mean projector is above ``1 - tau``. The paper takes 0.2.
    weights : {"equal", "size"}
        Whether each study counts the same in that mean, or by its number of samples.
    center : bool
        Whether each gene in each study has its mean subtracted.
    scale : bool, optional
        Whether it is divided by its standard deviation. All results are then in those units.
    covariates : str or sequence of str, optional
        Sample metadata to adjust for within each study, such as age or sex. Numbers count as
        numbers, and text as categories. The fit gains their effects and standard errors.
    missing : {"error", "keep"}
        With "keep", NaN stands for a value that was not measured. A store that `prepare` wrote
        with gaps needs no keyword.
    whiten : bool
        Fit a second time with each gene weighted by its precision, which sharpens the scores.
        With ``noise="per-study"``, the scores use each study's own precisions.
    noise : {"pooled", "per-study"}, optional
        One noise variance for each gene, or one for each gene and study (a Gibbs sampler).
    calibration : {"joint", "mean", "max", "none"}
        How draws allow for the error in the factors. "mean" and "max" are the paper's inflation.
    draws : int
        The number of posterior draws. With 0 there are only estimates; `sample` adds draws later.
    seed : int
        Fixes the draws, the held-out samples and the randomized solver.
    solver : {"auto", "randomized", "exact"}
        "auto" takes the cheaper one that fits in memory.
    overwrite : bool
        Replace a fit at `store`. The old one stays until the new one is complete.
    prior_dof : float
        The weight, in samples, of the prior on noise variances (ν0).
    prior_variance : float, optional
        Its scale (σ0²). By default, twice the median gene's noise variance.
    tolerance, max_sweeps : float, int
        The randomized solver stops when it puts the relative error of every low-rank covariance
        below this, or with a warning after this many sweeps.
    storage_options : mapping, optional
        Passed to fsspec for each of `studies` and `store` that is a URL.
    progress : bool, optional
        Whether to show progress bars. By default, only on a terminal.

    Returns
    -------
    xarray.DataTree
        The groups ``estimates``, ``posterior``, ``diagnostics`` and ``statistics``; lazy if
        there is a store. ``attrs["settings"]`` holds the settings that were used, and
        ``attrs["choices"]`` says why they were chosen.

    Raises
    ------
    BlastError
        For bad data or settings, or a run that cannot fit in memory or on the disk.

    See Also
    --------
    plan, sample, select_ranks
    """
    settings = _settings_among(locals())
    run, settings = checked_run(
        studies, store, settings, overwrite, storage_options, covariates=covariates, missing=missing
    )
    return carry_out(run, partial(run_fit, run, settings), progress)


def plan(studies: Any, store: "StoreLike | None" = None, **keywords: Any) -> Plan:
    """Work out what `fit` would take on the current scheduler, without reading the data.

    Parameters
    ----------
    studies, store, **keywords
        As for `fit`. Nothing is written. With ``missing="keep"``, data that are not a studies
        store are read once, to find the genes that all studies have.

    Returns
    -------
    Plan
        ``solver``, ``reads``, ``tasks``, and in bytes ``worker_memory``, ``driver_memory``,
        ``output_size`` and ``scratch_size``. Print it for a table.

    Raises
    ------
    BlastError
        If `fit` would refuse to start.
    """
    overwrite, options = keywords.pop("overwrite", False), keywords.pop("storage_options", None)
    keywords.pop("progress", None)
    reading = {name: keywords.pop(name) for name in ("covariates", "missing") if name in keywords}
    run, _ = checked_run(studies, store, FitSettings(**keywords), overwrite, options, **reading)
    return run.plan()[1]


def checked_run(
    studies: Any,
    store: "StoreLike | None",
    settings: FitSettings,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    *,
    covariates: ColumnNames = None,
    missing: str = "error",
) -> tuple[Run, FitSettings]:
    """Check the studies, the settings and the output."""
    names = column_names("covariates", covariates)
    gathered = gather_studies(
        studies, storage_options, covariates=names, missing=missing, only_selected=True
    )
    settings = settings.checked(gathered.names)
    if names and not settings.center:
        raise BlastError(
            "Covariates are taken out together with each study's mean, so they need center=True. "
            "Leave center out."
        )
    if gathered.uncut is not None:
        specific = (settings.specific_ranks or {"": 0}).values()
        require_common(gathered.whole.members, (settings.shared_rank or 0) + max(specific) + 1)
    if gathered.has_gaps and "shared_error" in map(str.casefold, gathered.names):
        raise BlastError("A fit with gaps uses the name 'shared_error' itself. Rename that study.")
    target = None if store is None else Location.of(store, storage_options)
    schema = FIT_SCHEMA_2 if names or gathered.has_gaps else FIT_SCHEMA
    chosen = asdict(settings) | ({"covariates": names} if names else {})
    costs = partial(FitCosts, settings=settings)
    return Run(schema, gathered, chosen, costs, target, overwrite), settings


def _settings_among(arguments: Mapping[str, Any]) -> FitSettings:
    return FitSettings(**{field.name: arguments[field.name] for field in fields(FitSettings)})
