"""The stages of a fit, in order. Each is skipped if an interrupted run had finished it."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from blast_dask.errors import warn
from blast_dask.model.conjugate import Prior
from blast_dask.model.settings import Settings
from blast_dask.posterior.draws import write_draws
from blast_dask.posterior.estimates import prior_warning, write_estimates
from blast_dask.posterior.gene_blocks import Model
from blast_dask.posterior.inflation import inflation_factors
from blast_dask.posterior.statistics import write_statistics
from blast_dask.solvers.solve import solve
from blast_dask.solvers.state import Scores, State
from blast_dask.store.studies import coordinates_attr
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.run import RootAttrs
from blast_dask.sweeps.slab_sizes import Approach
from blast_dask.sweeps.sweeper import open_sweeper


def run_fit(studies: Studies, settings: Settings, approach: Approach, output: Output) -> RootAttrs:
    """Fill `output`, and return the root attributes that describe it."""
    checkpoints = output.checkpoints
    output.put("gene", studies.genes)
    with open_sweeper(studies, approach.layout, output.executor, checkpoints) as sweeper:
        # The last compression can be large, and is not needed again.
        solved = replace(solve(sweeper, settings, approach), compression=None)
        side, state = solved.side, solved.state
        for message in state.warnings:
            warn(message)
        scored = checkpoints.remember("scores", solved.final_scores)
        design = scored.scores.design(settings)
        _write_scores(studies, scored.scores, output)
        totals = write_statistics(side, scored, design, output)
    output.put("statistics/gene_index", np.arange(len(studies.genes)))
    if side.whitening is not None:
        output.put("statistics/whitening", side.whitening)
    prior = Prior.estimate(design, totals, settings.prior_dof, settings.prior_variance)
    model = Model(studies.names, settings, design, prior)
    prior_warnings = prior_warning(model, totals)
    for message in prior_warnings:
        warn(message)
    write_estimates(model, totals, output)
    inflation = None
    if settings.inflates:
        inflation = checkpoints.remember("inflation", lambda: inflation_factors(model, output))
    _write_diagnostics(studies, state, inflation, output)
    if settings.draws:
        write_draws(model, output.arrays, inflation, output)
    resolved = {
        "shared_rank": design.shared_rank,
        "specific_ranks": dict(zip(studies.names, design.specific_ranks, strict=True)),
        "solver": approach.solver,
    }
    return {
        "studies": studies.names,
        "settings": asdict(settings) | resolved,
        "seed": settings.seed,
        "estimated": [
            name for name in ("shared_rank", "specific_ranks") if getattr(settings, name) is None
        ],
        "prior": asdict(prior),
        "warnings": [*studies.warnings, *state.warnings, *prior_warnings],
    } | ({} if studies.prepared_with is None else {"studies_settings": dict(studies.prepared_with)})


def _write_scores(studies: Studies, scores: Scores, output: Output) -> None:
    output.put("estimates/shared_factor", np.arange(scores.shared[0].shape[1]))
    for study, member in enumerate(studies.members):
        group, specific = f"estimates/{member.name}", scores.specific[study]
        output.put(f"{group}/obs", member.obs)
        output.put(f"{group}/specific_factor", np.arange(specific.shape[1]))
        for column, values in member.metadata.items():
            output.put(f"{group}/{column}", values, "obs")
        listed = coordinates_attr(member.metadata)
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
