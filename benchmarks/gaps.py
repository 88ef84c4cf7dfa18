"""What absent genes, covariates and scattered gaps cost, against the fit of complete data."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import blast_dask as bd
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers

COVARIATES = [f"x{number}" for number in range(5)]
TARGETS = {"absent genes": 1.3, "covariates": 1.3, "scattered gaps": 3}
_MEMORY_LIMIT = 1e9


def gaps_wide(bench: Bench) -> Iterator[Result]:
    yield from compared("gaps, wide", bench, draws=50, samples=1000, genes=100_000)


def gaps_tall(bench: Bench) -> Iterator[Result]:
    yield from compared("gaps, tall", bench, draws=500, studies=4, samples=50_000, genes=2000)


def compared(name: str, bench: Bench, draws: int, **shape: int) -> Iterator[Result]:
    """Two workers of 1 GB, as for the complete data in the other cases."""
    with bench.data(**shape) as source:
        stores = {
            kind: _store(source, bench.folder / kind, kind)
            for kind in ("complete", *TARGETS)
            if kind != "covariates"
        }
    fit = partial(bench.fit, draws=draws)
    runs = {kind: partial(fit, store) for kind, store in stores.items()}
    runs["covariates"] = partial(fit, stores["complete"], covariates=COVARIATES)
    with workers(2, f"{_MEMORY_LIMIT:.0f}") as client, PeakMemory.of_workers(client) as peak:
        seconds = bench.medians(**runs)
    for kind, target in TARGETS.items():
        yield ratio(name, seconds, kind, "complete", target)
    yield Result(f"{name}: peak of a worker, GB", peak.bytes / 1e9, 0.8 * _MEMORY_LIMIT / 1e9, "")
    for store in stores.values():
        shutil.rmtree(store)


def _store(source: Path, target: Path, kind: str) -> Path:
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
    return target


def _with_gaps(block: np.ndarray, study: int, block_id: tuple[int, ...] = ()) -> np.ndarray:
    random = np.random.default_rng([study, *block_id])
    return np.where(random.random(block.shape, np.float32) < 0.1, np.nan, block)
