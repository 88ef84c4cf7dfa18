"""Map a function over jobs as one Dask graph, and optionally combine the results pairwise."""

import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import call
from typing import Any, TypeVar

import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef
from tqdm import tqdm

from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.parcels import Parcel, Sealed
from blast_dask.engine.graphs.workers import (
    WorkerCheck,
    at_least_one_worker,
    current_client,
    current_scheduler,
    noting_absence,
    yielding_thread,
)
from blast_dask.errors import BlastError
from blast_dask.sizes import SIZES, deal
from blast_dask.stages import begin_stage, begin_task
from blast_dask.store.problems import UnreachableError
from blast_dask.store.rows import reusing_chunks

T = TypeVar("T")

_ATTEMPTS = 8
_LARGEST_GRAPH_BYTES = 6 * 2**20


@dataclass
class Graph:
    """The graph of one `Executor.map`, whose inputs may travel in it or beside it.

    Attributes
    ----------
    inputs
        What all jobs have in common, and then the jobs of each task.
    jobs
        The key of each of those tasks, and what it needs of the graph upstream.
    others
        That graph, and the tasks that combine the results.
    """

    label: str
    inputs: list[Any]
    jobs: dict[Any, list[TaskRef]]
    others: dict[Any, Any]
    outputs: list[Any]

    def tasks(self, run: Callable[..., Any], common: Any, *own: Any) -> dict[Any, Any]:
        """Return all tasks, given what stands for each of the inputs."""
        label = DataNode(None, self.label)
        return self.others | {
            key: Task(key, run, label, common, jobs, *needed)
            for (key, needed), jobs in zip(self.jobs.items(), own, strict=True)
        }


def build_graph(
    label: str,
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    common: Any = None,
    *,
    combine: Callable[[Any, Any], Any] | None = None,
    upstream: Mapping[Any, Any] | None = None,
    groups: Sequence[range] | None = None,
) -> Graph:
    """Build the graph of `Executor.map`, without running it."""
    name = f"{label.split(' (')[0].lower().replace(' ', '-')}-{uuid.uuid4().hex}"
    graph = Graph(label, [(function, combine, common)], {}, dict(upstream or {}), [])
    for index, group in enumerate(deal([1] * len(jobs), len(jobs)) if groups is None else groups):
        graph.inputs.append(own := [jobs[job] for job in group])
        graph.jobs[name, index] = [each for job in own for each in job if isinstance(each, TaskRef)]
    level = list(graph.jobs)
    # A fixed pairing makes sums the same on every scheduler.
    while combine is not None and len(level) > 1:
        merged: list[Any] = []
        for left, right in zip(level[::2], level[1::2], strict=False):
            key = (f"combine-{name}", len(graph.others))
            graph.others[key] = Task(key, _combined, combine, TaskRef(left), TaskRef(right))
            merged.append(key)
        level = merged + level[2 * len(merged) :]
    graph.outputs = level
    return graph


def waiting_terms(tasks: int) -> int:
    """Return how many results of so many tasks wait at a time to be combined."""
    return min(tasks, (tasks - 1).bit_length() + 1)


