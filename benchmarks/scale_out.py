"""What many workers would gain, projected from the time of each task on one thread."""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits

import blast_dask as bd
from benchmarks.donors import write_h5ad
from benchmarks.harness import Bench, Result, workers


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

    @property
    def driver(self) -> float:
        return self.seconds - sum(map(sum, self.graphs))

    def speedup(self, count: int) -> float:
        """At best: transfers are free, and a graph takes its fair share or its longest task."""
        graphs = sum(max(sum(tasks) / count, *tasks) for tasks in self.graphs if tasks)
        return self.seconds / (self.driver + graphs)


def scale_out_wide(bench: Bench) -> Iterator[Result]:
    with bench.data(samples=1000, genes=400_000) as studies:
        yield from _projected("wide", bench, partial(bench.fit, studies, draws=50), 18)


def scale_out_cells(bench: Bench) -> Iterator[Result]:
    path = write_h5ad(bench.folder / "cells.h5ad", 500, 2000)
    job = partial(bd.analyze, path, bench.output, cells=True, group_by="donor")
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        # A small run does the imports.
        small = write_h5ad(bench.folder / "small.h5ad", 2, 200)
        bd.analyze(small, bench.folder / "small", cells=True, group_by="donor")
        yield from _projected("analyze --cells", bench, job, 12)


def _projected(
    name: str, bench: Bench, job: Callable[[], object], target: float
) -> Iterator[Result]:
    # As on the workers below, the imports are done first.
    bd.fit(bd.simulate("small").studies, draws=1)
    trace = Trace.of(job)
    shutil.rmtree(bench.output)
    detail = f"{trace.driver:.3g} of {trace.seconds:.3g} s on the driver"
    yield Result(f"{name}: 32 workers, projected", trace.speedup(32), target, detail, True)
    seconds = {}
    for count in (1, 2):
        with workers(count, "2GB"):
            seconds[count] = bench.medians(job=job)["job"]
    real, projected = seconds[1] / seconds[2], trace.speedup(2)
    detail = (
        f"{real:.2f} measured ({seconds[1]:.3g} s / {seconds[2]:.3g} s), {projected:.2f} projected"
    )
    yield Result(f"{name}: 2 workers, error", abs(real / projected - 1), 0.25, detail)
