"""What `programs` takes, and refuses, on the counts of single cells."""

from dataclasses import replace

from blast_dask.errors import BlastError, warn
from blast_dask.gene_programs.cell_mixtures.batches import check_batches
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.studies.gathering import Studies


def check_settings(settings: ProgramSettings) -> None:
    if settings.covariates:
        raise BlastError(
            "covariates cannot be taken out of the counts of single cells, which are neither "
            "centred nor logged, and depth is allowed for already. For a technical grouping, such "
            "as a chemistry or a run, use batch (--batch). To adjust for traits such as age, pass "
            "them to associate."
        )
    if not settings.scale:
        raise BlastError(
            "scale=False (--no-scale) does not apply to the counts of single cells, in which "
            "each gene is always weighed by its own noise. Leave it out."
        )
    for name in ("count", "max_count"):
        if getattr(settings, name) == 1:
            raise BlastError(
                f"{name}=1 is too few for single cells. A cell's usages add up to 1, so all cells "
                "would have the same. Give 2 or more."
            )


def checked_counts(studies: Studies, settings: ProgramSettings) -> Studies:
    """The studies as counts, with any warnings about their batches."""
    check_settings(settings)
    studies = studies.as_counts()
    warnings = check_batches(studies, settings.batch)
    for message in warnings:
        warn(message)
    return replace(studies, warnings=[*studies.warnings, *warnings])
