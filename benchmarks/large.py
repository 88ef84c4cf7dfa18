"""Data that are large against the workers, against the machine, and against the disk."""

import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil
from zarr.storage import LocalStore

import blast_dask as bd
from benchmarks.harness import Bench, PeakMemory, Result, workers


class _TallyingStore(LocalStore):
    """Appends the size of each chunk of data that any process reads to one file."""

    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        value = await super().get(key, *arguments, **keywords)
        if value is not None and "/expression/c/" in key:
            with (self.root.parent / "tally").open("a") as tally:
                tally.write(f"{len(value)}\n")
        return value


def reads(bench: Bench) -> Iterator[Result]:
    with bench.data(samples=1000, genes=200_000) as studies, workers(2, "1GB") as client:
        with PeakMemory.of_workers(client) as peak:
            bench.fit(_TallyingStore(studies), draws=20)
        read = np.loadtxt(bench.folder / "tally").sum()
    yield Result("4 GB: reads, counted at the store", read / 4e9, 6, "")
    yield Result("4 GB: peak worker memory, GB", peak.bytes / 1e9, 1, "")


def beyond_memory(bench: Bench) -> Iterator[Result]:
    shape = {"samples": 2000, "genes": 850_000}
    with workers(2, "2GB") as client, bench.data(**shape) as studies:
        with PeakMemory.of_workers(client) as peak, PeakMemory([os.getpid()]) as driver:
            started = time.perf_counter()
            fit = bench.fit(studies, draws=20)
            seconds = time.perf_counter() - started
        errors = bd.simulate(**shape).errors(fit)
    size, memory = 20 * shape["samples"] * shape["genes"], psutil.virtual_memory().total
    sweeps = fit["diagnostics"].sizes["sweep"]
    yield Result(
        "beyond memory: data / machine's memory",
        size / memory,
        1,
        f"{size / 1e9:.0f} GB",
        at_least=True,
    )
    yield Result("beyond memory: seconds", seconds, None, f"{sweeps} sweeps, true ranks found")
    yield Result(
        "beyond memory: peak worker memory, GB",
        peak.bytes / 1e9,
        2,
        f"driver {driver.bytes / 1e9:.2f}",
    )
    for name, error in errors.items():
        yield Result(f"beyond memory: {name} error, %", 100 * error, None, "")
