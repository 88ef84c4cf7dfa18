"""Map a function over jobs as one Dask graph, and optionally combine the results pairwise."""

import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from itertools import islice
from operator import call
from typing import Any, TypeVar

import cloudpickle
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef
from tqdm import tqdm

from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.graphs.workers import (
    WorkerCheck,
    at_least_one_worker,
    current_client,
    current_scheduler,
    noting_absence,
    yielding_thread,
)
from blast_dask.errors import BlastError
from blast_dask.sizes import deal
from blast_dask.stages import begin_stage, begin_task
from blast_dask.store.problems import UnreachableError
from blast_dask.store.rows import reusing_chunks

T = TypeVar("T")

_ATTEMPTS = 8
_MOST_TASKS = 64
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
    graph = Graph(tasks=dict(upstream or {}))

    def argument(value: Any) -> Any:
        if not isinstance(value, Bulky):
            return value if isinstance(value, TaskRef) else DataNode(None, value)
        key = f"input-{name}-{len(graph.bulky)}"
        graph.bulky[key] = value.value
        return TaskRef(key)

    if isinstance(common, Bulky):
        reference = argument(common)
    else:
        reference = TaskRef(f"input-{name}")
        graph.tasks[reference.key] = DataNode(reference.key, _Box(common))
    for index, group in enumerate(deal([1] * len(jobs), len(jobs)) if groups is None else groups):
        key, own = (name, index), [jobs[job] for job in group]
        work = DataNode(None, partial(_run_jobs, function, combine, list(map(len, own))))
        arguments = [argument(value) for job in own for value in job]
        graph.tasks[key] = Task(key, _run, DataNode(None, label), work, reference, *arguments)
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

        `common` is sent once to each worker. It, and any argument of a job, may be wrapped in
        `Bulky`. An argument may also be a `TaskRef` into the graph `upstream`. Each job has a
        task, unless `groups`, from `deal`, says which of them share one.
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
        return found if combine else [result for results in found for result in results]

    def each(self, label: str, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Give `function` of each item, from tasks that take neighbours. Both may be large."""
        jobs, groups = [(Bulky(item),) for item in items], deal([1] * len(items), _MOST_TASKS)
        return self.map(label, call, jobs, Bulky(function), groups=groups)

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


class _Box:
    """Keeps Dask from looking inside an argument."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Sealed:
    """A pickled argument. Dask would pack and unpack its many objects at every stop on the way."""

    def __init__(self, outline: bytes, buffers: list[bytearray]) -> None:
        self._outline, self._buffers = outline, buffers

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (self._outline, self._buffers)

    @cached_property
    def value(self) -> Any:
        return pickle.loads(self._outline, buffers=self._buffers)


def _run(stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
    begin_task(stage)
    with single_threaded_blas(), reusing_chunks():
        return function(*(a.value if isinstance(a, _Box | _Sealed) else a for a in arguments))


def _run_jobs(
    function: Callable[..., Any],
    combine: Callable[[Any, Any], Any] | None,
    lengths: Sequence[int],
    common: Any,
    *arguments: Any,
) -> Any:
    """The jobs of one task have so many of the arguments each."""
    rest = iter(arguments)
    results = (function(common, *islice(rest, length)) for length in lengths)
    return list(results) if combine is None else reduce(combine, results)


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
    get = current_scheduler() or dask.threaded.get
    try:
        if bar.disable:
            return list(get(tasks, graph.outputs))
        with Callback(posttask=lambda key, *_: bar.update(key in jobs)):
            return list(get(tasks, graph.outputs))
    finally:
        gate.close()


def _run_with_retries(client: Any, graph: Graph, bar: "tqdm[Any]") -> list[Any]:
    for _ in range(_ATTEMPTS - 1):
        try:
            return _run_on_cluster(client, graph, bar)
        except CancelledError:
            # Scattered inputs die with their worker, and only we can send them again.
            if not graph.bulky or client.status != "running":
                raise
    return _run_on_cluster(client, graph, bar)


def _run_on_cluster(client: Any, graph: Graph, bar: "tqdm[Any]") -> list[Any]:
    from distributed import as_completed

    # What travels in the graph outlives any worker, so only what must is scattered.
    inside, outside, room = {}, {}, _LARGEST_GRAPH_BYTES
    for key, value in graph.bulky.items():
        outline, buffers, size = _pickled(value)
        # Sealing copies the arrays, so it is spared where they are the bulk and go by themselves.
        seals = size <= max(room, 2 * len(outline))
        box = _Sealed(outline, list(map(bytearray, buffers))) if seals else _Box(value)
        if size <= room:
            inside[key], room = DataNode(key, box), room - size
        else:
            outside[key] = box
    sent = _scatter(client, list(outside.values())) if outside else []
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


def _scatter(client: Any, values: list[Any]) -> list[Any]:
    with at_least_one_worker(client):
        return list(client.scatter(values, hash=False))


def pickled_size(value: Any) -> int:
    """The bytes that sending a value takes."""
    return _pickled(value)[2]


def _pickled(value: Any) -> tuple[bytes, list[memoryview], int]:
    """Its outline, its contiguous arrays, which are not copied, and the bytes of both."""
    buffers: list[pickle.PickleBuffer] = []
    outline = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    views = [buffer.raw() for buffer in buffers]
    return outline, views, len(outline) + sum(each.nbytes for each in views)


def _nothing(_: object) -> None:
    return None
