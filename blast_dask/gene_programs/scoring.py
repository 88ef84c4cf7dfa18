"""`score`: how much of each known program new samples or cells have."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.rechunking import scratch_folder
from blast_dask.errors import BlastError, some_of, warn
from blast_dask.gene_programs.cell_mixtures.new_cells import score_cells, store_usages
from blast_dask.gene_programs.cell_mixtures.profile_tables import is_table, read_profiles
from blast_dask.gene_programs.names import program_names
from blast_dask.gene_programs.pooled_factors.new_scores import OWN, new_scores
from blast_dask.linalg.dense import Array
from blast_dask.preparing.naming import studies_store_among
from blast_dask.preparing.prepare import prepare
from blast_dask.store.formats import SCORES
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.programs import TAKEN_NAMES, as_programs, is_of_cells
from blast_dask.store.rows import reusing_chunks
from blast_dask.store.studies import open_studies
from blast_dask.store.transactions.transaction import check_output
from blast_dask.studies.gathering import named_studies
from blast_dask.studies.labels import plain_values
from blast_dask.studies.new_data import warn_if_on_another_scale
from blast_dask.studies.safe_names import safe_column_names
from blast_dask.studies.study import Study, as_study


def score(
    programs: "xr.DataTree | pd.DataFrame | StoreLike",
    data: Any,
    store: "StoreLike | None" = None,
    *,
    reference: str | None = None,
    batch: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Score new samples or cells on known programs, on the scale of the training studies.

    Any number will do, from one up. The work is done block by block on the current Dask scheduler.

    Parameters
    ----------
    programs : programs, their store, or a table of profiles
        A table is a DataFrame, or a .txt, .tsv or .csv file, of programs by genes, such as cNMF's
        ``starcat_spectra`` or ``gene_spectra_tpm``, or a reference of starCAT. It is for cells.
    data : anything that `prepare` takes, or a studies tree or store
        Raw data are prepared as the training data were. To attach a sample sheet, or on a cluster,
        call ``prepare(data, store, like=programs)`` yourself and pass its result. A missing value
        or gene is left out of that sample's scores.
    store : path, URL or Zarr store, optional
        Where tasks write the usages of cells, for more cells than memory holds. The result is then
        lazy, and `open_scores` opens it again. By default it is in memory.
    reference : str, optional
        The training study whose centre and scale of each gene are used, or ``"own"`` to centre and
        scale each new study on itself. With a training study, no sample's scores depend on
        another's. By default all training studies together are used; if a new study does not fit
        them, the one that it fits best; and if it fits none, its own. Usages of cells need none.
    batch : str, optional
        For programs of cells that were found with `batch`: the metadata that hold each new cell's
        batch, if they have another name than in training.
    overwrite, storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.Dataset
        ``scores`` over ``(obs, program)``, with the samples' ``study`` and metadata. It goes into
        `associate`, `annotate`, `export` and the plots. ``attrs["references"]`` has what each new
        study was centred on: "all", a training study, or "own". Cells have ``amounts`` as in
        `programs`, and ``explained`` over ``obs``: the share of the cell's departure from its
        programs that counting alone explains, which is low for a type that they lack.

    Raises
    ------
    BlastError
        If samples fit no training study, and are too few to be centred on themselves.

    Examples
    --------
    >>> score("programs.zarr", "patient.tsv")  # doctest: +SKIP
    """
    known = known_programs(programs, storage_options)
    target = None if store is None else Location.of(store, storage_options)
    of_cells = are_of_cells(known)
    if of_cells and reference is not None:
        raise BlastError("Usages of cells are on one scale in all studies. Leave reference out.")
    if target is not None:
        if not of_cells:
            raise BlastError(
                "A store is for the usages of single cells. Leave it out, and write the scores of "
                "samples with export."
            )
        check_output(target, SCORES, overwrite)
    with prepared_like(known, data, storage_options, progress) as prepared:
        members = [as_study(name, value) for name, value in named_studies(prepared).items()]
        if target is not None:
            return store_usages(known, members, batch, target, overwrite, progress)
        if of_cells:
            return scored_dataset(
                known, members, score_cells(known, members, batch, progress).by_cell()
            )
        assert isinstance(known, xr.DataTree)
        _check_keywords(known, reference, batch)
        warn_if_on_another_scale(known, prepared, members[0])
        scores, references = new_scores(known, members, reference, Executor(progress))
    return scored_dataset(known, members, {"scores": scores}).assign_attrs(references=references)


