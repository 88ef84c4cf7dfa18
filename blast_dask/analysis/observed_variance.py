"""How much of a study's own sum of squares its fitted factors remove, from the statistics."""

from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.analysis.blocks import over_variables, read_genes
from blast_dask.model.linalg import Matrix
from blast_dask.model.observed import Regressors, among_all, genes_at_a_time, times
from blast_dask.posterior.gene_blocks import equations_in, regressors_in

_TOTALS = ("total", "shared", "specific", "both")


def removed_squares(fit: xr.DataTree, study: str) -> xr.Dataset:
    """For each gene, over the values that a study has of it, and NaN if it has none. It is lazy.

    ``total`` is ‖y‖² after centring, covariates and scaling. ``shared``, ``specific`` and ``both``
    are ‖y‖² − ‖y − fitted part‖², and ``by_shared_factor`` and ``by_specific_factor`` the same for
    each factor alone.
    """
    regressors, statistics = regressors_in(fit, study), fit["statistics"].children[study]
    stored = ("sum_squares", "shared_products", "specific_products", "gap_bits")
    paths = [f"statistics/{study}/{name}" for name in stored if name in statistics.data_vars]
    paths += ["estimates/shared_loadings", f"estimates/{study}/specific_loadings"]
    length = genes_at_a_time([regressors], ["gap_bits" in statistics.data_vars])
    blocks = over_variables(_removed, (study, regressors), read_genes(fit, paths), length)
    shared, specific = (xr.DataArray(fit[path]) for path in paths[-2:])
    first, last = len(_TOTALS), len(_TOTALS) + shared.shape[1]
    width = {"k": last + specific.shape[1]}
    table = da.blockwise(np.asarray, "jk", blocks, "j", new_axes=width, meta=np.empty((0, 0)))
    found = xr.Dataset({name: ("gene", table[:, at]) for at, name in enumerate(_TOTALS)})
    return found.assign(
        by_shared_factor=shared.copy(data=table[:, first:last]),
        by_specific_factor=specific.copy(data=table[:, last:]),
    ).drop_attrs()


def _removed(common: tuple[str, Regressors], block: Mapping[str, Matrix]) -> Matrix:
    study, regressors = common
    equations, shared = equations_in(block, study, regressors), block["estimates/shared_loadings"]
    loadings = np.hstack([shared, block[f"estimates/{study}/specific_loadings"]])[equations.genes]
    is_shared = np.arange(loadings.shape[1]) < shared.shape[1]
    parts = [
        np.einsum("jk,jk->j", part, 2 * equations.products - times(equations.gram, part))
        for part in (loadings * is_shared, loadings * ~is_shared, loadings)
    ]
    alone = loadings * (2 * equations.products - loadings * np.einsum("jkk->jk", equations.gram))
    table = np.column_stack([equations.squares, *parts, alone])
    return among_all(table, equations.genes, len(shared))
