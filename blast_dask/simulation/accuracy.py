"""The paper's measures of error, computed without gene-by-gene matrices."""

import dask
import numpy as np
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.linalg.dense import Array


def errors_against(truth: xr.DataTree, fit: xr.DataTree) -> dict[str, float]:
    """Relative errors of the covariances, and Procrustes errors of the scores."""
    estimates = fit["estimates"]
    if set(estimates.children) != set(truth.children) or not np.array_equal(
        fit["gene"], truth["gene"]
    ):
        raise BlastError("This fit has other studies or genes. Pass a fit of the whole simulation.")
    pairs = [(estimates.children[name], true) for name, true in truth.children.items()]
    errors = {
        "shared_covariance": [
            _covariance_error(estimates["shared_loadings"], truth["shared_loadings"])
        ],
        "specific_covariance": [
            _covariance_error(found["specific_loadings"], true["specific_loadings"])
            for found, true in pairs
        ],
    }
    for name in ("shared_scores", "specific_scores"):
        errors[name] = [
            _score_error(found[name].to_numpy(), true[name].to_numpy()) for found, true in pairs
        ]
    return {name: float(np.mean(values)) for name, values in errors.items()}


def _covariance_error(found: xr.DataArray | xr.DataTree, true: xr.DataArray | xr.DataTree) -> float:
    a, b = dask.compute(found.data, true.data)
    scale = np.sum((b.T @ b) ** 2)
    squared = max(0, np.sum((a.T @ a) ** 2) + scale - 2 * np.sum((a.T @ b) ** 2))
    return float(np.sqrt(squared / scale)) if scale else (np.inf if squared else 0.0)


def _score_error(found: Array, true: Array) -> float:
    """Compare scores after the best rotation, and a missing or extra factor with zeros."""
    overlap = np.linalg.svd(found.T @ true, compute_uv=False).sum()
    squared = max(0, np.sum(found**2) + np.sum(true**2) - 2 * overlap)
    return float(np.sqrt(squared / (true.size or found.size or 1)))
