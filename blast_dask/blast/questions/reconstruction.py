"""`reconstruct`: a study's denoised values, and predictions of what it did not measure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.mathematics.reconstruction import (
    GeneCurves,
    Reconstruction,
    StudyEstimates,
    Transfer,
    learnt_precisions,
)
from blast_dask.blast.posterior.gene_blocks import Block, over_variables
from blast_dask.blast.posterior.reopening import gap_model_of
from blast_dask.blast.posterior.with_gaps import GapModel
from blast_dask.blast.questions.blocks import bounded, gene_index, read_genes, views
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.errors import require_positive
from blast_dask.linalg.dense import Array
from blast_dask.store.fits import as_fit, has_gaps, require_study
from blast_dask.store.location import StorageOptions, StoreLike

_BLOCK_VALUES = 2**20
_FEWEST_TO_LEARN_FROM, _ENOUGH_TO_LEARN_FROM = 5, 4096


def reconstruct(
    fit: "xr.DataTree | StoreLike",
    study: str,
    genes: Any = None,
    *,
    level: float = 0.95,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """The values that a fit expects for a study's own samples, whether measured or not.

    For a measured value this is the value without its noise. A gene that the study lacks is
    predicted from the shared factors, and its level is guessed from a study that has it.

    Parameters
    ----------
    fit : fit, or its store
    study : str
        One of the fit's studies. For new samples, use `predict`.
    genes : str or sequence of str, optional
        By default, all genes.
    level : float
        The probability that a measurement, with its noise, falls within the interval.
    storage_options : mapping, optional
        Passed to fsspec when `fit` is a URL.

    Returns
    -------
    xarray.Dataset
        Lazy ``estimate``, ``lower`` and ``upper`` over (obs, gene), in the units of the data and
        with the effects of any covariates. The data are not read.

    Examples
    --------
    >>> filled = studies["a/expression"].fillna(reconstruct(fit, "a")["estimate"])  # doctest: +SKIP
    """
    tree, level = as_fit(fit, storage_options), require_positive("level", level, below=1)
    name, index, model = require_study(tree, study), gene_index(tree, genes), gap_model_of(tree)
    number, prior = list(model.names).index(name), Prior(**tree.attrs["prior"])
    regressors, paths = model.regressors[number], _paths(model, "covariates" in tree.attrs)
    plan = Reconstruction(number, regressors, prior, model.settings.per_study)
    if has_gaps(tree):
        plan = _learnt(plan, tree, model, paths)
    curves = over_variables(
        _curves, (model, plan), read_genes(tree, paths, index), model.genes_at_a_time()
    )
    samples, width = regressors.columns.shape
    lengths = bounded([samples], _BLOCK_VALUES // max(*curves.chunks[0], width**2))
    blocks = views(regressors.columns, (lengths, (width,))), "ik", curves, "j"
    options: dict[str, Any] = {"concatenate": True, "meta": np.empty((0, 0))}
    estimate = da.blockwise(_estimate, "ij", *blocks, **options)
    reach = da.blockwise(_reach, "ij", *blocks, level, None, **options)
    variables = {"estimate": estimate, "lower": estimate - reach, "upper": estimate + reach}
    obs = tree["estimates"].children[name]["obs"].coords
    coords = {f"{k}_" if k in variables else k: each.variable for k, each in obs.items()}
    return xr.Dataset(
        {key: (("obs", "gene"), values) for key, values in variables.items()},
        coords | {"gene": tree["gene"].to_numpy()[index]},
        {"study": name, "level": level},
    )


def _paths(model: GapModel, has_covariates: bool) -> list[str]:
    own = ["specific_loadings", "noise_variance", "center", "scale"]
    own += ["covariate_effects"] if has_covariates else []
    overall = ["estimates/shared_loadings", "estimates/noise_variance"]
    return [*model.statistics_paths(), *model.paths(*overall, *(f"estimates/*/{v}" for v in own))]


def _estimates(names: Sequence[str], block: Block) -> list[StudyEstimates]:
    no_effects = np.zeros((len(block["estimates/noise_variance"]), 0))
    return [
        StudyEstimates(
            specific=block[f"estimates/{name}/specific_loadings"],
            noise=block[f"estimates/{name}/noise_variance"],
            center=block[f"estimates/{name}/center"],
            scale=block[f"estimates/{name}/scale"],
            effects=block.get(f"estimates/{name}/covariate_effects", no_effects),
            missing=block.get(f"statistics/{name}/gap_bits"),
        )
        for name in names
    ]


def _learnt(
    plan: Reconstruction, fit: xr.DataTree, model: GapModel, paths: list[str]
) -> Reconstruction:
    """The common genes tell of the others, unless the fit was cut to too few."""
    (measured,) = dask.compute([fit[path].data for path in model.paths("estimates/*/measured")])
    common = np.flatnonzero(np.all(measured, axis=0))
    if len(common) < _FEWEST_TO_LEARN_FROM:
        return plan
    chosen = common[:: max(1, len(common) // _ENOUGH_TO_LEARN_FROM)]
    estimates = [path for path in paths if path.startswith("estimates/")]
    (block,) = dask.compute(read_genes(fit, estimates, chosen))
    shared, noise = block["estimates/shared_loadings"], block["estimates/noise_variance"]
    studies = _estimates(model.names, block)
    return replace(
        plan,
        precisions=learnt_precisions(plan.prior, shared, noise, studies),
        transfer=Transfer.of(studies, plan.study, plan.regressors, noise),
    )


def _curves(common: tuple[GapModel, Reconstruction], block: Block) -> GeneCurves:
    model, plan = common
    shared, noise = block["estimates/shared_loadings"], block["estimates/noise_variance"]
    return plan.curves(model.equations(block), shared, noise, _estimates(model.names, block))


def _estimate(rows: Array, curves: GeneCurves) -> Array:
    with single_threaded_blas():
        return curves.estimate(rows)


def _reach(rows: Array, curves: GeneCurves, level: float) -> Array:
    with single_threaded_blas():
        return curves.reach(rows, level)