def known_programs(programs: Any, storage_options: StorageOptions) -> xr.DataTree | pd.DataFrame:
    return (read_profiles if is_table(programs) else as_programs)(programs, storage_options)


def are_of_cells(programs: xr.DataTree | pd.DataFrame) -> bool:
    return isinstance(programs, pd.DataFrame) or is_of_cells(programs)


def _check_keywords(programs: xr.DataTree, reference: str | None, batch: str | None) -> None:
    if batch is not None:
        raise BlastError("batch applies to programs of single cells. For these, give reference.")
    if programs.attrs.get("studies_settings", {}).get("rank_normal") and reference not in (
        OWN,
        None,
    ):
        raise BlastError(
            "The training data were rank-normalised, so a sample has values only beside the others "
            "of its study. Pass a whole study, with reference='own' (--reference own)."
        )
    if covariates := programs.attrs["settings"].get("covariates"):
        warn(
            f"The programs were found with {some_of(covariates)} taken out, and new scores still "
            "hold those effects. Pass them to associate as adjust, or use replicate."
        )


@contextmanager
def prepared_like(
    programs: xr.DataTree | pd.DataFrame,
    data: Any,
    storage_options: StorageOptions,
    progress: bool | None,
    options: Mapping[str, Any] | None = None,
) -> Iterator[Any]:
    """Yield studies as they are, and prepare anything else with `options`, in a temporary store."""
    if isinstance(data, xr.DataTree | xr.Dataset) or getattr(data, "name", None) == "expression":
        yield data
    elif (store := studies_store_among(data, storage_options)) is not None:
        if options:
            raise BlastError(
                f"{store.label} is already prepared, so {', '.join(options)} cannot apply. Leave "
                "that out, or pass the raw files."
            )
        yield open_studies(store)
    else:
        one_sample = data.to_frame().T if isinstance(data, pd.Series) else data
        # Filling a gap with its gene's mean would make a sample depend on the others.
        keywords = {"missing": "keep", **(options or {}), "storage_options": storage_options}
        keywords |= {"cells": True} if isinstance(programs, pd.DataFrame) else {"like": programs}
        with scratch_folder() as folder:
            yield prepare(one_sample, folder, progress=progress, **keywords)


@reusing_chunks()
def scored_dataset(
    programs: xr.DataTree | pd.DataFrame,
    members: Sequence[Study],
    by_sample: Mapping[str, Sequence[Array]],
    by_program: Mapping[str, Array] | None = None,
) -> xr.Dataset:
    """Join the samples of all studies. Metadata that a study lacks are missing for its samples."""
    table = pd.concat([pd.DataFrame(dict(m.metadata), range(len(m.obs))) for m in members])
    names = program_names(programs)
    studies = np.array([member.name for member in members], object)
    coords: dict[str, Any] = {
        "obs": np.concatenate([member.obs for member in members]),
        "program": np.array(list(names), int),
        "program_name": ("program", np.array(list(names.values()), object)),
        "study": ("obs", np.repeat(studies, [len(member.obs) for member in members])),
    }
    variables: dict[str, Any] = {
        name: (("obs", "program")[: own[0].ndim], np.concatenate(own))
        for name, own in by_sample.items()
    }
    variables |= {name: ("program", values) for name, values in (by_program or {}).items()}
    categories = {column for member in members for column in member.categories}
    for name, column in zip(
        safe_column_names(list(table), (*TAKEN_NAMES, "program_name", *variables)),
        table,
        strict=True,
    ):
        coords[name] = (
            "obs",
            plain_values(table[column]),
            {"categorical": True} if column in categories else {},
        )
    return xr.Dataset(variables, coords, {"usages": int("amounts" in variables)})
