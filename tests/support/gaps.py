"""Studies with gaps and covariates, and their fit written the plain way, one gene at a time."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from blast_dask.engine.sweeps import slab_sizes
from blast_dask.store import absent_genes, layout
from support.fits import by_study, small_studies

RANKS = {"shared_rank": 3, "specific_ranks": [2, 1, 2]}
COVARIATES = ["age", "site"]


def use_small_slabs(monkeypatch):
    """Several slabs, of a length that is no multiple of 8."""
    for module in (absent_genes, layout, slab_sizes):
        monkeypatch.setattr(module, "panel_length", lambda length, *_: min(length, 149))


def gappy_studies(samples, genes, *, absent=0.15, scattered=(0.15, 0, 0.3), effect=0.0, seed=1):
    """DataArrays a, b and c with NaN, means far from 0, and the metadata age and site."""
    random, studies = np.random.default_rng(seed), {}
    lacks = random.random((3, genes)) < absent
    lacks[0, lacks.all(0)] = False
    arrays = small_studies(samples, genes, seed=seed)
    for name, y, lacking, share in zip("abc", arrays, lacks, scattered, strict=True):
        age, site = random.normal(60, 10, len(y)), random.choice(["x", "y", "z"], len(y))
        columns = np.c_[(age - 60) / 10, site == "y", site == "z"]
        y = y + effect * columns @ random.normal(size=(3, genes)) + random.normal(8, 1, genes)
        y[random.random(y.shape) < share] = np.nan
        y[:, lacking] = np.nan
        coords = {
            "obs": [f"{name}{i}" for i in range(len(y))],
            "gene": [f"g{j}" for j in range(genes)],
            "age": ("obs", age),
            "site": ("obs", site),
        }
        studies[name] = xr.DataArray(y.astype("f4"), coords, ("obs", "gene"))
    return studies


def fixed_columns(study, covariates, center=True):
    """The intercept, and the covariates about their means."""
    table = pd.DataFrame({name: study[name].to_numpy() for name in covariates})
    ones = np.ones((len(study), int(center)))
    if not covariates:
        return ones
    columns = pd.get_dummies(table, drop_first=True).to_numpy(float)
    return np.hstack([ones, columns - columns.mean(0)])


def cleaned(studies, covariates=()):
    """The common genes, less their covariates, and with their means in their gaps."""
    common = np.all([study.notnull().any("obs") for study in studies.values()], axis=0)
    arrays = []
    for study in studies.values():
        arrays.append(study.to_numpy().astype(float)[:, common])
        x = fixed_columns(study, covariates)
        for y in arrays[-1].T:
            seen = ~np.isnan(y)
            slopes = np.linalg.lstsq(x[seen], y[seen])[0]
            y[:] = slopes[0] + np.where(seen, y - x @ slopes, 0)
    return arrays


def gene_by_gene(fit, studies, gene, covariates=(), weights=(1, 1, 1), learnt=False):
    """One gene's regression on the matrix D of all studies, given a fit's scores and prior.

    Its columns are the shared scores, and then each study's specific scores and fixed columns.
    The prior is `learnt` from the common genes' loadings for a reconstruction.
    """
    prior, settings = fit.attrs["prior"], fit.attrs["settings"]
    shared, specific = by_study(fit, "shared_scores"), by_study(fit, "specific_scores")
    ys, own, precisions, specific_columns = [], [], [prior["shared_precision"]] * 3, []
    for s, study in enumerate(studies.values()):
        y, x = study.to_numpy()[:, gene].astype(float), fixed_columns(study, covariates)
        if settings["scale"] and (seen := ~np.isnan(y)).any():
            y = y / np.sqrt(np.linalg.lstsq(x[seen], y[seen])[1] / (seen.sum() - x.shape[1]))
        x = x[:, : x.shape[1] * settings["center"]]
        rank = specific[s].shape[1]
        specific_columns.append(len(precisions) + np.arange(rank))
        precisions += [prior["specific_precisions"][s] * weights[s]] * rank + [0] * x.shape[1]
        ys.append(y)
        own.append(np.hstack([specific[s], x]))
    whole = np.hstack([np.vstack(shared), scipy.linalg.block_diag(*own)])
    y, origin = np.concatenate(ys), np.repeat(range(3), [len(each) for each in ys])
    seen = ~np.isnan(y)
    root = np.sqrt(np.array(weights, float))[origin][seen]
    d, y = whole[seen] * root[:, None], y[seen] * root
    penalty = np.diag(precisions)
    if learnt:
        common = np.all(by_study(fit, "measured"), axis=0)
        loadings = [
            fit["estimates/shared_loadings"].to_numpy(),
            *by_study(fit, "specific_loadings"),
        ]
        noise = fit["estimates/noise_variance"].to_numpy()[common].mean()
        for each, columns in zip(loadings, [np.arange(3), *specific_columns], strict=True):
            at = np.ix_(columns, columns)
            spread = each[common].T @ each[common] / noise + 20 * np.linalg.inv(penalty[at])
            penalty[at] = np.linalg.inv(spread / (common.sum() + 20))
    inverse = np.linalg.pinv(d.T @ d + penalty)
    mean, flat = inverse @ d.T @ y, d[:, np.array(precisions) == 0]
    return SimpleNamespace(
        has=[seen[origin == s].any() for s in range(3)],
        rows=[whole[origin == s] for s in range(3)],
        mean=mean,
        inverse=inverse,
        specific_columns=specific_columns,
        penalised_squares=y @ y - mean @ d.T @ y,
        residuals=[((y - d @ mean) / root)[origin[seen] == s] for s in range(3)],
        least_squares=np.sum((y - d @ np.linalg.lstsq(d, y)[0]) ** 2),
        size=len(y) - (np.linalg.matrix_rank(flat) - len(set(origin[seen]))) * settings["center"],
        dof=len(y) - np.linalg.matrix_rank(d),
    )
