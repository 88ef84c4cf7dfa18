"""The stages of a fit, in order. Each is skipped if an interrupted run had finished it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from blast_dask.errors import warn
from blast_dask.fitting.checkpoints import Checkpoints
from blast_dask.fitting.data import StudyData, cut_studies
from blast_dask.fitting.estimates import inflation_factors, prior_warning, write_estimates
from blast_dask.fitting.output import Output
from blast_dask.fitting.planning import Plan
from blast_dask.fitting.sampling import write_draws
from blast_dask.fitting.scratch import readable_arrays
from blast_dask.fitting.settings import Settings
from blast_dask.fitting.sides import Compression, Side, State
from blast_dask.fitting.solver import solve_exactly, solve_randomized
from blast_dask.fitting.studies import Studies
from blast_dask.fitting.tall import TallSide
from blast_dask.fitting.variables import Model
from blast_dask.fitting.wide import WideSide
from blast_dask.model.linalg import Matrix
from blast_dask.model.posterior import Design, Prior, whitening_from
from blast_dask.runtime.execution import Executor
from blast_dask.store.studies import coordinates_attr


@contextmanager
def open_data(
    studies: Studies, plan: Plan, executor: Executor, checkpoints: Checkpoints
) -> Iterator[StudyData]:
    """The studies, cut as the plan says."""
    layout = plan._layout
    with readable_arrays(studies.arrays, layout, executor, checkpoints) as arrays:
        yield StudyData(
            studies, cut_studies(arrays, layout.wide, layout.lengths), executor, checkpoints
        )


def solve(
    data: StudyData, settings: Settings, plan: Plan
) -> tuple[Side, State, Compression | None]:
    """Find the ranks and factors, twice if the fit is whitened.

    The last compression is returned too, unless the result came from a checkpoint.
    """
    side = (WideSide if plan._layout.wide else TallSide)(data, settings)
    rule, checkpoints = settings.rank_rule(data.studies), data.checkpoints

    def run(stage: str, start: State) -> tuple[State, Compression | None]:
        if saved := (checkpoints / stage).load("solved"):
            return State(**saved), None
        if plan.solver == "exact":
            state, compression = solve_exactly(side, rule, start)
            (checkpoints / stage).save("solved", vars(state))
            return state, compression
        return solve_randomized(side, rule, start, checkpoints / stage)

    state, compression = run("plain", State(data.studies.dtype, rule.first_limits()))
    if settings.whiten:

        def weigh() -> Matrix:
            scores = side.scores(state.solution, state.dtype)
            return whitening_from(side.variances(scores, design_of(scores, settings), state.dtype))

        side.whitening = checkpoints.remember("whitening", weigh)
        state, compression = run("whitened", state.restarted())
    return side, state, compression


def design_of(solution: dict[str, Any], settings: Settings) -> Design:
    specific_ranks = [scores.shape[1] for scores in solution["specific_scores"]]
    return Design.of(solution["shared_scores"], specific_ranks, settings.center, settings.reweights)


def _final_scores(side: Side, state: State) -> dict[str, Any]:
    solution = side.scores(state.solution, state.dtype)
    if not side.settings.reweights:
        return solution
    design = design_of(solution, side.settings)
    return side.scores(side.reweight(solution, design, state.dtype), state.dtype)


def run_fit(
    studies: Studies, settings: Settings, plan: Plan, executor: Executor, output: Output
) -> dict[str, Any]:
    """Fill `output`, and return the root attributes that describe it."""
    checkpoints = output.checkpoints
    output.put("gene", studies.genes)
    with open_data(studies, plan, executor, checkpoints) as data:
        side, state = solve(data, settings, plan)[:2]
        for message in state.warnings:
            warn(message)
        solution = checkpoints.remember("scores", lambda: _final_scores(side, state))
        design = design_of(solution, settings)
        _write_scores(studies, solution, output)
        totals = side.write_statistics(solution, design, state.dtype, output)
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
        inflation = checkpoints.remember(
            "inflation", lambda: inflation_factors(model, output, executor)
        )
    _write_diagnostics(studies, state, inflation, output)
    if settings.draws:
        write_draws(model, output.arrays, inflation, output)
    resolved = {
        "shared_rank": design.shared_rank,
        "specific_ranks": dict(zip(studies.names, design.specific_ranks, strict=True)),
        "solver": plan.solver,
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


def _write_scores(studies: Studies, solution: dict[str, Any], output: Output) -> None:
    output.put("estimates/shared_factor", np.arange(solution["shared_scores"][0].shape[1]))
    for study, member in enumerate(studies.members):
        group, specific = f"estimates/{member.name}", solution["specific_scores"][study]
        output.put(f"{group}/obs", member.obs)
        output.put(f"{group}/specific_factor", np.arange(specific.shape[1]))
        for column, values in member.metadata.items():
            output.put(f"{group}/{column}", values, "obs")
        listed = coordinates_attr(member.metadata)
        output.put(f"{group}/shared_scores", solution["shared_scores"][study], **listed)
        output.put(f"{group}/specific_scores", specific, **listed)


def _write_diagnostics(
    studies: Studies, state: State, inflation: list[float] | None, output: Output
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
