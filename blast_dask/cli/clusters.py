"""Where a command runs: on threads, on local workers that it starts, or on a given scheduler."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from blast_dask.errors import BlastError, require_count


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run (default: threads of this process)")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    where.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    group.add_argument("--memory-limit", metavar="SIZE", help="of each local worker, such as 1GB")


@contextmanager
def cluster(args: argparse.Namespace) -> Iterator[None]:
    """Run the body on the scheduler that the options of `add_cluster_options` ask for."""
    if args.memory_limit is not None and args.workers is None:
        raise BlastError("--memory-limit applies to local workers. Add --workers N.")
    if args.workers is not None:
        workers, dashboard = require_count("--workers", args.workers, 1), bool(find_spec("bokeh"))
        with local_cluster(workers, args.memory_limit, dashboard) as client:
            if dashboard:
                print(f"Watch the run at {client.dashboard_link}", file=sys.stderr)
            yield
    elif args.scheduler is not None:
        from distributed import Client

        with Client(args.scheduler):
            yield
    else:
        yield


@contextmanager
def local_cluster(workers: int, memory_limit: str | None, dashboard: bool = False) -> Iterator[Any]:
    """A client of single-threaded worker processes that listen on loopback only."""
    import logging

    import dask
    from dask.utils import parse_bytes
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    try:
        limit = MEMORY_LIMIT // workers if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        limit = 0
    if limit < 300e6:
        raise BlastError(
            f"A worker needs 300MB or more, and --memory-limit is {memory_limit or limit}. "
            "Give a size such as 2GB, or use fewer --workers."
        )
    # The nanny's default makes every block's memory go back to the system and be faulted in anew.
    sizes = {"MALLOC_TRIM_THRESHOLD_": 64 * 2**20, "MALLOC_MMAP_THRESHOLD_": 32 * 2**20}
    settings: dict[str, Any] = {
        f"distributed.nanny.pre-spawn-environ.{name}": os.environ.get(name, str(size))
        for name, size in sizes.items()
    }
    if not dashboard:
        # Only the dashboard shows what these measure, and they take a tenth of a core each.
        settings["distributed.worker.profile.enabled"] = False
        settings["distributed.admin.tick.interval"] = "500ms"
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": dashboard},
            silence_logs=logging.CRITICAL,
        ) as started,
        # Large inputs and results then skip the scheduler, which would copy them twice.
        Client(started, direct_to_workers=True) as client,
    ):
        yield client
