"""What the compiled loops gain over their NumPy versions, and what the other tuned code gains."""

import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.linalg import eigh
from threadpoolctl import threadpool_limits

import blast_dask as bd
from benchmarks.donors import ACTIVE, write_h5ad, write_studies
from benchmarks.harness import Bench, Result, ratio
from benchmarks.scale_out import Trace
from blast_dask.linalg.lapack import last_eigenpairs
from blast_dask.randomness.normals import is_compiled

_PREPARE = f"""
import sys, time, anndata
from blast_dask import prepare
from blast_dask.preparing.matrices import stored
if not sys.argv[3]:
    stored._keep_freed_memory = lambda: None
started = time.process_time()
prepare(*sys.argv[1:3], group_by="donor", counts=True, top_genes={ACTIVE}, overwrite=True)
print(time.process_time() - started)
"""


def loops(bench: Bench) -> Iterator[Result]:
    import anndata

    if not is_compiled():
        raise SystemExit("The compiled loops are missing. Install again, with a C compiler.")

    def gain(name: str, run: Callable[[], object], place: str, plain: object = None) -> Result:
        def without() -> None:
            with patch(f"blast_dask.{place}", plain):
                run()

        seconds = bench.medians(without=without, usual=run)
        return ratio(f"loops, {name}", seconds, "without", "usual", None)

    def prepare(path: Path) -> None:
        with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
            bd.prepare(path, bench.output, group_by="donor", counts=True, top_genes=ACTIVE)

    with bench.data(samples=500, genes=5000) as studies:
        yield gain("draws", partial(bench.fit, studies, draws=2000), "randomness.normals.compiled")
    path, packed = write_h5ad(bench.folder / "cells.h5ad", 4, 10_000), bench.folder / "gzip.h5ad"
    yield gain("counts", partial(prepare, path), "linalg.sparse_rows.compiled")
    yield _freed_memory(bench, path)
    counts = bd.prepare(path, bench.folder / "counts", group_by="donor", cells=True)
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        found = gain("programs of cells", partial(bd.programs, counts), "linalg.sparse.compiled")
    yield found
    # On all genes, 7% of the values are not zero, so the logs stay a CSR matrix.
    yield gain("CSR logs", partial(bd.fit, counts, draws=0), "engine.sweeps.slabs._DENSEST_CSR", 0)
    some = bd.prepare(path, bench.folder / "some", group_by="donor", cells=True, top_genes=ACTIVE)
    yield gain("stored counts", partial(bd.fit, some, draws=0), "linalg.sparse_rows.compiled")
    cells = write_studies(bench.folder / "cells", 4, 50_000)
    for name, run in (("fit", partial(bd.fit, draws=0)), ("programs", bd.programs)):
        with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
            found = gain(
                f"zeros, {name}", partial(run, cells, bench.output), "linalg.centred.compiled"
            )
        yield found
    yield _copied_halves(bench)
    anndata.read_h5ad(path).write_h5ad(packed, compression="gzip")
    by_h5py = ("preparing.matrices.stored.read_vector", lambda dataset, span: dataset[span])
    yield gain("gzip", partial(prepare, packed), *by_h5py)
    yield _eigenpairs(bench)


def analyze_tuning(bench: Bench) -> Iterator[Result]:
    """What three savings in `analyze` gain, each where it is meant to."""

    def gain(name: str, run: Callable[[], object], place: str, plain: object) -> Result:
        seconds = bench.medians(usual=run, without=patch(f"blast_dask.{place}", plain)(run))
        return ratio(name, seconds, "without", "usual", None)

    path = write_h5ad(bench.folder / "cells.h5ad", 30, 2000)
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        bd.prepare(
            path, logs := bench.folder / "logs", group_by="donor", counts=True, top_genes=5000
        )
        analyze = partial(bd.analyze, logs, bench.output)
        yield gain("quick copies", analyze, "workflow.folder.can_copy", lambda: False)
        fit = partial(bd.fit, logs, shared_rank=49, specific_ranks=1, draws=0)
        yield gain("Lanczos runs", fit, "blast.solvers.by_study.tasks._run_length", lambda *_: 1)
    yield _seldom_collecting(bench)


def _seldom_collecting(bench: Bench) -> Result:
    """The driver's own processor time, which is all that this saves."""
    path = write_h5ad(bench.folder / "donors.h5ad", 500, 10, genes=ACTIVE + 500)
    usual = partial(bd.analyze, path, bench.output, group_by="donor", cells=True, count=5)
    without = patch("blast_dask.workflow.analyze._collecting_seldom", nullcontext)(usual)
    seconds = {}
    for name, run in (("usual", usual), ("without", without)):
        with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
            seconds[name] = Trace.of(run).driver
        shutil.rmtree(bench.output)
    return ratio("seldom collecting", seconds, "without", "usual", None)


def _copied_halves(bench: Bench) -> Result:
    """Programs with recurrence, of 200,000 samples, of which each half is an eighth."""
    path = write_h5ad(bench.folder / "donors.h5ad", 100, 2000)
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        logs = bd.prepare(
            path, bench.folder / "logs", group_by="donor", counts=True, top_genes=5000
        )
        usual = partial(bd.programs, logs, bench.output, recurrence=True)
        without = patch("blast_dask.engine.sweeps.subsets.COPIED_SHARE", 0)(usual)
        seconds = bench.medians(without=without, usual=usual)
    return ratio("loops, copied halves", seconds, "without", "usual", None)


def _eigenpairs(bench: Bench) -> Result:
    """Two threads, as two tasks would be, with LAPACK called by us or through SciPy."""
    values = np.random.default_rng(0).standard_normal((500, 1000))
    grams, wanted = [values @ values.T] * 40, (len(values) - 30, len(values) - 1)

    def on_two_threads(function: Callable[..., object]) -> None:
        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            list(pool.map(function, grams))

    seconds = bench.medians(
        without=partial(on_two_threads, partial(eigh, subset_by_index=wanted, check_finite=False)),
        usual=partial(on_two_threads, partial(last_eigenpairs, count=30)),
    )
    return ratio("loops, eigenpairs", seconds, "without", "usual", None)


def _freed_memory(bench: Bench, path: Path) -> Result:
    """In fresh processes, since glibc never takes the change back."""

    def seconds(kept: bool) -> float:
        words = [sys.executable, "-c", _PREPARE, path, bench.output, "kept" * kept]
        return float(subprocess.run(words, check=True, capture_output=True).stdout)

    without, usual = np.median([[seconds(False), seconds(True)] for _ in range(bench.repeats)], 0)
    shutil.rmtree(bench.output)
    found = {"without": without, "usual": usual}
    return ratio("loops, freed memory", found, "without", "usual", None)
