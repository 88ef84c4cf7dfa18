"""What a report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.interpretation.association import Associations
from blast_dask.interpretation.designs import Design
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.reporting.wording import StudyWord
from blast_dask.sizes import SIZES
from blast_dask.store.programs import is_of_cells
from blast_dask.store.results import study_nodes


@dataclass(frozen=True)
class Provenance:
    """What only `analyze` knows: its command, and what it chose, prepared and warned of."""

    command: str | None = None
    choices: Sequence[str] = ()
    preparation: Sequence[str] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Contents:
    """A fit, programs or both, and the tables that interpret them.

    `left_out_genes` were in the sources, and not analysed; None if that is not known.
    """

    fit: xr.DataTree | None
    programs: xr.DataTree | None
    enrichment: pd.DataFrame | None = None
    tests: Associations | None = None
    provenance: Provenance = Provenance()
    left_out_genes: Sequence[str] | None = None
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
    def associations(self) -> pd.DataFrame | None:
        return None if self.tests is None else self.tests.table

    @property
    def designs(self) -> list[Design]:
        """How each trait, and any survival, was tested."""
        return [] if self.tests is None else self.tests.designs

    @property
    def traits(self) -> list[str]:
        """All that were tested, with the time of any survival."""
        return [design.trait.name for design in self.designs]

    @property
    def survival_times(self) -> list[str]:
        return [design.trait.name for design in self.designs if design.is_survival]

    @property
    def within(self) -> str | None:
        return next((design.within.name for design in self.designs if design.within), None)

    @property
    def units(self) -> list[str]:
        """The metadata by which samples were averaged, and "study" if whole studies were."""
        averaged = (each for each in self.designs if each.unit or each.of_whole_studies)
        return list(dict.fromkeys(each.unit.name if each.unit else "study" for each in averaged))

    @cached_property
    def sizes(self) -> list[int]:
        return [node.sizes["obs"] for node in study_nodes(self.main).values()]

    @cached_property
    def samples(self) -> ScoreTable:
        """The page draws on all samples, or on a random sample of very many cells."""
        if self.are_cells and (share := SIZES.reported_cells / sum(self.sizes)) < 1:
            return ScoreTable.sampled(self.main, share)
        return ScoreTable.of(self.main)
