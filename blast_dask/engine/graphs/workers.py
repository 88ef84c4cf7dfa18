"""The cluster's workers: waiting for one, and checking that each is ready for a run."""

import logging
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import dask
from dask.base import get_scheduler

from blast_dask._compat import is_dask_task
from blast_dask._version import __version__
from blast_dask.errors import BlastError, BlastWarning
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location

_LATER_NOTICE_SECONDS = 600.0

logger = logging.getLogger("blast_dask")


def current_scheduler() -> Any:
    """The function that Dask has been told to compute with, or None."""
    # Asking imports distributed, which is slow. No client can exist before that.
    is_told = "distributed" in sys.modules or dask.config.get("scheduler", None)
    return get_scheduler() if is_told else None


def current_client() -> Any:
    """The `distributed` client that computes would go to, or None."""
    owner = getattr(current_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@contextmanager
def yielding_thread() -> Iterator[None]:
    """If this is itself a Dask task, let the worker run the tasks that it is about to wait for."""
    from distributed import worker_client

    with worker_client() if is_dask_task() else nullcontext():
        yield


@contextmanager
def noting_absence(client: Any) -> Iterator[None]:
    """Meanwhile, say so whenever the cluster has been without workers for a few seconds."""
    done = threading.Event()

    def watch() -> None:
        due = 0.0
        while not done.wait(SIZES.first_notice_seconds):
            # A lost scheduler is for the run itself to report.
            with suppress(Exception):
                if client.nthreads():
                    due = 0.0
                elif time.monotonic() >= due and not done.is_set():
                    logger.warning("Waiting for workers: the cluster has none at the moment.")
                    due = time.monotonic() + _LATER_NOTICE_SECONDS

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def at_least_one_worker(client: Any) -> Iterator[None]:
    """If there is a client and it has no workers, wait for the first.

    Only a task makes an adaptive cluster start a worker, and only its result keeps that there.
    """
    if client is None or client.nthreads():
        yield
        return
    summons = client.submit(int, key=f"first-worker-{uuid.uuid4().hex}")
    try:
        summons.result()
        yield
    finally:
        summons.release()


@contextmanager
def first_worker() -> Iterator[None]:
    """Run the body once the current cluster, if any, has a worker whose memory can be asked."""
    client = current_client()
    with ExitStack() as stack:
        if client is not None:
            with noting_absence(client):
                stack.enter_context(at_least_one_worker(client))
        yield


class WorkerCheck:
    """Asks each worker, once, whether it runs this version and sees these keys."""

    def __init__(self, keys: Sequence[Location]) -> None:
        self._keys = list(keys)
        self._asked: set[str] = set()

    def of_scheduler(self, client: Any) -> None:
        _require_version("The scheduler", client.run_on_scheduler(_version_finder()))

    def of_newcomers(self, client: Any) -> None:
        """Raise `BlastError` if a worker that has not been asked yet is not ready."""
        new = sorted(client.nthreads().keys() - self._asked)
        if not new:
            return
        for worker, version in _ask(client, new, _version_finder()).items():
            _require_version(f"Worker {worker}", version)
        for worker, unseen in _ask(client, new, _first_unseen, self._keys).items():
            if unseen is not None:
                raise BlastError(
                    f"Worker {worker} cannot see {unseen}. Use a file system or bucket that this "
                    "process and all workers share, at the same absolute path and with the same "
                    "credentials."
                )
        self._asked.update(new)


def _version_finder() -> Any:
    # A local function is sent by value, to processes that may lack this package.
    def version_here() -> str:
        try:
            return str(__import__("blast_dask").__version__)
        except Exception as error:
            return f"none ({type(error).__name__}: {error})"

    return version_here


def _require_version(who: str, version: str) -> None:
    if version != __version__:
        raise BlastError(
            f"{who} has blast-dask version {version}, and this process has {__version__}. "
            "Run the scheduler and all workers from the same environment or image."
        )


def _ask(client: Any, workers: list[str], function: Any, *arguments: Any) -> dict[str, Any]:
    """A worker that leaves meanwhile has no answer, which is no reason to stop."""
    answers = client.run(function, *arguments, workers=workers, on_error="return")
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


def warn_from_task(message: str) -> None:
    """On a cluster's worker, the warning is passed on to the client too."""
    import distributed

    distributed.warn(message, BlastWarning)
