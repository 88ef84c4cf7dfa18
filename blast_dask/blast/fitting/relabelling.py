"""Giving a stored fit other sample metadata, while its estimates and draws stay."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.blast.fitting.pipeline import VERSION_2_NAMES
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.runs.metadata import write_metadata
from blast_dask.engine.runs.output import Output, Write
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.store.arrays import behind
from blast_dask.store.fits import open_fit, schema_of
from blast_dask.store.formats import FIT
from blast_dask.store.location import Location
from blast_dask.store.results import loaded, sample_metadata
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.gathering import Studies


def relabel(
    target: Location, studies: Studies, attrs: Mapping[str, Any], progress: bool | None
) -> xr.DataTree:
    """Replace the fit by a copy that has the metadata of these studies, and these root `attrs`."""
    fit = open_fit(target)
    schema, members = schema_of(fit.attrs), {f"estimates/{m.name}": m for m in studies.members}
    taken = [] if fit.attrs["format_version"] == 1 else VERSION_2_NAMES
    with Transaction(target, FIT, overwrite=True) as transaction:
        output, draws = Output(schema, transaction, Executor(progress)), {}
        for node in fit.subtree:
            group, listed = node.path[1:], {}
            variables = {str(k): v for k, v in node.to_dataset(inherit=False).variables.items()}
            if group in members:
                listed = write_metadata(output, group, members[group], taken)
                for name in ("obs", *sample_metadata(node)):
                    del variables[name]
            for name, variable in variables.items():
                path = f"{group}/{name}".lstrip("/")
                if "draw" in variable.dims and "gene" in variable.dims and variable.size:
                    draws[path] = behind(variable.data) or variable.data
                else:
                    output.put(path, loaded(variable), **(listed if "obs" in variable.dims else {}))
        if draws:
            _copy_draws(draws, output)
        kept = {str(name): value for name, value in fit.attrs.items() if name != "origin"}
        transaction.publish(kept | dict(attrs) | {"arrays": output.manifest()})
    return open_fit(target)


def _copy_draws(draws: Mapping[str, Any], output: Output) -> None:
    genes = int(np.max(next(iter(draws.values())).chunks[2]))
    for path, array in draws.items():
        output.create(path, array.shape, array.dtype, genes)
    slicing = Slicing(list(draws.values()), 2, genes)
    output.fill("Copying", partial(_copy, list(draws)), slicing, list(draws))


def _copy(paths: Sequence[str], slabs: Slabs, write: Write) -> None:
    for span, blocks in slabs:
        for path, block in zip(paths, blocks, strict=True):
            write(path, span, block)
