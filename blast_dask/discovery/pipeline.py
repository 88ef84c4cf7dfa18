"""The stages of `programs`, in order. Each is skipped if an interrupted run had finished it."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from blast_dask.discovery.concord import compare_studies
from blast_dask.discovery.genes import GeneFits, complete_fits, observed_fits
from blast_dask.discovery.loadings import shrunk_loadings
from blast_dask.discovery.presence import presence_among
from blast_dask.discovery.rotating import Rotated, rotate_subspace
from blast_dask.discovery.subspace import Subspace, find_subspace
from blast_dask.errors import BlastError, warn
from blast_dask.inputs.naming import safe_column_names
from blast_dask.model.linalg import Matrix
from blast_dask.model.programs.counting import StackShape
from blast_dask.model.programs.settings import ProgramSettings
from blast_dask.model.standardize import Moments
from blast_dask.solvers.pooled.stack import Evidence, Stack
from blast_dask.solvers.pooled.tall import TallStack
from blast_dask.solvers.pooled.wide import WideStack
from blast_dask.store.programs import TAKEN_NAMES
from blast_dask.studies.gathering import Studies
from blast_dask.studies.study import Study
from blast_dask.sweeps.metadata import write_metadata
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.run import RootAttrs
from blast_dask.sweeps.slab_sizes import Approach
from blast_dask.sweeps.sweeper import open_sweeper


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
        free_samples = sum(studies.shapes.sizes) - len(moments)
        shape = StackShape(sum(studies.sizes), free_samples, int(np.count_nonzero(squares)))
        subspace = remember(
            "subspace", partial(find_subspace, stack, shape, squares, settings, approach.solver)
        )
        for message in subspace.warnings:
            warn(message)
        rotated = remember("rotated", partial(rotate_subspace, stack, subspace, squares > 0))
        for message in rotated.warnings:
            warn(message)
        evidence = remember("evidence", partial(_evidence, stack, subspace, rotated))
        if studies.has_gaps or studies.has_covariates:
            fits = remember("genes", partial(observed_fits, sweeper, rotated, settings.scale))
        else:
            fits = complete_fits(moments, subspace.deviations, rotated, free_samples)
    concord = compare_studies(shape, moments, subspace, rotated, evidence)
    presence = presence_among(concord.variances, concord.agreement, settings, output.executor)
    active, common = presence.status == "active", studies.common
    loadings, rates = shrunk_loadings(fits, active, rotated, concord, shape.genes, output.executor)
    shares = fits.strengths(common) / fits.mean_squares[common].sum(axis=0)[:, None]
    variables = {
        "gene": studies.whole.genes,
        "program": np.arange(len(rotated.dual)),
        "study": np.array(studies.names, object),
        "loadings": loadings,
        "lfsr": rates,
        "noise_variance": fits.noise,
        **presence.activities(shares, np.nan_to_num(loadings[common]), settings.scale),
        "agreement": concord.agreement,
        "status": presence.status,
        "score_variance": presence.variance,
    }
    for name, values in variables.items():
        output.put(name, values)
    _write_studies(studies, rotated, fits, output)
    return {
        "studies": studies.names,
        "settings": asdict(settings) | {"count": len(rotated.dual), "solver": approach.solver},
        "estimated": ["count"] * (settings.count is None),
        "warnings": [*studies.all_warnings(settings.scale), *subspace.warnings, *rotated.warnings],
    } | ({} if studies.prepared_with is None else {"studies_settings": dict(studies.prepared_with)})


def _write_studies(studies: Studies, rotated: Rotated, fits: GeneFits, output: Output) -> None:
    for study, (member, scores) in enumerate(zip(studies.members, rotated.scores, strict=True)):
        group = f"studies/{member.name}"
        listed = write_metadata(output, group, member, TAKEN_NAMES)
        output.put(f"{group}/scores", scores.astype(float), **listed)
        output.put(f"{group}/center", fits.centers[:, study])
        output.put(f"{group}/scale", fits.scales[:, study])


def metadata_beside_scores(study: Study, *also_taken: str) -> dict[str, Matrix]:
    names = safe_column_names(list(study.metadata), (*TAKEN_NAMES, *also_taken))
    return dict(zip(names, study.metadata.values(), strict=True))


def require_variation(names: Sequence[str], moments: Sequence[Moments]) -> None:
    for name, own in zip(names, moments, strict=True):
        if not own.sum_squares.any():
            raise BlastError(f"No gene varies in study {name!r}. Leave that study out.")


def _evidence(stack: Stack, subspace: Subspace, rotated: Rotated) -> Evidence:
    shape = len(stack.sizes), len(rotated.dual)
    if shape[0] == 1 or shape[1] == 0:
        return Evidence(np.zeros(shape), np.zeros(shape))
    return stack.evidence(subspace.deviations, rotated.scores, rotated.loadings)
