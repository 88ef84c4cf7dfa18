"""The model of a finished fit."""

from dataclasses import fields

import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.conjugate import Design
from blast_dask.blast.posterior.complete import CompleteModel
from blast_dask.blast.posterior.gene_blocks import Model
from blast_dask.blast.posterior.with_gaps import GapModel
from blast_dask.blast.settings import FitSettings
from blast_dask.errors import BlastError
from blast_dask.statistics.observed import Regressors
from blast_dask.store.fits import effective_sizes, has_gaps


def model_of(fit: xr.DataTree) -> Model:
    return gap_model_of(fit) if has_gaps(fit) else CompleteModel(*_description(fit))


def gap_model_of(fit: xr.DataTree) -> GapModel:
    """This suits a fit without gaps too."""
    names = fit.attrs["studies"]
    scattered = ["gap_bits" in fit["statistics"].children[name].data_vars for name in names]
    return GapModel(*_description(fit), [regressors_in(fit, name) for name in names], scattered)


def regressors_in(fit: xr.DataTree, study: str) -> Regressors:
    node = fit["estimates"].children[study]
    scores = np.hstack([node["shared_scores"], node["specific_scores"]])
    values = fit["statistics"].children[study].data_vars.get("covariate_values")
    covariates = None if values is None else values.to_numpy()
    return Regressors.of(scores, covariates, fit.attrs["settings"]["center"])


def _description(fit: xr.DataTree) -> tuple[list[str], FitSettings, Design]:
    names, keywords = fit.attrs["studies"], fit.attrs["settings"]
    settings = FitSettings(**{field.name: keywords[field.name] for field in fields(FitSettings)})
    nodes = [fit["estimates"].children[name] for name in names]
    scores = [node["shared_scores"].to_numpy() for node in nodes]
    design = Design(
        list(effective_sizes(fit).values()),
        [each.T @ each for each in scores],
        [node.sizes["specific_factor"] for node in nodes],
        settings.center,
        settings.reweights,
    )
    total = sum(map(np.trace, design.score_grams))
    if abs(total - design.samples * design.shared_rank) > 1e-3 * design.samples:
        raise BlastError("This fit has lost some of its samples. Use the fit as it was made.")
    return names, settings, design
