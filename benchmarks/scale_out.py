"""What many workers would gain, projected from the time of each task on one thread.

The driver's and the scheduler's own times come from a real cluster of two workers. None of them is
taken to overlap with the tasks.
"""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import dask
from dask.callbacks import Callback
from distributed import get_client
from threadpoolctl import threadpool_limits

import blast_dask as bd
from benchmarks.donors import write_h5ad
from benchmarks.harness import Bench, Result, workers

_IDLE_SECONDS = 3


@dataclass(frozen=True)
class Trace:
    """The processor seconds of a whole run, and of each task of each of its graphs."""

    seconds: float
    graphs: list[list[float]]

    @classmethod
    def of(cls, job: Callable[[], object]) -> "Trace":
        graphs: list[list[float]] = []

        def stop(*_: Any) -> None:
            graphs[-1][-1] += time.process_time()

        stopwatch = Callback(
            start=lambda _: graphs.append([]),
            pretask=lambda *_: graphs[-1].append(-time.process_time()),
            posttask=stop,
        )
        with dask.config.set(scheduler="synchronous"), threadpool_limits(1), stopwatch:
            began = time.process_time()
            job()
            return cls(time.process_time() - began, graphs)

    def speedup(self, count: int, serial: float) -> float:
        """Transfers are free, and a graph takes its fair share or its longest task."""
        graphs = sum(max(sum(tasks) / count, *tasks) for tasks in self.graphs if tasks)
        return self.seconds / (graphs + serial)


def scale_out_wide(bench: Bench) -> Iterator[Result]:
    with bench.data(samples=1000, genes=400_000) as studies:
        yield from _projected("wide", bench, partial(bench.fit, studies, draws=50), 20)


def scale_out_cells(bench: Bench) -> Iterator[Result]:
    path = write_h5ad(bench.folder / "cells.h5ad", 500, 2000)
    job = partial(bd.analyze, path, bench.output, cells=True, group_by="donor")
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        # A small run does the imports.
        small = write_h5ad(bench.folder / "small.h5ad", 2, 200)
        bd.analyze(small, bench.folder / "small", cells=True, group_by="donor")
        yield from _projected("analyze --cells", bench, job, 18)


def _projected(
    name: str, bench: Bench, job: Callable[[], object], target: float
) -> Iterator[Result]:
    # As on the workers below, the imports are done first.
    bd.fit(bd.simulate("small").studies, draws=1)
    trace = Trace.of(job)
    shutil.rmtree(bench.output)
    with workers(1, "2GB"):
        one, _, _ = _on_cluster(bench, job)
    with workers(2, "2GB"):
        two, driver, scheduler = _on_cluster(bench, job)
    serial = driver + scheduler
    detail = f"of {trace.seconds:.3g} s, driver {driver:.3g} s, scheduler {scheduler:.3g} s"
    yield Result(f"{name}: 32 workers", trace.speedup(32, serial), target, detail, True)
    yield Result(f"{name}: without the scheduler", trace.speedup(32, driver), None, "")
    yield Result(f"{name}: nor the driver", trace.speedup(32, 0), None, "")
    real, projected = one / two, trace.speedup(2, serial) / trace.speedup(1, serial)
    detail = f"{real:.2f} measured ({one:.3g} s / {two:.3g} s), {projected:.2f} projected"
    yield Result(f"{name}: 2 workers, error", abs(real / projected - 1), 0.25, detail)


def _on_cluster(bench: Bench, job: Callable[[], object]) -> tuple[float, float, float]:
    """Return the job's seconds, and its processor seconds on this thread and on the scheduler's.

    The client sends its graphs and takes their results on the scheduler's thread too.
    """
    driver: list[float] = []

    def timed() -> None:
        start = time.thread_time()
        job()
        driver.append(time.thread_time() - start)

    clock = partial(get_client().run_on_scheduler, time.thread_time)
    before = clock()
    time.sleep(_IDLE_SECONDS)
    began, started = clock(), time.perf_counter()
    seconds = bench.medians(job=timed)["job"]
    idle = (began - before) / _IDLE_SECONDS * (time.perf_counter() - started)
    return seconds, median(driver), (clock() - began - idle) / bench.repeats
