"""`replicate`: known programs, looked for in a new study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.runs.resuming import InputFiles
from blast_dask.engine.runs.run import Run, begin
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.errors import BlastError, some_of, warn
from blast_dask.gene_programs.cell_mixtures.new_cells import score_cells
from blast_dask.gene_programs.cell_mixtures.profile_tables import is_table
from blast_dask.gene_programs.pooled_factors.costs import ProgramCosts
from blast_dask.gene_programs.pooled_factors.mathematics.activity import (
    LEAST_AGREEMENT_IF_NEW,
    Reference,
    ScoreVariance,
)
from blast_dask.gene_programs.pooled_factors.mathematics.coherence import (
    AMPLE_SAMPLES,
    Coherence,
    in_strongest,
    leading_weights,
)
from blast_dask.gene_programs.pooled_factors.mathematics.cross_fitting import CrossFit
from blast_dask.gene_programs.pooled_factors.presence import presence_against
from blast_dask.gene_programs.pooled_factors.stack.interface import Stack
from blast_dask.gene_programs.pooled_factors.steps import require_variation, stack_of
from blast_dask.gene_programs.scoring import scored_dataset
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.linalg.dense import Array, pseudo_inverse, squared_norms
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.programs import PROGRAMS_SCHEMA, as_programs, is_of_cells
from blast_dask.store.results import study_nodes
from blast_dask.store.scored_samples import loaded
from blast_dask.studies.covariates import with_covariates
from blast_dask.studies.depth import with_depth_columns
from blast_dask.studies.gaps import with_gaps
from blast_dask.studies.gathering import Studies, named_studies
from blast_dask.studies.new_data import (
    match_genes,
    one_study,
    opened_data,
    warn_if_on_another_scale,
)
from blast_dask.studies.study import Study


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

    For programs of single cells, pass ``prepare(data, None, cells=True)``. Its cells get what
    `score` gives, and its ``prevalence`` takes the place of ``agreement``.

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
    if is_table(programs):
        raise BlastError("A table of profiles has no studies to compare with. Pass it to score.")
    tree, data = as_programs(programs, storage_options), opened_data(data, storage_options)
    if isinstance(data, xr.DataTree | dict) and len(named := named_studies(data)) != 1:
        raise BlastError(
            f"The data hold the studies {some_of(named, 6)}, and replicate takes one. Pass a "
            "single study, such as data[name]."
        )
    study = one_study(data, None)
    if is_of_cells(tree):
        cells = score_cells(tree, [study], None, progress)
        return _labelled(tree, study, cells.by_cell(), cells.verdicts(tree), cells.genes_used[0])
    warn_if_on_another_scale(tree, data, study)
    if len(study.obs) < 2:
        raise BlastError(
            f"Study {study.name!r} has one sample, and a program shows only in how samples "
            "differ. Pass all the samples of the study together."
        )
    positions, known = match_genes(tree, study), tree.attrs["settings"]
    kept = {name: known[name] for name in vars(ProgramSettings()) if name in known}
    settings = replace(ProgramSettings(**kept), recurrence=False)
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
        members, warnings = with_covariates(
            list(map(with_depth_columns, members)), settings.covariates
        )
        for message in warnings:
            warn(message)
    studies, executor = Studies(members, genes), Executor(progress)
    run = Run(PROGRAMS_SCHEMA, studies, {}, partial(ProgramCosts, settings=settings), None, False)
    layout = begin(run, executor, InputFiles(studies)).layout
    with single_threaded_blas(), open_sweeper(studies, layout, executor, Checkpoints()) as sweeper:
        found = _look_for(
            whole, study_nodes(tree), positions, stack_of(sweeper, settings.scale), settings
        )
    return _labelled(tree, study, *found)


def _labelled(
    programs: xr.DataTree,
    study: Study,
    by_sample: Mapping[str, Sequence[Array]],
    verdicts: Mapping[str, Array],
    genes: int,
) -> xr.Dataset:
    by_program = {name: values[0] for name, values in verdicts.items()}
    scored = scored_dataset(programs, [study], by_sample, by_program)
    return scored.assign_attrs(genes_used=int(genes), level=programs.attrs["settings"]["level"])


def _require_genes(study: str, genes: int, programs: int) -> None:
    if genes <= max(1, 2 * programs):
        raise BlastError(
            f"Study {study!r} varies in only {genes} of the programs' genes, too few to tell "
            f"{programs} programs apart. Check its gene identifiers."
        )


def _look_for(
    programs: xr.Dataset,
    trained: Mapping[str, xr.DataTree],
    positions: Array,
    stack: Stack,
    settings: ProgramSettings,
) -> tuple[dict[str, list[Array]], dict[str, Array], int]:
    """Return the study's scores, its verdicts, and the number of genes behind them."""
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
    (scores,) = stack.scores(loadings @ inverse / deviations[:, None])
    scores = scores.astype(float)
    left = moments.sum_squares @ deviations**-2 - np.vdot(gram, scores.T @ scores)
    floor = max(left, 0) / (samples * (genes - count)) * np.diag(inverse)
    agreement = np.zeros((1, 0))
    if count:
        fit, table = CrossFit.of(loadings, 1 / deviations, samples, stack.sweeper.studies.genes)
        agreement = fit.cosines(*stack.evidence(deviations, fit, table))[0][None]
    dof = stack.sweeper.studies.shapes.sizes[0] - 1
    variance = ScoreVariance(scores, floor, np.maximum(lengths, 1e-100), genes, dof)
    variances = programs["score_variance"].to_numpy()
    nodes = [trained.get(name) for name in programs["study"].to_numpy()]
    sizes = [0 if node is None else node.sizes["obs"] for node in nodes]
    reference = Reference.of(variances, sizes, lengths, genes, LEAST_AGREEMENT_IF_NEW)
    agrees = reference.agrees(agreement, variance.estimate())
    if count and samples < AMPLE_SAMPLES and all(sizes):
        weights = leading_weights(scaled)
        own = Coherence.measured(weights, stack.scores(weights)[0], moments)
        agrees &= own.reaches(
            _modelled(weights, scaled, noise, variances, nodes, positions), samples
        )
    presence = presence_against([variance], reference, agrees, settings, stack.sweeper.executor)
    # A study that has none of a program's genes cannot show that it lacks the program.
    presence = replace(presence, status=np.where(lengths > 0, presence.status, "unsure"))
    shares = squared_norms(scaled.T) * samples / moments.sum_squares[used].sum()
    results = presence.activities(shares, scaled, settings.scale)
    results |= {"agreement": agreement, "status": presence.status.astype(object)}
    return {"scores": [scores]}, results, genes


def _modelled(
    weights: Array,
    loadings: Array,
    noise: Array,
    variances: Array,
    nodes: list[Any],
    positions: Array,
) -> Coherence:
    """Return the coherence that each program implies for its strongest training study."""
    strongest, found = variances.argmax(axis=0), {}
    for study in np.unique(strongest).tolist():
        variance = (weights.T @ loadings) ** 2 @ variances[study] + noise @ weights**2
        of_genes = loadings**2 @ variances[study] + noise
        scales = np.nan_to_num(loaded(nodes[study].variables["scale"])[positions])
        found[study] = Coherence.of(weights, variance, of_genes, scales)
    return in_strongest(found, strongest)
