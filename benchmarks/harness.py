"""Timing, clusters, scratch data and memory watching, for all benchmarks."""

import shutil
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import blast_dask as bd
from blast_dask.cli.clusters import local_cluster


@dataclass(frozen=True)
class Bench:
    """Where scratch data go, and how often each thing is timed."""

    folder: Path
    repeats: int

    @property
    def output(self) -> Path:
        return self.folder / "output"

    @contextmanager
    def data(self, **shape: Any) -> Iterator[Path]:
        """A simulated studies store, with ranks 10 and 5, that is deleted afterwards."""
        path = self.folder / "-".join(["studies", *map(str, shape.values())])
        try:
            bd.simulate(store=path, **shape, shared_rank=10, specific_ranks=5, overwrite=True)
            yield path
        finally:
            shutil.rmtree(path, ignore_errors=True)

    def medians(self, **runs: Callable[[], object]) -> dict[str, float]:
        """The median seconds of each. They take turns, so that drift hits all alike."""
        seconds: dict[str, list[float]] = {name: [] for name in runs}
        for _ in range(self.repeats):
            for name, run in runs.items():
                started = time.perf_counter()
                run()
                seconds[name].append(time.perf_counter() - started)
                shutil.rmtree(self.output, ignore_errors=True)
        return {name: statistics.median(each) for name, each in seconds.items()}

    def fit(self, studies: Path, **keywords: Any) -> Any:
        """A fit with the default settings, which must find the true ranks."""
        fit = bd.fit(studies, self.output, **keywords)
        settings = fit.attrs["settings"]
        ranks = settings["shared_rank"], set(settings["specific_ranks"].values())
        if ranks != (10, {5}):
            raise SystemExit(f"The fit found the ranks {ranks}, not the true ones.")
        return fit


@contextmanager
def workers(count: int, memory_limit: str) -> Iterator[Any]:
    """A local cluster that has imported the package, and none of whose workers may restart."""
    with local_cluster(count, memory_limit) as client:
        bd.fit(bd.simulate("small").studies, draws=1)
        before = set(client.nthreads())
        yield client
        if set(client.nthreads()) != before:
            raise SystemExit("A worker was restarted.")


class PeakMemory:
    """Watches the resident memory of processes, every 5 ms, while a block runs."""

    def __init__(self, pids: list[int]) -> None:
        self._processes = [psutil.Process(pid) for pid in pids]
        self._done = threading.Event()
        self._watcher = threading.Thread(target=self._watch)
        self.bytes = 0

    @classmethod
    def of_workers(cls, client: Any) -> "PeakMemory":
        import os

        return cls(list(client.run(os.getpid).values()))

    def __enter__(self) -> "PeakMemory":
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._watcher.join()

    def _watch(self) -> None:
        while not self._done.wait(0.005):
            with suppress(psutil.NoSuchProcess):
                self.bytes = max(self.bytes, *(p.memory_info().rss for p in self._processes))


@dataclass(frozen=True)
class Result:
    """One line of the report. It holds if `value` is on the right side of `target`."""

    name: str
    value: float
    target: float | None
    detail: str
    at_least: bool = False

    @property
    def holds(self) -> bool:
        if self.target is None:
            return True
        return self.value >= self.target if self.at_least else self.value <= self.target

    def __str__(self) -> str:
        target = "" if self.target is None else f"{'>=' if self.at_least else '<='} {self.target:g}"
        verdict = "" if self.target is None else "ok" if self.holds else "MISSED"
        return f"{self.name:<44}{self.value:>8.2f}  {target:<9}{verdict:<8}{self.detail}"


def ratio(
    name: str,
    seconds: dict[str, float],
    above: str,
    below: str,
    target: float | None,
    at_least: bool = False,
) -> Result:
    detail = f"{seconds[above]:.3g} s / {seconds[below]:.3g} s"
    return Result(
        f"{name}: {above} / {below}", seconds[above] / seconds[below], target, detail, at_least
    )
