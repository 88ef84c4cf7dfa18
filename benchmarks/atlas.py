"""Single-cell atlases, in which each donor is a study."""

import compileall
import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import blast_dask as bd
from benchmarks.donors import ACTIVE, SHARED, write_h5ad, write_studies
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers
from blast_dask.engine.graphs.execution import Executor

_PREPARE = "import blast_dask as bd; s = bd.prepare(path, out + '/s', group_by='donor', %s)"
_FIT = "bd.fit(s, out + '/f', draws=0)"
_SCANPY_CHOICE = (
    "import scanpy as sc; a = sc.read_h5ad(path); sc.pp.normalize_total(a); sc.pp.log1p(a); "
    f"sc.pp.highly_variable_genes(a, n_top_genes={ACTIVE}, subset=%s)"
)
_PROGRAMS = {
    "fit": f"{_PREPARE % f'cells=True, top_genes={ACTIVE}'}; {_FIT}",
    "dense fit": f"{_PREPARE % f'counts=True, top_genes={ACTIVE}'}; {_FIT}",
    "programs": f"{_PREPARE % 'cells=True'}; bd.programs(s, out + '/p')",
    "scanpy": f"{_SCANPY_CHOICE % True}; sc.pp.pca(a)",
}
_ANALYZE = "import blast_dask as bd; bd.analyze(path, out, group_by='donor')"
_SCANPY_ON_OUR_GENES = (
    f"{_SCANPY_CHOICE % False}; "
    "a = a[:, open(path + '.genes').read().split()].copy(); sc.pp.pca(a, mask_var=None)"
)


@dataclass
class _Used:
    """By name: the peak bytes of any run, and the CPU seconds of the last."""

    peaks: dict[str, int] = field(default_factory=dict)
    cpu_seconds: dict[str, float] = field(default_factory=dict)


