"""`project`, `predict` and `log_likelihood`: new samples at a fit's point estimates."""

from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.likelihood import Conditional
from blast_dask.blast.questions.blocks import bounded
from blast_dask.blast.questions.new_samples import NewSamples, unpack
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.errors import BlastError, require_positive
from blast_dask.linalg.dense import Array
from blast_dask.store.fits import as_fit, gene_positions
from blast_dask.store.location import StorageOptions, StoreLike

_LARGEST_EAGER_BYTES = 64 * 2**20
_PREDICTED_BLOCK_VALUES = 2**20


def project(
    fit: "xr.DataTree | StoreLike",
    data: Any,
    study: str | None,
    *,
    standardize: str = "training",
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Return the factor scores of new samples: their expected values, given the observed genes.

    Parameters
    ----------
    fit : fit tree or store
    data : array, DataFrame, DataArray, or studies tree or store
        Samples by genes, on the scale of the training data; ``prepare(..., like=fit)`` gets raw
        data there. Labelled genes may come in any order, and those that the fit lacks are
        ignored. An absent gene or a NaN counts as not observed. Of several studies, the one named
        by `study` is taken. If the fit has covariates, the samples need them as metadata.
    study : str or None
        The study that the samples belong to. With None it is one that the fit never saw, and gets
        the shared factors, the pooled noise, and the training studies' average centre and scale.
    standardize : {"training", "own"}
        Whose centre and scale to use, where the fit used any. "own" removes a batch's shift, and
        needs enough samples to estimate it.
    storage_options : mapping, optional
        Passed to fsspec for each of `fit` and `data` that is a URL.

    Returns
    -------
    xarray.Dataset
        ``shared_scores (obs, shared_factor)`` and ``specific_scores (obs, specific_factor)``,
        with the samples' metadata. It is lazy if the data are, or if it is large.

    See Also
    --------
    predict, log_likelihood, evaluate
    """
    fit = as_fit(fit, storage_options)
    new = NewSamples(fit, data, study, standardize, storage_options)
    known = new.positions >= 0
    scores = da.blockwise(
        attrgetter("mean"),
        "ik",
        new.given(known),
        "i",
        new_axes={"k": new.rank},
        meta=np.empty((0, 0)),
    )
    factors = {
        "shared_factor": fit["estimates/shared_factor"].to_numpy(),
        "specific_factor": np.arange(new.rank - new.shared_rank),
    }
    variables = {
        "shared_scores": (("obs", "shared_factor"), scores[:, : new.shared_rank]),
        "specific_scores": (("obs", "specific_factor"), scores[:, new.shared_rank :]),
    }
    return _finished(xr.Dataset(variables, new.coords | factors), new, known)


def predict(
    fit: "xr.DataTree | StoreLike",
    data: Any,
    study: str | None,
    genes: Any,
    *,
    level: float = 0.95,
    standardize: str = "training",
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Predict some genes of new samples from their other genes.

    Parameters
    ----------
    fit, data, study, standardize, storage_options
        As for `project`.
    genes : label or sequence of labels
        The genes to predict. If `data` has them their values are not used, except for their
        centre and scale under ``standardize="own"``. A gene that the study never measured is NaN.
    level : float
        The probability of the predictive interval, which includes the gene's noise. It is wider
        for a sample whose other genes the model fits worse than it should.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``lower`` and ``upper`` over ``(obs, gene)``, in the units of `data`. It is
        lazy if the data are, or if it is large.
    """
    fit, level = as_fit(fit, storage_options), require_positive("level", level, below=1)
    targets = gene_positions(fit, genes)
    new = NewSamples(fit, data, study, standardize, storage_options)
    known = (new.positions >= 0) & ~np.isin(new.positions, targets)
    if not known.any():
        raise BlastError(
            f"Study {new.member.name!r} has no gene of the fit besides those to predict, so there "
            "is nothing to predict them from. Name fewer genes."
        )
    given = new.given(known)
    most = _PREDICTED_BLOCK_VALUES // max(*given.chunks[0], new.rank + 2)
    table = new.table_of(targets, bounded([len(targets)], most))
    stacked = da.blockwise(
        *(_intervals, "vij", given, "i", table, "jk", level, None),
        new_axes={"v": 3},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )
    names = ("estimate", "lower", "upper")
    variables = {
        name: (("obs", "gene"), new.shifted(stacked[index], targets, 1))
        for index, name in enumerate(names)
    }
    coords = new.coords | {"gene": fit["gene"].to_numpy()[targets]}
    return _finished(xr.Dataset(variables, coords, {"level": float(level)}), new, known)


def log_likelihood(
    fit: "xr.DataTree | StoreLike",
    data: Any,
    study: str | None,
    *,
    standardize: str = "training",
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Return the Gaussian log density of each new sample's observed genes, at the estimates.

    Parameters
    ----------
    fit, data, study, standardize, storage_options
        As for `project`.

    Returns
    -------
    xarray.DataArray
        Over ``obs``; lazy if the data are. It is a density in the units of `data`, so fits with
        and without `scale` can be compared. Samples with different genes observed cannot.
    """
    new = NewSamples(as_fit(fit, storage_options), data, study, standardize, storage_options)
    known = new.positions >= 0
    result = xr.DataArray(log_densities(new.given(known)), new.coords, "obs", "log_likelihood")
    return _finished(result, new, known)


def log_densities(given: da.Array) -> da.Array:
    """Return the log-likelihoods in what `NewSamples.given` returns."""
    return da.blockwise(attrgetter("log_likelihood"), "i", given, "i", meta=np.empty(0))


def _finished(result: Any, new: NewSamples, used: Array) -> Any:
    result.attrs["genes_used"] = int(used.sum())
    return result.compute() if new.in_memory and result.nbytes <= _LARGEST_EAGER_BYTES else result


def _intervals(given: Conditional, table: Array, level: float) -> Array:
    center, loadings, noise = unpack(table)
    with single_threaded_blas():
        mean, reach = given.intervals(loadings, noise, level)
    estimate = center + mean
    return np.stack([estimate, estimate - reach, estimate + reach])
