"""A run: checked arguments and a plan, carried out in memory or as an all-or-nothing store."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr
from dask.utils import format_bytes

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.resources import Resources, check_workers, refuse_private_memory
from blast_dask.engine.graphs.workers import first_worker
from blast_dask.engine.runs.costs import Costs
from blast_dask.engine.runs.output import Output
from blast_dask.engine.runs.planning import Plan, make_plan
from blast_dask.engine.runs.resuming import InputFiles, reads_as_before, recipe
from blast_dask.engine.sweeps.rechunking import temporary_folder
from blast_dask.engine.sweeps.slab_sizes import Approach, Layout
from blast_dask.engine.sweeps.watching import ChangedDataError
from blast_dask.errors import BlastError
from blast_dask.store.formats import PER_MILLION_VERSION, format_attrs, read_finished
from blast_dask.store.location import Location
from blast_dask.store.problems import NoRoomError
from blast_dask.store.rows import reusing_chunks
from blast_dask.store.schema import Schema
from blast_dask.store.transactions.transaction import Transaction, check_output
from blast_dask.store.tree import new_stamp
from blast_dask.studies.gathering import Studies

RootAttrs: TypeAlias = dict[str, Any]
Fill: TypeAlias = Callable[[Approach, Output], RootAttrs]


@dataclass(frozen=True)
class Run:
    """One call that reads studies and makes a result.

    Attributes
    ----------
    settings
        The keywords that decide the result, as values that JSON can hold.
    costs
        Takes the fields that all `Costs` have.
    target
        The store to write; None for a result in memory.
    """

    schema: Schema
    studies: Studies
    settings: Mapping[str, Any]
    costs: Callable[[Studies, Layout, Resources, bool], Costs]
    target: Location | None
    overwrite: bool

    def __post_init__(self) -> None:
        if self.target is not None:
            check_output(self.target, self.schema.kind, self.overwrite, self.studies.locations())

    def plan(self) -> tuple[Approach, Plan]:
        """Plan for the current workers, and refuse if their memory or the disk is too small."""
        approach, planned = make_plan(self.studies, self.costs_with)
        check_disk(self.target, planned.output_size, planned.scratch_size)
        return approach, planned

    def costs_with(self, layout: Layout, resources: Resources) -> Costs:
        return self.costs(self.studies, layout, resources, self.target is not None)


def carry_out(run: Run, fill: Fill, progress: bool | None) -> xr.DataTree:
    """Have `fill` write the arrays and describe them, going on from an interrupted run if any."""
    executor, files, kind = Executor(progress), InputFiles(run.studies), run.schema.kind
    if run.target is None:
        approach = begin(run, executor, files)
        output = Output(run.schema, None, executor)
        attrs = _filled(run, fill, approach, output, files)
        tree = xr.DataTree.from_dict(output.datasets())
        version = attrs.get("format_version", 1)
        tree.attrs = attrs | format_attrs(kind, complete=True, version=version)
        return tree
    refuse_private_memory(run.target)
    written = None
    with Transaction(
        run.target,
        kind,
        overwrite=run.overwrite,
        inputs=run.studies.locations(),
        recipe=recipe(run.studies, run.settings),
        data_version=files.version,
    ) as transaction:
        if not transaction.published:
            resumed = _resume(run, executor, files, transaction) if transaction.resumed else None
            approach = resumed or begin(run, executor, files, transaction.scratch)
            output = Output(run.schema, transaction, executor)
            try:
                attrs = _filled(run, fill, approach, output, files)
            except ChangedDataError:
                transaction.discard()
                raise
            stamps = {"id": new_stamp(), "draws_id": new_stamp()}
            transaction.publish(attrs | stamps | {"arrays": output.manifest()})
            written = output.written()
    return run.schema.open(run.target, read_finished(run.target, run.schema.kind), written)


def begin(
    run: Run, executor: Executor, files: InputFiles, scratch: Location | None = None
) -> Approach:
    """Plan a new run for the workers, once there is one, and check them and the disk."""
    with first_worker():
        approach, _ = run.plan()
        check_workers(files.places, scratch, executor)
    Checkpoints(scratch).save("approach", approach)
    return approach


def _resume(
    run: Run, executor: Executor, files: InputFiles, transaction: Transaction
) -> Approach | None:
    """The approach of the interrupted run; or None, with its work removed, if that is of no use."""
    checkpoints = Checkpoints(transaction.scratch)
    approach: Approach | None = checkpoints.load("approach")
    if approach is None or checkpoints.load("digest") is None:
        # The run had not got through the data once, so nothing of it can be vouched for.
        transaction.start_afresh()
        return None
    with first_worker():
        try:
            make_plan(run.studies, run.costs_with, approach)
        except BlastError as error:
            if not run.overwrite:
                raise BlastError(
                    f"The unfinished run in {transaction.target.label} can only go on with the "
                    f"blocks that it began with. {error} To start afresh with smaller blocks, "
                    "pass overwrite=True (--overwrite)."
                ) from None
            transaction.start_afresh()
            return None
        check_workers(files.places, transaction.scratch, executor)
    if transaction.data_unchanged:
        return approach
    if reads_as_before(run.studies, approach.layout, executor, checkpoints):
        return approach
    transaction.restart()
    return None


def _filled(
    run: Run, fill: Fill, approach: Approach, output: Output, files: InputFiles
) -> RootAttrs:
    with single_threaded_blas(), reusing_chunks():
        attrs = fill(approach, output)
    if (run.studies.prepared_with or {}).get("library_size") == 10**6:
        attrs["format_version"] = PER_MILLION_VERSION
    for name, (dim, values) in run.studies.coords_to_keep().items():
        output.put(name, values, dim)
    # Files may be touched without being changed, as to keep them on a scratch disk.
    if files.were_touched() and not reads_as_before(
        run.studies, approach.layout, output.executor, output.checkpoints
    ):
        raise ChangedDataError
    return attrs


def check_disk(target: Location | None, output_size: int, scratch_size: int = 0) -> None:
    """Refuse a run whose output and copies the local disk cannot hold."""
    folder = Path(temporary_folder()) if target is None else target.path
    needed = scratch_size + (0 if target is None else output_size)
    if folder is None or needed == 0:
        return
    free = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
    if needed > free:
        remedy = "Ask for fewer draws (--draws) if the run makes any"
        if scratch_size > needed / 2:
            remedy = "Write the studies with prepare, whose chunks need no copy"
        raise NoRoomError(
            f"This run would write about {format_bytes(needed)} to {folder}, which has "
            f"{format_bytes(free)} free. {remedy}, or choose an output on a larger disk."
        )
