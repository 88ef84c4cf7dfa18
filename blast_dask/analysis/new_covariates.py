"""What their own covariates add to the expected values of new samples."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.source import text_labels
from blast_dask.model.covariates import Term
from blast_dask.model.linalg import Matrix
from blast_dask.studies.covariates import metadata_column, stored_name, term_values
from blast_dask.studies.study import Study


@dataclass(frozen=True)
class Offsets:
    """Samples by columns, and the fit's genes by the same. Their product adds to the centres."""

    columns: Matrix
    effects: Matrix

    @classmethod
    def of(cls, fit: xr.DataTree, member: Study, weights: dict[str, Matrix]) -> "Offsets | None":
        """The mean of the effects in these training studies, with a weight for each gene.

        Studies differ in their baselines. So every level gets a column, whose effect is its
        distance from the study's mean, and is 0 in a study that lacks the level.
        """
        effects: dict[Term, Matrix] = defaultdict(lambda: np.zeros(fit.sizes["gene"]))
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
        terms = list(effects)
        columns = {name: _column(member, name, terms) for name, _ in terms}
        values = np.column_stack([np.ones(len(member.obs)), term_values(terms, columns)])
        return cls(values, np.column_stack([constant, *effects.values()]))


def _column(member: Study, name: str, terms: list[Term]) -> Matrix:
    if stored_name(member, name) is None:
        raise BlastError(
            f"The fit adjusted for {name!r}, and the new samples of study {member.name!r} do not "
            "have it. Pass a DataArray with that coordinate, or attach a sample sheet with "
            "prepare(data, None, like=fit, samples=table)."
        )
    values = metadata_column(member, name, "covariate")
    levels = [term.level for term in terms if term.name == name]
    if None in levels:
        if values.dtype.kind != "f":
            raise BlastError(
                f"The fit took {name!r} as a number, and study {member.name!r} has it as text "
                f"({some_of(values)}). Store it as numbers."
            )
        return values
    values = text_labels(values.tolist())
    if (unknown := ~np.isin(values, levels)).any():  # type: ignore[arg-type]
        raise BlastError(
            f"Sample {some_of(member.obs[unknown])} of study {member.name!r} has {name} "
            f"{some_of(dict.fromkeys(values[unknown]))}, whose effect the fit does not know. It "
            f"knows {some_of(levels, 6)}. Check the spelling, or leave those samples out."
        )
    return values
