"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.interpretation.samples import Samples
from blast_dask.reporting.wording import StudyWord
from blast_dask.store.programs import is_of_cells


@dataclass(frozen=True)
class Provenance:
    """What only `analyze` knows: its command, and what it chose, prepared and warned of."""

    command: str | None = None
    choices: Sequence[str] = ()
    preparation: Sequence[str] = ()
    fit_remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Contents:
    """A fit, programs or both, and the tables that interpret them.

    `associations` are those of `association_table`, and `adjust`, `unit`, `within` and `survival`
    say how they were tested. `left_out_genes` were in the sources, and not analysed; None if that
    is not known. `gene_ids` leads from the ids that genes had in the sources to their labels.
    """

    fit: xr.DataTree | None
    programs: xr.DataTree | None
    enrichment: pd.DataFrame | None = None
    associations: pd.DataFrame | None = None
    adjust: Sequence[str] = ()
    unit: str | None = None
    provenance: Provenance = Provenance()
    within: str | None = None
    survival: Sequence[str] | None = None
    left_out_genes: Sequence[str] | None = None
    gene_ids: Mapping[str, str] | None = None
    comparison: xr.Dataset | None = None

    def __post_init__(self) -> None:
        if self.fit and self.programs and self.fit.attrs["studies"] != self.studies:
            raise BlastError(
                "The fit and the programs are of different studies. Make both from the same "
                "studies, or write a report of each."
            )

    @property
    def main(self) -> xr.DataTree:
        """The programs if there are any, and else the fit."""
        found = self.fit if self.programs is None else self.programs
        assert found is not None
        return found

    @property
    def studies(self) -> list[str]:
        return list(self.main.attrs["studies"])

    @property
    def study(self) -> StudyWord:
        return StudyWord.of(self.main.attrs)

    @property
    def noun(self) -> str:
        return "shared factor" if self.programs is None else "program"

    @property
    def are_cells(self) -> bool:
        return is_of_cells(self.main)

    @property
    def sample_noun(self) -> str:
        return "cell" if self.are_cells else "sample"

    @property
    def traits(self) -> list[str]:
        """All that were tested, with the time of any survival."""
        return [] if self.associations is None else list(self.associations["trait"].unique())

    @cached_property
    def samples(self) -> Samples:
        return Samples.of(self.main)

    @property
    def survival_time(self) -> str | None:
        return self.survival[0] if self.survival else None
