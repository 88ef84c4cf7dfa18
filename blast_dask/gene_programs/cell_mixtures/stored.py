"""Programs of cells as variables of their store, and as they are known when new cells come."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from blast_dask.gene_programs.cell_mixtures.mathematics.explained import Profiles
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.linalg.dense import Array
from blast_dask.studies.labels import Labels
from blast_dask.studies.new_data import match_genes
from blast_dask.studies.study import Study


@dataclass(frozen=True)
class KnownPrograms:
    """These programs are ready for new counts, in which a gene that is lacking has the column -1.

    There is one more batch than `batch_names`: the average one, for cells of any other.
    """

    mixture: Mixture
    profiles: Profiles
    batch_names: Labels
    batch_column: str | None


def mixture_variables(mixture: Mixture, genes: int, batches: Labels | None) -> dict[str, Array]:
    """Return the variables that store a mixture, over so many genes."""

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


def stored_programs(programs: xr.DataTree, study: Study) -> KnownPrograms:
    """Read the programs for counts with the genes of this study."""
    positions, place = match_genes(programs, study), np.full(programs.sizes["gene"], -1)
    place[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
    group, names, factors = programs["mixture"], np.zeros(0, object), np.ones((1, len(place)))
    if "batch_factors" in group.data_vars:
        names = group["batch"].to_numpy().astype(object)
        factors = np.vstack([group["batch_factors"].fillna(1).to_numpy().T, factors])
    weights, signatures, bars, errors = (
        group[name].to_numpy()
        for name in ("gene_weights", "signatures", "high_usage", "error_factors")
    )
    mixture = Mixture(place, weights, signatures, factors, bars, errors)
    rates = programs["profiles"].to_numpy()
    profiles = Profiles(place, rates, rates @ mean_usage(programs), factors)
    return KnownPrograms(
        mixture.on_genes(weights > 0, place),
        profiles.on_genes(np.isfinite(profiles.mean), place),
        names,
        programs.attrs["settings"]["batch"],
    )


def mean_usage(programs: xr.DataTree) -> Array:
    """Return each program's usage in the average study."""
    return np.asarray(programs["activity"].to_numpy().mean(axis=0))