class Executor:
    """Runs graphs on the current scheduler, with a progress bar for long ones.

    Parameters
    ----------
    progress
        Whether to show the bar; by default, only when standard error is a terminal.

    Attributes
    ----------
    worker_check
        If set, workers that joined during a graph must pass it before the results are used.
    """

    def __init__(self, progress: bool | None = None) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._progress = on_terminal if progress is None else progress
        self.worker_check: WorkerCheck | None = None

    def bar(self, label: str, total: int | None, unit: str = "block") -> "tqdm[Any]":
        """A progress bar that appears after a second and leaves no trace."""
        return tqdm(
            desc=label, total=total, unit=unit, delay=1, leave=False, disable=not self._progress
        )

    def map(
        self,
        label: str,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        common: Any = None,
        *,
        combine: Callable[[Any, Any], Any] | None = None,
        upstream: Mapping[Any, Any] | None = None,
        groups: Sequence[range] | None = None,
    ) -> list[Any]:
        """Return ``function(common, *job)`` for each job, or with `combine`, their one total.

        `function` and `common` are sent once to each worker. They and the jobs may be large. An
        argument may be a `TaskRef` into the graph `upstream`. Each job has a task, unless
        `groups`, from `deal`, says which of them share one.
        """
        if not jobs:
            return []
        begin_stage(label)
        graph = build_graph(
            label, function, jobs, common, combine=combine, upstream=upstream, groups=groups
        )
        client = current_client()
        with self.bar(label, len(graph.jobs)) as bar, single_threaded_blas():
            if client is None:
                found = _run_locally(graph, bar)
            else:
                with yielding_thread(), noting_absence(client), self._checking_newcomers(client):
                    found = _run_with_retries(client, graph, bar)
        return [found[0].value] if combine else [result for own in found for result in own.value]

    def each(self, label: str, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Give `function` of each item, from tasks that take neighbours."""
        jobs, groups = [(item,) for item in items], deal([1] * len(items), SIZES.ample_tasks)
        return self.map(label, call, jobs, function, groups=groups)

    @contextmanager
    def _checking_newcomers(self, client: Any) -> Iterator[None]:
        """An unready worker may have spoilt the results, or be the true cause of an error."""

        def check() -> None:
            try:
                if self.worker_check is not None and client.status == "running":
                    self.worker_check.of_newcomers(client)
            except BlastError as error:
                raise UnreachableError(str(error)) from None

        try:
            yield
        except Exception:
            check()
            raise
        check()


def _run(stage: str, shared: Parcel, own: Parcel, *upstream: Any) -> Parcel:
    """Run the jobs of one task. The values from `upstream` come in the order of their use."""
    begin_task(stage)
    (function, combine, common), computed = shared.value, iter(upstream)
    with single_threaded_blas(), reusing_chunks():
        results = (
            function(common, *(next(computed) if isinstance(a, TaskRef) else a for a in job))
            for job in own.value
        )
        return own.of(list(results) if combine is None else reduce(combine, results))


def _combined(combine: Callable[[Any, Any], Any], left: Parcel, right: Parcel) -> Parcel:
    return left.of(combine(left.value, right.value))


class _Gate:
    """Lets a failed local graph wait for its running tasks, which Dask would abandon."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._running = 0
        self._closed = False

    def run(self, *arguments: Any) -> Any:
        with self._changed:
            if self._closed:
                return None
            self._running += 1
        try:
            return _run(*arguments)
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.wait_for(lambda: self._running == 0)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Gate, ()


def _run_locally(graph: Graph, bar: "tqdm[Any]") -> list[Any]:
    gate = _Gate()
    tasks = graph.tasks(gate.run, *(DataNode(None, Parcel(each)) for each in graph.inputs))
    get = current_scheduler() or dask.threaded.get
    try:
        if bar.disable:
            return list(get(tasks, graph.outputs))
        with Callback(posttask=lambda key, *_: bar.update(key in graph.jobs)):
            return list(get(tasks, graph.outputs))
    finally:
        gate.close()


def _run_with_retries(client: Any, graph: Graph, bar: "tqdm[Any]") -> list[Any]:
    inside, outside = packed(graph.inputs)
    for _ in range(_ATTEMPTS - 1):
        try:
            return _run_on_cluster(client, graph, inside, outside, bar)
        except CancelledError:
            # Scattered inputs die with their worker, and only we can send them again.
            if not outside or client.status != "running":
                raise
    return _run_on_cluster(client, graph, inside, outside, bar)


def packed(inputs: Sequence[Any]) -> tuple[dict[int, Any], dict[int, Any]]:
    """Give, by position, the inputs that travel in the graph, and those that must be scattered.

    What is in the graph outlives any worker, so as many go there as fit.
    """
    inside, outside, room = {}, {}, _LARGEST_GRAPH_BYTES
    for at, sealed in sorted(enumerate(map(Sealed.of, inputs)), key=lambda p: sys.getsizeof(p[1])):
        if (size := sys.getsizeof(sealed)) <= room:
            inside[at], room = DataNode(None, sealed), room - size
        else:
            outside[at] = sealed
    return inside, outside


def _run_on_cluster(
    client: Any, graph: Graph, inside: dict[int, Any], outside: dict[int, Any], bar: "tqdm[Any]"
) -> list[Any]:
    from distributed import as_completed

    sent = _scatter(client, list(outside.values())) if outside else []
    held = inside | dict(zip(outside, sent, strict=True))
    if 0 in inside:
        # With a key of its own, what is common goes only once to each worker.
        key = f"input-{next(iter(graph.jobs))[0]}"
        graph.others[key], held[0] = DataNode(key, inside[0].value), TaskRef(key)
    tasks = graph.tasks(_run, *(held[at] for at in range(len(held))))
    # Watching the jobs themselves would keep all their results in memory.
    ticks = [] if bar.disable else [(f"done-{key[0]}", key[1]) for key in graph.jobs]
    tasks |= {t: Task(t, _nothing, TaskRef(k)) for t, k in zip(ticks, graph.jobs, strict=False)}
    results = client.get(tasks, [*graph.outputs, *ticks], sync=False)
    try:
        for tick in as_completed(results[len(graph.outputs) :]):
            if tick.status != "finished":
                break
            bar.update()
        return list(client.gather(results[: len(graph.outputs)]))
    finally:
        for future in (*results, *sent):
            future.release()


def _scatter(client: Any, values: list[Any]) -> list[Any]:
    with at_least_one_worker(client):
        return list(client.scatter(values, hash=False))


def _nothing(_: object) -> None:
    return None
