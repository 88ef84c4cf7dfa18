"""`replicate`: known programs, looked for in a new study."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.analysis.matching import (
    match_genes,
    one_study,
    opened_data,
    warn_if_on_another_scale,
)
from blast_dask.discovery.pipeline import metadata_beside_scores, require_variation
from blast_dask.discovery.presence import presence_against
from blast_dask.discovery.programs import needs_of
from blast_dask.errors import BlastError, warn
from blast_dask.model.linalg import Matrix, pseudo_inverse, row_norms
from blast_dask.model.programs.activity import ScoreVariance, partial_agreement
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.runtime.blas import single_threaded_blas
from blast_dask.runtime.execution import Executor
from blast_dask.solvers.pooled.stack import Stack
from blast_dask.solvers.pooled.tall import TallStack
from blast_dask.solvers.pooled.wide import WideStack
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.programs import PROGRAMS_SCHEMA, as_programs
from blast_dask.studies.covariates import with_covariates
from blast_dask.studies.gaps import with_gaps
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.checkpoints import Checkpoints
from blast_dask.sweeps.resuming import InputFiles
from blast_dask.sweeps.run import Run, begin
from blast_dask.sweeps.sweeper import open_sweeper

_RESULTS = ("activity", "activity_lower", "activity_upper", "agreement", "status")


def replicate(
    programs: "xr.DataTree | StoreLike",
    data: Any,
    *,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Test whether a new study has each of these programs.

    The new study is centred, and scaled if the others were, on its own samples. It needs the
    covariates, and is judged by the threshold and level, that `programs` was given.

    Parameters
    ----------
    programs : programs, or their store
    data : array, DataFrame, DataArray, or studies tree or store
        One study, as samples by genes. ``prepare(..., like=programs)`` gets raw data there.
        Labelled genes may come in any order, and some may be absent. A NaN counts as the
        mean of its gene.
    storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.Dataset
        ``scores`` over ``(obs, program)``, with the samples' metadata. Over ``program``:
        ``status``, ``activity``, ``activity_lower``, ``activity_upper`` and ``agreement``, as in
        `programs`. ``attrs["genes_used"]`` counts the genes that both have.
    """
    tree, data = as_programs(programs, storage_options), opened_data(data, storage_options)
    study = one_study(data, None)
    warn_if_on_another_scale(tree, data, study)
    if len(study.obs) < 2:
        raise BlastError(
            f"Study {study.name!r} has one sample, and a program shows only in how samples "
            "differ. Pass all the samples of the study together."
        )
    positions, known = match_genes(tree, study), tree.attrs["settings"]
    settings = ProgramSettings(**{name: known[name] for name in vars(ProgramSettings())})
    whole = tree.to_dataset()[["loadings", "noise_variance", "score_variance"]].compute()
    # A gene serves only if its loading on every program is known.
    is_known = whole["loadings"].notnull().all("program").to_numpy()
    (study,) = with_gaps([study], {study.name: None}, keep=True)
    columns = np.flatnonzero((positions >= 0) & is_known[positions] & study.marks())
    _require_genes(study.name, len(columns), tree.sizes["program"])
    positions = positions[columns]
    genes = tree["gene"].to_numpy()[positions]
    members = [replace(study.with_columns(columns, genes), measured=None)]
    if settings.covariates:
        members, warnings = with_covariates(members, settings.covariates)
        for message in warnings:
            warn(message)
    studies, executor = Studies(members, genes), Executor(progress)
    run = Run(
        PROGRAMS_SCHEMA, studies, {}, partial(needs_of, studies, settings, False), None, False
    )
    layout = begin(run, executor, InputFiles(studies)).layout
    with single_threaded_blas(), open_sweeper(studies, layout, executor, Checkpoints()) as sweeper:
        stack = (WideStack if layout.wide else TallStack)(sweeper, settings.scale)
        found = _look_for(whole, positions, stack, settings)
    metadata = metadata_beside_scores(study, *_RESULTS)
    coords = {"obs": study.obs} | {name: ("obs", values) for name, values in metadata.items()}
    return found.assign_coords(coords).assign_attrs(level=settings.level)


def _require_genes(study: str, genes: int, programs: int) -> None:
    if genes <= max(1, 2 * programs):
        raise BlastError(
            f"Study {study!r} varies in only {genes} of the programs' genes, too few to tell "
            f"{programs} programs apart. Check its gene identifiers."
        )


def _look_for(
    programs: xr.Dataset, positions: Matrix, stack: Stack, settings: ProgramSettings
) -> xr.Dataset:
    (moments,), (samples,), count = stack.moments(), stack.sizes, programs.sizes["program"]
    require_variation(stack.sweeper.studies.names, [moments])
    noise = programs["noise_variance"].to_numpy()[positions]
    used = (noise > 0) & (moments.sum_squares > 0)
    genes = int(used.sum())
    _require_genes(stack.sweeper.studies.names[0], genes, count)
    deviations = np.where(used, np.sqrt(noise), np.inf)
    scaled = programs["loadings"].to_numpy()[positions] * used[:, None]
    loadings = scaled / deviations[:, None]
    gram = loadings.T @ loadings
    inverse, lengths = pseudo_inverse(gram), np.diag(gram)
    # Depth or quality moves all of a sample's genes together, whichever genes they are. So that
    # this does not count as agreement, it is fitted beside the programs there.
    with_level = np.column_stack([loadings, 1 / deviations])
    level_gram = with_level.T @ with_level
    weights = np.hstack([loadings @ inverse, with_level @ pseudo_inverse(level_gram)])
    (both,) = stack.scores(weights / deviations[:, None])
    scores = both[:, :count].astype(float)
    left = moments.sum_squares @ deviations**-2 - np.vdot(gram, scores.T @ scores)
    floor = max(left, 0) / (samples * (genes - count)) * np.diag(inverse)
    evidence = stack.evidence(deviations, [both[:, count:]], with_level)
    agreement = partial_agreement(evidence.squares, evidence.overlaps, level_gram)[:, :count]
    variance = ScoreVariance(scores, floor, np.maximum(lengths, 1e-100), genes)
    strongest = programs["score_variance"].to_numpy().max(axis=0)
    presence = presence_against([variance], strongest, agreement, settings, stack.sweeper.executor)
    # A study that has none of a program's genes cannot show that it lacks the program.
    presence = replace(presence, status=np.where(lengths > 0, presence.status, "unsure"))
    shares = row_norms(scaled.T) * samples / moments.sum_squares[used].sum()
    results = presence.activities(shares, scaled, settings.scale)
    results |= {"agreement": agreement, "status": presence.status.astype(object)}
    variables = {name: ("program", values[0]) for name, values in results.items()}
    return xr.Dataset(
        {"scores": (("obs", "program"), scores), **variables},
        {"program": programs["program"].to_numpy()},
        {"genes_used": genes},
    )
