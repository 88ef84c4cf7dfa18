"""The programs store: each variable declared once, and the function that opens it."""

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError
from blast_dask.store.formats import PROGRAMS, check_kind, read_finished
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
    "score_gain": Variable(("program",), "least squares on the loadings, over the stored scores"),
    "recurrence": Variable(("program",), "how well it comes out again in halves of the samples"),
    "carrying_samples": Variable(("program",), "how many samples, in effect, it rests on"),
    "depth_correlation": Variable(("program",), "correlation with log library size in studies"),
    "caution": Variable(("program",), "reasons to doubt that it is biology, if any"),
    "studies/*/scores": Variable(("obs", "program"), "how much of the program the sample has"),
    "studies/*/center": Variable(("gene",), "what was subtracted from the data"),
    "studies/*/scale": Variable(("gene",), "what the data were then divided by"),
}
PROGRAMS_SCHEMA = Schema(PROGRAMS, VARIABLES)

# Programs of cells have a later format version, since their scores and activity mean other things.
# In version 2, each study had arrays of its own.
CELLS_VERSION = 4
_OF_CELLS = (2, CELLS_VERSION)
_NOT_OF_CELLS = "noise_variance", "agreement", "score_variance", "score_gain", "center", "scale"
CELL_VARIABLES = {
    **{path: own for path, own in VARIABLES.items() if not path.endswith(_NOT_OF_CELLS)},
    "loadings": Variable(_BY_GENE, "the gene's rate less its mean, in its standard deviations"),
    "lfsr": Variable(_BY_GENE, "chance that the gene's rate is under 1.5 times its mean"),
    "profiles": Variable(_BY_GENE, "share of the program's counts that go to the gene"),
    "activity": Variable(_BY_STUDY, "mean usage in the study's cells"),
    "prevalence": Variable(_BY_STUDY, "share of the study's cells that surely use the program"),
    "studies/*/scores": Variable(("obs", "program"), "usage: the program's share of the cell"),
    "studies/*/amounts": Variable(("obs", "program"), "counts, by least squares with no bound"),
    "mixture/signatures": Variable(_BY_GENE, "the profiles that usages are fitted to"),
    "mixture/gene_weights": Variable(("gene",), "1 over the noise level; 0 if the gene is unused"),
    "mixture/batch_factors": Variable(("gene", "batch"), "what the batch multiplies the gene by"),
    "mixture/high_usage": Variable(("program",), "the usage that counts towards prevalence"),
    "mixture/error_factors": Variable(("program",), "a usage's error over that of counting"),
    "mixture/highest_prevalence": Variable(("program",), "what status compares prevalence with"),
}
BY_CELL = ("scores", "amounts")
CELL_VARIABLES |= {name: CELL_VARIABLES[f"studies/*/{name}"] for name in BY_CELL}
CELL_PROGRAMS_SCHEMA = Schema(PROGRAMS, CELL_VARIABLES)
# What tells how far a program can be trusted.
TRUST = ("recurrence", "caution", "carrying_samples", "depth_correlation")
# Sample metadata under one of these names is kept as obs_<name>.
TAKEN_NAMES = ("scores", "amounts", "program", "study")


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
    location = Location.of(store, storage_options)
    attrs = read_finished(location, PROGRAMS)
    schema = CELL_PROGRAMS_SCHEMA if attrs["format_version"] in _OF_CELLS else PROGRAMS_SCHEMA
    return _filled_in(schema.open(location, attrs))


def _filled_in(programs: xr.DataTree) -> xr.DataTree:
    """Give programs the variables that the release which stored them did not have."""
    count = programs.sizes["program"]
    lacking = {
        "score_gain": None if is_of_cells(programs) else np.ones(count),
        "recurrence": np.full(count, np.nan),
        "carrying_samples": np.full(count, np.nan),
        "depth_correlation": np.full(count, np.nan),
        "caution": np.full(count, "", object),
    }
    for name, values in lacking.items():
        if name not in programs.data_vars and values is not None:
            programs[name] = xr.Variable("program", values)
    if is_of_cells(programs) and "studies" in programs.children:
        for node in programs["studies"].children.values():
            if "amounts" in node and node["amounts"].ndim == 1:
                node.coords["obs_amounts"] = node["amounts"].variable.compute()
                del node["amounts"]
            if "amounts" not in node:
                # The counts are gone, so the usages stand in, marked as such.
                node["amounts"] = node["scores"].assign_attrs(bounded=1)
    return programs


def is_of_cells(programs: xr.DataTree) -> bool:
    """Whether they were found in the counts of single cells, so that their scores are usages."""
    is_programs = programs.attrs.get("format") == PROGRAMS.name
    return is_programs and programs.attrs.get("format_version") in _OF_CELLS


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
