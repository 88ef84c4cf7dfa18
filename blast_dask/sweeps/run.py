"""A run: checked arguments and a plan, carried out in memory or as an all-or-nothing store."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr
from dask.utils import format_bytes

from blast_dask.errors import BlastError
from blast_dask.runtime.blas import single_threaded_blas
from blast_dask.runtime.execution import Executor
from blast_dask.runtime.resources import check_workers
from blast_dask.store.formats import format_attrs
from blast_dask.store.location import Location
from blast_dask.store.schema import Schema
from blast_dask.store.transaction import Transaction
from blast_dask.store.tree import new_stamp
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.output import Output
from blast_dask.sweeps.rechunking import temporary_folder
from blast_dask.sweeps.resuming import data_version, recipe, verify_data
from blast_dask.sweeps.slab_sizes import Approach

RootAttrs: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One call that reads studies and makes a result.

    Attributes
    ----------
    settings
        The keywords that decide the result, as values that JSON can hold.
    output_size, scratch_size
        The planned bytes on disk.
    target
        The store to write; None for a result in memory.
    """

    schema: Schema
    studies: Studies
    settings: Mapping[str, Any]
    approach: Approach
    output_size: int
    scratch_size: int
    target: Location | None
    overwrite: bool


def carry_out(
    run: Run, fill: Callable[[Approach, Output], RootAttrs], progress: bool | None
) -> xr.DataTree:
    """Have `fill` write the arrays and describe them, going on from an interrupted run if any."""
    executor, inputs, kind = Executor(progress), run.studies.locations(), run.schema.kind
    if run.target is None:
        check_disk(None, 0, run.scratch_size)
        check_workers(inputs, None)
        output = Output(run.schema, None, executor)
        with single_threaded_blas():
            attrs = fill(run.approach, output)
        tree = xr.DataTree.from_dict(output.datasets())
        version = attrs.get("format_version", 1)
        tree.attrs = attrs | format_attrs(kind, complete=True, version=version)
        return tree
    with Transaction(
        run.target,
        kind,
        overwrite=run.overwrite,
        inputs=inputs,
        recipe=recipe(run.studies, run.settings, run.approach),
        data_version=data_version(run.studies),
    ) as transaction:
        if not transaction.published:
            if not transaction.resumed:
                check_disk(run.target, run.output_size, run.scratch_size)
            check_workers(inputs, transaction.scratch)
            verify_data(transaction, run.studies, run.approach.layout, executor)
            output = Output(run.schema, transaction, executor)
            with single_threaded_blas():
                attrs = fill(run.approach, output)
            stamps = {"id": new_stamp(), "draws_id": new_stamp()}
            transaction.publish(attrs | stamps | {"arrays": output.manifest()})
    return run.schema.open(run.target)


def check_disk(target: Location | None, output_size: int, scratch_size: int = 0) -> None:
    """Refuse a run whose output and copies the local disk cannot hold."""
    folder = Path(temporary_folder()) if target is None else target.path
    needed = scratch_size + output_size * (target is not None)
    if folder is None or needed == 0:
        return
    free = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
    if needed > free:
        remedy = "Ask for fewer draws (--draws)"
        if scratch_size > needed / 2:
            remedy = "Write the studies with prepare, whose chunks need no copy"
        raise BlastError(
            f"This run would write about {format_bytes(needed)} to {folder}, which has "
            f"{format_bytes(free)} free. {remedy}, or choose an output on a larger disk."
        )
