"""The checks before the correlations of two studies are compared."""

import pandas as pd
import xarray as xr

from blast_dask.blast.mathematics.misfit_entries import Differences
from blast_dask.blast.questions.parts import study_designs
from blast_dask.errors import BlastError, require_choice, require_positive, some_of
from blast_dask.store.fits import has_sketches, require_study
from blast_dask.studies.traits import DONOR_NAMES, unit_columns

# With more samples than this for each donor, a test of independent samples errs too often.
_MOST_SAMPLES_OF_A_DONOR = 1.1


def checked_differences(
    fit: xr.DataTree,
    part: str,
    study: str | None,
    versus: str,
    level: float,
    interval: str | None,
    misfit: bool,
) -> Differences:
    """Return the comparison that these arguments of `correlation` ask for."""
    require_choice("part", part, ("shared", "specific", "total"))
    if part == "specific" or not misfit or interval not in ("auto", "analytic", None):
        raise BlastError(
            "versus compares the total correlations that two studies' samples show, and uses "
            "neither the model nor its draws. Leave out part, misfit and interval."
        )
    if not has_sketches(fit):
        raise BlastError(
            "This fit is from an earlier release, and does not hold each study's own "
            "correlations. Make it again to use versus."
        )
    versus = require_study(fit, versus)
    others = [name for name in fit.attrs["studies"] if name != versus]
    study = others[0] if study is None and len(others) == 1 else study
    if study is None or str(study) == versus:
        raise BlastError(
            f"Name the study to compare with {versus!r} as study=. The fit's others are: "
            f"{some_of(others, 6) or 'none'}."
        )
    study = require_study(fit, study)
    if interval is not None and (cause := _dependence(fit, study) or _dependence(fit, versus)):
        raise BlastError(
            f"{cause}, which are not independent, so a test of pairs would find differences where "
            "there are none. Pass interval=None for the differences alone. To test them, use "
            "compare, which keeps each donor whole, or fit the result of pseudobulk."
        )
    designs = study_designs(fit)
    return Differences(designs[study], designs[versus], require_positive("level", level, below=1))


def _dependence(fit: xr.DataTree, study: str) -> str | None:
    """Return why the samples of a study are not independent, if that can be seen."""
    if fit.attrs.get("studies_settings", {}).get("cells"):
        return f"Study {study!r} consists of cells"
    node = fit["estimates"].children[study]
    columns = [str(name) for name, values in node.coords.items() if values.dims == ("obs",)]
    for name in unit_columns(columns, DONOR_NAMES):
        donors = pd.Series(node[name].to_numpy()).replace("", None).dropna()
        if len(donors) > _MOST_SAMPLES_OF_A_DONOR * donors.nunique():
            return f"Study {study!r} has several samples for each {name!r}"
    return None
