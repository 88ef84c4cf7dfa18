"""The current scheduler's memory and threads, and whether its workers are ready for a run."""

import uuid
from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT
from zarr.storage import MemoryStore

from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.workers import WorkerCheck, current_client, current_scheduler
from blast_dask.errors import BlastError
from blast_dask.store.buckets import map_on_threads
from blast_dask.store.location import Location


@dataclass(frozen=True)
class Resources:
    """One worker has these: this process, or the cluster's with least memory for each thread.

    `memory` is None if there is no limit, or no worker yet to ask.
    """

    on_cluster: bool
    threads: int
    memory: int | None
    workers: int = 1


def current_resources() -> Resources:
    client = current_client()
    if client is None:
        return Resources(False, thread_count(), own_memory())
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    limited = [worker for worker in workers if worker["memory_limit"]]
    if not limited:
        return Resources(True, max((w["nthreads"] for w in workers), default=1), None, len(workers))
    tightest = min(limited, key=lambda worker: worker["memory_limit"] / worker["nthreads"])
    return Resources(True, tightest["nthreads"], tightest["memory_limit"], len(workers))


def thread_count() -> int:
    """Return the number of tasks that can run at once."""
    if (client := current_client()) is not None:
        return sum(client.nthreads().values())
    is_synchronous = current_scheduler() is dask.local.get_sync
    return 1 if is_synchronous else dask.config.get("num_workers", None) or CPU_COUNT


def own_memory() -> int:
    """This process may use the machine's memory, or less inside a container."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def check_workers(
    inputs: list[Location], scratch: Location | None, executor: Executor | None = None
) -> None:
    """On a cluster, refuse to start unless all run this version and see these stores.

    The `executor`, if given, will put workers that join later to the same test.
    """
    client = current_client()
    if client is None:
        return
    keys = [key for key in map_on_threads(_description_of, inputs) if key is not None]
    if scratch is not None:
        refuse_private_memory(scratch)
        keys.append(scratch / f"probe-{uuid.uuid4().hex}")
        keys[-1].write(b"driver")
    check = WorkerCheck(keys)
    check.of_scheduler(client)
    check.of_newcomers(client)
    if executor is not None:
        executor.worker_check = check


def _description_of(array: Location) -> Location | None:
    """The key that describes an array, in either Zarr format."""
    return next(filter(Location.exists, (array / "zarr.json", array / ".zarray")), None)


def refuse_private_memory(output: Location) -> None:
    """Each worker would write to its own copy, in which it finds even the probe."""
    is_private = isinstance(output.store, MemoryStore) or output.label.startswith("memory://")
    if is_private and current_client() is not None:
        raise BlastError(
            f"{output.label} is in this process's memory, where a cluster's workers cannot "
            "write. Use a shared folder or a bucket, or run without a client."
        )
