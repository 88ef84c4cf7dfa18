"""What `analyze` costs for each cell and each donor, on very many cells of few genes."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL, Popen

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import blast_dask as bd
from benchmarks.donors import add_counts
from benchmarks.harness import Bench, PeakMemory, Result

GENES, TYPES, MARKERS, DONORS, _BAND = 400, 20, 15, 2000, 100_000


def ten_million(bench: Bench) -> Iterator[Result]:
    """A million cells with tests within 20 types, and then ten times the cells or the donors."""
    peaks = []
    for cells, donors in ((10**6, DONORS), (10**7, DONORS), (10**6, 10 * DONORS)):
        name = f"{cells:,} of {donors:,}"
        path, folder = write_atlas(bench.folder / "atlas.h5ad", cells, donors), bench.folder / name
        words = [path, "--group-by=donor", "--traits=disease", "--within=cell_type", "-o", folder]
        seconds, peak = _command("analyze", *words)
        peaks.append(peak)
        yield Result(f"{name}: seconds", seconds, None, "")
        yield Result(f"{name}: peak memory, GB", peak / 1e9, 2.5 if donors == DONORS else None, "")
        yield Result(f"{name}: files", sum(each.is_file() for each in folder.rglob("*")), 3000, "")
        started = time.perf_counter()
        count = bd.open_programs(folder / "programs.zarr").sizes["program"]
        yield Result(f"{name}: seconds to open", time.perf_counter() - started, None, "")
        yield Result(f"{name}: programs", count, TYPES, "", at_least=True)
        if cells > 10**6:
            stores = folder / "programs.zarr", folder / "studies.zarr"
            seconds, peak = _command("score", *stores, "-o", folder / "new")
            yield Result(f"{name}: score's peak, GB", peak / 1e9, 2.5, f"in {seconds:.3g} s")
    yield Result("bytes for a further cell", (peaks[1] - peaks[0]) / 9e6, 150, "")


def _command(*words: str | Path) -> tuple[float, int]:
    """Run it in a process of its own, and return its seconds and its peak bytes."""
    started = time.perf_counter()
    process = Popen([sys.executable, "-m", "blast_dask", *words], stdout=DEVNULL)
    with PeakMemory([process.pid]) as peak:
        if process.wait():
            raise SystemExit("The command failed.")
    return time.perf_counter() - started, peak.bytes


def write_atlas(path: Path, cells: int, donors: int) -> Path:
    """The cells have barcodes and 12 columns of metadata. Their counts are written band by band."""
    random = np.random.default_rng(0)
    is_marker = np.arange(GENES) // MARKERS == np.arange(TYPES)[:, None]
    rates = random.gamma(2, 0.05, GENES) * np.where(is_marker, 25, 1)
    donor, kind = np.sort(random.integers(donors, size=cells)), random.integers(TYPES, size=cells)
    codes = {"donor": donor, "cell_type": kind, "disease": donor % 2}
    codes |= {f"note_{number}": donor % (number + 3) for number in range(6)}
    obs = {
        name: pd.Categorical.from_codes(own, [f"{name}_{level}" for level in range(own.max() + 1)])
        for name, own in codes.items()
    }
    obs |= {f"quality_{number}": random.random(cells, "f4") for number in range(3)}
    table = pd.DataFrame(obs, [f"ACGTACGTAC{cell:09}-1" for cell in range(cells)])
    genes = pd.DataFrame(index=[f"GENE{gene}" for gene in range(GENES)])
    anndata.AnnData(obs=table, var=genes).write_h5ad(path)
    counts = (random.poisson(rates[kind[start:][:_BAND]]) for start in range(0, cells, _BAND))
    add_counts(path, (cells, GENES), (sparse.csr_array(band.astype("f4")) for band in counts))
    return path
