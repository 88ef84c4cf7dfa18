"""Where each study lies on each program, although its scores are measured from its own mean."""

import dask
import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.linalg.dense import Array, pseudo_inverse
from blast_dask.store.results import is_programs, study_nodes


def study_places(result: xr.DataTree) -> Array:
    """Studies by programs: weighted least squares of the studies' centres on the loadings.

    It uses the genes that every study has, each divided by its mean scale over the studies.
    """

    def by_gene(node: xr.DataTree, name: str) -> da.Array:
        return da.asarray(node.variables[name].transpose("gene", ...).data)

    node = result if is_programs(result) else result.children["estimates"]
    loadings = by_gene(node, "loadings" if is_programs(result) else "shared_loadings")
    noise, studies = by_gene(node, "noise_variance"), study_nodes(result).values()
    centers, scales = (
        da.stack([by_gene(s, name) for s in studies]) for name in ("center", "scale")
    )
    shifts = (centers - centers.mean(axis=0)) / scales.mean(axis=0)
    usable = (noise > 0) & da.isfinite(loadings.sum(axis=1) + shifts.sum(axis=0))
    loadings = da.where(usable[:, None], loadings, 0)
    weighted = loadings / da.where(usable, noise, 1)[:, None]
    products, gram, genes = dask.compute(
        da.where(usable, shifts, 0) @ weighted, loadings.T @ weighted, usable.sum()
    )
    if genes <= len(gram):
        raise BlastError(
            f"Only {genes} genes are known in every study, too few to compare whole studies on "
            f"{len(gram)} programs. Use the result with all its genes."
        )
    return np.asarray(products @ pseudo_inverse(gram))
