"""`replicate` for programs of cells: a new study's usages, and the status that they give."""

from typing import Any

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.gene_programs.cell_mixtures.new_cells import usages_of_new_cells
from blast_dask.studies.gathering import gather_studies, named_studies
from blast_dask.studies.study import Study


def replicate_in_cells(
    programs: xr.DataTree, data: Any, progress: bool | None
) -> tuple[Study, xr.Dataset]:
    """The one study in `data`, and what it has of each program."""
    if isinstance(data, xr.DataTree | dict) and len(named := named_studies(data)) != 1:
        raise BlastError(
            f"The data hold the studies {some_of(named, 6)}, and replicate takes one. Pass a "
            "single study, such as data[name]."
        )
    studies = gather_studies(data) if isinstance(data, xr.DataTree | xr.Dataset | dict) else None
    if studies is None or not studies.are_cells:
        raise BlastError(
            "These programs were found in the counts of single cells, and the new data must be "
            "such counts too. Pass the result of prepare(data, None, cells=True)."
        )
    found = usages_of_new_cells(programs, studies.as_counts(), progress=progress)
    settings, tally = programs.attrs["settings"], found.tally
    highest = programs["mixture/highest_prevalence"].to_numpy()
    status = tally.status(highest, settings["threshold"], settings["level"])
    results = tally.activities(settings["level"]) | {"prevalence": tally.prevalence}
    results["status"] = np.where(found.is_covered, status, "unsure")
    variables = {name: ("program", values[0]) for name, values in results.items()}
    by_cell = {"scores": found.scores[0].astype(float), "amounts": found.amounts[0]}
    return studies.members[0], xr.Dataset(
        {name: (("obs", "program"), values) for name, values in by_cell.items()} | variables,
        {"program": programs["program"].to_numpy()},
        {"genes_used": int(found.genes_used[0])},
    )
