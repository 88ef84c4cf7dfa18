"""A `Mixture` as variables of the programs store, and back."""

import numpy as np
import xarray as xr

from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.linalg.dense import Array
from blast_dask.studies.labels import Labels


def mixture_variables(mixture: Mixture, genes: int, batches: Labels | None) -> dict[str, Array]:
    """Over all these many genes."""

    def over_all(values: Array, elsewhere: float) -> Array:
        whole = np.full((genes, *values.shape[1:]), elsewhere)
        whole[mixture.columns] = values
        return whole

    variables = {
        "mixture/signatures": over_all(mixture.signatures, 0.0),
        "mixture/gene_weights": over_all(mixture.gene_weights, 0.0),
        "mixture/high_usage": mixture.bars,
        "mixture/error_factors": mixture.error_factors,
    }
    if batches is not None:
        variables |= {
            "mixture/batch": batches,
            "mixture/batch_factors": over_all(mixture.batch_factors.T, np.nan),
        }
    return variables


def stored_mixture(programs: xr.DataTree) -> tuple[Mixture, Labels]:
    """With columns among the programs' genes, and the names of its batches.

    It has one batch more than names: the average one, for cells of any other.
    """
    group = programs["mixture"]
    weights = group["gene_weights"].to_numpy()
    columns = np.flatnonzero(weights > 0)
    names, factors = np.zeros(0, object), np.ones((1, len(columns)))
    if "batch_factors" in group.data_vars:
        names = group["batch"].to_numpy().astype(object)
        factors = np.vstack([group["batch_factors"].to_numpy()[columns].T, factors])
    signatures, bars = group["signatures"].to_numpy()[columns], group["high_usage"].to_numpy()
    errors = group["error_factors"].to_numpy()
    return Mixture(columns, weights[columns], signatures, factors, bars, errors), names
