"""The current scheduler's memory and threads, and whether its workers are ready for a run."""

import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from zarr.storage import MemoryStore

from blast_dask._version import __version__
from blast_dask.errors import BlastError
from blast_dask.runtime.execution import current_client
from blast_dask.store.location import Location

_CGROUP_LIMITS = ("/sys/fs/cgroup/{}/memory.max", "/sys/fs/cgroup/memory/{}/memory.limit_in_bytes")


@dataclass(frozen=True)
class Resources:
    """Of one worker: this process, or on a cluster the one with least memory for each thread.

    `memory` is None if there is no limit, or no worker yet to ask.
    """

    on_cluster: bool
    threads: int
    memory: int | None
    workers: int = 1


def current_resources() -> Resources:
    client = current_client()
    if client is None:
        synchronous = get_scheduler() is dask.local.get_sync
        threads = 1 if synchronous else dask.config.get("num_workers", None) or CPU_COUNT
        return Resources(False, threads, own_memory())
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    limited = [worker for worker in workers if worker["memory_limit"]]
    if not limited:
        return Resources(True, max((w["nthreads"] for w in workers), default=1), None, len(workers))
    tightest = min(limited, key=lambda worker: worker["memory_limit"] / worker["nthreads"])
    return Resources(True, tightest["nthreads"], tightest["memory_limit"], len(workers))


def own_memory() -> int:
    """The machine's memory, or less inside a container or a SLURM job."""
    limits = [psutil.virtual_memory().total]
    groups = Path("/proc/self/cgroup")
    lines = groups.read_text().splitlines() if os.access(groups, os.R_OK) else []
    own = [Path(line.rpartition(":")[2]) for line in lines] or [Path("/")]
    for group in {ancestor for path in own for ancestor in (path, *path.parents)}:
        for pattern in _CGROUP_LIMITS:
            file = Path(pattern.format(group))
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)


def check_workers(inputs: list[Location], scratch: Location | None) -> None:
    """On a cluster, refuse to start unless all run this version and see these stores."""
    client = current_client()
    if client is None:
        return
    if scratch is not None:
        _refuse_private_memory(scratch)

    # Defined here so that it is sent by value, to processes that may lack this package.
    def version_here() -> str:
        try:
            return str(__import__("blast_dask").__version__)
        except Exception as error:
            return f"none ({type(error).__name__}: {error})"

    versions = {"The scheduler": client.run_on_scheduler(version_here)}
    versions |= {f"Worker {name}": found for name, found in _ask(client, version_here).items()}
    for who, version in versions.items():
        if version != __version__:
            raise BlastError(
                f"{who} has blast-dask version {version}, and this process has {__version__}. "
                "Run the scheduler and all workers from the same environment or image."
            )
    keys = [location / "zarr.json" for location in inputs]
    keys = [key for key in keys if key.exists()]
    probe = None if scratch is None else scratch / f"probe-{uuid.uuid4().hex}"
    if probe is not None:
        probe.write(b"driver")
        keys.append(probe)
    try:
        for worker, unseen in _ask(client, _first_unseen, keys).items():
            if unseen is not None:
                raise BlastError(
                    f"Worker {worker} cannot see {unseen}. Use a file system or bucket that this "
                    "process and all workers share, at the same path and with the same credentials."
                )
    finally:
        if probe is not None:
            probe.delete()


def _refuse_private_memory(output: Location) -> None:
    """Each worker would write to its own copy, in which it finds even the probe."""
    if isinstance(output.store, MemoryStore) or output.label.startswith("memory://"):
        raise BlastError(
            f"{output.label} is in this process's memory, where a cluster's workers cannot "
            "write. Use a shared folder or a bucket, or run without a client."
        )


def _ask(client: Any, function: Any, *arguments: Any) -> dict[str, Any]:
    """A worker that leaves meanwhile has no answer, which is no reason to stop."""
    answers = client.run(function, *arguments, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}


def _first_unseen(keys: list[Location]) -> str | None:
    for key in keys:
        try:
            if not key.exists():
                return key.label
        except Exception as error:
            return f"{key.label} ({type(error).__name__})"
    return None
