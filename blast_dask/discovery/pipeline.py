"""The stages of `programs`, in order. Each is skipped if an interrupted run had finished it."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from operator import call

import numpy as np

from blast_dask.discovery.presence import Presence, presence_among
from blast_dask.discovery.rotating import Rotated, rotate_subspace
from blast_dask.discovery.subspace import Subspace, find_subspace
from blast_dask.errors import BlastError, warn
from blast_dask.inputs.naming import safe_column_names
from blast_dask.model.linalg import Matrix, row_norms
from blast_dask.model.programs.activity import ScoreVariance, agreement, fitted_floor
from blast_dask.model.programs.counting import StackShape
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.model.programs.shrinkage import rotation_errors, shrink
from blast_dask.model.standardize import Moments
from blast_dask.runtime.execution import Bulky, Executor
from blast_dask.solvers.pooled.stack import Stack
from blast_dask.solvers.pooled.tall import TallStack
from blast_dask.solvers.pooled.wide import WideStack
from blast_dask.store.programs import TAKEN_NAMES
from blast_dask.store.studies import coordinates_attr
from blast_dask.studies.gathering import Studies
from blast_dask.studies.study import Study
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.run import RootAttrs
from blast_dask.sweeps.slab_sizes import Approach
from blast_dask.sweeps.sweeper import open_sweeper

# Rounding can leave less than nothing of a gene that the programs explain whole.
_SMALLEST_RESIDUAL = 1e-6


def run_programs(
    studies: Studies, settings: ProgramSettings, approach: Approach, output: Output
) -> RootAttrs:
    """Fill `output`, and return the root attributes that describe it."""
    remember = output.checkpoints.remember
    with open_sweeper(studies, approach.layout, output.executor, output.checkpoints) as sweeper:
        stack = (WideStack if approach.layout.wide else TallStack)(sweeper, settings.scale)
        moments = stack.moments()
        require_variation(studies.names, moments)
        squares = np.sum([each.sum_squares for each in moments], axis=0)
        samples = sum(studies.sizes)
        shape = StackShape(samples, samples - len(moments), int(np.count_nonzero(squares)))
        subspace = remember(
            "subspace", partial(find_subspace, stack, shape, squares, settings, approach.solver)
        )
        for message in subspace.warnings:
            warn(message)
        rotated = remember("rotated", partial(rotate_subspace, stack, subspace, squares > 0))
        agreements = remember("agreement", partial(_agreement, stack, subspace, rotated))
    output.put("gene", studies.genes)
    output.put("program", np.arange(len(rotated.dual)))
    output.put("study", np.array(studies.names, object))
    strengths = _write_genes(shape, squares, subspace, rotated, output)
    presence = _presence(shape, moments, subspace, rotated, agreements, settings, output.executor)
    totals = np.array([own.sum_squares.sum() for own in moments]) / studies.sizes
    for name, values in presence.activities(strengths, totals).items():
        output.put(name, values)
    output.put("agreement", agreements)
    output.put("status", presence.status)
    output.put("score_variance", presence.variance)
    for member, own, scores in zip(studies.members, moments, rotated.scores, strict=True):
        group = f"studies/{member.name}"
        output.put(f"{group}/obs", member.obs)
        metadata = metadata_beside_scores(member)
        for column, values in metadata.items():
            output.put(f"{group}/{column}", values, "obs")
        output.put(f"{group}/scores", scores.astype(float), **coordinates_attr(metadata))
        output.put(f"{group}/center", own.center)
        output.put(f"{group}/scale", own.scale)
    return {
        "studies": studies.names,
        "settings": asdict(settings) | {"count": len(rotated.dual), "solver": approach.solver},
        "estimated": ["count"] * (settings.count is None),
        "warnings": [*studies.warnings, *subspace.warnings],
    } | ({} if studies.prepared_with is None else {"studies_settings": dict(studies.prepared_with)})


def metadata_beside_scores(study: Study, *also_taken: str) -> dict[str, Matrix]:
    names = safe_column_names(list(study.metadata), (*TAKEN_NAMES, *also_taken))
    return dict(zip(names, study.metadata.values(), strict=True))


def require_variation(names: Sequence[str], moments: Sequence[Moments]) -> None:
    for name, own in zip(names, moments, strict=True):
        if not own.sum_squares.any():
            raise BlastError(f"No gene varies in study {name!r}. Leave that study out.")


def _agreement(stack: Stack, subspace: Subspace, rotated: Rotated) -> Matrix:
    studies, count = len(stack.sizes), len(rotated.dual)
    if studies == 1 or count == 0:
        return np.full((studies, count), np.nan)
    evidence = stack.evidence(subspace.deviations, rotated.scores, rotated.loadings)
    # The evidence of all studies adds up to N L.
    samples = sum(stack.sizes)
    total = samples**2 * row_norms(rotated.loadings.T)
    return agreement(evidence.squares, samples * evidence.overlaps, total)


def _write_genes(
    shape: StackShape, squares: Matrix, subspace: Subspace, rotated: Rotated, output: Output
) -> Matrix:
    """Write what is known of each gene, and return each program's ‖L‖²."""
    unit, count = subspace.deviations[:, None], len(rotated.dual)
    gram = np.sum([each.T.astype(float) @ each for each in rotated.scores], axis=0)
    estimates = rotated.loadings * unit
    residual = squares - np.einsum("jk,jk->j", estimates @ gram, estimates)
    noise = np.maximum(residual, _SMALLEST_RESIDUAL * squares) / (shape.free_samples - count)
    errors = noise[:, None] * np.diag(np.linalg.inv(gram))
    # Each estimate is too long by its own error, which would overstate weak programs.
    strengths = np.maximum(row_norms(estimates.T) - errors.sum(axis=0), 0)
    varies = squares > 0
    errors[varies] += rotation_errors(rotated.loadings[varies]) * unit[varies] ** 2
    jobs = [(Bulky(a.copy()), Bulky(b.copy())) for a, b in zip(estimates.T, errors.T, strict=True)]
    loadings, rates = np.empty((2, *estimates.shape))
    for program, shrunk in enumerate(output.executor.map("Genes", call, jobs, shrink)):
        loadings[:, program], rates[:, program] = shrunk
    output.put("loadings", loadings)
    output.put("lfsr", rates)
    output.put("noise_variance", noise)
    return strengths


def _presence(
    shape: StackShape,
    moments: Sequence[Moments],
    subspace: Subspace,
    rotated: Rotated,
    agreements: Matrix,
    settings: ProgramSettings,
    executor: Executor,
) -> Presence:
    loading_gram, precisions = rotated.loadings.T @ rotated.loadings, subspace.deviations**-2
    variances = []
    for own, scores in zip(moments, rotated.scores, strict=True):
        left = own.sum_squares @ precisions - np.vdot(loading_gram, scores.T.astype(float) @ scores)
        residual = max(left, 0) / (len(scores) * shape.genes)
        floor = fitted_floor(residual, subspace.found.values, rotated.dual, shape.genes)
        variances.append(ScoreVariance(scores, floor, np.diag(loading_gram), shape.genes))
    return presence_among(variances, agreements, settings, executor)
