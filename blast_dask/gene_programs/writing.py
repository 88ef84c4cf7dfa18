"""Writing the programs that any method has found."""

from dataclasses import asdict

import numpy as np

from blast_dask.engine.runs.metadata import write_cell_metadata, write_metadata
from blast_dask.engine.runs.output import Output
from blast_dask.engine.runs.run import RootAttrs
from blast_dask.gene_programs.cautions import Cautions
from blast_dask.gene_programs.method import FoundPrograms
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.store.programs import CELLS_VERSION, TAKEN_NAMES
from blast_dask.studies.gathering import Studies


def write_programs(
    found: FoundPrograms,
    cautions: Cautions,
    studies: Studies,
    settings: ProgramSettings,
    solver: str,
    output: Output,
) -> RootAttrs:
    """Fill `output`, and return the root attributes that describe it."""
    count = found.loadings.shape[1]
    variables = {
        "gene": studies.whole.genes,
        "program": np.arange(count),
        "study": np.array(studies.names, object),
        "loadings": found.loadings,
        "lfsr": found.lfsr,
        "recurrence": np.full(count, np.nan),
        "carrying_samples": cautions.carrying_samples,
        "depth_correlation": cautions.depth_correlation,
        "caution": cautions.caution,
        **found.variables,
    }
    for name, values in variables.items():
        output.put(name, values)
    of_cells: RootAttrs = {"format_version": CELLS_VERSION} if studies.are_cells else {}
    if of_cells and output.is_stored:
        of_cells |= write_cell_metadata(output, studies.members, TAKEN_NAMES)
    else:
        with output.in_tasks():
            _write_each_study(found, studies, output)
    covariates = studies.members[0].covariates
    resolved = {
        "count": count,
        "solver": solver,
        "covariates": covariates and list(covariates.names),
    }
    return (
        of_cells
        | {
            "studies": studies.names,
            "settings": asdict(settings) | resolved,
            "estimated": ["count"] if settings.count is None else [],
            "warnings": [
                *studies.all_warnings(settings.scale),
                *found.warnings,
                *cautions.warnings,
            ],
        }
        | (
            {}
            if studies.prepared_with is None
            else {"studies_settings": dict(studies.prepared_with)}
        )
    )


def _write_each_study(found: FoundPrograms, studies: Studies, output: Output) -> None:
    for member, scores, own in zip(
        studies.members, found.scores, found.study_variables, strict=True
    ):
        group = f"studies/{member.name}"
        listed = write_metadata(output, group, member, TAKEN_NAMES)
        output.put(f"{group}/scores", scores, dtype=None if studies.are_cells else float, **listed)
        for name, values in own.items():
            output.put(f"{group}/{name}", values)
