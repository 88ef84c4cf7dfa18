"""Programs as a table of programs by genes, which is how cNMF and starCAT pass them on.

In starCAT's form each gene is in units of its standard deviation. cNMF also writes them as TPM.
"""

import os
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import nnls
from scipy.sparse import csr_array

from blast_dask.errors import BlastError, some_of
from blast_dask.gene_programs.cell_mixtures.mathematics.explained import Profiles
from blast_dask.gene_programs.cell_mixtures.mathematics.usage import Mixture
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.gene_programs.cell_mixtures.stored import KnownPrograms, mean_usage
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sparse import column_moments, row_sums
from blast_dask.store.location import StorageOptions, redact

# cNMF fits usages on so many genes, also where its table has all.
_VARIABLE_GENES = 2000


def is_table(programs: Any) -> bool:
    if isinstance(programs, str | os.PathLike):
        return PurePath(str(programs).lower().removesuffix(".gz")).suffix in (
            ".txt",
            ".tsv",
            ".csv",
        )
    return isinstance(programs, pd.DataFrame)


def read_profiles(given: Any, storage_options: StorageOptions) -> pd.DataFrame:
    """Return a checked table of programs by genes, from a table or file that lies either way."""
    table = given
    if not isinstance(given, pd.DataFrame):
        separator = "," if str(given).lower().removesuffix(".gz").endswith(".csv") else "\t"
        try:
            table = pd.read_csv(given, sep=separator, index_col=0, storage_options=storage_options)
        except (OSError, ValueError) as error:
            raise BlastError(f"Cannot read the profiles {redact(str(given))}: {error}") from None
    table = (table.T if len(table) > table.shape[1] else table).rename(index=str, columns=str)
    values = table.apply(pd.to_numeric, errors="coerce", axis=1).to_numpy(float)
    if len(table) < 2 or not (np.isfinite(values) & (values >= 0)).all():
        raise BlastError(
            "A table of profiles needs two programs or more, and a number of 0 or more for each "
            "gene in each. Of cNMF's files, give starcat_spectra or gene_spectra_tpm, and not "
            "gene_spectra_score, which holds z-scores."
        )
    return pd.DataFrame(values, table.index, table.columns).loc[:, ~table.columns.duplicated()]


def programs_of_table(table: pd.DataFrame, cells: Cells) -> KnownPrograms:
    """As in cNMF, each gene is weighed by the standard deviation of its TPM in these cells."""
    studies = cells.sweeper.studies
    sums, squares = cells.total("Genes", _sums) / sum(studies.sizes)
    columns = pd.Index(studies.genes).get_indexer(table.columns)
    spreads = np.sqrt(np.maximum(squares - sums**2, 0) * studies.common)[columns]
    found = (columns >= 0) & (spreads > 0)
    if found.sum() <= 2 * len(table):
        raise BlastError(
            f"The cells have only {found.sum():,} of the table's {len(found):,} genes: they have "
            f"{some_of(studies.genes)}, and it has {some_of(table.columns)}. Use the same "
            "identifiers, with prepare's gene_names (--gene-names)."
        )
    columns, spreads, values = columns[found], spreads[found], table.to_numpy().T[found]
    means = sums[columns]
    # The table does not say its units, but only the right ones can give the cells' mean.
    rates = min(
        (values, values * spreads[:, None]),
        key=lambda each: nnls(each / spreads[:, None], means / spreads)[1],
    )
    rates = rates / rates.sum(axis=0).mean()
    used = np.zeros(len(means), bool)
    used[np.argsort(-_overdispersion(means, spreads), kind="stable")[:_VARIABLE_GENES]] = True
    ones, count = np.ones((1, len(means))), len(table)
    mixture = Mixture(columns, 1 / spreads, rates, ones, np.full(count, 1 / count), np.ones(count))
    profiles = Profiles(columns, rates, means / means.sum(), ones)
    return KnownPrograms(mixture.on_genes(used, columns), profiles, np.zeros(0, object), None)


def starcat_reference(programs: xr.DataTree) -> pd.DataFrame:
    """Return the signatures of programs of cells in starCAT's form, on the genes that were used."""
    used = programs["mixture/gene_weights"].to_numpy() > 0
    rates, loadings, signatures = (
        programs[name].to_numpy()[used] for name in ("profiles", "loadings", "mixture/signatures")
    )
    # A loading is a rate less the mean, in standard deviations, so the two give the latter.
    changes = rates - (rates @ mean_usage(programs))[:, None]
    weights = np.linalg.norm(loadings, axis=1) * reciprocal(np.linalg.norm(changes, axis=1))
    names = pd.Index([f"program_{number}" for number in programs["program"].to_numpy()], name="")
    return pd.DataFrame(signatures.T * weights, names, programs["gene"].to_numpy()[used])


def _sums(counts: csr_array) -> Array:
    """Sum each gene's share of a cell's counts, and its square."""
    per_count = reciprocal(row_sums(counts))
    return np.array([per_count @ counts, column_moments(counts, per_count**2).squares])


def _overdispersion(means: Array, spreads: Array) -> Array:
    """Return each gene's variance over what the typical and the steadiest abundant genes give."""
    abundant, ratios = np.argsort(-means)[:20], spreads**2 / means
    return np.asarray(ratios / (np.median(ratios) + (spreads / means)[abundant].min() ** 2 * means))
