"""`sample`: draws for a fit that already exists."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.posterior.draws import draw_bytes, sampler_inputs, write_draws
from blast_dask.blast.posterior.gene_blocks import Block, by_path, write_by_gene
from blast_dask.blast.posterior.reopening import model_of
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.resources import check_workers
from blast_dask.engine.runs.output import Output
from blast_dask.engine.runs.run import check_disk
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.errors import BlastError, require_count
from blast_dask.store.arrays import StoredArray, behind, stored_sources
from blast_dask.store.fits import as_fit, gene_positions, open_fit, schema_of
from blast_dask.store.formats import FIT, read_finished
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.schema import Schema
from blast_dask.store.studies import coordinates_attr
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.store.tree import new_stamp
from blast_dask.studies.study import StudyArray

_COPIED_GENES = 2**14


def sample(
    fit: "xr.DataTree | StoreLike",
    store: "StoreLike | None" = None,
    *,
    draws: int = 500,
    genes: Sequence[str] | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Draw from the posterior of a fit, without the data.

    With the same seed and number of draws, a gene gets the draws that `fit` would have given it,
    whichever other genes are drawn with it.

    Parameters
    ----------
    fit : fit, or its store
        Any draws that it has are left out of the result.
    store : path, URL or Zarr store, optional
        The fit's own store, to add the draws to it; or another, to write a new fit with draws.
        Without one the draws stay in memory, or are lazy if they would take over 128 MiB.
    draws : int
        The number of draws.
    genes : sequence of str, optional
        Restrict the result to these genes, in this order.
    seed : int, optional
        By default, the fit's.
    overwrite : bool
        Replace the draws in the fit's own store, or the fit in another.
    storage_options, progress
        As for `fit`.

    Returns
    -------
    xarray.DataTree
        The fit, with a new ``posterior`` group.

    Examples
    --------
    >>> sample("fit.zarr", "fit.zarr", draws=200)  # doctest: +SKIP
    >>> sample(fit, genes=["Zap70", "Cd28"], draws=4000)  # doctest: +SKIP
    """
    whole = as_fit(fit, storage_options)
    tree = whole.drop_nodes("posterior", errors="ignore")
    if genes is not None:
        tree = tree.isel(gene=gene_positions(tree, genes))
    seed = tree.attrs["seed"] if seed is None else require_count("seed", seed)
    draws, model = require_count("draws", draws, 1), model_of(tree)
    prior, schema = Prior(**tree.attrs["prior"]), schema_of(tree.attrs)
    model = replace(model, settings=replace(model.settings, draws=draws, seed=seed))
    arrays, executor = _arrays(tree), Executor(progress)
    inputs = [stored.location for array in arrays.values() for stored in stored_sources(array)]
    inflation = None
    if model.settings.inflates:
        found = tree["diagnostics"]
        inflation = np.append(found["shared_inflation"], found["specific_inflation"]).tolist()
    settings = tree.attrs["settings"] | {"draws": draws, "seed": seed}
    attrs: dict[Any, Any] = tree.attrs | {"settings": settings, "seed": seed}
    ranks = model.design.shared_rank, model.design.specific_ranks
    size = draw_bytes(model.settings, tree.sizes["gene"], *ranks)
    if store is None:
        check_workers(inputs, None, executor)
        output = Output(schema, None, executor)
        write_draws(model, prior, arrays, inflation, output)
        result = xr.DataTree.from_dict(tree.to_dict() | output.datasets())
        result.attrs = attrs
        return result
    target = Location.of(store, storage_options)
    in_place = _is_stored_at(schema, arrays, target)
    if in_place:
        _check_in_place(whole, target, overwrite)
    # Work can be resumed only if the stamp of a store vouches for the input.
    untouched = all(isinstance(arrays[path], StoredArray) for path in sampler_inputs(model))
    recipe: dict[str, Any] = {"fit": tree.attrs.get("id"), "draws": draws, "seed": seed}
    with Transaction(
        target,
        FIT,
        overwrite=overwrite or in_place,
        inputs=[] if in_place else inputs,
        recipe=recipe if untouched and recipe["fit"] else None,
        data_version=recipe["fit"],
    ) as transaction:
        if not transaction.published:
            if not transaction.resumed:
                check_disk(target, size)
            check_workers(inputs, transaction.scratch, executor)
            output, kept = Output(schema, transaction, executor), {}
            if in_place:
                listed = read_finished(target, FIT)["arrays"]
                kept = {g: names for g, names in listed.items() if g.split("/")[0] != "posterior"}
            else:
                _copy(tree, arrays, output)
                attrs["id"] = new_stamp()
            write_draws(model, prior, arrays, inflation, output)
            attrs |= {"draws_id": new_stamp(), "arrays": kept | output.manifest()}
            transaction.publish(attrs, only="posterior" if in_place else None)
    return open_fit(target)


def _arrays(tree: xr.DataTree) -> dict[str, StudyArray]:
    arrays: dict[str, StudyArray] = {}
    for node in tree.subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            data = variable.data
            arrays[f"{node.path}/{name}".lstrip("/")] = (
                behind(data) or data if isinstance(data, da.Array) else np.asarray(data)
            )
    return arrays


def _is_stored_at(schema: Schema, arrays: dict[str, StudyArray], target: Location) -> bool:
    """Whether this is the fit at `target`, with no gene left out and nothing rotated."""
    large = {
        p: a
        for p, a in arrays.items()
        if (v := schema.declared(p)) and "gene" in v.dims and 0 not in a.shape
    }
    return all(
        isinstance(array, StoredArray) and array.location.address == (target / path).address
        for path, array in large.items()
    )


def _check_in_place(fit: xr.DataTree, target: Location, overwrite: bool) -> None:
    attrs = read_finished(target, FIT)
    if attrs["id"] != fit.attrs["id"]:
        raise BlastError(f"{target.label} was replaced after it was opened. Open it again.")
    if "posterior" in attrs["arrays"] and not overwrite:
        raise BlastError(
            f"{target.label} already has draws. "
            "Pass overwrite=True to replace them, or give another store."
        )


def _copy(tree: xr.DataTree, arrays: dict[str, StudyArray], output: Output) -> None:
    empty = {}
    for path, array in arrays.items():
        variable, known = tree[path], schema_of(tree.attrs).declared(path)
        if known and "gene" in known.dims:
            empty[path] = np.zeros((0, *array.shape[1:]), array.dtype)
        elif known or path.rpartition("/")[2] in variable.coords:
            metadata = {str(c): None for c in variable.coords if known and c not in variable.dims}
            dim = None if known else str(variable.dims[0])
            attrs: Any = coordinates_attr(metadata) if known else variable.attrs
            output.put(path, variable.to_numpy(), dim, **attrs)
    slicing = Slicing([arrays[path] for path in empty], 0, _COPIED_GENES)
    write_by_gene(output, "Copying", partial(_unchanged, list(empty)), slicing, empty)


def _unchanged(paths: list[str], slabs: Slabs) -> Iterator[tuple[Block, None]]:
    return ((block, None) for _, block in by_path(paths, slabs))
