"""What the factors mean: a rotation, and their top genes."""

from operator import matmul
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.blast.posterior.sample import sample
from blast_dask.errors import BlastError, require_count, require_positive
from blast_dask.linalg.varimax import varimax
from blast_dask.store.fits import as_fit, require_study
from blast_dask.store.location import StoreLike


def rotate(fit: "xr.DataTree | StoreLike") -> xr.DataTree:
    """Rotate the shared factors, and each study's own, by varimax.

    Loadings, scores, draws and statistics rotate alike, so no covariance changes. Factors come by
    falling variance, each with its largest loading positive.

    Parameters
    ----------
    fit : fit, or its store

    Returns
    -------
    xarray.DataTree
        A fit, lazy if `fit` is. The store is not changed.
    """
    tree = as_fit(fit)
    shared = _varimax(tree["estimates/shared_loadings"].to_numpy())
    own = {
        name: _varimax(node["specific_loadings"].to_numpy())
        for name, node in tree["estimates"].children.items()
    }
    groups = {}
    for node in tree.subtree:
        group = node.to_dataset(inherit=False)
        for name, array in list(group.data_vars.items()):
            for dim in {"shared_factor", "specific_factor"}.intersection(array.dims):
                rotation = shared if dim == "shared_factor" else own[str(node.name)]
                group[name] = _rotated(array.variable, dim, rotation)
        groups[node.path] = group
    rotated = xr.DataTree.from_dict(groups)
    rotated.attrs = tree.attrs | {"rotation": "varimax"}
    return rotated


def _varimax(loadings: Any) -> Any:
    """Return the rotation for the genes that were measured."""
    return varimax(loadings[~np.isnan(loadings).any(axis=1)])


def _rotated(variable: xr.Variable, dim: str, rotation: Any) -> xr.Variable:
    if not variable.size:
        return variable
    last, matrix = variable.transpose(..., dim), rotation.astype(variable.dtype)
    if last.chunks:
        data = last.data.rechunk({last.ndim - 1: -1}).map_blocks(matmul, matrix, dtype=last.dtype)
    else:
        data = last.data @ matrix
    return xr.Variable(last.dims, data, last.attrs).transpose(*variable.dims)


def top_genes(
    fit: "xr.DataTree | StoreLike",
    factor: int = 0,
    *,
    study: str | None = None,
    count: int = 20,
    level: float = 0.95,
) -> xr.Dataset:
    """The genes with the largest absolute loadings on a factor, with intervals.

    The intervals take the factor's direction as given. A fit with under 200 draws gets 1,000
    new ones for these genes.

    Parameters
    ----------
    fit : fit, or its store
    factor : int
        Counted from 0.
    study : str, optional
        Use this study's specific factors, not the shared ones.
    count : int
        The number of genes.
    level : float
        The probability of each equal-tailed interval.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``lower`` and ``upper`` over gene, the largest first.
    """
    tree, level = as_fit(fit), require_positive("level", level, below=1)
    if study is not None:
        require_study(tree, study)
    path = "shared_loadings" if study is None else f"{study}/specific_loadings"
    loadings: Any = tree[f"estimates/{path}"]
    dim, rank = loadings.dims[1], loadings.shape[1]
    if require_count("factor", factor) >= rank:
        raise BlastError(
            f"There is no {dim} {factor}: the rank is {rank}, and factors count from 0. "
            "Choose another factor or study."
        )
    values = loadings[:, factor].to_numpy()
    top = np.argsort(-np.abs(values), kind="stable")[: require_count("count", count, 1)]
    top = top[~np.isnan(values[top])]
    genes = tree["gene"].to_numpy()[top]
    if "posterior" not in tree.children or tree["posterior"].sizes["draw"] < 200:
        tree = sample(tree, genes=list(genes), draws=1000, progress=False)
    draws = tree[f"posterior/{path}"].isel({dim: factor}).sel(gene=genes).to_numpy()
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    columns = {"estimate": values[top], "lower": lower, "upper": upper}
    return xr.Dataset({k: ("gene", v) for k, v in columns.items()}, {"gene": genes})
