"""The stages of a fit, in order. Each is skipped if an interrupted run had finished it."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from blast_dask.errors import warn
from blast_dask.model.conjugate import Prior, Totals
from blast_dask.model.settings import Settings
from blast_dask.posterior.data_checks import data_warnings
from blast_dask.posterior.draws import write_draws
from blast_dask.posterior.estimates import prior_warning, stored_totals, write_estimates
from blast_dask.posterior.gap_estimates import gap_totals, write_gap_estimates
from blast_dask.posterior.gene_blocks import GapDesign, Model, StoredStatistics
from blast_dask.posterior.inflation import inflation_factors
from blast_dask.posterior.observed_statistics import beside_covariates, write_observed_statistics
from blast_dask.posterior.statistics import write_statistics
from blast_dask.solvers.solve import solve
from blast_dask.solvers.state import Scores, State
from blast_dask.store.fits import VERSION_2_VARIABLES
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.metadata import write_metadata
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.run import RootAttrs
from blast_dask.sweeps.slab_sizes import Approach
from blast_dask.sweeps.sweeper import Sweeper, open_sweeper


def run_fit(studies: Studies, settings: Settings, approach: Approach, output: Output) -> RootAttrs:
    """Fill `output`, and return the root attributes that describe it."""
    checkpoints, genes = output.checkpoints, studies.whole.genes
    output.put("gene", genes)
    output.put("statistics/gene_index", np.arange(len(genes)))
    with open_sweeper(studies, approach.layout, output.executor, checkpoints) as sweeper:
        # The last compression can be large, and is not needed again.
        solved = replace(solve(sweeper, settings, approach), compression=None)
        side, state = solved.side, solved.state
        for message in state.warnings:
            warn(message)
        scored = checkpoints.remember("scores", solved.final_scores)
        scores = beside_covariates(scored.scores, studies)
        design = replace(scores.design(settings), sizes=studies.shapes.sizes)
        _write_scores(studies, scores, output)
        if side.whitening is not None and not studies.has_gaps:
            output.put("statistics/whitening", side.whitening)
        totals, gaps, described = None, None, RootAttrs()
        if _is_plain(studies):
            totals = write_statistics(side, scored, design, output)
        else:
            gaps, described = _write_observed(sweeper, scores, settings, output)
    stored = StoredStatistics(studies.names, settings, design, gaps)
    doubts = data_warnings(stored, output) if studies.earlier_warnings is None else []
    for message in doubts:
        warn(message)
    model, prior_warnings = _write_estimates(stored, totals, output)
    inflation = None
    if settings.inflates:
        inflation = checkpoints.remember("inflation", lambda: inflation_factors(model, output))
    _write_diagnostics(studies, state, inflation, output)
    if settings.draws:
        write_draws(model, output.arrays, inflation, output)
    resolved: dict[str, Any] = {
        "shared_rank": design.shared_rank,
        "specific_ranks": dict(zip(studies.names, design.specific_ranks, strict=True)),
        "solver": approach.solver,
    }
    if not _is_plain(studies):
        covariates = studies.members[0].covariates
        resolved["covariates"] = covariates and list(covariates.names)
        resolved["missing"] = "keep" if studies.has_gaps else "error"
    if studies.prepared_with is not None:
        described["studies_settings"] = dict(studies.prepared_with)
    return {
        "studies": studies.names,
        "settings": asdict(settings) | resolved,
        "seed": settings.seed,
        "estimated": [
            name for name in ("shared_rank", "specific_ranks") if getattr(settings, name) is None
        ],
        "prior": asdict(model.prior),
        "warnings": [
            *studies.all_warnings(settings.scale),
            *doubts,
            *state.warnings,
            *prior_warnings,
        ],
    } | described


def _is_plain(studies: Studies) -> bool:
    return not (studies.has_gaps or studies.has_covariates)


def _write_observed(
    sweeper: Sweeper, scores: Scores, settings: Settings, output: Output
) -> tuple[GapDesign | None, RootAttrs]:
    """Write the statistics of studies with gaps or covariates, and describe both."""
    studies = sweeper.studies
    regressing, counts = write_observed_statistics(sweeper, scores, settings, output)
    described: RootAttrs = {"format_version": 2}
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
    gaps = GapDesign(regressing.regressors, regressing.scattered) if studies.has_gaps else None
    return gaps, described


def _write_estimates(
    stored: StoredStatistics, totals: Totals | None, output: Output
) -> tuple[Model, list[str]]:
    """Find the prior, from `totals` if the sweep gave any, and write the point estimates."""
    noise_prior = stored.settings.prior_dof, stored.settings.prior_variance
    if stored.gaps is None:
        totals = totals or stored_totals(stored, output)
        model = Model(**vars(stored), prior=Prior.estimate(stored.design, totals, *noise_prior))
        warnings = prior_warning(model, totals)
        write_estimates(model, totals, output)
    else:
        sums = gap_totals(stored, output)
        model = Model(**vars(stored), prior=sums.prior(stored.design, *noise_prior))
        warnings = prior_warning(model, sums)
        write_gap_estimates(model, sums, output)
    for message in warnings:
        warn(message)
    return model, warnings


def _write_scores(studies: Studies, scores: Scores, output: Output) -> None:
    output.put("estimates/shared_factor", np.arange(scores.shared[0].shape[1]))
    taken = ["covariate", *(path.rpartition("/")[2] for path in VERSION_2_VARIABLES)]
    for study, member in enumerate(studies.members):
        group, specific = f"estimates/{member.name}", scores.specific[study]
        output.put(f"{group}/specific_factor", np.arange(specific.shape[1]))
        listed = write_metadata(output, group, member, [] if _is_plain(studies) else taken)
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
