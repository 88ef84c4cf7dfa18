"""What a report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.interpretation.association import Samples


@dataclass(frozen=True)
class Provenance:
    """What only `analyze` knows: its command, and sentences on what it chose and prepared."""

    command: str | None = None
    choices: Sequence[str] = ()
    preparation: Sequence[str] = ()
    fit_remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Contents:
    """A fit, programs or both, and the tables that interpret them.

    `associations` are those of `Samples.tests`, and `adjust` and `unit` say how they were tested.
    """

    fit: xr.DataTree | None
    programs: xr.DataTree | None
    enrichment: pd.DataFrame | None = None
    associations: pd.DataFrame | None = None
    adjust: Sequence[str] = ()
    unit: str | None = None
    provenance: Provenance = Provenance()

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
    def noun(self) -> str:
        return "shared factor" if self.programs is None else "program"

    @property
    def traits(self) -> list[str]:
        return [] if self.associations is None else list(self.associations["trait"].unique())

    @cached_property
    def samples(self) -> Samples:
        return Samples.of(self.main)
