"""Map a function over jobs as one Dask graph, and optionally combine the results pairwise."""

import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef
from tqdm import tqdm

from blast_dask.runtime.blas import single_threaded_blas

_ATTEMPTS = 8
_LARGEST_GRAPH_BYTES = 6 * 2**20


@dataclass(frozen=True)
class Bulky:
    """An argument that may be too large for a graph, and is then sent to the workers directly."""

    value: Any


@dataclass
class Graph:
    """The tasks of one `Executor.map`."""

    tasks: dict[Any, Any] = field(default_factory=dict)
    bulky: dict[str, Any] = field(default_factory=dict)
    jobs: list[Any] = field(default_factory=list)
    outputs: list[Any] = field(default_factory=list)


def current_client() -> Any:
    """The `distributed` client that computes would go to, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def build_graph(
    label: str,
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    shared: Any = None,
    *,
    combine: Callable[[Any, Any], Any] | None = None,
    upstream: Mapping[Any, Any] | None = None,
) -> Graph:
    """Build the graph of `Executor.map`, without running it."""
    name = f"{label.split(' (')[0].lower().replace(' ', '-')}-{uuid.uuid4().hex}"
    graph = Graph(tasks=dict(upstream or {}))

    def argument(value: Any) -> Any:
        if not isinstance(value, Bulky):
            return value if isinstance(value, TaskRef) else DataNode(None, value)
        key = f"input-{name}-{len(graph.bulky)}"
        graph.bulky[key] = value.value
        return TaskRef(key)

    if isinstance(shared, Bulky):
        common = argument(shared)
    else:
        common = TaskRef(f"input-{name}")
        graph.tasks[common.key] = DataNode(common.key, _Box(shared))
    for index, job in enumerate(jobs):
        key = (name, index)
        graph.tasks[key] = Task(key, _run, function, common, *map(argument, job))
        graph.jobs.append(key)
    level = graph.jobs
    # A fixed pairing makes sums the same on every scheduler.
    while combine is not None and len(level) > 1:
        merged: list[Any] = []
        for left, right in zip(level[::2], level[1::2], strict=False):
            key = (f"combine-{name}", len(graph.tasks))
            graph.tasks[key] = Task(key, combine, TaskRef(left), TaskRef(right))
            merged.append(key)
        level = merged + level[2 * len(merged) :]
    graph.outputs = level
    return graph


class Executor:
    """Runs graphs on the current scheduler, with a progress bar for long ones.

    Parameters
    ----------
    progress
        Whether to show the bar; by default, only when standard error is a terminal.
    """

    def __init__(self, progress: bool | None = None) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._progress = on_terminal if progress is None else progress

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
        shared: Any = None,
        *,
        combine: Callable[[Any, Any], Any] | None = None,
        upstream: Mapping[Any, Any] | None = None,
    ) -> list[Any]:
        """Return ``function(shared, *job)`` for each job, or with `combine`, their one total.

        `shared` is sent once to each worker. It, and any argument of a job, may be wrapped in
        `Bulky`. An argument may also be a `TaskRef` into the graph `upstream`.
        """
        if not jobs:
            return []
        graph = build_graph(label, function, jobs, shared, combine=combine, upstream=upstream)
        client = current_client()
        with self.bar(label, len(jobs)) as bar, single_threaded_blas():
            if client is None:
                return _run_locally(graph, bar)
            for _ in range(_ATTEMPTS - 1):
                try:
                    return _run_on_cluster(client, graph, bar)
                except CancelledError:
                    # Scattered inputs die with their worker, and only we can send them again.
                    if not graph.bulky or client.status != "running":
                        raise
            return _run_on_cluster(client, graph, bar)


class _Box:
    """Keeps Dask from looking inside an argument."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(*(a.value if isinstance(a, _Box) else a for a in arguments))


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
    gate, jobs = _Gate(), set(graph.jobs)
    tasks: dict[Any, Any] = graph.tasks | {
        key: DataNode(key, _Box(v)) for key, v in graph.bulky.items()
    }
    tasks |= {key: Task(key, gate.run, *tasks[key].args) for key in graph.jobs}
    get = get_scheduler() or dask.threaded.get
    try:
        if bar.disable:
            return list(get(tasks, graph.outputs))
        with Callback(posttask=lambda key, *_: bar.update(key in jobs)):
            return list(get(tasks, graph.outputs))
    finally:
        gate.close()


def _run_on_cluster(client: Any, graph: Graph, bar: "tqdm[Any]") -> list[Any]:
    from distributed import as_completed

    # What travels in the graph outlives any worker, so only what must is scattered.
    inside, outside, room = {}, {}, _LARGEST_GRAPH_BYTES
    for key, value in graph.bulky.items():
        size = pickled_size(value)
        if size <= room:
            inside[key], room = DataNode(key, _Box(value)), room - size
        else:
            outside[key] = _Box(value)
    sent = client.scatter(list(outside.values()), hash=False) if outside else []
    futures: dict[Any, Any] = dict(zip(outside, sent, strict=True))
    tasks: dict[Any, Any] = graph.tasks | inside
    for key in graph.jobs if futures else ():
        arguments = (
            futures.get(a.key, a) if isinstance(a, TaskRef) else a for a in tasks[key].args
        )
        tasks[key] = Task(key, _run, *arguments)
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


def pickled_size(value: Any) -> int:
    """The bytes that sending a value takes. Contiguous arrays in it are not copied to find out."""
    buffers: list[pickle.PickleBuffer] = []
    outline = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(outline) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _nothing(_: object) -> None:
    return None
