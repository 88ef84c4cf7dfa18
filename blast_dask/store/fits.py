"""The fit store: each variable declared once, and the function that opens a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, some_of
from blast_dask.store.formats import FIT, check_kind, read_finished
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.schema import Schema, Variable

_SHARED, _SPECIFIC = ("gene", "shared_factor"), ("gene", "specific_factor")
_DRAWS = ("chain", "draw")

VARIABLES = {
    "estimates/shared_loadings": Variable(_SHARED, "loadings of the shared factors"),
    "estimates/noise_variance": Variable(("gene",), "noise variance over all studies"),
    "estimates/*/specific_loadings": Variable(_SPECIFIC, "loadings of the study's own factors"),
    "estimates/*/shared_scores": Variable(("obs", "shared_factor"), "shared factor scores"),
    "estimates/*/specific_scores": Variable(("obs", "specific_factor"), "specific factor scores"),
    "estimates/*/center": Variable(("gene",), "what was subtracted from the data"),
    "estimates/*/scale": Variable(("gene",), "what the data were then divided by"),
    "estimates/*/noise_variance": Variable(("gene",), "noise variance in this study"),
    "posterior/shared_loadings": Variable((*_DRAWS, *_SHARED), "draws of the shared loadings"),
    "posterior/noise_variance": Variable((*_DRAWS, "gene"), "draws of the noise over all studies"),
    "posterior/*/specific_loadings": Variable((*_DRAWS, *_SPECIFIC), "draws of specific loadings"),
    "posterior/*/noise_variance": Variable(
        (*_DRAWS, "gene"), "draws of the study's noise variance"
    ),
    "diagnostics/jic": Variable(("study", "rank"), "JIC; NaN at ranks that were not searched"),
    "diagnostics/projector_spectrum": Variable(("component",), "eigenvalues of the mean projector"),
    "diagnostics/solver_change": Variable(("sweep",), "relative change of the fit in each sweep"),
    "diagnostics/solver_converged": Variable((), "whether the solver met its tolerance"),
    "diagnostics/shared_inflation": Variable((), "variance inflation of the shared loadings"),
    "diagnostics/specific_inflation": Variable(("study",), "inflation of the specific loadings"),
    "diagnostics/tail_weights": Variable(("study", "tail_term"), "what heavy tails add to errors"),
    "diagnostics/misfit_priors": Variable(
        ("study", "misfit_step", "misfit_parameter"), "priors on the misfit in each study"
    ),
    "diagnostics/shared_misfit_prior": Variable(("misfit_parameter",), "the same for all studies"),
    "statistics/gene_index": Variable(("gene",), "position that picks the gene's random numbers"),
    "statistics/whitening": Variable(("gene",), "what the gene was divided by to find the scores"),
    "statistics/residual_variance": Variable(("gene",), "mean square left by the factors"),
    "statistics/*/sum_squares": Variable(("gene",), "sum of squares, after centring and scaling"),
    "statistics/*/shared_products": Variable(_SHARED, "the data times the shared scores"),
    "statistics/*/specific_products": Variable(_SPECIFIC, "the data times the specific scores"),
    "statistics/*/sketch": Variable(("gene", "sketch_column"), "root of the sample correlations"),
    "statistics/*/kurtosis": Variable(("gene",), "mean fourth power, for a mean square of 1"),
    "statistics/*/residual_variance": Variable(("gene",), "mean square left in this study"),
    "statistics/*/noise_correction": Variable(("gene",), "the joint calibration's factor on noise"),
}

_EFFECTS = ("gene", "covariate")

# Only in fits with gaps or covariates. In any other, sample metadata may have these names.
VERSION_2_VARIABLES = {
    "estimates/*/measured": Variable(("gene",), "whether the study has a value of the gene"),
    "estimates/*/covariate_effects": Variable(_EFFECTS, "least-squares effects of the covariates"),
    "estimates/*/covariate_errors": Variable(_EFFECTS, "standard errors of those effects"),
    "statistics/shared_error": Variable(("gene",), "variance of a shared loading given scores"),
    "statistics/*/specific_error": Variable(("gene",), "the same for a specific loading"),
    "statistics/*/value_count": Variable(("gene",), "number of samples that have a value"),
    "statistics/*/gap_bits": Variable(("gene", "obs_byte"), "missing values, as packed bits"),
    "statistics/*/covariate_values": Variable(("obs", "covariate"), "the covariates, as numbers"),
}

FIT_SCHEMA = Schema(FIT, VARIABLES)
FIT_SCHEMA_2 = Schema(FIT, VARIABLES | VERSION_2_VARIABLES)


def schema_of(attrs: Mapping[Any, Any]) -> Schema:
    return FIT_SCHEMA_2 if "gaps" in attrs or "covariates" in attrs else FIT_SCHEMA


def has_gaps(fit: xr.DataTree) -> bool:
    return "gaps" in fit.attrs


def has_sketches(fit: xr.DataTree) -> bool:
    """Return whether a fit can allow for misfit, as one of an earlier release cannot."""
    return "diagnostics" in fit.children and "misfit_priors" in fit["diagnostics"].data_vars


def effective_sizes(fit: xr.DataTree) -> dict[str, int]:
    """Each study's number of samples, less one for each column of covariates."""
    sizes = {name: fit["estimates"].children[name].sizes for name in fit.attrs["studies"]}
    return {name: each["obs"] - each.get("covariate", 0) for name, each in sizes.items()}


