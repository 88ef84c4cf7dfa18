"""What their own covariates add to the expected values of new samples."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.linalg.dense import Array
from blast_dask.statistics.design import Term
from blast_dask.studies.depth import with_depth_columns
from blast_dask.studies.labels import text_labels
from blast_dask.studies.study import Study
from blast_dask.studies.traits import Trait, stored_name


@dataclass(frozen=True)
class Offsets:
    """Samples by columns, and the fit's genes by the same. Their product adds to the centres."""

    columns: Array
    effects: Array

    @classmethod
    def of(cls, fit: xr.DataTree, member: Study, weights: dict[str, Array]) -> "Offsets | None":
        """The mean of the effects in these training studies, with a weight for each gene.

        Studies differ in their baselines. So every level gets a column, whose effect is its
        distance from the study's mean, and is 0 in a study that lacks the level.
        """
        effects: dict[Term, Array] = defaultdict(lambda: np.zeros(fit.sizes["gene"]))
        constant = np.zeros(fit.sizes["gene"])
        for study, weight in weights.items() if "covariates" in fit.attrs else ():
            terms, baselines, dropped = (
                [Term(*each) for each in fit.attrs["covariates"][study][key]]
                for key in ("terms", "baselines", "dropped")
            )
            means = fit["statistics"][study]["covariate_values"].to_numpy().mean(axis=0)
            slopes = fit["estimates"][study]["covariate_effects"].to_numpy()
            slopes = np.where(weight[:, None] > 0, slopes * weight[:, None], 0)
            for term, slope, mean in zip(terms, slopes.T, means, strict=True):
                effects[term] += slope
                if term.level is None:
                    constant -= mean * slope
                    continue
                for level in (t for t in (*baselines, *terms, *dropped) if t.name == term.name):
                    effects[level] -= mean * slope
        if not effects:
            return None
        given: dict[Term, Array] = defaultdict(lambda: np.zeros(len(member.obs)))
        for name in dict.fromkeys(term.name for term in effects):
            trait = _trait(
                with_depth_columns(member),
                name,
                [term.level for term in effects if term.name == name],
            )
            positions, columns = trait.coded(trait.values[0])
            given.update(zip(map(trait.term, positions), columns.T, strict=True))
        values = np.column_stack([np.ones(len(member.obs)), *(given[term] for term in effects)])
        return cls(values, np.column_stack([constant, *effects.values()]))


def _trait(member: Study, name: str, levels: list[str | None]) -> Trait:
    if stored_name(member, name) is None:
        raise BlastError(
            f"The fit adjusted for {name!r}, and the new samples of study {member.name!r} do not "
            "have it. Pass a DataArray with that coordinate, or attach a sample sheet with "
            "prepare(data, None, like=fit, samples=table)."
        )
    trait = Trait.required([member], name, "covariate")
    if None in levels:
        if trait.levels is not None:
            raise BlastError(
                f"The fit took {name!r} as a number, and study {member.name!r} has it as text "
                f"({some_of(trait.levels)}). Store it as numbers."
            )
        return trait
    if trait.levels is None:
        trait = Trait.of(name, [text_labels(trait.values[0].tolist())])
    if unknown := {at: each for at, each in enumerate(trait.levels or ()) if each not in levels}:
        raise BlastError(
            f"Sample {some_of(member.obs[np.isin(trait.values[0], list(unknown))])} of study "
            f"{member.name!r} has {name} {some_of(unknown.values())}, whose effect the fit does "
            f"not know. It knows {some_of(levels, 6)}. Check the spelling, or leave those samples "
            "out."
        )
    return trait
