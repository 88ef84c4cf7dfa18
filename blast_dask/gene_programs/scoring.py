"""`score`: how much of each known program new samples or cells have."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.rechunking import temporary_folder
from blast_dask.errors import BlastError, some_of, warn
from blast_dask.gene_programs.cell_mixtures.new_cells import usages_of_new_cells
from blast_dask.gene_programs.names import program_names
from blast_dask.gene_programs.pooled_factors.new_scores import OWN, new_scores
from blast_dask.linalg.dense import Array
from blast_dask.preparing.naming import studies_store_among
from blast_dask.preparing.prepare import prepare
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.programs import TAKEN_NAMES, as_programs, is_of_cells
from blast_dask.store.studies import open_studies
from blast_dask.studies.gathering import Studies, named_studies
from blast_dask.studies.labels import plain_values
from blast_dask.studies.new_data import warn_if_on_another_scale
from blast_dask.studies.safe_names import safe_column_names
from blast_dask.studies.study import Study, as_study


def score(
    programs: "xr.DataTree | StoreLike",
    data: Any,
    *,
    reference: str | None = None,
    batch: str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Score new samples or cells on known programs, on the scale of the training studies.

    Any number will do, from one up. A sample's scores do not depend on the others given with it,
    unless ``reference="own"``. The work is done block by block on the current Dask scheduler.

    Parameters
    ----------
    programs : programs, or their store
    data : anything that `prepare` takes, or a studies tree or store
        Raw data are prepared as the training data were. To attach a sample sheet, or on a cluster,
        call ``prepare(data, store, like=programs, missing="keep")`` yourself and pass its result.
        A missing value or gene is left out of that sample's scores.
    reference : str, optional
        The training study whose centre and scale of each gene are used; by default those of all
        studies together. With ``"own"``, each new study is centred and scaled on itself, which
        suits a whole cohort from another platform. Usages of cells need none.
    batch : str, optional
        For programs of cells that were found with `batch`: the metadata that hold each new cell's
        batch, if they have another name than in training.
    storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.Dataset
        ``scores`` over ``(obs, program)``, with the samples' ``study`` and metadata. It goes into
        `associate`, `annotate`, `export` and the plots.

    Warns
    -----
    BlastWarning
        If the data lack most of a program's genes, or lie far from the reference.

    Examples
    --------
    >>> score("programs.zarr", "patient.tsv", reference="NKI")  # doctest: +SKIP
    """
    tree = as_programs(programs, storage_options)
    _check_keywords(tree, reference, batch)
    with prepared_like(tree, data, storage_options, progress) as prepared:
        members = [as_study(name, value) for name, value in named_studies(prepared).items()]
        if is_of_cells(tree):
            found = usages_of_new_cells(tree, _counts_of(members), batch, progress)
            scored = scored_dataset(tree, members, found.scores)
            return scored.assign(amounts=(("obs", "program"), np.vstack(found.amounts)))
        warn_if_on_another_scale(tree, prepared, members[0])
        scores = new_scores(tree, members, reference, Executor(progress))
    return scored_dataset(tree, members, scores)


def _counts_of(members: list[Study]) -> Studies:
    assert members[0].genes is not None
    studies = Studies(members, members[0].genes)
    if not studies.are_cells:
        raise BlastError(
            "These programs were found in the counts of single cells, and the new data must be "
            "such counts too. Pass their file, or the result of prepare(data, None, cells=True)."
        )
    return studies.as_counts()


def _check_keywords(programs: xr.DataTree, reference: str | None, batch: str | None) -> None:
    if is_of_cells(programs):
        if reference is not None:
            raise BlastError(
                "Usages of cells are on one scale in all studies. Leave reference out."
            )
        return
    if batch is not None:
        raise BlastError("batch applies to programs of single cells. For these, give reference.")
    if programs.attrs.get("studies_settings", {}).get("rank_normal") and reference != OWN:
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
    programs: xr.DataTree,
    data: Any,
    storage_options: StorageOptions,
    progress: bool | None,
    options: Mapping[str, Any] | None = None,
) -> Iterator[Any]:
    """Studies as they are; anything else is prepared with these `options`, in a temporary store."""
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
        with tempfile.TemporaryDirectory(prefix="blast-dask-", dir=temporary_folder()) as folder:
            yield prepare(one_sample, folder, like=programs, progress=progress, **keywords)


def scored_dataset(
    programs: xr.DataTree,
    members: Sequence[Study],
    scores: Sequence[Array],
    taken: Sequence[str] = (),
) -> xr.Dataset:
    """One table of all samples. Metadata that a study lacks are missing for its samples."""
    table = pd.concat([pd.DataFrame(dict(m.metadata), range(len(m.obs))) for m in members])
    coords: dict[str, Any] = {
        "obs": np.concatenate([member.obs for member in members]),
        "program": programs["program"].to_numpy(),
        "program_name": ("program", np.array(list(program_names(programs).values()), object)),
        "study": (
            "obs",
            np.repeat(np.array([m.name for m in members], object), list(map(len, scores))),
        ),
    }
    categories = {column for member in members for column in member.categories}
    for name, column in zip(
        safe_column_names(list(table), (*TAKEN_NAMES, "program_name", *taken)), table, strict=True
    ):
        coords[name] = (
            "obs",
            plain_values(table[column]),
            {"categorical": True} if column in categories else {},
        )
    attrs = {"usages": int(is_of_cells(programs))}
    return xr.Dataset({"scores": (("obs", "program"), np.vstack(scores))}, coords, attrs)