def open_fit(
    store: "StoreLike | Location", *, storage_options: StorageOptions = None
) -> xr.DataTree:
    """Open a fit lazily.

    Parameters
    ----------
    store : path, URL or Zarr store
        What `fit` or `sample` wrote.
    storage_options : mapping, optional
        Passed to fsspec when `store` is a URL.

    Returns
    -------
    xarray.DataTree
        The groups ``estimates``, ``diagnostics``, ``statistics`` and, if there are draws,
        ``posterior``. ``attrs["studies"]`` lists the studies in order.

    Raises
    ------
    StoreError
        If the store is absent, unfinished or of a newer format. A lost or damaged chunk
        raises when it is read.
    """
    location = Location.of(store, storage_options)
    attrs = read_finished(location, FIT)
    return _completed(schema_of(attrs).open(location, attrs))


def _completed(fit: xr.DataTree) -> xr.DataTree:
    """Add, lazily, what a fit of an earlier release lacks. Only its sketches cannot be made."""
    if "posterior" in fit.children and "noise_variance" not in fit["posterior"].data_vars:
        total: Any = 0
        weighted: Any = 0
        for name, size in effective_sizes(fit).items():
            count = fit["statistics"][name]["value_count"].variable if has_gaps(fit) else size
            weighted += fit["posterior"][name]["noise_variance"].variable.fillna(0) * count
            total += count
        noise = (weighted.where(weighted > 0) / np.maximum(total, 1)).astype(np.float32)
        noise.attrs = {"description": VARIABLES["posterior/noise_variance"].meaning}
        fit["posterior/noise_variance"] = noise
    return fit


def as_fit(fit: "xr.DataTree | StoreLike", storage_options: StorageOptions = None) -> xr.DataTree:
    """Accept a fit or its store, and refuse anything else."""
    if isinstance(fit, xr.Dataset | xr.DataArray):
        raise BlastError("This is only part of a fit. Pass the whole tree that fit returned.")
    if not isinstance(fit, xr.DataTree):
        return open_fit(fit, storage_options=storage_options)
    check_kind("This tree", fit.attrs, FIT)
    if "estimates" not in fit.children:
        raise BlastError("This fit has no estimates. Open its store with open_fit to learn why.")
    return fit


def require_study(fit: xr.DataTree, study: object, alternative: str = "") -> str:
    """The name of one of a fit's studies. `alternative` extends the remedy for an unknown one."""
    names = fit.attrs["studies"]
    if str(study) not in names:
        raise BlastError(
            f"The fit has no study {study!r}. Use one of {some_of(names, 6)}{alternative}."
        )
    return str(study)


def gene_positions(fit: xr.DataTree, genes: Any) -> Any:
    """Where these genes, or this one, stand in a fit."""
    labels = [str(gene) for gene in np.atleast_1d(np.asarray(genes, object))]
    positions = pd.Index(fit["gene"].values).get_indexer(labels)
    if unknown := [label for label, at in zip(labels, positions, strict=True) if at < 0]:
        wanted = {label.casefold() for label in unknown}
        if near := [gene for gene in fit["gene"].to_numpy() if gene.casefold() in wanted]:
            raise BlastError(
                f"The fit has no gene {some_of(unknown)}, but has {some_of(near)}. Mind the case."
            )
        raise BlastError(
            f"The fit has no gene {some_of(unknown)}. Its genes look like "
            f"{some_of(fit['gene'].to_numpy())}; check the spelling, and that prepare kept them."
        )
    if not labels or len(set(labels)) < len(labels):
        raise BlastError("The list of genes is empty or has repeats. Name each gene once.")
    return positions
