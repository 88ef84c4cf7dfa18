"""What `analyze` asks of the programs: which gene sets, traits and outcomes they go with."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, BlastWarning, some_of
from blast_dask.interpretation.association import Samples, association_table
from blast_dask.interpretation.enrichment import enrich, tested_sets
from blast_dask.interpretation.gene_sets import GeneSets, read_gene_sets
from blast_dask.reporting.contents import Contents, Provenance
from blast_dask.store.location import StorageOptions
from blast_dask.store.results import ScoredSamples, labelled_metadata
from blast_dask.studies.covariates import column_names
from blast_dask.studies.depth import DEPTH

_OF_TESTS = ("unit", "adjust", "within", "baseline")


@dataclass(frozen=True)
class Questions:
    """The fields are the keywords of `enrich` and `associate`."""

    gene_sets: GeneSets | None
    traits: list[str]
    adjust: list[str]
    unit: str | None
    within: str | None
    survival: Sequence[str] | None
    baseline: Mapping[str, Any] | None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], options: StorageOptions) -> "Questions":
        """From the arguments of the function or of the command."""
        given = arguments["gene_sets"]
        questions = cls(
            None if given is None else read_gene_sets(given, options),
            column_names("traits", arguments["traits"]),
            column_names("adjust", arguments["adjust"]),
            *(arguments[name] for name in ("unit", "within", "survival", "baseline")),
        )
        if not questions.has_tests and (idle := [name for name in _OF_TESTS if arguments[name]]):
            raise BlastError(
                f"{idle[0]} applies to the tests of traits. Name those too (--traits)."
            )
        return questions

    @property
    def has_tests(self) -> bool:
        return bool(self.traits) or self.survival is not None

    def check(self, studies: xr.DataTree, covariates: Sequence[str]) -> None:
        """Raise now what would otherwise be raised after the long work."""
        if both := [trait for trait in self.traits if trait in covariates]:
            raise BlastError(
                f"{some_of(both)} is both a trait and a covariate. A covariate's effect is removed "
                "from the data, so no program can go with it. Name it as only one of the two."
            )
        if self.gene_sets is not None:
            with warnings.catch_warnings(action="ignore", category=BlastWarning):
                tested_sets(self.gene_sets, studies["gene"].to_numpy())
        if not self.has_tests:
            return
        # Whether a trait can be tested does not depend on the scores.
        unscored = [
            ScoredSamples(
                name,
                node["obs"].to_numpy(),
                np.zeros((node.sizes["obs"], 0)),
                labelled_metadata(node),
            )
            for name, node in studies.children.items()
        ]
        adjust = [*(name for name in covariates if name != DEPTH), *self.adjust]
        settings = studies.attrs.get("settings") or {}
        kind = xr.Dataset(attrs={"usages": settings.get("cells"), "studies_settings": settings})
        self._tests(replace(Samples.among(np.arange(0), unscored), result=kind), adjust)

    def answered(
        self, fit: xr.DataTree | None, found: xr.DataTree, provenance: Provenance
    ) -> Contents:
        enrichment = None if self.gene_sets is None else enrich(found, self.gene_sets)
        adjust = list(dict.fromkeys([*(found.attrs["settings"]["covariates"] or []), *self.adjust]))
        tests = self._tests(Samples.of(found), adjust) if self.has_tests else None
        return Contents(
            fit, found, enrichment, tests, adjust, self.unit, provenance, self.within, self.survival
        )

    def _tests(self, samples: Samples, adjust: Sequence[str]) -> pd.DataFrame | None:
        if not self.has_tests:
            return None
        return association_table(
            samples, self.traits, adjust, self.unit, self.within, self.survival, self.baseline
        )
