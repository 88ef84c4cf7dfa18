"""The stages of a fit, in order. Each is skipped if an interrupted run had finished it."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from blast_dask.blast.fitting.choice import choose
from blast_dask.blast.fitting.costs import FitCosts
from blast_dask.blast.mathematics.conjugate import Design
from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.blast.posterior.complete import CompleteModel
from blast_dask.blast.posterior.data_checks import data_warnings
from blast_dask.blast.posterior.draws import write_draws
from blast_dask.blast.posterior.estimates import prior_warning, stored_totals, write_estimates
from blast_dask.blast.posterior.gene_blocks import Model
from blast_dask.blast.posterior.inflation import inflation_factors
from blast_dask.blast.posterior.misfit_priors import write_misfit_priors
from blast_dask.blast.posterior.observed_statistics import (
    beside_covariates,
    write_observed_statistics,
)
from blast_dask.blast.posterior.statistics import write_statistics
from blast_dask.blast.posterior.with_gaps import GapModel
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.solve import solve
from blast_dask.blast.solvers.state import Scores, State
from blast_dask.engine.graphs.resources import Resources, current_resources
from blast_dask.engine.runs.metadata import write_metadata
from blast_dask.engine.runs.output import Output
from blast_dask.engine.runs.planning import make_plan
from blast_dask.engine.runs.run import RootAttrs, Run, check_disk
from blast_dask.engine.sweeps.slab_sizes import Approach, Layout
from blast_dask.engine.sweeps.sweeper import Sweeper, open_sweeper
from blast_dask.errors import BlastError, NoisePriorWarning, some_of, warn
from blast_dask.store.fits import VERSION_2_VARIABLES
from blast_dask.studies.gathering import Studies

# Sample metadata may not have these names in a fit with gaps or covariates.
_VERSION_2_NAMES = ["covariate", *(path.rpartition("/")[2] for path in VERSION_2_VARIABLES)]


def run_fit(run: Run, asked: FitSettings, approach: Approach, output: Output) -> RootAttrs:
    """Fill `output`, and return the root attributes that describe it."""
    studies, checkpoints, genes = run.studies, output.checkpoints, run.studies.whole.genes
    output.put("gene", genes)
    output.put("statistics/gene_index", np.arange(len(genes)))
    with open_sweeper(studies, approach.layout, output.executor, checkpoints) as sweeper:
        choice = checkpoints.remember("choice", lambda: choose(sweeper, asked))
        settings, solver = choice.settings, approach.solver
        assert settings.prior_variance is not None
        if asked.has_open_ranks:
            solver = checkpoints.remember("solver", lambda: _solver_for(run, settings, approach))
        solved = solve(sweeper, settings, solver)
        compressor, state = solved.compressor, solved.state
        for message in state.warnings:
            warn(message)
        scored = checkpoints.remember("scores", solved.final_scores)
        scores = beside_covariates(scored.scores, studies)
        design = replace(scores.design(settings), sizes=studies.shapes.sizes)
        is_plain = not (studies.has_gaps or studies.has_covariates)
        _write_scores(studies, scores, [] if is_plain else _VERSION_2_NAMES, output)
        if compressor.whitening is not None and not studies.has_gaps:
            output.put("statistics/whitening", compressor.whitening)
        model: Model = CompleteModel(studies.names, settings, design)
        found, described = None, RootAttrs()
        if is_plain:
            found = write_statistics(compressor, scored, model, output)
        else:
            model, described = _write_observed(sweeper, scores, model, output)
    doubts = data_warnings(model, output) if studies.earlier_warnings is None else []
    totals = found or stored_totals(model, output)
    prior = totals.prior(design, settings.prior_dof, settings.prior_variance)
    prior_warnings = prior_warning(model, prior, totals) if asked.prior_variance else []
    for message in doubts:
        warn(message)
    for message in prior_warnings:
        warn(NoisePriorWarning(message))
    write_estimates(model, prior, totals, output)
    write_misfit_priors(studies, settings.center, output)
    inflation = None
    if settings.inflates:
        inflation = checkpoints.remember("inflation", lambda: inflation_factors(model, output))
    _write_diagnostics(studies, state, inflation, output)
    if settings.draws:
        write_draws(model, prior, output.arrays, inflation, output)
    resolved: dict[str, Any] = {
        "shared_rank": design.shared_rank,
        "specific_ranks": dict(zip(studies.names, design.specific_ranks, strict=True)),
        "solver": solver,
    }
    resolved |= described.pop("settings", {})
    if studies.prepared_with is not None:
        described["studies_settings"] = dict(studies.prepared_with)
    return {
        "studies": studies.names,
        "settings": asdict(settings) | resolved,
        "seed": settings.seed,
        "estimated": [
            name for name in ("shared_rank", "specific_ranks") if getattr(asked, name) is None
        ],
        "choices": [*choice.reasons, *_limited_scores(compressor.rule, design)],
        "prior": asdict(prior),
        "warnings": [
            *studies.all_warnings(bool(settings.scale)),
            *doubts,
            *state.warnings,
            *prior_warnings,
        ],
    } | described


def _solver_for(run: Run, settings: FitSettings, planned: Approach) -> str:
    """The solver that suits the chosen ranks. The planned one fits in memory at any of them."""

    def costs_for(layout: Layout, resources: Resources) -> FitCosts:
        return FitCosts(run.studies, layout, resources, run.target is not None, settings)

    costs = costs_for(planned.layout, current_resources())
    check_disk(run.target, costs.output_size())
    for solver in costs.solvers_by_merit():
        with suppress(BlastError):
            return make_plan(run.studies, costs_for, replace(planned, solver=solver))[0].solver
    return planned.solver


def _limited_scores(rule: RankRule, design: Design) -> list[str]:
    limits = rule.score_limits(design.shared_rank, design.specific_ranks)
    small = [name for name, k in zip(rule.names, limits, strict=True) if k < design.shared_rank]
    reason = (
        f"There are few samples for so many factors in {some_of(small, 6)}. Their shared scores "
        "keep only the leading patterns, so that the fit does not give back their values."
    )
    return [reason] if small else []


def _write_observed(
    sweeper: Sweeper, scores: Scores, model: Model, output: Output
) -> tuple[Model, RootAttrs]:
    """Write the statistics of studies with gaps or covariates, and choose the model for them."""
    studies = sweeper.studies
    regressing, counts = write_observed_statistics(sweeper, scores, model.settings, output)
    covariates, missing = studies.members[0].covariates, "keep" if studies.has_gaps else "error"
    keywords = {"covariates": covariates and list(covariates.names), "missing": missing}
    described: RootAttrs = {"format_version": 2, "settings": keywords}
    for member, (genes, values) in zip(studies.members, counts.tolist(), strict=True):
        if studies.has_gaps:
            described.setdefault("gaps", {})[member.name] = {
                "absent_genes": len(studies.whole.genes) - genes,
                "missing_values": genes * len(member.obs) - values,
            }
        if (covariates := member.covariates) is not None:
            labels = np.array([term.label for term in covariates.terms], object)
            output.put(f"estimates/{member.name}/covariate", labels)
            output.put(f"statistics/{member.name}/covariate_values", covariates.values)
            described.setdefault("covariates", {})[member.name] = covariates.as_json()
    if studies.has_gaps:
        model = GapModel(
            **vars(model), regressors=regressing.regressors, scattered=regressing.scattered
        )
    return model, described


def _write_scores(studies: Studies, scores: Scores, taken: list[str], output: Output) -> None:
    output.put("estimates/shared_factor", np.arange(scores.shared[0].shape[1]))
    with output.in_tasks():
        for study, member in enumerate(studies.members):
            group, specific = f"estimates/{member.name}", scores.specific[study]
            output.put(f"{group}/specific_factor", np.arange(specific.shape[1]))
            listed = write_metadata(output, group, member, taken)
            output.put(f"{group}/shared_scores", scores.shared[study], **listed)
            output.put(f"{group}/specific_scores", specific, **listed)


def _write_diagnostics(
    studies: Studies, state: State[Any], inflation: list[float] | None, output: Output
) -> None:
    jic = np.full((len(state.curves), max(map(len, state.curves))), np.nan)
    for row, curve in zip(jic, state.curves, strict=True):
        row[: len(curve)] = curve
    output.put("diagnostics/study", np.array(studies.names, object))
    for dim, size in (
        ("rank", jic.shape[1]),
        ("component", len(state.spectrum)),
        ("sweep", len(state.changes)),
    ):
        output.put(f"diagnostics/{dim}", np.arange(1, size + 1))
    output.put("diagnostics/jic", jic)
    output.put("diagnostics/projector_spectrum", state.spectrum)
    output.put("diagnostics/solver_change", np.array(state.changes, float))
    output.put("diagnostics/solver_converged", state.converged)
    if inflation is not None:
        output.put("diagnostics/shared_inflation", inflation[0])
        output.put("diagnostics/specific_inflation", inflation[1:])