def donors(bench: Bench) -> Iterator[Result]:
    """200,000 cells as 100 studies and as 4, and the choice of ranks for the 100."""
    few, many = (write_studies(bench.folder / str(n), n, 200_000 // n) for n in (4, 100))
    shares: list[float] = []

    def fit_many() -> None:
        started = time.perf_counter()
        with _graph_seconds() as graphs:
            _fit(many, bench.output)
        shares.append(1 - sum(graphs) / (time.perf_counter() - started))

    with workers(2, "1GB") as client, PeakMemory.of_workers(client) as peak:
        seconds = bench.medians(
            four=partial(_fit, few, bench.output),
            hundred=fit_many,
            select_ranks=partial(_select_ranks, many),
        )
    yield ratio("donors", seconds, "hundred", "four", 3)
    yield Result("donors: the driver's share of the time", median(shares), 0.25, "outside graphs")
    yield ratio("donors", seconds, "select_ranks", "hundred", 3)
    yield Result("donors: peak worker memory, GB", peak.bytes / 1e9, 1, "")


def thousand(bench: Bench) -> Iterator[Result]:
    """1,000 studies of 200 cells, and 100 of them."""
    hundred, all_studies = (write_studies(bench.folder / str(n), n, 200) for n in (100, 1000))
    with (
        workers(2, "1GB") as client,
        PeakMemory([os.getpid(), *client.run(os.getpid).values()]) as peak,
    ):
        seconds = bench.medians(
            hundred=partial(_fit, hundred, bench.output),
            thousand=partial(_fit, all_studies, bench.output),
        )
    yield ratio("studies", seconds, "thousand", "hundred", 12)
    yield Result("thousand: peak memory of a process, GB", peak.bytes / 1e9, 2, "")


def h5ad(bench: Bench) -> Iterator[Result]:
    """From the file to a result, against scanpy's way to principal components."""
    path = write_h5ad(bench.folder / "cells.h5ad", 4, 50_000)
    seconds, used = _timed(_PROGRAMS, path, bench)
    yield ratio("h5ad", seconds, "programs", "scanpy", 1)
    yield ratio("h5ad", seconds, "fit", "dense fit", 1)
    yield ratio("h5ad, CPU", used.cpu_seconds, "programs", "scanpy", None)
    yield ratio("h5ad, CPU", used.cpu_seconds, "fit", "dense fit", None)
    for name, peak in used.peaks.items():
        target = 1 if name == "programs" else None
        yield Result(f"h5ad: peak memory of {name}, GB", peak / 1e9, target, "")
    bd.prepare(path, bench.output, group_by="donor", cells=True)
    stored = sum(file.stat().st_size for file in bench.output.rglob("*") if file.is_file())
    yield Result("h5ad: store / file", stored / path.stat().st_size, 0.5, f"{stored / 1e9:.2f} GB")


def same_genes(bench: Bench) -> Iterator[Result]:
    """As `h5ad`, but scanpy's PCA gets the genes of our fit, which have far fewer zeros."""
    path = write_h5ad(bench.folder / "cells.h5ad", 4, 50_000)
    studies = bd.prepare(path, bench.output, group_by="donor", counts=True, top_genes=ACTIVE)
    Path(f"{path}.genes").write_text("\n".join(studies["gene"].values))
    shutil.rmtree(bench.output)
    seconds, _ = _timed({"fit": _PROGRAMS["fit"], "scanpy": _SCANPY_ON_OUR_GENES}, path, bench)
    yield ratio("same genes", seconds, "fit", "scanpy", None)


def million(bench: Bench) -> Iterator[Result]:
    """From the file to programs, for 1,000,000 cells of 500 donors and for a fifth of that."""
    runs, used = {}, _Used()
    for name, count in (("fifth", 100), ("million", 500)):
        path = write_h5ad(bench.folder / f"{name}.h5ad", count, 2000)
        runs[name] = partial(_run, _PROGRAMS["programs"], path, bench, used, name)
    yield ratio("cells", bench.medians(**runs), "million", "fifth", 6)
    yield ratio("cells, CPU", used.cpu_seconds, "million", "fifth", None)
    yield Result("million: peak memory, GB", used.peaks["million"] / 1e9, 2, "")


def analyze_cells(bench: Bench) -> Iterator[Result]:
    """From 200,000 cells of 100 donors to the report, against scanpy's way to PCA."""
    path = write_h5ad(bench.folder / "cells.h5ad", 100, 2000)
    seconds, _ = _timed({"analyze": _ANALYZE, "scanpy": _PROGRAMS["scanpy"]}, path, bench)
    yield ratio("--cells", seconds, "analyze", "scanpy", 0.7)


@contextmanager
def _graph_seconds() -> Iterator[list[float]]:
    """How long each graph takes while a block runs."""
    seconds, untimed = list[float](), Executor.map

    def timed(*arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        results = untimed(*arguments, **keywords)
        seconds.append(time.perf_counter() - started)
        return results

    with patch.object(Executor, "map", timed):
        yield seconds


def _fit(studies: Path, output: Path) -> None:
    settings = bd.fit(studies, output, draws=0).attrs["settings"]
    ranks = settings["shared_rank"], set(settings["specific_ranks"].values())
    if ranks != (SHARED, {1}):
        raise SystemExit(f"The fit found the ranks {ranks}, not the true ones.")


def _select_ranks(studies: Path) -> Any:
    # Logged counts are not linear in the factors, so further ones predict, up to max_rank.
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        return bd.select_ranks(studies)


def _timed(programs: dict[str, str], path: Path, bench: Bench) -> tuple[dict[str, float], _Used]:
    """The median seconds and what else each used."""
    # An install does this, as it did for scanpy, but a checkout may have no bytecode.
    compileall.compile_dir(Path(bd.__file__).parent, quiet=1)
    used = _Used()
    runs = {name: partial(_run, code, path, bench, used, name) for name, code in programs.items()}
    return bench.medians(**runs), used


def _run(code: str, path: Path, bench: Bench, used: _Used, name: str) -> None:
    """In a process of its own, on threads, with its imports."""
    program = f"import sys; path, out = sys.argv[1:]; {code}"
    before = os.times()
    process = subprocess.Popen([sys.executable, "-W", "ignore", "-c", program, path, bench.output])
    with PeakMemory([process.pid]) as peak:
        if process.wait():
            raise SystemExit(f"The run of {name} failed.")
    used.peaks[name] = max(peak.bytes, used.peaks.get(name, 0))
    used.cpu_seconds[name] = sum(os.times()[2:4]) - sum(before[2:4])
