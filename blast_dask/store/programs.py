"""The programs store: each variable declared once, and the function that opens it."""

import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.store.formats import PROGRAMS, check_kind
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.schema import Schema, Variable

_BY_GENE, _BY_STUDY = ("gene", "program"), ("study", "program")

VARIABLES = {
    "loadings": Variable(_BY_GENE, "how far the gene moves with a score of 1"),
    "lfsr": Variable(_BY_GENE, "chance that the loading is 0 or has the other sign"),
    "noise_variance": Variable(("gene",), "variance that the programs leave"),
    "activity": Variable(_BY_STUDY, "share of the study's variance"),
    "activity_lower": Variable(_BY_STUDY, "lower end of the activity's interval"),
    "activity_upper": Variable(_BY_STUDY, "upper end of the activity's interval"),
    "agreement": Variable(_BY_STUDY, "cosine of the study's own loadings and the other studies'"),
    "status": Variable(_BY_STUDY, "active, absent or unsure"),
    "score_variance": Variable(_BY_STUDY, "variance of the scores, less what noise adds"),
    "studies/*/scores": Variable(("obs", "program"), "how much of the program the sample has"),
    "studies/*/center": Variable(("gene",), "what was subtracted from the data"),
    "studies/*/scale": Variable(("gene",), "what the data were then divided by"),
}
PROGRAMS_SCHEMA = Schema(PROGRAMS, VARIABLES)
# Sample metadata under one of these names is kept as obs_<name>.
TAKEN_NAMES = ("scores", "program", "study")


def open_programs(
    store: "StoreLike | Location", *, storage_options: StorageOptions = None
) -> xr.DataTree:
    """Open programs lazily.

    Parameters
    ----------
    store : path, URL or Zarr store
        What `programs` wrote.
    storage_options : mapping, optional
        Passed to fsspec when `store` is a URL.

    Returns
    -------
    xarray.DataTree
        As `programs` returns it.

    Raises
    ------
    StoreError
        If the store is absent, unfinished or of a newer format. A lost or damaged chunk
        raises when it is read.
    """
    return PROGRAMS_SCHEMA.open(Location.of(store, storage_options))


def as_programs(
    programs: "xr.DataTree | StoreLike", storage_options: StorageOptions = None
) -> xr.DataTree:
    """Accept programs or their store, and refuse anything else."""
    if isinstance(programs, xr.Dataset | xr.DataArray):
        raise BlastError("This is only part of the result. Pass the tree that programs returned.")
    if not isinstance(programs, xr.DataTree):
        return open_programs(programs, storage_options=storage_options)
    check_kind("This tree", programs.attrs, PROGRAMS)
    if "studies" not in programs.children:
        raise BlastError("These programs have no scores. Open their store with open_programs.")
    return programs
