"""The five cases: each against the floor, or against the tool that users would otherwise take."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np

import blast_dask as bd
from benchmarks.floor import normals_in, run_floor
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers
from tests.support.dense import dense_draws, dense_fit


def paper(bench: Bench) -> Iterator[Result]:
    with bench.data(samples=500, genes=5000) as studies:
        yield from _against_floor("paper", bench, studies, 500, 1.8)
        command = [sys.executable, "-m", "blast_dask", "fit", studies, "-o", bench.output]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        with PeakMemory([process.pid]) as peak:
            if process.wait():
                raise SystemExit("The command failed.")
        yield Result("paper: peak memory of the command, GB", peak.bytes / 1e9, 1, "")


def wide(bench: Bench) -> Iterator[Result]:
    with bench.data(samples=1000, genes=400_000) as studies:
        with workers(2, "1GB") as client, PeakMemory.of_workers(client) as peak:
            yield from _against_floor("wide", bench, studies, 50, 1.5)
            planned = bd.plan(studies, bench.output, draws=50).worker_memory
        yield _memory("wide", peak, planned)
        with workers(2, "1GB"):
            seconds = bench.medians(fit=partial(bench.fit, studies, draws=0))
        # It may have all the memory that it wants.
        with workers(2, "8GB"):
            seconds |= bench.medians(svd_compressed=partial(_svd_compressed, studies))
        yield ratio("wide, no draws", seconds, "svd_compressed", "fit", 2, at_least=True)


def tall(bench: Bench) -> Iterator[Result]:
    with bench.data(studies=4, samples=100_000, genes=2000) as studies:
        with workers(2, "1GB") as client, PeakMemory.of_workers(client) as peak:
            seconds = bench.medians(fit=partial(bench.fit, studies, draws=0))
            planned = bd.plan(studies, bench.output, draws=0).worker_memory
        with workers(2, "8GB"):
            seconds |= bench.medians(scanpy=partial(_scanpy_pca, studies))
        yield ratio("tall", seconds, "fit", "scanpy", 1)
        yield _memory("tall", peak, planned)


def many(bench: Bench) -> Iterator[Result]:
    # With 100 samples, JIC finds all 15 factors only if they are stronger than the paper's.
    with bench.data(design="strong", studies=50, samples=100, genes=20_000) as studies:
        yield from _against_floor("many", bench, studies, 50, 2.5)


def small(bench: Bench) -> Iterator[Result]:
    arrays = [
        node["expression"].to_numpy() for node in bd.simulate("small").studies.children.values()
    ]
    seconds = Bench(bench.folder, 5 * bench.repeats).medians(
        fit=lambda: bd.fit(arrays),
        dense=lambda: dense_draws(dense_fit(arrays), 500, np.random.default_rng(0)),
    )
    yield ratio("small", seconds, "fit", "dense", 3)


def startup(bench: Bench) -> Iterator[Result]:
    def python(*arguments: str) -> partial[object]:
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True
        )

    seconds = bench.medians(
        libraries=python("-c", "import xarray, dask.array"),
        package=python("-c", "import blast_dask"),
        with_fit=python("-c", "from blast_dask import fit"),
        help=python("-m", "blast_dask", "--help"),
    )
    yield ratio("startup", seconds, "package", "libraries", 1.25)
    yield ratio("startup", seconds, "with_fit", "libraries", None)
    yield ratio("startup", seconds, "help", "libraries", 0.25)


def _against_floor(
    name: str, bench: Bench, studies: Path, draws: int, target: float
) -> Iterator[Result]:
    tree = bd.open_studies(studies)
    floor = partial(
        run_floor, studies, normals_in(draws, tree.sizes["gene"], len(tree.children)), bench.output
    )
    seconds = bench.medians(
        fit=partial(bench.fit, studies, draws=draws),
        floor=floor,
        raw_floor=partial(floor, raw=True),
    )
    yield ratio(name, seconds, "fit", "floor", None)
    yield ratio(name, seconds, "fit", "raw_floor", target)


def _memory(name: str, peak: PeakMemory, planned: int) -> Result:
    detail = f"{peak.bytes / 1e6:.0f} MB / {planned / 1e6:.0f} MB"
    return Result(f"{name}: peak worker memory / planned", peak.bytes / planned, 1, detail)


def _arrays(studies: Path) -> list[da.Array]:
    return [
        da.from_zarr(studies / name / "expression") for name in bd.open_studies(studies).children
    ]


def _svd_compressed(studies: Path) -> None:
    for array in _arrays(studies):
        dask.compute(*da.linalg.svd_compressed(array, 30, "QR", n_power_iter=2, compute=True))


def _scanpy_pca(studies: Path) -> None:
    import anndata
    import scanpy

    for array in _arrays(studies):
        data = anndata.AnnData(array)
        scanpy.pp.pca(data, n_comps=30, svd_solver="covariance_eigh")
        data.obsm["X_pca"].compute()
