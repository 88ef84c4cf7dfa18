"""What absent genes, covariates and scattered gaps cost, against the fit of complete data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import blast_dask as bd
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers

COVARIATES = [f"x{number}" for number in range(5)]
TARGETS = {"absent genes": 1.3, "covariates": 1.3, "scattered gaps": 3}
_USABLE_GB = 0.8


def gaps_wide(bench: Bench) -> Iterator[Result]:
    yield from compared("gaps, wide", bench, draws=50, samples=1000, genes=30_000)


def gaps_tall(bench: Bench) -> Iterator[Result]:
    yield from compared("gaps, tall", bench, draws=500, studies=4, samples=20_000, genes=2000)


def compared(name: str, bench: Bench, draws: int, **shape: int) -> Iterator[Result]:
    with bench.data(**shape) as source:
        for kind in ("complete", "absent genes", "scattered gaps"):
            _store(source, bench.folder / kind, kind)
    yield from timed(name, bench, draws)


def timed(name: str, bench: Bench, draws: int) -> Iterator[Result]:
    """On two workers of 1 GB, like the complete data of the other cases."""
    peaks: dict[str, int] = {}

    def fit(kind: str) -> None:
        covariates = COVARIATES if kind == "covariates" else None
        with PeakMemory.of_workers(client) as peak:
            store = bench.folder / ("complete" if covariates else kind)
            bench.fit(store, draws=draws, covariates=covariates)
        peaks[kind] = max(peak.bytes, peaks.get(kind, 0))

    with workers(2, "1GB") as client:
        seconds = bench.medians(**{kind: partial(fit, kind) for kind in ("complete", *TARGETS)})
    for kind, target in TARGETS.items():
        yield ratio(name, seconds, kind, "complete", target)
    detail = ", ".join(f"{kind} {size / 1e9:.2f}" for kind, size in peaks.items())
    yield Result(f"{name}: peak of a worker, GB", max(peaks.values()) / 1e9, _USABLE_GB, detail)


def _store(source: Path, target: Path, kind: str) -> None:
    """Each study lacks 30% of the genes and 35% are in all; or a tenth of the values are gaps."""
    random, tree, studies = np.random.default_rng(0), bd.open_studies(source), {}
    genes, count = tree.sizes["gene"], len(tree.children)
    lacks = (random.random((count, genes)) < 0.3 / 0.65) & (np.arange(genes) >= 0.35 * genes)
    lacks[random.integers(count, size=genes), np.arange(genes)] &= ~lacks.all(axis=0)
    for (name, node), lacking in zip(tree.children.items(), lacks, strict=True):
        values = node["expression"]
        if kind == "absent genes":
            values = values[:, ~lacking]
        elif kind == "scattered gaps":
            values = values.copy(data=values.data.map_blocks(_with_gaps, len(studies), dtype="f4"))
        columns = {x: ("obs", random.normal(size=len(values))) for x in COVARIATES}
        studies[name] = xr.DataArray(values).assign_coords(columns)
    bd.prepare(studies, target, min_studies=1, missing="keep")


def _with_gaps(block: np.ndarray, study: int, block_id: tuple[int, ...] = ()) -> np.ndarray:
    random = np.random.default_rng([study, *block_id])
    return np.where(random.random(block.shape, np.float32) < 0.1, np.nan, block)
