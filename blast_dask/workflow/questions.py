"""What `analyze` asks of the programs: which gene sets, traits and outcomes they go with."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, BlastWarning, some_of
from blast_dask.interpretation.association import Associations
from blast_dask.interpretation.enrichment import enrich, tested_sets
from blast_dask.interpretation.gene_sets import GeneSets, read_gene_sets, relabelled
from blast_dask.interpretation.questions import TraitQuestions
from blast_dask.interpretation.score_table import ScoreTable
from blast_dask.interpretation.tested_values import unit_table
from blast_dask.reporting.contents import Contents, Provenance
from blast_dask.store.location import StorageOptions
from blast_dask.store.results import has_usages
from blast_dask.store.scored_samples import scored_samples
from blast_dask.studies.depth import DEPTH
from blast_dask.studies.labels import gene_aliases

_OF_TESTS = ("adjust", "unit", "within", "baseline")


@dataclass(frozen=True)
class Questions:
    """The keywords of `enrich` and of `associate`."""

    gene_sets: GeneSets | None
    tests: TraitQuestions

    @classmethod
    def among(cls, arguments: Mapping[str, Any], options: StorageOptions) -> "Questions":
        """Take them from the arguments of the function or of the command."""
        tests = TraitQuestions.of(**{n: arguments[n] for n in ("traits", "survival", *_OF_TESTS)})
        if not tests.has_tests and (idle := [name for name in _OF_TESTS if arguments[name]]):
            raise BlastError(
                f"{idle[0]} applies to the tests of traits. Name those too (--traits)."
            )
        given = arguments["gene_sets"]
        return cls(None if given is None else read_gene_sets(given, options), tests)

    @property
    def traits(self) -> Sequence[str]:
        return self.tests.traits

    @property
    def unit(self) -> str | None:
        return self.tests.unit

    @property
    def has_tests(self) -> bool:
        return self.tests.has_tests

    def check(self, studies: xr.DataTree, covariates: Sequence[str]) -> None:
        """Raise now what would otherwise be raised after the long work."""
        if both := [trait for trait in self.traits if trait in covariates]:
            raise BlastError(
                f"{some_of(both)} is both a trait and a covariate. A covariate's effect is removed "
                "from the data, so no program can go with it. Name it as only one of the two."
            )
        if self.gene_sets is not None:
            with warnings.catch_warnings(action="ignore", category=BlastWarning):
                sets = relabelled(self.gene_sets, gene_aliases(studies))
                tested_sets(sets, studies["gene"].to_numpy())
        if not self.has_tests:
            return
        # Whether a trait can be tested does not depend on the scores.
        tests = self._beside([name for name in covariates if name != DEPTH])
        Associations.of(tests.table(studies) if has_usages(studies) else _unscored(studies), tests)

    def answered(
        self, fit: xr.DataTree | None, found: xr.DataTree, provenance: Provenance
    ) -> Contents:
        enrichment = None if self.gene_sets is None else enrich(found, self.gene_sets)
        tests = self._beside(found.attrs["settings"]["covariates"] or [])
        made = Associations.of(tests.table(found), tests) if self.has_tests else None
        return Contents(fit, found, enrichment, made, provenance)

    def unit_table(self, contents: Contents) -> pd.DataFrame | None:
        """Return the table of `by_unit`, if cells or samples were averaged for a test."""
        if not contents.units:
            return None
        split = [design.trait.name for design in contents.designs if design.is_split]
        unit = self.tests.unit if any(design.unit for design in contents.designs) else None
        return unit_table(contents.main, replace(self.tests, traits=split, unit=unit))

    def _beside(self, covariates: Sequence[str]) -> TraitQuestions:
        return replace(self.tests, adjust=list(dict.fromkeys([*covariates, *self.tests.adjust])))


def _unscored(studies: xr.DataTree) -> ScoreTable:
    samples = list(scored_samples(studies))
    return replace(ScoreTable.among(np.arange(0), samples), result=studies)
